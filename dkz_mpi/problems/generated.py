"""A system made in fixed chunks of rows, so that a row does not depend on who asks for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.inputs.matrices import csr, index_dtype
from dkz_mpi.system import Array, Matrix, Rows, even_counts

SPARSE_ENTRY_BYTES = 12


@dataclass(frozen=True)
class Recipe:
    """How to make a system. ``make(k)`` gives rows ``k * chunk`` to ``(k + 1) * chunk``.

    ``solution`` gives the entries of x at some ascending columns. With ``side``, x is a square
    image of that width. Making a recipe allocates nothing, so that its size can be judged first:
    all of A takes at least ``stored_bytes``, and making a chunk at least ``scratch_bytes`` more.
    """

    description: str
    shape: tuple[int, int]
    solution: Callable[[Array], Array]
    chunk: int
    make: Callable[[int], Matrix]
    stored_bytes: int
    scratch_bytes: int
    side: int | None = None


def generator(seed: int, *stream: int) -> np.random.Generator:
    """An independent random stream."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


class Generated:
    """The `Source` of a recipe: ``b = A @ solution``, plus normal noise of deviation ``sigma``."""

    held = None

    def __init__(self, recipe: Recipe, sigma: float, seed: int, world: World) -> None:
        self.recipe, self._sigma, self._seed, self._world = recipe, sigma, seed, world
        self.shape = recipe.shape
        self.notes = [recipe.description]
        if sigma:
            self.notes += [
                f"the noise in b has a norm of about {sigma * math.sqrt(self.shape[0]):.4g}"
            ]

    @property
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
        noise, starts = np.zeros(len(rows)), np.zeros(len(rows) + 1, np.int64)
        # Sparse rows grow in place, so that they are never held twice.
        values: Array = np.empty(0)
        indices, places = np.empty(0, index_dtype(unknowns)), []
        for k in range(rows.start // size, (rows.stop - 1) // size + 1):
            first, last = max(rows.start, k * size), min(rows.stop, (k + 1) * size)
            part = slice(first - k * size, last - k * size)
            place = slice(first - rows.start, last - rows.start)
            places.append(place)
            A = self.recipe.make(k)[part]
            if isinstance(A, np.ndarray):
                values = values if values.size else np.empty((len(rows), unknowns))
                values[place] = A
            else:
                starts[1:][place] = np.diff(A.indptr)
                _extend(values, A.data)
                _extend(indices, A.indices)
            if self._sigma:
                noise[place] = self._sigma * generator(self._seed, 2, k).standard_normal(size)[part]
        A = values if isinstance(A, np.ndarray) else csr(values, indices, starts.cumsum(), unknowns)
        self._add_product(noise, A, places)
        return Rows(rows.start, A, noise)

    def _add_product(self, b: Array, A: Matrix, places: Sequence[slice]) -> None:
        """Add ``A @ solution``, from only those of its entries that A touches."""
        if isinstance(A, np.ndarray):
            x = self.solution
            for place in places:
                b[place] += (A[place] * x).sum(axis=1)  # BLAS rounds by the shape of the block
            return
        low, high = int(A.indices.min(initial=A.shape[1] - 1)), int(A.indices.max(initial=0))
        is_run = high - low < len(A.indices)
        columns = np.arange(low, high + 1) if is_run else np.unique(A.indices)
        x = self.recipe.solution(columns)
        for place in places:
            part = A[place]
            at = part.indices - low if is_run else columns.searchsorted(part.indices)
            if len(x):
                b[place] += csr(part.data, at, part.indptr, len(x)) @ x


def _extend(array: Array, more: Array) -> None:
    end = len(array)
    array.resize(end + len(more), refcheck=False)
    array[end:] = more
