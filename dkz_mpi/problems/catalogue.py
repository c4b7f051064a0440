"""The generated systems by name: ``tomography:size=64,angles=90,sigma=0.1``."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.inputs.values import non_negative, whole
from dkz_mpi.problems import gaussian
from dkz_mpi.problems.convection import convection
from dkz_mpi.problems.generated import Generated, Recipe
from dkz_mpi.problems.network import network
from dkz_mpi.problems.tomography import tomography

_LARGEST = 10**15  # a size is read as a double, which holds whole numbers up to 9e15
_RECIPES: dict[str, Callable[..., Recipe]] = {
    "tomography": tomography,
    "convection": convection,
    "network": network,
    "sparse": gaussian.sparse,
    "dense": gaussian.dense,
}


def named(text: str, world: World) -> Generated:
    """The system that ``text`` describes. Collective."""
    with world.together():
        name, _, settings = text.partition(":")
        if name not in _RECIPES:
            raise InputError(f"unknown problem {name!r}; the problems are {', '.join(_RECIPES)}")
        own = _RECIPES[name].__kwdefaults__ or {}
        values: dict[str, Any] = {**own, "sigma": 0.0, "seed": 0}
        for setting in filter(None, settings.split(",")):
            key, _, value = (word.strip() for word in setting.partition("="))
            if key not in values:
                raise InputError(f"{name} has no setting {key!r}; it has {', '.join(values)}")
            values[key] = _value(key, value)
        recipe = _RECIPES[name](**{key: values[key] for key in own})
    return Generated(recipe, values["sigma"], values["seed"], world)


def _value(key: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"the problem's {key} must be a number, not {text!r}")
    if key == "velocity":
        return number
    name = f"the problem's {key}"
    if key == "sigma":
        return non_negative(number, name)
    if key != "seed" and number > _LARGEST:
        raise InputError(f"{name} is {text}, and the limit is {_LARGEST:.0e}")
    return whole(number, name, 0 if key == "seed" else 1)


def demo(size: int, world: World) -> Generated:
    """The system that the command solves when it is given none."""
    return Generated(gaussian.nearly_orthogonal(size), 0.0, 0, world)
