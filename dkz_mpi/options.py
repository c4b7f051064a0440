"""Every option of a solve. Its one declaration here gives the argument, the check and the flag."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

from dkz_mpi.errors import InputError
from dkz_mpi.inputs import choices
from dkz_mpi.inputs.declare import Flag, check_all, option
from dkz_mpi.inputs.flag_values import count, numbers_or_names, numbers_or_word
from dkz_mpi.inputs.values import function, non_negative, one_of, positive, switch, whole
from dkz_mpi.tree.shapes import NAMES
from dkz_mpi.tree.tree import Tree

if TYPE_CHECKING:
    from mpi4py import MPI

    from dkz_mpi.node_update import NodeUpdate
    from dkz_mpi.result import Progress
    from dkz_mpi.system import Array

TreeLike: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Sequence[int] | Array | Tree"

METHODS = ("auto", "kaczmarz", "cg", "lsq")
LOSSES = ("linear", "huber")
ERRORS = ("estimated", "known", "robust")
RTOL = 1e-8
PROBLEM, STOPPING, METHOD = "the problem", "stopping", "method"
TREE, OUTPUT, FAULTS = "tree and relaxation", "output", "faults"
GROUPS = PROBLEM, STOPPING, METHOD, TREE, OUTPUT, FAULTS
"""The headings of the command's help."""


@dataclass(kw_only=True)
class Setup:
    """What is fixed when the rows are laid out. Once checked, an ``omega`` of None means auto."""

    may_taper: ClassVar[bool] = True
    comm: MPI.Intracomm | None = option(
        None, "An mpi4py communicator. The system is the ranks' rows in rank order.", alike=False
    )
    row_weights: Any = option(
        None,
        "A weight for each of this rank's rows, to minimise the sum of ``w_i |r_i|^2``. A row of "
        "weight 0 is ignored, even if it holds NaN. All norms of b and of residuals are then "
        "weighted.",
        flag=Flag(PROBLEM, "FILE[:NAME]", str, "minimise the sum of w_i |r_i|^2; 0 drops a row"),
        alike=False,
    )
    penalty: Any = option(
        None,
        "L in ``|b - A x|^2 + damp^2 |L (x - x0)|^2``: this rank's rows of a matrix or an "
        "operator, the whole diagonal as a vector, or ``differences(shape)``. Default: the "
        "identity.",
        flag=Flag(
            PROBLEM,
            "FILE",
            str,
            "L for --damp and --l1: a matrix, its diagonal, or as differences:128x128",
        ),
        alike=False,
    )
    real: bool = option(
        False,
        "Keep the unknowns of a complex system real, which also allows bounds.",
        switch,
        Flag(PROBLEM),
    )
    method: str = option(
        "auto",
        "``auto``, ``kaczmarz`` (the paper's iteration), ``cg`` or ``lsq``.",
        partial(one_of, METHODS),
        Flag(METHOD, "|".join(METHODS), str),
    )
    precondition: Any = option(
        "auto",
        "For least squares: ``none``, ``columns`` (of length 1), ``factor`` (a triangular one, "
        "sparse or dense), ``multilevel`` (for networks), ``low-rank`` (for a few heavy rows), or "
        "``auto``, which chooses. That is ``none`` under a named method and with ``noise``. "
        "In the library it may be a matrix or an operator that applies about the "
        "inverse of ``A^H A``, damping included, to the whole x. Every rank then passes it.",
        choices.preconditioner,
        Flag(METHOD, "|".join(choices.PRECONDITIONERS), str, "for least squares (default: auto)"),
    )
    node_update: NodeUpdate | None = option(
        None,
        "With ``kaczmarz``: your own update. ``node_update(x, node)`` gets the parent's estimate "
        "and a `NodeData`, and returns the estimate that the node hands on.",
        function,
        alike=False,
    )
    shuffle: int | None = option(
        None,
        "A seed. Each node then sweeps its rows in one random order.",
        lambda seed, name: whole(seed, f"{name} (a seed)", 0),
        Flag(METHOD, "SEED", int),
    )
    tree: TreeLike = option(
        "auto",
        f"A shape ({NAMES}), the path of a tree file, a mapping with its fields, or just its list "
        "of parents.",
        flag=Flag(TREE, "T", str, f"{NAMES}, or a JSON file (default: auto)"),
    )
    nodes: int | None = option(
        None,
        "The nodes of a named shape (the leaves of ``parallel``). Default: one a rank.",
        partial(whole, least=1),
        Flag(TREE, "N", count),
    )
    omega: float | Sequence[float] | Array | str | None = option(
        None,
        "The relaxation of the rows: a number, one for each node, or ``auto``. Default: that of "
        "the tree, or else ``auto``.",
        choices.relaxation,
        Flag(TREE, "W|W0,W1,...|auto", numbers_or_word),
    )
    leaf_omega: float | str | None = option(
        None,
        "The over-relaxation of the leaves: a number, ``auto``, ``tune``, or ``adaptive``, the "
        "best in each iteration. Default: ``auto``, unless ``omega`` is given.",
        choices.leaf_relaxation,
        Flag(TREE, "W|auto|tune|adaptive", numbers_or_word),
    )
    scale: float = option(
        1.0, "A factor on all relaxation parameters, the paper's s.", positive, Flag(TREE, "S")
    )
    timeout: float | None = option(
        None,
        "Give up on a rank that is silent for this many seconds.",
        positive,
        Flag(FAULTS, "SECONDS"),
        alike=False,
    )

    def __post_init__(self) -> None:
        check_all(self)
        if self.omega is None and isinstance(self.tree, Tree):
            self.omega = self.tree.omega
        elif self.omega == "auto":
            self.omega = None
        if self.leaf_omega is None and self.omega is None:
            self.leaf_omega = "auto"
        if self.precondition not in ("auto", "none") and self.method in ("kaczmarz", "cg"):
            raise InputError(
                f"precondition {self.precondition} needs method lsq or auto: {self.method} sweeps "
                "the rows as they are"
            )
        if self.node_update is not None:
            self._check_beside_node_update()

    def _check_beside_node_update(self) -> None:
        if self.method != "kaczmarz":
            raise InputError(f"node_update needs method kaczmarz, not {self.method}")
        if self.leaf_omega in ("tune", "adaptive"):
            raise InputError(
                f"leaf_omega {self.leaf_omega} does not go with node_update: it holds only where "
                "the update is a projection. Give a number"
            )
        if self.shuffle is not None:
            raise InputError("shuffle does not go with node_update, which picks the order itself")

    @property
    def shape(self) -> str | Tree:
        """``tree``, once it has been read."""
        assert isinstance(self.tree, str | Tree)
        return self.tree


@dataclass(kw_only=True)
class Goal:
    """What one solve is to reach, and when it is to give up."""

    x0: Any = option(
        None,
        "What x is to be near, default 0: the centre of any damping or penalty, and the first "
        "estimate. One rank passing it is enough.",
        flag=Flag(
            PROBLEM, "FILE", str, "the first estimate, and what x is to be near (default: 0)"
        ),
        alike=False,
    )
    start: Any = option(
        None,
        "The first estimate, where that is not ``x0``. It changes no answer.",
        flag=Flag(PROBLEM, "FILE", str, "a first estimate that changes no answer (default: x0)"),
        alike=False,
    )
    damp: float | str = option(
        0.0,
        "Minimise ``|b - A x|^2 + damp^2 |x - x0|^2``. With ``auto`` it is that which leaves the "
        "``noise``, or else is chosen by cross-validation.",
        choices.weight,
        Flag(PROBLEM, "D|auto", numbers_or_word),
    )
    l1: float | str = option(
        0.0,
        "Add ``l1 * sum(abs(L (x - x0)))``: the lasso, or total variation with differences as "
        "``penalty``. With ``auto`` it is that which leaves the ``noise``.",
        choices.weight,
        Flag(PROBLEM, "W|auto", numbers_or_word),
    )
    loss: str = option(
        "linear",
        "With ``huber``, a residual beyond ``loss_scale`` counts by its size and not its square, "
        "so a few corrupt equations do little harm.",
        partial(one_of, LOSSES),
        Flag(PROBLEM, "|".join(LOSSES), str),
    )
    loss_scale: float | None = option(
        None,
        "The weighted residual at which the Huber loss bends. Default: a robust estimate of the "
        "deviation of the noise.",
        positive,
        Flag(PROBLEM, "S"),
    )
    bounds: Any = option(
        None,
        "``(lower, upper)`` on x, each a number, a vector or None; or a ``scipy.optimize.Bounds``.",
        flag=Flag(PROBLEM, "LOWER,UPPER", str, "each a number, a file or empty: 0, means x >= 0"),
        alike=False,
    )
    min_norm: bool = option(
        True,
        "Among many solutions, find the one nearest x0. With False any will do, which can be "
        "quicker.",
        switch,
        Flag(PROBLEM, help="with --no-min-norm, any minimiser will do, which can be quicker"),
    )
    rtol: float = option(
        RTOL,
        "Converged means ``|b - A x| <= rtol |b|``. In a least-squares solution, the cosine of the "
        "residual with each column is at most ``rtol``. Default: 1e-8.",
        non_negative,
        Flag(STOPPING, "R"),
    )
    atol: float = option(
        0.0, "``|b - A x| <= atol`` counts as converged too.", non_negative, Flag(STOPPING, "A")
    )
    noise: float | None = option(
        None,
        "Stop as soon as ``|b - A x|`` is down to this norm of the noise in b, or choose the "
        "weight that is ``auto`` to leave it.",
        positive,
        Flag(STOPPING, "NORM"),
    )
    maxiter: int | None = option(
        None,
        "The most iterations. Default: go on while the run is converging.",
        partial(whole, least=0),
        Flag(STOPPING, "K", count),
    )
    time_limit: float | None = option(
        None, "The most seconds to iterate.", positive, Flag(STOPPING, "SECONDS")
    )
    callback: Callable[[Progress], object] | None = option(
        None,
        "Gets a `Progress` after each iteration, and stops the run by returning True.",
        function,
        alike=False,
    )
    check: bool = option(
        True,
        "Look for directions in which a small residual hides a large error of x. With False, a "
        "small residual is enough, which can halve the time.",
        switch,
        Flag(STOPPING, help="with --no-check, a small residual is enough, however accurate x is"),
    )
    standard_errors: bool = option(
        False,
        "Also find the standard error of each unknown, as in a regression.",
        switch,
        Flag(OUTPUT),
    )
    covariance: Sequence[int] | Array | None = option(
        None,
        "Also find the covariance matrix of these unknowns, counted from 0.",
        choices.unknowns,
        Flag(
            OUTPUT,
            "I,J,...",
            numbers_or_names,
            "the covariance of these unknowns: names, or numbers from 0",
        ),
    )
    errors: str = option(
        "estimated",
        "The noise behind standard errors and covariances: ``estimated`` from the residual, "
        "``known`` to have the variances ``1 / row_weights``, or ``robust`` to any variances "
        "(HC1). Without ``covariance``, the last two ask for the standard errors.",
        partial(one_of, ERRORS),
        Flag(OUTPUT, "|".join(ERRORS), str),
    )
    clusters: Any = option(
        None,
        "A label for each of this rank's rows. The errors are then robust to noise that rows with "
        "one label share, on any ranks. Without ``covariance``, it asks for the standard errors.",
        flag=Flag(OUTPUT, "NAME", str, "errors robust to noise shared by a level of this column"),
        alike=False,
    )
    gather: bool = option(
        True,
        "With False, ``result.x`` holds only the unknowns that this rank owns, and "
        "``result.indices`` their numbers. ``x0`` and ``bounds`` may then hold just those too.",
        switch,
        Flag(
            OUTPUT, help="with --no-gather, each rank writes a part of x, to --out 'x.{rank}.npy'"
        ),
    )

    def __post_init__(self) -> None:
        check_all(self)

    @property
    def is_fixed_count(self) -> bool:
        """Whether the caller wants exactly maxiter iterations, however little they gain."""
        return self.maxiter is not None and self.rtol == self.atol == 0

    @property
    def chosen(self) -> str | None:
        """The name of the weight that the data are to choose, if there is one."""
        return "l1" if self.l1 == "auto" else "damp" if self.damp == "auto" else None

    @property
    def choice_inputs(self) -> list[float | str | None]:
        """What a chosen weight depends on, beside the rows, x0 and the bounds."""
        return [self.damp, self.l1, self.noise]

    def with_weight(self, weight: float) -> Goal:
        """The goal once that has been chosen."""
        if self.chosen == "l1":
            return replace(self, l1=weight, noise=None)
        return replace(self, damp=weight, noise=None)

    def weight_of(self, name: str) -> float:
        """``damp`` or ``l1``, which is no longer to be chosen."""
        return float(getattr(self, name))

    @property
    def is_nonsmooth(self) -> bool:
        """Whether the objective is more than a sum of squares."""
        return bool(self.l1) or self.loss == "huber"

    @property
    def is_robust(self) -> bool:
        """Whether the errors rest on each row's own residual."""
        return self.errors == "robust" or self.clusters is not None

    @property
    def wants_standard_errors(self) -> bool:
        is_implied = self.covariance is None and (self.is_robust or self.errors == "known")
        return self.standard_errors or is_implied

    @property
    def wants_errors(self) -> bool:
        return self.wants_standard_errors or self.covariance is not None


@dataclass(kw_only=True)
class Options(Goal, Setup):
    """Those of both. It only lends its signature to `solve`."""
