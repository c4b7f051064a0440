"""Tell the notes that a user needs from those that only confirm what the output shows."""

from __future__ import annotations

from collections.abc import Sequence


class Routine(str):
    """A note that tells no more than the names of the unknowns, or the user's own flags."""

    __slots__ = ()


def joined(path: str, notes: Sequence[str]) -> list[str]:
    """The routine notes on a file as one, and the others as another."""
    kinds = {kind: [note for note in notes if type(note) is kind] for kind in (Routine, str)}
    return [kind(f"{path}: {'; '.join(some)}") for kind, some in kinds.items() if some]


def renamed(note: str, path: str, spec: str) -> str:
    """The note on one site's file, as a note on those of all."""
    return type(note)(note.replace(path, spec))
