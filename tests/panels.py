"""A regression with categories and clustered noise, and its errors as statsmodels has them."""

from typing import NamedTuple

import numpy as np
import statsmodels.api as sm

KINDS = "estimated", "known", "robust", "clusters"


class Panel(NamedTuple):
    """A has two slopes, and then all dummies of two categories, so its last column is redundant."""

    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray
    labels: np.ndarray

    def options(self, kind, rows=slice(None)):
        asked = {"clusters": self.labels[rows]} if kind == "clusters" else {"errors": kind}
        return {"row_weights": self.weights[rows], "standard_errors": True, **asked}

    def covariance(self, kind):
        """Without the last column and the rows of weight 0."""
        rows = self.weights > 0
        how = {
            "estimated": {},
            "known": {"cov_type": "fixed scale"},
            "robust": {"cov_type": "HC1"},
            "clusters": {"cov_type": "cluster", "cov_kwds": {"groups": self.labels[rows]}},
        }
        model = sm.WLS(self.b[rows], self.A[rows, :-1], self.weights[rows])
        return model.fit(**how[kind]).cov_params()


def panel(levels=6, clusters=35, seed=0):
    rng, m = np.random.default_rng(seed), 200 + 4 * levels
    labels, weights = rng.integers(clusters, size=m), rng.uniform(0.1, 10, m)
    slopes = rng.normal(size=(m, 2)) * [1, 1e3] + [3, 0]
    A = np.c_[slopes, np.eye(levels)[np.arange(m) % levels], np.eye(3)[rng.integers(3, size=m)]]
    noise = rng.normal(size=m) * slopes[:, 0] + rng.normal(size=clusters)[labels]
    b = A @ rng.normal(size=A.shape[1]) + noise
    weights[:5], b[:5], labels[:2] = 0, np.nan, clusters  # that cluster does not count
    return Panel(A, b, weights, labels)
