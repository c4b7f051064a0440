"""The report: a result without its x, as strict JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import NamedTuple

import numpy as np

from dkz_mpi.io.output.atomic import replacing
from dkz_mpi.result import VECTORS, Outcome, Outcomes, Result, Trial

VERSION = 1


class Outlier(NamedTuple):
    """Its row is counted from 0 among its rank's own, and in the whole system."""

    rank: int
    row: int
    system_row: int


def _plain(value: object) -> object:
    """JSON has no NaN or infinity, so a diverged run's become null."""
    if is_dataclass(value):
        return {
            f.name: _plain(getattr(value, f.name))
            for f in fields(value)
            if f.name not in (*VECTORS, "indices", "outliers")
        }
    if isinstance(value, np.ndarray | complex):
        return _plain(value.tolist() if isinstance(value, np.ndarray) else (value.real, value.imag))
    if isinstance(value, Outcome | Outlier | Trial):
        return {name: _plain(entry) for name, entry in value._asdict().items()}
    if isinstance(value, tuple | list | Outcomes):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_report(
    path: str, result: Result, shape: tuple[int, int], outliers: Sequence[Outlier] = ()
) -> None:
    """Write the report atomically, one field a line."""
    plain = _plain(result)
    assert isinstance(plain, dict)
    report = {"version": VERSION, "shape": list(shape), **plain}
    report["outliers"] = None if result.loss_scale is None else _plain(list(outliers))
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in report.items())
    with replacing(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
