"""Solve ``Ax = b`` with the equations spread over a tree of MPI ranks.

The names in ``__all__`` and the commands are the public interface. The rest may change.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "2.0.0"

# Loaded on first use, so that a command can limit BLAS threads before NumPy starts them.
_HOMES = {
    "solve": "api",
    "Solver": "api",
    "differences": "inputs.differences",
    "kaczmarz_update": "node_update",
    "NodeData": "node_update",
    "Result": "result",
    "Status": "result",
    "Progress": "result",
    "analyze_relaxation": "analysis.api",
    "Analysis": "analysis.findings",
    "InputError": "errors",
    "RankError": "errors",
    "SolverWarning": "errors",
}
__all__ = [
    "Analysis",
    "InputError",
    "NodeData",
    "Progress",
    "RankError",
    "Result",
    "Solver",
    "SolverWarning",
    "Status",
    "analyze_relaxation",
    "differences",
    "kaczmarz_update",
    "solve",
]

if _TYPE_CHECKING:
    from dkz_mpi.analysis.api import analyze_relaxation
    from dkz_mpi.analysis.findings import Analysis
    from dkz_mpi.api import Solver, solve
    from dkz_mpi.errors import InputError, RankError, SolverWarning
    from dkz_mpi.inputs.differences import differences
    from dkz_mpi.node_update import NodeData, kaczmarz_update
    from dkz_mpi.result import Progress, Result, Status
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_import_module(f"dkz_mpi.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
