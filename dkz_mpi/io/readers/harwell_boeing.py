"""Harwell-Boeing and Rutherford-Boeing: assembled matrices, with their right-hand sides.

SciPy's reader takes only real, square, unsymmetric files without a right-hand side.
A scale factor works as in Fortran: under ``(1P,2F8.0)``, ``70.`` is 7, but a number with an
exponent is not scaled.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.stored import InMemory, Stored
from dkz_mpi.io.readers.triangles import Entries, Mirror, assemble, checked_indices
from dkz_mpi.io.selection import Selection
from dkz_mpi.io.text.decode import Text
from dkz_mpi.io.text.numbers import parse_real
from dkz_mpi.memory import require_memory
from dkz_mpi.system import Array

_SIZE = r"(\d{1,18})"
_TYPE = re.compile(
    rf" *([RCPIQ][SUHZR][AE])\s+{_SIZE}\s+{_SIZE}\s+{_SIZE}(?:\s+\d+)?\s*", re.I | re.A
)
_FORMAT = re.compile(
    r"\((?:([-+]?\d\d?)P,?)?(\d{0,6})\(?(?:([-+]?\d\d?)P,?)?"
    r"(?:I|E[SN]?|D|F|G)([1-9]\d{0,3})(?:\.(\d{1,4})(?:E\d)?)?\)+"
)
_RIGHT_SIDES = re.compile(rf" *([FM])[A-Z ]{{0,2}}\s*{_SIZE}(?:\s+{_SIZE})?\s*", re.I | re.A)
_WORD_BYTES = 16
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


class _Format(NamedTuple):
    """A Fortran format such as ``(1P,5D16.9)``."""

    per_line: int
    width: int
    decimals: int
    scale: int


def _format(text: str, where: str) -> _Format:
    found = _FORMAT.fullmatch(text.upper().replace(" ", ""))
    if found is None:
        raise InputError(f"{where}: {quoted(text)} is not a format such as (16I5) or (1P,4E20.12)")
    decimals, scale = int(found[5] or 0), int(found[3] or found[1] or 0)
    if "I" in found[0]:
        decimals = scale = 0
    return _Format(int(found[2] or 1) or 1, int(found[4]), decimals, scale)


def _fields(line: str, count: int, form: _Format, where: str) -> list[float]:
    """The numbers of a line. Writers in C and Python often miss the widths that they declare."""
    words = line.split()
    values = [parse_real(word) for word in words]
    if len(words) != count or None in values:
        fields = [line[at * form.width : (at + 1) * form.width] for at in range(count)]
        words = [re.sub(r"(?<=[EeDd]) ", "+", field).strip() for field in fields]
        values = [parse_real(word) for word in words]
        if len(line) < count * form.width:
            raise InputError(f"{where}: is too short for its {count} numbers; is it truncated?")
        if re.match(r"\S", line[count * form.width :]) and count < form.per_line:
            raise InputError(
                f"{where}: has more than the {count} numbers that the header calls for"
            )
    numbers = []
    for word, value in zip(words, values, strict=True):
        if value is None:
            raise InputError(f"{where}: {quoted(word)} is not a number")
        if form.decimals and value and word[-1].isdigit() and "." not in word:
            raise InputError(
                f"{where}: {quoted(word)} has no decimal point, and its format implies "
                f"{form.decimals} decimals; write the point"
            )
        # Fortran applies a scale factor only to a number without an exponent.
        scaled = form.scale and re.fullmatch(r"[-+]?[\d.]+", word)
        numbers.append(float(f"{word}e{-form.scale}") if scaled else value)
    return numbers


class _Cards:
    """The lines of a file that are not blank, taken in order."""

    def __init__(self, text: Text) -> None:
        self.path = text.path
        lines = "".join(block for _, block in text.held(_WORD_BYTES)).split("\n")
        self._unended = lines[-1] and f"{self.path}, line {len(lines)}"
        self.lines = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
        self.at = 0

    def take(self, count: int, what: str) -> list[tuple[str, str]]:
        """The places and texts of the next lines."""
        taken = self.lines[self.at : self.at + count]
        if len(taken) < count:
            raise InputError(
                f"{self.path}, line {self.lines[-1][0]}: the file is truncated within {what}"
            )
        self.at += count
        return [(f"{self.path}, line {number}", line) for number, line in taken]

    def numbers(self, count: int, form: _Format, what: str) -> tuple[Array, Callable[[int], str]]:
        """The next numbers, and a function that gives the place of each."""
        lines = self.take(-(-count // form.per_line), what)
        values = []
        for at, (where, line) in zip(range(0, count, form.per_line), lines, strict=True):
            here = min(form.per_line, count - at)
            if here > len(line) or (where == self._unended and len(line) < here * form.width):
                raise InputError(f"{where}: seems truncated; if it is complete, add a line end")
            values.append(np.array(_fields(line, here, form, where)))
        return np.concatenate([[], *values]), lambda at: lines[at // form.per_line][0]

    def values(self, count: int, form: _Format, field: str, what: str) -> Array:
        if field == "C":
            return self.numbers(2 * count, form, what)[0].view(complex)
        return self.numbers(count, form, what)[0]

    def columns(
        self, shape: tuple[int, int], count: int, forms: list[_Format], field: str
    ) -> tuple[Entries, Callable[[int], str]]:
        """The pointers, row indices and values of a sparse matrix."""
        starts, place = self.numbers(shape[1] + 1, forms[0], "the column pointers")
        starts = np.nan_to_num(starts).clip(0, count + 2)  # a wild pointer stays out of range
        bad = (np.diff(starts, prepend=1) < 0) | (starts % 1 != 0)
        bad[0] |= starts[0] != 1
        bad[-1] |= starts[-1] != count + 1
        if bad.any():
            raise InputError(
                f"{place(int(bad.argmax()))}: the column pointers must rise from 1 to {count + 1}"
            )
        rows, place = self.numbers(count, forms[1], "the row indices")
        columns = np.repeat(np.arange(shape[1]) + 1, np.diff(starts).astype(np.int64))
        rows, columns = checked_indices((rows, columns), shape, 1, place)
        if field == "P":
            return Entries(rows, columns, np.ones(count)), place
        return Entries(rows, columns, self.values(count, forms[2], field, "the values")), place


def _right_sides(
    cards: _Cards, header: re.Match[str], rows: int, forms: list[_Format], field: str
) -> Stored:
    where, count = f"{cards.path} (after the matrix)", int(header[2])
    field = "C" if field == "C" else "R"
    if header[1].upper() == "F":
        values = cards.values(rows * count, forms[-1], field, "the right-hand side")
        return InMemory(where, values.reshape(count, rows).T)
    entries, _ = cards.columns((rows, count), int(header[3] or 0), [*forms[:2], forms[-1]], field)
    return assemble(where, (rows, count), entries)[0]


def read(selection: Selection, text: Text) -> Contents:
    """Read a whole file."""
    cards = _Cards(text)
    types = (at for at, (_, line) in enumerate(cards.lines[:20]) if _TYPE.fullmatch(line))
    cards.at = next(types, 2)
    (where, line), (format_place, formats) = cards.take(2, "the header")
    header = _TYPE.fullmatch(line)
    if header is None:
        raise InputError(
            f"{where}: expected a type and sizes, as in 'RUA 5 5 13', not {quoted(line)}"
        )
    field, symmetry, storage = list(header[1].upper())
    m, n, count = map(int, header.groups()[1:])
    if storage == "E" or field == "Q":
        held = "unassembled elements" if storage == "E" else "a pattern whose values are elsewhere"
        raise InputError(
            f"{where}: type {header[1]} holds {held}; only assembled matrices are read"
        )
    require_memory(48 * count + 16 * (m + n), f"{where}: {m} x {n} with {count} entries")
    mirror = Mirror(_SYMMETRIES.get(symmetry, "general"), (m, n), where)
    forms = [
        _format(f, format_place) for f in re.findall(r"\((?:[^()]|\([^()]*\))*\)", formats[:200])
    ]
    if len(forms) < (2 if field == "P" else 3):
        raise InputError(
            f"{format_place}: expected the formats of the pointers, indices and values"
        )
    sides = _RIGHT_SIDES.fullmatch(cards.take(1, "the column pointers")[0][1])
    if sides is None:
        cards.at -= 1
    entries = mirror.complete(*cards.columns((m, n), count, forms, field))
    A, notes = assemble(selection.path, (m, n), entries)
    b = _right_sides(cards, sides, m, forms, field) if sides and int(sides[2]) else None
    return Contents(A, b, notes)
