"""Beside factorisation: CHOLMOD at the accuracy of a likelihood, and the choice of "auto"."""

import math
import multiprocessing
import resource
import signal
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import scipy.linalg
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from pylops_leja import gallery

from .. import problems
from ..harness import THREADS, Timing, in_turns, note, row, table, text, timed
from ..references import Result, cholmod_logdet, tune_imate
from .ours import SLOW, logdet_call

#: A factorisation is stopped after this many seconds, or the interpolation's time if longer.
LIMIT = 1.0
#: A matrix with fewer entries is factorised in this process, in turns with the other routes.
_SMALL = 800_000
#: The grids of diffusion in three dimensions. CHOLMOD tries its OpenMP threads only on the first.
_SOLIDS = ((64, 70, 76), (78, 82, 88), (100, 100, 100))


def _cholmod(Q: Any, openmp: bool) -> Callable[[int], Result]:
    columns = sp.csc_matrix(Q)

    def call(_seed: int) -> Result:
        value = cholmod_logdet(columns, openmp)
        return Result(value, 1e-9 * abs(value))

    return call


def likelihood(quick: bool) -> None:
    """Run each side at atol = 1 in a process of its own, whose peak of memory is then its own."""
    table(
        "Diffusion at atol = 1, beside CHOLMOD",
        *("grid", "CHOLMOD (s)", "peak (GB)", "ours (s)", "peak (GB)", "products", "held"),
        "speed-up",
    )
    for shape in [(18, 20, 22)] if quick else _SOLIDS:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            peer, peer_peak = pool.apply(_alone, (shape, False))
            ours, our_peak = pool.apply(_alone, (shape, True))
        row(
            *(" × ".join(map(str, shape)), peer.seconds, peer_peak, ours.seconds, our_peak),
            *(ours.median("matvecs"), ours.check(peer.results[0].value, 1e-9)),
            peer.seconds / ours.seconds,
        )


def _alone(shape: tuple[int, ...], ours: bool) -> tuple[Timing, float]:
    """Return the time of three seeds, or of CHOLMOD with the faster of its thread settings."""
    Q = gallery.diffusion(shape).Q
    with threadpool_limits(THREADS):
        if ours:
            runs = timed(logdet_call(Q, atol=1), 3)
        else:
            settings = (False, True) if shape == _SOLIDS[0] else (False,)
            timings = [timed(_cholmod(Q, openmp), 1) for openmp in settings]
            runs = min(timings, key=lambda timing: timing.seconds)
    return runs, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def dense(quick: bool) -> None:
    """Time the default on kernel matrices beside SciPy's Cholesky."""
    rows = 2000 if quick else 10_000
    table(
        f"Dense kernels of {rows:,} rows",
        *("kernel", "atol", "SciPy (s)", "ours (s)", "route", "products", "held", "speed-up"),
    )
    for kind in ("matern", "squared-exponential"):
        K = gallery.scattered_kernel(rows, kind=kind).Q
        peer = timed(partial(_dense_logdet, K), 3)
        for options in ({}, {"atol": 1e-3}):
            ours = timed(logdet_call(K, **options), 3)
            first, check = ours.results[0], ours.check(peer.results[0], 1e-9)
            row(
                *(kind, options.get("atol", "default"), peer.seconds, ours.seconds),
                *(first.preconditioner or first.method, first.matvecs, check),
                peer.seconds / ours.seconds,
            )


def _dense_logdet(K: Any, _seed: int) -> float:
    return 2 * math.fsum(map(math.log, scipy.linalg.cholesky(K).diagonal()))


def routes(quick: bool) -> None:
    """Time each route at imate's half-width and at a tenth of it."""
    table(
        'What "auto" takes',
        *("problem", "atol", "leja (s)", "cholesky (s)", "CHOLMOD (s)", "auto (s)", "auto took"),
        *("held", "auto / better route", "within 1.5 times or 0.02 s"),
    )
    # Load the compiled code once here, so that no child spends its time limit on that.
    logdet_call(problems.wathen(60).Q, "cholesky")(0)
    for case in chain(problems.generated(quick), problems.large_real(quick)):
        bar = tune_imate(case.Q, case.truth).half_width
        is_small = case.Q.nnz < _SMALL
        methods = ("auto", "leja", "cholesky") if is_small else ("auto", "leja")
        # These are timed before the forks below, after which each first write to a page is slow.
        timings = {}
        for atol in bar, bar / 10:
            calls = [logdet_call(case.Q, method, atol=atol) for method in methods]
            timings[atol] = in_turns(calls, 5 if is_small else 3)
        limit = max(LIMIT, timings[bar / 10][1].seconds)
        apart = None if is_small else _timed_within(limit, logdet_call(case.Q, "cholesky"))
        cholmod = _timed_within(limit, _cholmod(case.Q, False))
        for atol, (auto, leja, *exact) in timings.items():
            cholesky = exact[0] if exact else apart
            better = min(leja.seconds, cholesky.seconds if cholesky else math.inf)
            cells = [_cell(runs, case.truth, limit) for runs in (leja, cholesky, cholmod)]
            row(
                *(case.name, atol, *cells),
                *(auto.seconds, auto.results[0].method, auto.check(case.truth, 1e-9)),
                *(auto.seconds / better, auto.seconds <= max(1.5 * better, better + 0.02)),
            )
    note("A factorisation marked > was stopped at that time, or would not fit.")


def _cell(runs: Timing | None, truth: float, limit: float) -> str:
    if runs is None:
        return f"> {text(limit)}"
    # The truth of a real matrix comes from a factorisation too, and has its own rounding.
    right = all(abs(r.value - truth) <= 3 * r.error + 1e-9 * abs(truth) for r in runs.results)
    return text(runs.seconds) + ("" if right else " **wrong**")


def _timed_within(limit: float, call: Callable[[int], Any]) -> Timing | None:
    """Time `call` in a child process, the only way to stop a factorisation that runs too long."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def limited(seed: int) -> Result:
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            result = call(seed)
        except MemoryError:  # Refused as too large, which counts as too slow.
            signal.raise_signal(signal.SIGALRM)
        signal.setitimer(signal.ITIMER_REAL, 0)
        return Result(result.value, result.error)

    child = multiprocessing.get_context("fork").Process(
        target=lambda: sender.send(timed(limited, repeats=3, once_above=SLOW))
    )
    child.start()
    child.join()
    if child.exitcode not in (0, -signal.SIGALRM):
        raise RuntimeError(f"the factorisation ended with exit code {child.exitcode}")
    return receiver.recv() if child.exitcode == 0 else None
