"""Declare an option once: its default, check, description and flag.

The library's signatures and docstrings, and the command's flags, are all made from that.
"""

from __future__ import annotations

import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar, cast

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

SYNONYMS = {
    **dict.fromkeys(("tol", "btol", "ftol", "gtol", "xtol", "lsmr_tol", "tolerance"), "rtol"),
    **dict.fromkeys(("iter_lim", "max_iter", "maxit", "niter", "max_nfev", "n_iter"), "maxiter"),
    **dict.fromkeys(("sample_weight", "weights", "sigma", "w"), "row_weights"),
    **dict.fromkeys(("alpha", "ridge", "cond", "rcond", "conlim"), "damp"),
    **dict.fromkeys(("positive", "lb", "ub"), "bounds"),
    **dict.fromkeys(("M", "preconditioner"), "precondition"),
    **dict.fromkeys(("x_init", "coef_init", "warm_start"), "x0"),
    "l1_ratio": "l1",
    "calc_var": "standard_errors",
    "f_scale": "loss_scale",
    "epsilon": "loss_scale",
    "solver": "method",
    "random_state": "shuffle",
    "show": "callback",
}
"""What SciPy and scikit-learn call an option, and what it is called here."""
_DIFFERENCES = {
    "alpha": ", the root of Ridge's alpha; for Lasso's, set 'l1' to 2 alpha times the rows",
    "sigma": ", which takes 1 / sigma^2",
    "positive": ", as bounds=(0, None)",
    "epsilon": ", in the units of b",
}


class Flag(NamedTuple):
    """``--name-of-option METAVAR``. With no ``metavar`` it is a switch, with a ``--no-`` form."""

    group: str
    metavar: str | None = None
    parse: Callable[[str], object] = float
    help: str | None = None
    """In place of the option's description, where the flag takes something else, such as a file."""


class Option(NamedTuple):
    """A declaration. ``check(value, name)`` returns the value to keep, but skips a default None."""

    doc: str
    check: Callable[[Any, str], object] | None
    flag: Flag | None
    alike: bool
    """Whether every rank must pass the same."""


def option(
    default: T,
    doc: str,
    check: Callable[[Any, str], object] | None = None,
    flag: Flag | None = None,
    *,
    alike: bool = True,
) -> T:
    """A field of a dataclass of options."""
    return dataclasses.field(default=default, metadata={"option": Option(doc, check, flag, alike)})


def declared(options: Any) -> Iterator[tuple[dataclasses.Field[Any], Option]]:
    """The options of a dataclass, or of an instance of one."""
    return ((field, field.metadata["option"]) for field in dataclasses.fields(options))


def check_all(options: object) -> None:
    """Check each field, and keep what its check returns."""
    for field, about in declared(options):
        value = getattr(options, field.name)
        if about.check is not None and not (value is None and field.default is None):
            setattr(options, field.name, about.check(value, field.name))


def pick(kind: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ``given`` options that the dataclass ``kind`` declares."""
    return {field.name: given[field.name] for field, _ in declared(kind) if field.name in given}


def spelled_out(function: F, kind: type) -> F:
    """Show the options of ``kind`` in place of a function's ``**options``.

    Their descriptions replace the word OPTIONS in its docstring.
    """
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())[:-1]
    lines = []
    for field, about in declared(kind):
        only = inspect.Parameter.KEYWORD_ONLY
        parameters.append(
            inspect.Parameter(field.name, only, default=field.default, annotation=field.type)
        )
        lines += textwrap.wrap(f"{field.name}: {about.doc}", 92, subsequent_indent="    ")
    cast("Any", function).__signature__ = signature.replace(parameters=parameters)
    if function.__doc__:
        function.__doc__ = inspect.cleandoc(function.__doc__).replace(
            "OPTIONS", "\n    ".join(lines)
        )
    return function


def check_names(function: str, kind: type, given: Mapping[str, object]) -> None:
    """Raise what Python would for an option that does not exist, and name the one that is meant."""
    for name in sorted(given.keys() - pick(kind, given).keys()):
        from difflib import get_close_matches

        known = [field.name for field, _ in declared(kind)]
        meant = SYNONYMS.get(name) or "".join(get_close_matches(name, known, 1, 0.75))
        hint = f"; here it is {meant!r}{_DIFFERENCES.get(name, '')}" if meant else ""
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}{hint}")
