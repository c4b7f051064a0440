"""The tolerances by which x is a least-squares solution. All are for A with unit columns.

Each function takes numbers, or arrays with an entry for each of several right-hand sides.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dkz_mpi.rows.select import EPSILON

LOOSE = 1e-6
"""The rtol above which a solve may end long before x has settled."""
ROUGHEST = 0.1
"""The relative error that is accepted where the condition lets no solver do better."""


def accuracy(rtol: float) -> float:
    """The relative error that x should have at most."""
    return max(100 * rtol, 1e-10)


def residual_rounding(precision: float, rhs_norm: Any, terms: Any) -> Any:
    """The rounding error in a computed residual. ``terms`` is the 1-norm of x."""
    return precision * (rhs_norm + terms)


def is_orthogonal(gradient: Any, residual: Any, rtol: float, noise: Any = 0.0) -> Any:
    """Whether the largest entry of the ``gradient`` is small, or is within the ``noise``.

    That entry over the ``residual``'s norm is the largest cosine between r and a column.
    """
    return (gradient <= rtol * residual) | (gradient <= noise)


def allowed_error(rtol: float, size: Any, rhs_norm: Any) -> Any:
    """The error that an x of this ``size`` may have. The second term lets a solution of 0 pass."""
    return accuracy(rtol) / 2 * size + 2 * EPSILON * rhs_norm


def despite_offset(allowed: Any, centred_share: Any, floor: Any) -> Any:
    """Lower the ``allowed`` error where an offset makes b or x long, but not below the ``floor``.

    The offset is not what the caller wants to know. ``centred_share`` is that of the rest.
    """
    return np.minimum(allowed, np.maximum(allowed * 10 * centred_share, 4 * floor))


def stricter(allowed: Any, rhs_norm: Any) -> Any:
    """Two more digits. They come quickly, or else a small correction may be so by chance."""
    return allowed / 50 + 2 * EPSILON * rhs_norm


def rounding_bound(rounding: Any, residual: Any, sigma_min: float) -> Any:
    """The error in x that ``rounding`` in the residual, and in the gradient, could hide."""
    return (rounding + EPSILON * residual / sigma_min) / sigma_min


def is_above_rounding(allowed: Any, bound: Any) -> Any:
    """Whether a correction with this `rounding_bound` can show that the error is ``allowed``."""
    return bound <= allowed / 5


def is_reachable(rtol: float) -> bool:
    """Whether rounding lets a residual meet this tolerance."""
    return rtol > 4 * EPSILON
