"""Measure two MPI ranks against one, and count communication and memory.

    python -m asv_benchmarks.mpi_scaling [--quick]

The operator is ∇ᵀ∇ + 0.05 I on a square grid, built from pylops-mpi's own parts.
"""

import argparse
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tracemalloc
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pylops

from pylops_leja import LejaLogOperator, logdet

from . import harness

SHIFT, PROBES, DEGREE = 0.05, 8, 20


def stencil(side: int, comm: Any) -> Any:
    """Return the operator, split on the first axis."""
    from pylops_mpi import MPIBlockDiag, MPIFirstDerivative

    local = len(np.array_split(range(side), comm.size)[comm.rank]), side
    down = MPIFirstDerivative((side, side), kind="forward", base_comm=comm)
    across = pylops.FirstDerivative(local, axis=1, kind="forward")
    rest = across.H @ across + SHIFT * pylops.Identity(local)
    return down.H @ down + MPIBlockDiag([rest], base_comm=comm)


def truth(side: int) -> float:
    """Return the log-determinant, from the eigenvalues of a path's Laplacian."""
    path = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    return float(np.log(path[:, None] + path + SHIFT).sum())


def ones(Q: Any, comm: Any) -> Any:
    """Return a vector with the operator's partition."""
    from pylops_mpi import DistributedArray

    x = DistributedArray(Q.dims, comm)
    x[:] = 1
    return x.ravel()


def tasks(side: int, comm: Any) -> dict[str, Callable[[], Any]]:
    """Return calls whose work does not depend on the number of ranks."""
    Q = stencil(side, comm)
    L, x = LejaLogOperator(Q, (SHIFT, 8 + SHIFT), tol=1e-4), ones(Q, comm)
    return {
        "`Q @ x`, 20 times": lambda: [(Q @ x).ndim for _ in range(20)],
        "`L @ x`, `tol=1e-4`": lambda: L @ x,
        f"`logdet`, {PROBES} probes of degree {DEGREE}": lambda: logdet(
            Q, n_probes=PROBES, degree=DEGREE, rng=0
        ),
        "`logdet`, `atol=√n/2`": lambda: logdet(Q, method="leja", atol=side / 2, rng=0),
        'the same, `preconditioner="jacobi"`': lambda: logdet(
            Q, method="leja", preconditioner="jacobi", atol=side / 2, rng=0
        ),
    }


def messages(world: Any) -> dict[str, dict[str, float]]:
    """Return rank 0's MPI calls in one step on a block, by who makes them."""
    from mpi4py import MPI

    calls: Counter[tuple[str, str]] = Counter()

    class Counting(MPI.Intracomm):
        def __getattribute__(self, name: str) -> Any:
            if name.lower().startswith(("all", "send", "recv", "bcast", "isend", "irecv")):
                caller = sys._getframe(1).f_globals["__name__"].partition(".")[0]
                calls[caller, name] += 1
            return super().__getattribute__(name)

        def Dup(self, info: Any = None) -> Any:
            return Counting(super().Dup())

    Q, counts = stencil(64, Counting(world.Dup())), []
    for degree in (DEGREE, 2 * DEGREE):  # The difference leaves out the set-up.
        calls.clear()
        logdet(Q, n_probes=PROBES, degree=degree, rng=0)
        counts.append(calls.copy())
    found: dict[str, dict[str, float]] = {}
    for (caller, name), count in (counts[1] - counts[0]).items():
        found.setdefault(caller, {})[name] = count / (DEGREE / 2)
    return found


def measure(side: int, repeats: int) -> None:
    """Run on every rank, and print the figures as JSON."""
    from mpi4py import MPI

    world, figures = MPI.COMM_WORLD, {}
    for name, call in tasks(side, world).items():
        tracemalloc.start()
        result = call()
        peak = world.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)
        tracemalloc.stop()
        if hasattr(result, "error") and not abs(result.value - truth(side)) <= 3 * result.error:
            raise AssertionError(f"{name} gave {result}, but the truth is {truth(side)}")
        seconds = []
        for _ in range(repeats):
            world.Barrier()
            start = MPI.Wtime()
            call()
            seconds.append(world.allreduce(MPI.Wtime() - start, MPI.MAX))
        figures[name] = statistics.median(seconds), peak / side / math.ceil(side / world.size)
    counts = messages(world)
    if world.rank == 0:
        print(json.dumps({"tasks": figures, "messages": counts}))


def launch(ranks: int, options: list[str]) -> Any:
    """Return what `measure` finds on so many ranks, with one thread each."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    python = [sys.executable, "-m", "mpi4py", "-m", "asv_benchmarks.mpi_scaling"]
    output = subprocess.check_output(
        [mpiexec, "-n", str(ranks), *python, "--as-rank", *options],
        cwd=Path(__file__).parent.parent,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
    )
    return json.loads(output.splitlines()[-1])


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small size, as a check")
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    side, repeats = (300, 1) if options.quick else (1500, 3)
    if options.as_rank:
        return measure(side, repeats)
    harness.print_machine()
    one, two = (launch(ranks, sys.argv[1:]) for ranks in (1, 2))
    columns = "call", "1 rank (s)", "2 ranks (s)", "efficiency", "peak bytes a row, 2 ranks"
    harness.table(f"A {side} × {side} grid", *columns)
    for name, (seconds, peak) in two["tasks"].items():
        alone = one["tasks"][name][0]
        harness.row(name, alone, seconds, f"{alone / seconds / 2:.0%}", round(peak))
    harness.table(f"MPI calls of rank 0 in one step on {PROBES} probes", "made by", "call", "count")
    for caller, counts in sorted(two["messages"].items()):
        for name, count in sorted(counts.items()):
            harness.row(caller, f"`{name}`", count)


if __name__ == "__main__":
    main()
