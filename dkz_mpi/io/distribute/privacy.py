"""Keep the cells of a private file, which some rank cannot see, out of what other ranks learn."""

from __future__ import annotations

import re
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from hashlib import shake_256
from typing import Any

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.parallel.directory import Shipment
from dkz_mpi.phrases import say
from dkz_mpi.system import Array

_PLACE = re.compile(r"(?::[^,:]*)?[,:] ((?:(?:line|row|column|entry) \d+(?:, )?)+)")
_FLAGS = [f"--{name.replace('_', '-')}" for name in ("b_column", *TableFlags._fields)]
_PRIME = 2**1536 - 1503317  # (p - 1) / 2 is prime too, so the squares have no smaller subgroup
_BYTES = 1536 // 8


@contextmanager
def withholding(path: str, is_private: bool) -> Iterator[None]:
    """Print an error about a private file here, and raise one that has only its place and flags.

    An error reaches every rank, and may quote a cell.
    """
    try:
        yield
    except InputError as error:
        if not is_private:
            raise
        say("at this site", message := str(error))
        path = path if message.startswith(path) else path.rpartition(":")[0] or path
        place = _PLACE.match(message.removeprefix(path))
        where = f"{path}, {place[1].removesuffix(', ')}" if place else path
        flags = ", ".join(flag for flag in _FLAGS if flag in message)
        raise type(error)(
            f"{where}: is refused; other ranks cannot see this file, so only its site prints why"
            + (f" (see {flags})" if flags else "")
        ) from None


def repeated_hashes(world: World, hashes: list[Array], is_private: bool) -> Array:
    """Hashes that this rank has twice among its ``hashes``, or that another rank has. Collective.

    Ranks compare only their smallest, which is enough to see that many labels are shared.
    """
    own, counts = np.unique(np.concatenate([np.empty(0, np.uint64), *hashes]), return_counts=True)
    has_any, are_private = zip(*world.allgather((len(own) > 0, is_private)), strict=True)
    if sum(has_any) > 1 and not any(are_private):
        others = world.allgather(own[:4096])
        others[world.rank] = own[counts > 1]
        return np.concatenate(others)
    # A plain hash would confirm any guess at a label. So each goes round the ranks, and each rank
    # raises it to a secret power: (h^a)^b = (h^b)^a mod p, as in Diffie and Hellman's exchange.
    # A rank computes about 1,000 powers, of a millisecond each.
    if sum(has_any) > 1:
        power, few = secrets.randbits(192), own[: max(1000 // world.size, 8)].tolist()
        tokens = [int(shake_256(b"%d" % label).hexdigest(200), 16) ** 2 for label in few]
        for _ in range(world.size):
            tokens = _from_previous_rank(world, [pow(t, power, _PRIME) for t in tokens])
        seen = Counter(token for some in world.allgather(tokens) for token in some)
        counts[: len(tokens)] += np.array([seen[token] - 1 for token in tokens], int)
    return np.asarray(own[counts > 1])


def _from_previous_rank(world: World, tokens: list[int]) -> list[int]:
    """Hand these on to the next rank, in a ring. Collective."""
    rows = np.array([list(token.to_bytes(_BYTES, "big")) for token in tokens], np.uint8)
    shipment = Shipment(world, np.full(len(tokens), (world.rank + 1) % world.size))
    return [int.from_bytes(row.tobytes(), "big") for row in shipment.send(rows.reshape(-1, _BYTES))]


def check_holders(where: str, names: Sequence[str], blocks: Any, least: int) -> None:
    """Refuse ``blocks`` of A and b, if fewer than ``least`` rows hold one of the named columns.

    A solve sends AᴴA and Aᴴb. If column j is nonzero in row i alone, row j of AᴴA is a multiple of
    row i. Beside a constant column, so it is if row i alone has one of a column's two values, or
    has none of a category's dummies, whose names are ``category=level``.
    """
    from scipy import sparse

    if not blocks:
        return
    rows = sparse.bmat([[*map(sparse.coo_array, pair)] for pair in blocks])
    entries, height, width = rows.tocoo(), rows.shape[0], len(names)
    nonzeros = np.bincount(entries.col[entries.data != 0], minlength=width)
    found = {"": nonzeros}
    low, high = (np.ravel(end(axis=0).toarray()) for end in (rows.real.min, rows.real.max))
    if any("=" in name for name in names) or ((low == high) & (low != 0)).any():
        ends = []
        for end in (low, high):
            stored = np.bincount(entries.col[entries.data == end[entries.col]], minlength=width)
            ends.append(np.where(end, stored, height - nonzeros))
        found["one of the two values of "] = np.where(sum(ends) == height, np.minimum(*ends), 0)
        _, category = np.unique([name.partition("=")[0] for name in names], return_inverse=True)
        without = height - np.bincount(category, nonzeros)[category]
        found["the reference level beside "] = np.where(["=" in name for name in names], without, 0)
    for what, counts in found.items():
        for at in np.flatnonzero((counts > 0) & (counts < least)).tolist():
            raise InputError(
                f"{where}: {what}{quoted(names[at])} is held by only {counts[at]:.0f} of the rows, "
                f"which the solve would reveal; merge or drop them, or pass --min-count "
                f"{counts[at]:.0f} at this site"
            )
