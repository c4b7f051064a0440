"""A signal handler raises in a library call. All ranks leave, and the next call is sound.

DKZ_INTERRUPTS sets how many random interrupts each number of ranks gets.
"""

import ctypes
import os
import signal
import sys

import launch
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from dkz_mpi import Solver, solve
from dkz_mpi.precondition.dense.factor import DenseQr

COUNT = int(os.environ.get("DKZ_INTERRUPTS", 11))  # one for each kind of solve
START = """
import os, signal, sys, threading, time
from mpi4py import MPI
from dkz_mpi import RankError, Solver, solve
from dkz_mpi.comm import interrupts

comm, interrupts.GRACE_SECONDS = MPI.COMM_WORLD, 0.2
A, b = [[1.0, comm.rank], [1.0, 0.5]], [1.0, 2.0 + comm.rank]
ENDLESS = {"method": "kaczmarz", "rtol": 0, "maxiter": 10**12}
signal.signal(signal.SIGALRM, signal.default_int_handler)

def alarm(rank, *seconds):
    if comm.rank == rank:
        signal.setitimer(signal.ITIMER_REAL, *seconds)

def attempt(comm=comm, **options):
    try:
        said = solve(A, b, comm=comm, **options).status
    except BaseException as error:
        said = f"{type(error).__name__} {error}"
    os.write(1, f"{comm.rank} {said}\\n".encode())
"""


def endings(code):
    """What each of two ranks says."""
    done = launch.python("-c", START + code, ranks=2, limit=60)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    return [[line[2:].strip() for line in lines if line[0] == rank] for rank in "01"]


def is_refusal(said):
    return "an earlier call on this communicator broke off" in said and "comm.Dup()" in said


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.costly
def test_at_random_moments(ranks):
    program = "-m", "mpi4py", "-m", "cluster.interrupting", COUNT, ranks
    done = launch.python(*program, ranks=ranks, limit=60 + COUNT, env={"OMP_NUM_THREADS": "1"})
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(f"{COUNT} interrupts")


def test_one_rank_ends_an_endless_solve_wherever_it_and_the_other_are():
    code = """
interrupts.GRACE_SECONDS = 60
attempt()
for tree in ("chain", "parallel"):
    alarm(1, 0.1)
    attempt(tree=tree, **ENDLESS)

alarm(1, 0.1)
attempt(callback=lambda _: comm.rank and time.sleep(1000), **ENDLESS)

def raising(_):
    raise KeyboardInterrupt
attempt(tree="chain", callback=raising if comm.rank == 1 else None, **ENDLESS)

alarm(1, 0.1)
if comm.rank == 1:
    attempt(**ENDLESS)
else:
    (thread := threading.Thread(target=attempt, kwargs=ENDLESS)).start()
    thread.join()
attempt()
"""
    told, raised = endings(code)
    assert raised == ["least_squares", *["KeyboardInterrupt"] * 5, "least_squares"]
    assert told == ["least_squares", *["RankError rank 1: KeyboardInterrupt"] * 5, "least_squares"]


def test_a_signal_is_heard_after_any_call_of_an_iteration():
    """Python runs handlers between calls, so one may come as a rank passes its alerts on."""
    code = """
def count(_frame, event, function):
    global calls
    calls += event == "c_return" and function.__name__ not in ("perf_counter", "sched_yield")
    if calls == target:
        sys.setprofile(None)
        signal.raise_signal(signal.SIGALRM)

solver = Solver(A, comm=comm, tree="chain", method="kaczmarz", omega=1)
solve = lambda _A, b, comm, **options: solver.solve(b, **options)
for target in range(800, 820):  # past the start of the solve, and over one iteration
    calls = 0
    sys.setprofile(count if comm.rank == 1 else None)
    attempt(rtol=0, maxiter=10**12)
"""
    assert endings(code) == [
        ["RankError rank 1: KeyboardInterrupt"] * 20,
        ["KeyboardInterrupt"] * 20,
    ]


def test_no_callback_starts_once_a_handler_has_raised():
    code = """
from dkz_mpi.monitor.monitor import Monitor

real, calls = Monitor.look, []
if comm.rank == 0:
    Monitor.look = lambda monitor: signal.raise_signal(signal.SIGALRM) or real(monitor)
attempt(callback=calls.append, **ENDLESS)
assert comm.rank or not calls
Monitor.look = real
attempt(callback=calls.append)
assert calls
"""
    raised, told = endings(code)
    assert raised == ["KeyboardInterrupt", "least_squares"]
    assert told == ["RankError rank 0: KeyboardInterrupt", "least_squares"]


@pytest.mark.parametrize("before", ["", "solve(A, b, comm=comm)"], ids=["first call", "later"])
def test_a_rank_stops_waiting_for_one_that_has_not_come(before):
    code = f"""
{before}
alarm(0, 0.1)
if comm.rank == 0:
    attempt()
    comm.send(None, 1)
else:
    comm.recv(source=0)
    attempt()
attempt()
attempt(comm.Dup())
"""
    early, late = endings(code)
    assert early[0] == "KeyboardInterrupt" and late[0].startswith("RankLostError rank 0 ")
    for said in (early, late):
        assert is_refusal(said[1]) and said[2] == "least_squares"


def test_a_second_signal_cuts_off_a_step_that_never_ends():
    code = """
from dkz_mpi.solver.engine import Engine

own = comm.Dup()
if comm.rank == 0:
    real, Engine._survey = Engine._survey, lambda _: time.sleep(1000)
alarm(0, 0.1, 0.1)
signal.signal(signal.SIGALRM, lambda _, frame: frame.f_code.co_name == "<lambda>" and 1 / 0)
attempt(own)
alarm(0, 0)
attempt(own)
own.Free()
if comm.rank == 0:
    Engine._survey = real
attempt(comm.Dup())
"""
    stuck, waiting = endings(code)
    assert stuck[0].startswith("ZeroDivisionError")
    assert "left the call: ZeroDivisionError" in waiting[0]
    for said in (stuck, waiting):
        assert is_refusal(said[1]) and said[2] == "least_squares"


@pytest.fixture
def handle():
    before = signal.getsignal(signal.SIGUSR2)
    yield lambda handler: signal.signal(signal.SIGUSR2, handler)
    signal.signal(signal.SIGUSR2, before)


def ring(*_):
    signal.raise_signal(signal.SIGUSR2)


def raising(error):
    def handler(*_):
        raise error

    return handler


@pytest.fixture
def system():
    A = np.random.default_rng(0).standard_normal((30, 5))
    return A, A.sum(axis=1)


def test_one_process_is_cut_off_at_once_and_its_solver_recovers(handle, system, monkeypatch):
    (A, b), error, reached = system, TimeoutError(), []
    solver = Solver(A, method="lsq", precondition="factor")
    handle(raising(error))
    with monkeypatch.context() as patch, pytest.raises(TimeoutError) as caught:
        patch.setattr(DenseQr, "update", lambda *_: reached.append(ring()))
        solver.solve(b)
    assert caught.value is error and not reached
    np.testing.assert_allclose(solver.solve(b).x, 1)


def test_a_callback_may_catch_what_the_handler_raises(handle, system):
    caught = []

    def callback(_):
        try:
            ring()
        except TimeoutError as error:
            caught.append(error)

    handle(raising(TimeoutError()))
    assert solve(*system, callback=callback).status == "converged" and caught


@pytest.mark.parametrize("kind", [NotImplementedError, MemoryError, KeyboardInterrupt])
def test_in_an_operator_the_exception_stays_itself(handle, system, kind):
    A, b = system
    handle(raising(kind()))
    with pytest.raises(kind):
        solve(LinearOperator(A.shape, lambda _: ring(), A.T.dot, dtype=float), b)


def test_a_handler_that_does_not_raise_changes_nothing_and_may_replace_itself(handle, system):
    handle(lambda *_: handle(signal.SIG_IGN))
    assert solve(*system, callback=ring).status == "converged"
    assert signal.getsignal(signal.SIGUSR2) is signal.SIG_IGN


@pytest.mark.skipif(sys.platform != "linux", reason="it calls the C library")
def test_a_handler_that_python_does_not_know_of_stays(handle, system):
    handle(raising(AssertionError("Python's handler is back")))
    ctypes.CDLL(None).signal(signal.SIGUSR2, ctypes.c_void_p(signal.SIG_IGN))
    solve(*system, callback=ring)
    ring()
    assert solve(*system).status == "converged"
