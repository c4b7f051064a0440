"""Measure loading: each rank's peak memory, and the time at one and at ten times the size.

    python benchmarks/loading.py [CASE ...] [--gigabytes 2] [--scratch FOLDER]

Prints rows of a Markdown table. Linux only. Needs six times ``--gigabytes`` of free disk.
"""

import argparse
import atexit
import io
import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RANKS = 4
DENSE_COLUMNS = 16000
SPARSE_COLUMNS, PER_ROW = 500_000, 20
SOLVE = ["--method", "kaczmarz", "--omega", "1", "--rtol", "0", "--maxiter", "2"]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def record_peak():
    # getrusage would count the memory of the parent that this process was forked from.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    Path(f"peak.{os.getpid()}").write_text(kilobytes)


def measured(folder, module, *args, ranks=None):
    """Run a command of the package. Returns its seconds and its processes' highest peak in MB."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, os.path.abspath(__file__), "--child", module, *args]
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    seconds, records = time.perf_counter() - start, list(folder.glob("peak.*"))
    if done.returncode not in (0, 1) or len(records) != (ranks or 1) or "Traceback" in done.stderr:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    peak = max(int(record.read_text()) for record in records) * 1024 / 1e6
    for record in records:
        record.unlink()
    return seconds, peak


def solve(folder, name, label, nbytes, bounded=True):
    """Solve three times, and print the median load time with the highest peak."""
    loads, peaks = [], []
    for _ in range(3):
        args = [name, "--b-ones", *SOLVE, "--report", "report.json"]
        peaks.append(measured(folder, "dkz_mpi.run", *args, ranks=RANKS)[1])
        loads.append(json.loads((folder / "report.json").read_text())["seconds"]["load"])
    target = f"{1.3 * nbytes / RANKS / 1e6 + 150:.0f}" if bounded else "none"
    print(
        f"| {label} | {nbytes / 1e6:.0f} | {np.median(loads):.2f} | {max(peaks):.0f} | {target} |"
    )


def write_dense(path, nbytes, fortran=False):
    shape, rng = (nbytes // 8 // DENSE_COLUMNS, DENSE_COLUMNS), np.random.default_rng(0)
    with open(path, "wb") as file:
        header = {"descr": "<f8", "fortran_order": fortran, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(shape[0]):
            file.write(rng.random(DENSE_COLUMNS).data)


def write_sparse(path, nbytes):
    """A Matrix Market file, in random order, of a matrix that takes so many bytes as CSR."""
    from scipy.io import mmwrite
    from scipy.sparse import coo_array

    rng, run = np.random.default_rng(0), 100_000
    runs = nbytes // 12 // run
    shape = runs * run // PER_ROW, SPARSE_COLUMNS
    with open(path, "wb") as file:
        file.write(b"%%MatrixMarket matrix coordinate real general\n")
        file.write(b"%d %d %d\n" % (*shape, runs * run))
        for _ in range(runs):
            places, text = tuple(rng.integers(size, size=run) for size in shape), io.BytesIO()
            mmwrite(text, coo_array((rng.random(run), places), shape), symmetry="general")
            file.write(text.getvalue().split(b" %d\n" % run, 1)[1])


def npy(folder, nbytes):
    for order in "CF":
        write_dense(folder / "A.npy", nbytes, order == "F")
        solve(folder, "A.npy", f".npy, {order} order", nbytes)


def hdf5(folder, nbytes):
    import h5py

    write_dense(folder / "A.npy", nbytes)
    with h5py.File(folder / "A.h5", "w") as file:
        file["A"] = np.load(folder / "A.npy", mmap_mode="r")
    solve(folder, "A.h5", "HDF5", nbytes)


def shards(folder, nbytes):
    write_sparse(folder / "A.mtx", nbytes)
    args = ["A.mtx", "--parts", str(RANKS), "--out", "A.{rank}.npz"]
    seconds, peak = measured(folder, "dkz_mpi.split", *args)
    text = (folder / "A.mtx").stat().st_size / 1e6
    print(
        f"| split, {text:.0f} MB of text | {nbytes / 1e6:.0f} | {seconds:.1f} | {peak:.0f} | none |"
    )
    solve(folder, "A.{rank}.npz", "sparse shards", nbytes)


def text(folder, nbytes):
    """Rank 0 parses these alone, so they are a tenth of the size of the others."""
    write_sparse(folder / "A.mtx", nbytes // 10)
    solve(folder, "A.mtx", "Matrix Market", nbytes // 10, bounded=False)
    table = np.random.default_rng(0).random((nbytes // 80_000, 1000))
    np.savetxt(folder / "A.csv", table, "%.17g", ",")
    solve(folder, "A.csv", "CSV", table.nbytes, bounded=False)


def partition(folder, size=160):
    """Partition convection on a grid of size^3, with its rows and columns shuffled."""
    from scipy.sparse import load_npz, save_npz

    from dkz_mpi import problems
    from dkz_mpi.comm.world import World
    from dkz_mpi.io.shards.partition import halo

    n, rng = size**3, np.random.default_rng(0)
    A = problems.named(f"convection:size={size}", World()).load([range(n)])[0].A
    natural = halo(A, [n * part // 16 for part in range(17)])
    A = A[rng.permutation(n)]
    A.indices = rng.permutation(n).astype(A.indices.dtype)[A.indices]
    save_npz(folder / "A.npz", A, compressed=False)
    args = ["A.npz", "--parts", "16", "--partition", "--out", "A.{rank}.npz"]
    seconds, peak = measured(folder, "dkz_mpi.split", *args)
    touched = sum(len(np.unique(load_npz(folder / f"A.{k}.npz").indices)) for k in range(16))
    label = f"partition, halo {touched - n:,} against the natural order's {natural:,}"
    print(f"| {label} | {12 * A.nnz / 1e6:.0f} | {seconds:.1f} | {peak:.0f} | none |")


def send(folder):
    """Rank 0 reads one block of over 2 GiB for a rank that cannot see the file."""
    write_dense(folder / "A.npy", 2_300_000_000)
    command = [MPIRUN, "-n", "2", sys.executable, os.path.abspath(__file__), "--receive"]
    subprocess.run(command, cwd=folder, check=True)


def receive():
    from mpi4py import MPI

    from dkz_mpi.comm.world import World
    from dkz_mpi.io.distribute.sources import open_system

    world, truth = World(MPI.COMM_WORLD), np.load("A.npy", mmap_mode="r")
    if world.rank == 1:
        os.chdir(tempfile.mkdtemp(dir="."))
    start = time.perf_counter()
    for rows in open_system(world, "A.npy", b_ones=True).load([range(len(truth) * world.rank)]):
        seconds, same = time.perf_counter() - start, np.array_equal(rows.A, truth)
        print(f"Sent {rows.A.nbytes / 2**30:.2f} GiB in {seconds:.1f} s; equal to the file: {same}")


def main():
    cases = {case.__name__: case for case in (npy, hdf5, shards, text, partition, send)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(cases)}")
    parser.add_argument("--gigabytes", type=float, default=2, help="size of the larger matrix")
    parser.add_argument("--scratch", help="folder for the temporary files")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(cases):
        parser.error(f"there is no case {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    print("| input | matrix, MB | seconds | highest peak, MB | target, MB |\n|---|---|---|---|---|")
    for name in args.cases or cases:
        sizes = [[int(args.gigabytes * n)] for n in (1e8, 1e9)]
        for size in [[]] if name in ("partition", "send") else sizes:
            with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
                cases[name](Path(folder), *size)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        atexit.register(record_peak)
        del sys.argv[:2]
        runpy.run_module(sys.argv[0], run_name="__main__")
    elif sys.argv[1:] == ["--receive"]:
        receive()
    else:
        main()
