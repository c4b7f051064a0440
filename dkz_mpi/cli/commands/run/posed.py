"""This rank's rows of the command's problem, with their weights and its share of the penalty."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

import numpy as np

from dkz_mpi.inputs import differences
from dkz_mpi.inputs.arrays import as_columns, as_matrix, as_weights, diagonal_rows
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.vectors import read_block, read_penalty
from dkz_mpi.posing.equations import Equations
from dkz_mpi.resilience import checkpoint
from dkz_mpi.system import Array, Rows, Source, share


class OwnRows(NamedTuple):
    """This rank's rows, their weights and its rows of the penalty, all checked.

    The penalty's b is empty.
    """

    rows: list[Rows]
    weights: list[Array] | None
    penalty: Rows | None
    penalty_term: int | None = None
    """This rank's term of the fingerprint of a generated penalty, in place of that of its rows."""

    def equations(self, unknowns: int) -> Equations:
        penalty = None if self.penalty is None else self.penalty.A
        return Equations([part.A for part in self.rows], unknowns, self.weights, penalty, True)

    def fingerprints(self) -> tuple[int, int]:
        """This rank's terms of two fingerprints: of A and b, and of the weights and the penalty."""
        rest = self.penalty_term
        if rest is None:
            rest = checkpoint.fingerprint([self.penalty] if self.penalty else [])
        for part, weights in zip(self.rows, self.weights, strict=True) if self.weights else ():
            rest += checkpoint.array_fingerprint(part.start, weights, part.A.shape[1])
        return checkpoint.fingerprint(self.rows), rest


def load_posed(
    args: argparse.Namespace, loading: Loading, source: Source, ranges: Sequence[range]
) -> OwnRows:
    """Load these ``ranges`` of rows, and what the flags add to them. Collective."""
    world, loaded, weights, penalty = loading.world, source.load(ranges), None, None
    if args.row_weights is not None:
        weights = _weights(args.row_weights, loading, source, ranges)
    penalty_term, unknowns = None, source.shape[1]
    if args.penalty is not None and is_differences(args.penalty):
        with world.together():
            (grid := differences.parse(args.penalty)).check(unknowns)
            own = grid.starting_in(share(unknowns, world.size, world.rank))
        penalty = Rows(0, own, np.empty(0))
        penalty_term = crc32(repr(grid).encode()) if world.rank == 0 else 0
    elif args.penalty is not None:
        penalty = _penalty(args.penalty, loading, source)
    elif args.intercept and (args.damp or args.l1):
        # Every unknown but the first is penalised, so that an offset in b moves only the intercept.
        block = share(unknowns, world.size, world.rank)
        ones = (np.arange(block.start, block.stop) > 0).astype(float)
        penalty = Rows(block.start, diagonal_rows(ones, block.start, unknowns), np.empty(0))
        penalty_term = 0  # like the weight, it is no part of a checkpoint's identity
    with world.together():
        rows = []
        for k, (start, A, b) in enumerate(loaded):
            if weights:
                weights[k] = as_weights(weights[k], A.shape[0], start)
            b = as_columns(b, "b", A.shape[0], "rows", weights[k] if weights else None, start)
            rows.append(Rows(start, as_matrix(A), b))
        penalty = penalty and penalty._replace(A=as_matrix(penalty.A, "penalty"))
    return OwnRows(rows, weights, penalty, penalty_term)


def is_differences(penalty: str) -> bool:
    """Whether it names differences, and not an array in a file of that name."""
    return penalty.startswith(differences.WORD) and not any(
        map(os.path.isfile, (penalty, differences.WORD[:-1]))
    )


def _weights(spec: str, loading: Loading, source: Source, ranges: Sequence[range]) -> list[Array]:
    if hasattr(source, "weights"):
        return list(source.weights)
    span = range(ranges[0].start, ranges[-1].stop) if ranges else range(0)
    block = read_block(loading, spec, source.shape[0], span, name="row_weights", of="row")
    return [block[rows.start - span.start : rows.stop - span.start] for rows in ranges]


def _penalty(spec: str, loading: Loading, source: Source) -> Rows:
    world, unknowns, names = loading.world, source.shape[1], getattr(source, "column_names", None)
    block = share(unknowns, world.size, world.rank)
    L, start, _ = read_penalty(loading, spec, unknowns, block, names)
    is_diagonal = isinstance(L, np.ndarray) and L.ndim == 1
    return Rows(
        start, diagonal_rows(np.asarray(L), start, unknowns) if is_diagonal else L, np.empty(0)
    )
