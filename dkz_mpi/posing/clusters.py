"""From each row's label to the number of its cluster, which may have rows on many ranks.

A hash of the label picks the rank that numbers it. So no label leaves its rank, and no rank learns
of more than its own clusters and an even share of the others.
"""

from __future__ import annotations

from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.missing import with_nan
from dkz_mpi.parallel.directory import Directory, Shipment
from dkz_mpi.system import Array


class Clusters(NamedTuple):
    """``total`` counts those of all ranks, and the ``directory`` has the numbers of this rank's."""

    total: int
    directory: Directory
    places: Array
    """For each of this rank's rows, its cluster's place among those numbers. A row of weight 0
    has the place after the last."""


def number_clusters(world: World, given: Any, rows: int, weights: Array | None) -> Clusters:
    """Check the labels ``given`` for this rank's ``rows``, and number them. Collective."""
    with world.together():
        counted = np.arange(rows) if weights is None else np.flatnonzero(weights)
        texts, codes = _distinct(_as_labels(given, rows)[counted])
        if None in texts:
            row = counted[np.array([text is None for text in texts])[codes].argmax()]
            raise InputError(
                f"clusters has no label in row {row} (counting from 0); give it one, or the "
                "weight 0"
            )
        digests = (blake2b(str(text).encode(errors="surrogatepass")).digest()[:8] for text in texts)
        hashes, merged = np.unique(np.frombuffer(b"".join(digests), "<u8"), return_inverse=True)
        places = np.full(rows, len(hashes))
        places[counted] = merged[codes]
    shipment = Shipment(world, hashes % np.uint64(world.size))
    numbered, numbers = np.unique(shipment.send(hashes), return_inverse=True)
    counts = world.allgather(len(numbered))
    if sum(counts) < 2:
        raise InputError(
            "clusters has the same label in all rows that count, but the errors rest on how "
            "clusters differ, so they need at least 2"
        )
    numbers = shipment.answer(numbers + sum(counts[: world.rank]))
    return Clusters(sum(counts), Directory(world, sum(counts), numbers), places)


def _as_labels(given: Any, rows: int) -> Array:
    if given is None and rows:
        raise InputError("clusters were passed on other ranks, but not for these rows")
    if isinstance(given, list | tuple):  # NumPy would turn a NaN among texts into a text
        given = np.fromiter(given, object, len(given))
    elif np.ma.isMaskedArray(given):
        given = np.where(np.ma.getmaskarray(given), np.array(None), given.data)
    labels = with_nan(np.empty(0) if given is None else given)
    if labels.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"clusters needs one label for each of the {rows} rows of A, but its shape is "
            f"{labels.shape}"
        )
    return labels.reshape(rows)


def _distinct(labels: Array) -> tuple[list[str | None], Array]:
    """The `_text` of each distinct label, and for each row the place of its own."""
    if labels.dtype.kind not in "OSUT":
        distinct, codes = np.unique(labels, return_inverse=True)
        return list(map(_text, distinct)), codes
    places: dict[object, int] = {}
    try:
        codes = np.array([places.setdefault(label, len(places)) for label in labels.tolist()], int)
    except TypeError:
        raise InputError("each label in clusters must be one number, text or date") from None
    return list(map(_text, places)), codes


def _text(label: Any) -> str | None:
    """A label in the one spelling that all ranks agree on, whatever its type. None for a gap."""
    if label is None or label != label:
        return None
    if isinstance(label, tuple):
        parts = list(map(_text, label))
        return None if None in parts else repr(parts)
    if hasattr(label, "toordinal") and getattr(label, "tzinfo", None) is None:
        label = np.datetime64(label.isoformat())
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    if hasattr(label, "timestamp"):
        label = label.timestamp()
    if isinstance(label, bool | float | np.bool_ | np.floating):
        label = int(label) if float(label).is_integer() else float(label)
    text = label.decode(errors="surrogateescape") if isinstance(label, bytes) else str(label)
    return text if text.strip() else None
