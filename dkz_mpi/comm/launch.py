"""How this process was started, and whether that fits the MPI library it loads.

``mpirun -pmi-port`` does not say how many tasks it started. So with a library that does not match,
even a single task is refused. Some libraries abort first, with a message of their own.
"""

from __future__ import annotations

import os
import stat
import sys
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from dkz_mpi.errors import InputError, RankLostError

if TYPE_CHECKING:
    from mpi4py import MPI


class Launcher(NamedTuple):
    """What the launcher left in the environment. ``size`` is None if it does not say."""

    name: str
    rank: int
    size: int | None


_OPEN_MPI, _PMIX = "Open MPI's mpirun", "a PMIx launcher"
# The first match counts. mpirun inside a Slurm job passes on Slurm's variables too.
_LAUNCHERS = (
    (_OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH's or Intel's mpirun, srun or Flux)", "PMI_RANK", "PMI_SIZE"),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("a PMI launcher (such as mpirun -pmi-port)", "PMI_ID", ""),
    ("Flux", "FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    (_PMIX, "PMIX_RANK", ""),
    ("Cray's mpiexec", "PALS_RANKID", "PMI_SIZE"),
    ("Cray's aprun", "ALPS_APP_PE", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
VARIABLES = (
    *(name for entry in _LAUNCHERS for name in entry[1:] if name),
    "MPI_LOCALRANKID",
    "PMIX_NAMESPACE",
    "SLURM_STEP_ID",
)
"""Together they give a process its place in one job."""
_ULFM_SWITCH = "OMPI_MCA_mpi_ft_enable"  # what mpirun --with-ft ulfm sets


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _launchers() -> list[Launcher]:
    """All that have left their variables. Some may be those of a job around this one."""
    found: list[Launcher] = []
    if os.environ.get("DKZ_SERIAL", "") in ("", "0"):
        for name, rank_variable, size_variable in _LAUNCHERS:
            rank, size = _number(rank_variable), _number(size_variable)
            if name == _PMIX and os.environ.get("PMIX_NAMESPACE", "").startswith("slurm.pmix."):
                size = _number("SLURM_STEP_NUM_TASKS")
            elif name == _PMIX and any(other.name in (_OPEN_MPI, "Flux") for other in found):
                continue  # it is that launcher's own
            # A batch script, or a shell in a one-task step, has SLURM_PROCID without being a rank.
            if rank is not None and (name != "srun" or (size or 1) > 1):
                found.append(Launcher(name, rank, size))
    return found


def launcher() -> Launcher | None:
    """The launcher that started this process, if any did. Loads no MPI."""
    return next(iter(_launchers()), None)


def is_only_task() -> bool:
    """Whether it is sure, without asking MPI, that there is no other rank."""
    return all(found.size == 1 for found in _launchers())


def library() -> str:
    """Load the MPI library without initialising it, and return its name and version."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py can load no MPI library ({str(error).splitlines()[0]}); "
            "install dkz_mpi[mpich], or load the site's MPI module"
        ) from error
    words = MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0").split()
    return " ".join(word for word in words if word != "Version:")


def mismatch(started: Launcher) -> InputError:
    """The error for a launcher that the loaded MPI does not understand."""
    remedy = "use the mpirun of that MPI (a virtual environment with an MPI wheel has its own)"
    if "SLURM_JOB_ID" in os.environ:
        remedy += ", or srun --mpi=pmi2 for MPICH and srun --mpi=pmix for Open MPI"
    return InputError(
        f"the launcher does not match the MPI library: {started.name} started this job, but "
        f"mpi4py loaded {library()}, so each process would run alone; {remedy}. "
        "To solve in one process, set DKZ_SERIAL=1"
    )


def join(started: Launcher) -> MPI.Intracomm:
    """Initialise MPI in a process that a launcher started, and return the world."""
    if ulfm_is_on():  # else Open MPI's last barrier waits for a dead rank now and then, for ever
        os.environ.setdefault("OMPI_MCA_async_mpi_finalize", "1")
    loaded = library()
    from mpi4py import MPI

    # Under Open MPI's launcher, other libraries may abort as they start, with no word of why.
    if started.name == _OPEN_MPI and loaded.startswith("MPICH") and started.size != 1:
        raise mismatch(started)
    if not MPI.Is_initialized():
        with warnings.catch_warnings():  # mpi4py's suspicion, on every rank, is checked below
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            MPI.Init_thread(MPI.THREAD_FUNNELED)
    check_communicator(MPI.COMM_WORLD)
    return MPI.COMM_WORLD


def can_end_job() -> bool:
    """Whether this process can end the job without MPI: by `end_job`, and then by failing."""
    return "OMPI_COMM_WORLD_RANK" in os.environ or _hydra_socket() is not None


def end_job(status: int) -> None:
    """Have MPICH's launcher end all ranks. It would leave them waiting for this one for ever."""
    if (descriptor := _hydra_socket()) is not None:
        with suppress(OSError):
            os.write(descriptor, f"cmd=abort exitcode={status}\n".encode())  # as in PMI-1


def _hydra_socket() -> int | None:
    descriptor = _number("PMI_FD") if "MPI_LOCALRANKID" in os.environ else None
    with suppress(OSError):  # a rank's child process has the variable, but not the socket
        if descriptor is not None and stat.S_ISSOCK(os.fstat(descriptor).st_mode):
            return descriptor
    return None


def check_communicator(comm: MPI.Intracomm) -> None:
    """Refuse what is no communicator, and a world that is smaller than the launcher made it."""
    if fault := _unusable(comm):
        raise InputError(f"comm must be an mpi4py intracommunicator, {fault}")
    from mpi4py import MPI

    if MPI.COMM_WORLD.Get_size() == 1 and (started := launcher()) and not _has_joined(started):
        raise mismatch(started)


def _unusable(comm: MPI.Intracomm) -> str | None:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Comm):
        return f"not {comm!r}"
    if not mpi.Is_initialized() or mpi.Is_finalized():
        return f"but MPI {'has been finalized' if mpi.Is_finalized() else 'is not initialized'}"
    if comm == mpi.COMM_NULL:
        return (
            "but it is MPI.COMM_NULL: it has been freed, or this rank was left out of it "
            "by Split or Create; call the solver only on the ranks that are in it"
        )
    try:
        return "not an intercommunicator" if comm.Is_inter() else None
    except mpi.Exception:
        return "but it is no longer valid: it has been freed through another handle"


def _has_joined(started: Launcher) -> bool:
    """Whether a world of one rank is what the launcher made, and not MPI starting without it."""
    from mpi4py import MPI

    if started.rank or started.size is not None:
        return (started.rank, started.size) == (0, 1)
    if MPI.Get_library_version().startswith("Open MPI"):  # which listens only through PMIx
        return "PMIX_RANK" in os.environ
    return MPI.COMM_WORLD.Get_attr(MPI.APPNUM) is not None  # only a launcher sets it


def ulfm_is_on() -> bool:
    """Whether Open MPI's launcher was told to let the job outlive its ranks."""
    return os.environ.get(_ULFM_SWITCH, "").lower() in ("1", "true")


def tolerates_faults(comm: MPI.Intracomm) -> bool:
    """Whether the job will outlive a rank. Only Open MPI says so, in its environment."""
    if not ulfm_is_on():
        return False
    try:
        comm.Is_revoked()
    except NotImplementedError:
        return False
    return True


def is_loss(error: BaseException) -> bool:
    """Whether ``error`` says that a rank is gone. MPI may say so as an operation starts."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and isinstance(error, mpi.Exception):
        lost = (mpi.ERR_PROC_FAILED, mpi.ERR_PROC_FAILED_PENDING, mpi.ERR_REVOKED)
        return error.Get_error_class() in lost
    return isinstance(error, RankLostError)
