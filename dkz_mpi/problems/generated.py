"""A system made in fixed chunks of rows, so that a row does not depend on who asks for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.inputs.matrices import csr, index_dtype
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array, Matrix, Rows, even_counts

SPARSE_ENTRY_BYTES = 12
_VECTOR_BYTES = 24  # the least that any method needs for each row, and for each unknown


@dataclass(frozen=True)
class Recipe:
    """How to make a system. ``make(k)`` gives rows ``k * chunk`` to ``(k + 1) * chunk``.

    ``solution`` gives the entries of x at some consecutive columns. With ``side``, x is a square
    image of that width. Making a recipe allocates nothing, so that its size can be judged first:
    all of A takes at least ``stored_bytes``.
    """

    description: str
    shape: tuple[int, int]
    solution: Callable[[Array], Array]
    chunk: int
    make: Callable[[int], Matrix]
    stored_bytes: int
    side: int | None = None


def generator(seed: int, *stream: int) -> np.random.Generator:
    """An independent random stream."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


class Generated:
    """The `Source` of a recipe: ``b = A @ solution``, plus normal noise of deviation ``sigma``.

    Making one is collective, and raises `InputError` unless each host has room for its share.
    """

    held = None

    def __init__(self, recipe: Recipe, sigma: float, seed: int, world: World) -> None:
        self.recipe, self._sigma, self._seed, self._world = recipe, sigma, seed, world
        self.shape = recipe.shape
        mine = (recipe.stored_bytes + _VECTOR_BYTES * sum(self.shape)) // world.size
        whose = "this host's share of " if world.size > 1 else ""
        with world.together():
            require_memory(
                mine,
                f"{whose}{self.shape[0]:,} equations in {self.shape[1]:,} unknowns",
                "make it smaller, or spread it over more hosts",
                neighbours=mine * (world.ranks_here - 1),
            )
        self.notes = [recipe.description]
        if sigma:
            self.notes += [
                f"the noise in b has a norm of about {sigma * math.sqrt(self.shape[0]):.4g}"
            ]

    @cached_property
    def solution(self) -> Array:
        """The whole of x."""
        return self.recipe.solution(np.arange(self.shape[1]))

    @property
    def image(self) -> Array | None:
        """The whole of x as a picture, if it is one."""
        side = self.recipe.side
        return None if side is None else self.solution.reshape(side, side)

    def balance(self, parts: int) -> Sequence[int]:
        """Return how many rows each of so many ``parts`` is to get."""
        return even_counts(self.shape[0], parts)

    def load(self, ranges: Sequence[range]) -> list[Rows]:
        """Make the rows in these ``ranges``, with their part of b. Collective."""
        with self._world.together():
            return [self._rows(rows) for rows in ranges if rows]

    def _rows(self, rows: range) -> Rows:
        size, unknowns = self.recipe.chunk, self.shape[1]
        b, starts = np.zeros(len(rows)), np.zeros(len(rows) + 1, np.int64)
        # Sparse rows grow in place, so that they are never held twice.
        values: Array = np.empty(0)
        indices = np.empty(0, index_dtype(unknowns))
        for k in range(rows.start // size, (rows.stop - 1) // size + 1):
            first, last = max(rows.start, k * size), min(rows.stop, (k + 1) * size)
            part = slice(first - k * size, last - k * size)
            place = slice(first - rows.start, last - rows.start)
            A = self.recipe.make(k)[part]
            if isinstance(A, np.ndarray):
                values = values if values.size else np.empty((len(rows), unknowns))
                values[place] = A
                b[place] = (A * self.solution).sum(axis=1)  # BLAS rounds by the shape of the block
            else:
                starts[1:][place] = np.diff(A.indptr)
                _extend(values, A.data)
                _extend(indices, A.indices)
            if self._sigma:
                b[place] += self._sigma * generator(self._seed, 2, k).standard_normal(size)[part]
        if isinstance(A, np.ndarray):
            return Rows(rows.start, values, b)
        starts = starts.cumsum()
        if len(indices):  # b = A x, from only that stretch of x which these rows touch
            low = indices.min()
            x = self.recipe.solution(np.arange(low, indices.max() + 1))
            b += csr(values, indices - low, starts, len(x)) @ x
        return Rows(rows.start, csr(values, indices, starts, unknowns), b)


def _extend(array: Array, more: Array) -> None:
    end = len(array)
    array.resize(end + len(more), refcheck=False)
    array[end:] = more
