"""Keep the cells of a private file, which some rank cannot see, out of what other ranks learn."""

from __future__ import annotations

import re
import secrets
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from hashlib import shake_256
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.faults import quoted, too_few_holders
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.phrases import say
from dkz_mpi.system import Array

_PLACE = re.compile(r"(?::[^,:]*)?[,:] ((?:(?:line|row|column|entry) \d+(?:, )?)+)")
_FLAGS = [f"--{name.replace('_', '-')}" for name in ("b_column", *TableFlags._fields)]
_PRIME = 2**1536 - 1503317  # (p - 1) / 2 is prime too, so the squares have no smaller subgroup


class Privacy(NamedTuple):
    """Which of this rank's files of ``spec`` are ``private``, and its ``--min-count`` if given."""

    spec: str
    private: Collection[int]
    has_private_sites: bool  # whether ``spec`` has {rank}, and any rank has a private file of it
    min_count: int | None

    @property
    def staying(self) -> Collection[int]:
        """The private files whose rows may not be sent to another rank."""
        is_guarded = is_per_site(self.spec) if self.min_count is None else self.min_count > 1
        return self.private if is_guarded else ()

    @contextmanager
    def withholding(self, number: int) -> Iterator[None]:
        """Print an error about a private file here, and raise one with only its place and flags.

        An error reaches every rank, and may quote a cell.
        """
        try:
            yield
        except InputError as error:
            if number not in self.private:
                raise
            say("at this site", message := str(error))
            path = site_path(self.spec, number)
            path = path if message.startswith(path) else path.rpartition(":")[0] or path
            place = _PLACE.match(message.removeprefix(path))
            where = f"{path}, {place[1].removesuffix(', ')}" if place else path
            flags = ", ".join(flag for flag in _FLAGS if flag in message)
            raise type(error)(
                f"{where}: is refused; other ranks cannot see this file, so only its site prints "
                + (f"why (see {flags})" if flags else "why")
            ) from None


def repeated_hashes(world: World, hashes: list[Array], is_private: bool) -> Array:
    """Hashes that this rank has twice among its ``hashes``, or that another rank has. Collective.

    Ranks compare only their smallest, which is enough to see that many labels are shared.
    """
    own, counts = np.unique(np.concatenate([np.empty(0, np.uint64), *hashes]), return_counts=True)
    holders = sum(world.allgather(len(own) > 0))
    if holders > 1 and not is_private:
        others = world.allgather(own[:4096])
        others[world.rank] = own[counts > 1]
        return np.concatenate(others)
    # A plain hash would confirm any guess at a label. So each goes round the ranks, and each rank
    # raises it to a secret power: (h^a)^b = (h^b)^a mod p, as in Diffie and Hellman's exchange.
    # A rank computes about 1,000 powers, of a millisecond each.
    if holders > 1:
        power, few = secrets.randbits(192), own[: max(1000 // world.size, 8)].tolist()
        tokens = [int(shake_256(b"%d" % label).hexdigest(200), 16) ** 2 for label in few]
        for _ in range(world.size):
            tokens = world.allgather([pow(t, power, _PRIME) for t in tokens])[world.rank - 1]
        seen = Counter(token for some in world.allgather(tokens) for token in some)
        counts[: len(tokens)] += np.array([seen[token] - 1 for token in tokens], int)
    return np.asarray(own[counts > 1])


def _holders(rows: Any, names: Sequence[str] | None) -> tuple[Array, dict[str, Array]]:
    """The nonzero columns of CSR ``rows``, and how many rows hold what in each.

    A solve sends AᴴA and Aᴴb. If column j is nonzero in row i alone, row j of AᴴA is a multiple of
    row i. Beside a constant column, so it is if row i alone has one of a column's two values, or
    has none of a category's dummies, whose names are ``category=level``.
    """
    height, is_nonzero = rows.shape[0], rows.data != 0
    columns, j = np.unique(rows.indices[is_nonzero], return_inverse=True)
    nonzeros, values, ends = np.bincount(j), rows.data[is_nonzero].real, []
    for extreme, start in ((np.minimum, np.inf), (np.maximum, -np.inf)):
        extreme.at(end := np.where(nonzeros < height, 0, start), j, values)
        ends.append(np.where(end, np.bincount(j, values == end[j]), height - nonzeros))
    found, (lowest, highest) = {"": nonzeros}, ends
    parts = [names[at].partition("=") for at in columns] if names else []
    is_dummy = [mark == "=" for _, mark, _ in parts]
    if any(is_dummy) or (lowest == height).any():
        is_binary = lowest + highest == height
        found["one of the two values of "] = np.where(is_binary, np.minimum(lowest, highest), 0)
    if any(is_dummy):
        _, category = np.unique([name for name, _, _ in parts], return_inverse=True)
        without = height - np.bincount(category, nonzeros)[category]
        found["the reference level beside "] = np.where(is_dummy, without, 0)
    return columns, found


def check_holders(
    where: str, rows: Any, names: Sequence[str] | None, clusters: Array, least: int
) -> None:
    """Refuse CSR ``rows`` of A and b, if fewer than ``least`` hold a column or make a cluster."""
    found = [(count, "a cluster") for count in np.unique(clusters, return_counts=True)[1].tolist()]
    columns, holders = _holders(rows, names)
    for what, counts in holders.items():
        for at in np.flatnonzero((counts > 0) & (counts < least)):
            name = quoted(names[columns[at]]) if names else f"column {columns[at] + 1} of [A b]"
            found.append((int(counts[at]), what + name))
    count, what = min(found, default=(least, ""))
    if count < least:
        raise too_few_holders(where, what, count)
