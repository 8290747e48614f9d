"""Interpolation beside factorisation: CHOLMOD, our own Cholesky route, and the choice of "auto"."""

import math
import multiprocessing
import signal
from collections.abc import Callable
from itertools import chain
from typing import Any

from .. import problems
from ..harness import Timing, note, row, table, text, timed
from ..references import Result, cholmod_logdet, to_cholmod, tune_imate
from .ours import SLOW, logdet_call, time_logdet

#: A factorisation is stopped after this many seconds, or the interpolation's time if longer.
LIMIT = 3.0
_SERIAL = (
    "The BLAS in cvxopt's wheel has one thread, so CHOLMOD uses one core for most of its work."
)


def against_cholmod(quick: bool) -> None:
    """Time five digits on a three-dimensional problem beside its exact factorisation."""
    case = problems.poisson(20 if quick else 70, 3)
    ours = time_logdet(case, rtol=1e-5)
    peer = timed(_cholmod_call(case.Q), repeats=1)
    table(f"{case.name} beside CHOLMOD", "method", "time (s)", "relative error", "held")
    for name, runs in (("CHOLMOD (one run)", peer), ("ours, rtol = 1e-5", ours)):
        row(name, runs.seconds, runs.true_error(case.truth) / case.truth, runs.check(case.truth))
    note(f"Speed-up: {peer.seconds / ours.seconds:.3g}. {_SERIAL}")


def routes(quick: bool) -> None:
    """Time each route at imate's half-width and at a tenth of it."""
    table(
        'Where Cholesky wins, and what "auto" takes',
        *("problem", "atol", "leja (s)", "cholesky (s)", "CHOLMOD (s)", "fastest", "auto (s)"),
        *("auto took", "auto held", "auto / our better route"),
    )
    # Load the compiled code once here, so that no child spends its time limit on that.
    logdet_call(problems.wathen(60).Q, "cholesky")(0)
    for case in chain(problems.generated(quick), problems.large_real(quick)):
        bar = tune_imate(case.Q, case.truth).half_width
        interpolated = {atol: time_logdet(case, atol=atol) for atol in (bar, bar / 10)}
        limit = max(LIMIT, interpolated[bar / 10].seconds)
        cholesky = _timed_within(limit, logdet_call(case.Q, "cholesky"))
        cholmod = _timed_within(limit, _cholmod_call(case.Q))
        for atol, leja in interpolated.items():
            rivals = {"leja": leja, "cholesky": cholesky, "CHOLMOD": cholmod}
            seconds = {name: runs.seconds if runs else math.inf for name, runs in rivals.items()}
            auto = time_logdet(case, method="auto", atol=atol)
            row(
                *(case.name, atol, *(_cell(runs, case.truth, limit) for runs in rivals.values())),
                min(seconds, key=seconds.__getitem__),
                *(auto.seconds, auto.results[0].method, auto.check(case.truth)),
                auto.seconds / min(seconds["leja"], seconds["cholesky"]),
            )
    note(f"A factorisation marked > was stopped at that time, or would not fit. {_SERIAL}")


def _cholmod_call(Q: Any) -> Callable[[int], Result]:
    lower = to_cholmod(Q)

    def call(_seed: int) -> Result:
        value = cholmod_logdet(lower)
        return Result(value, 1e-9 * abs(value))

    return call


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
