"""What the package raises and warns with."""


class InputError(ValueError):
    """A system, a tree, an option or a file cannot be used. Raised on every rank."""


class OutOfMemoryError(InputError):
    """A rank ran out of memory, and all ranks know."""


class RankError(RuntimeError):
    """Another rank failed, died or fell silent. The message says which, and why."""


class RankLostError(RankError):
    """A rank died or fell silent, so the ranks can no longer act together."""


class SolverWarning(UserWarning):
    """The solve goes on, but something deserves a look, such as inadmissible relaxation."""
