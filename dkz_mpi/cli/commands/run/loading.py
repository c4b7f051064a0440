"""Load the command's system onto the ranks; after a death, load the very same one again."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from dkz_mpi import problems
from dkz_mpi.cli import demo, files
from dkz_mpi.cli.commands.run.posed import load_posed
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.arrays import as_bounds
from dkz_mpi.io.distribute.copies import check_copies
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.sites import Sites, listed, merged
from dkz_mpi.io.distribute.vectors import read_block
from dkz_mpi.options import Setup
from dkz_mpi.posing.equations import Equations
from dkz_mpi.posing.starting import ESTIMATES
from dkz_mpi.resilience import checkpoint
from dkz_mpi.resilience.copies import Copies
from dkz_mpi.resilience.survival import Survivors
from dkz_mpi.system import Array, RowNumbering, Source, share
from dkz_mpi.tree.layout import Layout, plan
from dkz_mpi.tree.tree import Tree


class RowsLostError(InputError):
    """Ranks died, and the ones that are left cannot get the whole system back."""


class Names(NamedTuple):
    """From a table's header."""

    unknowns: Sequence[str] | None
    sides: Sequence[str] | None


@dataclass(frozen=True)
class Loaded:
    """This rank's rows, its blocks of x0, the start and the bounds, and what all ranks know."""

    layout: Layout
    shape: tuple[int, int]
    equations: Equations
    rhs: list[Array]
    x0: Array | None
    start: Array | None
    bounds: tuple[Array, Array] | None
    identity: checkpoint.Identity
    names: Names
    notes: list[str]
    image: Array | None
    seconds: float
    covaried: list[int] | None
    """The unknowns whose covariance is wanted."""
    clusters: Array | None
    """As that of a `FileSource`."""
    numbering: RowNumbering


def _number_of(unknown: int | str, names: Sequence[str] | None) -> int:
    if isinstance(unknown, int):
        return unknown
    if unknown not in (names or ()):
        raise InputError(f"--covariance: no unknown is named {unknown!r}")
    return list(names or ()).index(unknown)


def _in_order(held: Sequence[range], equations: int) -> RowNumbering:
    """The numbering of a generated system."""
    places = [np.arange(rows.start, rows.stop) for rows in (range(0), *held)]
    return RowNumbering(np.concatenate(places), [0, equations])


class Loader:
    """Loads the system that ``args`` names, for each attempt of one job."""

    def __init__(self, args: argparse.Namespace, ranks: Survivors) -> None:
        self._args, self._ranks = args, ranks
        self._held: dict[int, Sequence[range]] = {}
        self._equations = 0
        self._copies: dict[str, Copies] = {}

    def load(self, setup: Setup) -> Loaded:
        """Collective. Raises `RowsLostError` in place of bad input once ranks have died."""
        ranks = self._ranks
        try:
            if ranks.lost:
                args = self._args
                self._check_repeatable(args.a, args.b, args.row_weights, args.penalty)
            return self._load(setup)
        except InputError as error:
            if not ranks.lost:
                raise
            raise RowsLostError(f"{self._missing()} cannot be reloaded: {error}") from error

    def _load(self, setup: Setup) -> Loaded:
        args, world, facts, began = self._args, self._ranks.world, self._ranks.facts, perf_counter()
        sites = Sites(self._ranks.sites, len(self._ranks.names), args.files)
        if args.tree is not None:
            check_copies(world, [args.tree])
        source = self._open(setup, sites)
        equations, unknowns = shape = source.shape
        if shape != facts.setdefault("shape", shape):
            raise InputError(f"what is left of the input is {equations} x {unknowns}")

        def lay_out(tree: str | Tree, nodes: int | None) -> Layout:
            return plan(tree, nodes, equations, world.hosts, source.held, source.balance)

        # One omega for each node fits one tree only, which must then outlive a loss of ranks.
        fitted = facts.get("tree")
        layout = lay_out(fitted, None) if fitted else lay_out(setup.shape, setup.nodes)
        if isinstance(setup.omega, tuple):
            facts.setdefault("tree", replace(layout.tree, rows=tuple(layout.counts)))
        sides = getattr(source, "sides", 1)
        loading = Loading(world, sites, files.table_flags(args), [])
        names = Names(getattr(source, "column_names", None), getattr(source, "side_names", None))
        read = partial(self._vector, loading, unknowns, names.unknowns)
        x0 = None if args.x0 is None else read("x0", args.x0, sides)
        start = None if args.start is None else read("start", args.start, sides)
        bounds = None if args.bounds is None else self._bounds(unknowns, read)
        posed = load_posed(args, loading, source, layout.held[world.rank])
        terms, block = [0, 0, 0, 0], share(unknowns, world.size, world.rank)
        with world.together():
            if args.checkpoint or args.survive:
                terms[0], terms[3] = posed.fingerprints()
                terms[2] = checkpoint.vector_fingerprint(block, *bounds or ())
                if x0 is not None:
                    terms[1] = checkpoint.vector_fingerprint(block, *x0.T if x0.ndim > 1 else [x0])
                if start is not None and world.rank == 0:
                    terms[1] += 1  # its values change no answer, but x - x0 leaves the row space
                if args.real and world.rank == 0:
                    terms[3] += 1
        identity = checkpoint.identity(world, shape, *terms)
        identity = identity._replace(
            columns=sides, min_norm=args.min_norm is not False and not args.l1
        )
        if identity != facts.setdefault("identity", identity):
            raise InputError("the input has changed since the job started")
        self._held = dict(zip(self._ranks.sites, layout.held, strict=True))
        self._equations = equations
        image = getattr(source, "image", None) if args.plot else None
        covaried = args.covariance and [_number_of(k, names.unknowns) for k in args.covariance]
        return Loaded(
            layout,
            shape,
            posed.equations(unknowns),
            [part.b for part in posed.rows],
            x0,
            start,
            bounds,
            identity,
            names,
            [*dict.fromkeys([*source.notes, *loading.notes])],
            image,
            perf_counter() - began,
            covaried,
            getattr(source, "clusters", None),
            getattr(source, "numbering", None) or _in_order(layout.held[world.rank], equations),
        )

    def _vector(
        self,
        loading: Loading,
        length: int,
        names: Sequence[str] | None,
        name: str,
        spec: str,
        sides: int,
    ) -> Array:
        """This rank's block of a file. After a death it comes from copies, if they are whole."""
        world, copies = self._ranks.world, self._copies.setdefault(name, Copies())
        block, notes = copies.restore(world) if self._ranks.lost else (None, [])
        if block is None:
            if self._ranks.lost:
                self._check_repeatable(spec)
            part, is_bound = share(length, world.size, world.rank), name not in ESTIMATES
            notes = []
            block = read_block(
                loading._replace(notes=notes),
                spec,
                length,
                part,
                name="the bound" if is_bound else name,
                allow_infinite=is_bound,
                columns=sides,
                names=names,
            )
        if self._args.survive:
            copies.keep(world, length, block, notes)
        loading.notes.extend(notes)
        return block

    def _bounds(
        self, length: int, read: Callable[[str, str, int], Array]
    ) -> tuple[Array, Array] | None:
        world, sides = self._ranks.world, []
        for name, text in zip(("-inf", "inf"), self._args.bounds.split(","), strict=True):
            try:
                sides.append(np.array(float(text.strip() or name)))
            except ValueError:
                sides.append(read(name, text, 1))
        block = share(length, world.size, world.rank)
        with world.together():
            binds = as_bounds(
                sides, len(block), first=block.start if any(map(np.ndim, sides)) else 0
            )
        return (sides[0], sides[1]) if world.any(binds is not None) else None

    def _open(self, setup: Setup, sites: Sites) -> Source:
        args, ranks = self._args, self._ranks
        if args.problem is not None:
            return problems.named(args.problem, ranks.world)
        if args.a is None:
            return problems.demo(demo.size(setup), ranks.world)
        return files.open_files(args, ranks.world, sites)

    def _check_repeatable(self, *paths: str | None) -> None:
        """Refuse input whose second reading could hang."""
        with self._ranks.world.together():
            for path in filter(None, paths):
                if os.path.exists(path) and not os.path.isfile(path):
                    raise InputError(f"{path}: can be read only once")

    def _missing(self) -> str:
        """The rows that the dead held last, counted from 1."""
        lost = (rows for site in self._ranks.lost for rows in self._held.get(site, ()))
        runs = merged(range(rows.start + 1, rows.stop + 1) for rows in lost if rows)
        return f"the lost rows ({listed(runs)} of {self._equations})" if runs else "the rows"
