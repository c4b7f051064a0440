"""The public names, signatures, fields and flags. A release may add to them, and nothing else.

After adding, run this file with Python to rewrite the list.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import re
import typing
from pathlib import Path

import dkz_mpi
from dkz_mpi.__main__ import COMMANDS, main

PINNED = Path(__file__).parent / "data" / "surface.txt"


def _parameters(name, function):
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        place = "" if p.kind is p.KEYWORD_ONLY else f"{position}: "
        yield f"{name}({place}{p.name}{'' if p.default is p.empty else f'={p.default!r}'})"


def _fields(name, kind):
    """The fields of a record, and those of the records within it."""
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
        for field, hint in typing.get_type_hints(kind).items():
            yield f"{name}.{field}"
            bases = getattr(hint, "__orig_bases__", ())  # of a sequence of records
            for inner in (hint, *(arg for each in (hint, *bases) for arg in typing.get_args(each))):
                yield from _fields(f"{name}.{field}", inner)


def _library():
    for name in dkz_mpi.__all__:
        thing = getattr(dkz_mpi, name)
        if inspect.isfunction(thing):
            yield from _parameters(name, thing)
        elif issubclass(thing, Exception):
            yield f"{name} is a {thing.__base__.__name__}"
        elif issubclass(thing, enum.Enum):
            yield from (f"{name}.{member.name} = {member.value}" for member in thing)
        else:
            yield from _fields(name, thing)
        for attribute, value in vars(thing).items():
            if isinstance(value, property) and attribute[0] != "_":
                yield f"{name}.{attribute}"
    yield from _parameters("Solver", dkz_mpi.Solver)
    yield from _parameters("Solver.solve", dkz_mpi.Solver.solve)
    yield from _parameters("Solver.update", dkz_mpi.Solver.update)


def _commands():
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        flags = re.findall(r"^  (?:-\w, )?(--[a-z0-9-]+)", text.getvalue(), re.MULTILINE)
        yield from (f"dkz {command} {flag}" for flag in flags)


def surface():
    return "".join(f"{line}\n" for line in sorted({*_library(), *_commands()}))


def test_the_surface_is_the_pinned_one():
    assert surface().splitlines() == PINNED.read_text().splitlines()


def test_the_command_and_the_library_use_the_same_names():
    objects = {"A", "b", "comm", "callback", "node_update"}
    options = set(inspect.signature(dkz_mpi.solve).parameters) - objects
    assert {f"dkz run --{name.replace('_', '-')}" for name in options} <= set(_commands())


def test_solve_takes_what_a_solver_takes():
    def defaults(function):
        return {p.name: p.default for p in inspect.signature(function).parameters.values()}

    both = defaults(dkz_mpi.Solver) | defaults(dkz_mpi.Solver([[1]]).solve)
    assert defaults(dkz_mpi.solve) == both


if __name__ == "__main__":
    PINNED.write_text(surface())
