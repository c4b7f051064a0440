"""The parts of the rule by which x is a least-squares solution. All is for unit columns.

Each takes numbers, or arrays with an entry for each of several right-hand sides.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dkz_mpi.kernels.select import EPSILON

LOOSE = 1e-6
"""The rtol above which a solve may end long before x has settled."""


def accuracy(rtol: float) -> float:
    """The relative error that x should have at most."""
    return max(100 * rtol, 1e-10)


def rounding(precision: float, rhs_norm: Any, terms: Any) -> Any:
    """The error in a computed residual. ``terms`` sums the magnitudes in x."""
    return precision * (rhs_norm + terms)


def is_orthogonal(pull: Any, residual: Any, rtol: float, noise: Any = 0.0) -> Any:
    """Whether the residual's largest product with a column is small, or is within the ``noise``."""
    return (pull <= rtol * residual) | (pull <= noise)


def allowed_error(rtol: float, size: Any, rhs_norm: Any) -> Any:
    """For an x of this ``size``. The second term lets a solution of 0 pass."""
    return accuracy(rtol) / 2 * size + 2 * EPSILON * rhs_norm


def despite_offset(allowed: Any, contrast: Any, floor: Any) -> Any:
    """An offset in b or x makes them long, though it is not what the caller wants to know.

    ``contrast`` is the share of the rest. No solver gets below the ``floor``.
    """
    return np.minimum(allowed, np.maximum(allowed * 10 * contrast, 4 * floor))


def stricter(allowed: Any, rhs_norm: Any) -> Any:
    """Two more digits. They come quickly, or else a small correction may be so by chance."""
    return allowed / 50 + 2 * EPSILON * rhs_norm


def blur(rounding: Any, residual: Any, least: float) -> Any:
    """The error in a correction that comes from a gradient in plain precision."""
    return (rounding + EPSILON * residual / least) / least


def is_sharp(blur: Any, allowed: Any) -> Any:
    """Whether such a correction still shows that the error is ``allowed``."""
    return blur <= allowed / 5


def is_reachable(rtol: float) -> bool:
    """Whether rounding lets a residual meet this tolerance."""
    return rtol > 4 * EPSILON
