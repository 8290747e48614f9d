"""Estimates with a given number of probes, as in the paper."""

import math
from dataclasses import replace

import numpy as np

from .._backends import Backend
from .._backends.recurrence import Escaped
from .._probes.blocks import Coloured, Probes, Signs
from .assessment import Assessment
from .frame import Frame
from .goal import MAX_STEPS, Goal
from .integrands import Integrand
from .result import Reading, Result, hutchpp_result
from .run import OutOfBudget, Run
from .sample import take

#: With the degree left free, truncation is brought down to this share of the sampling error.
_SHARE = 0.2


def fixed_probes(backend: Backend, goal: Goal) -> tuple[Probes, int]:
    """Return the probes and the number of draws. They follow from the seed and Q's pattern."""
    count = int(goal.n_probes or 0)
    if goal.trace == "auto" and backend.spatial and not goal.frozen and 32 <= count < backend.n:
        if count % 4 == 0:
            return Coloured(backend, (goal.seed, 11), count // 4), 4
    elif goal.trace == "probing" and (colours := min(count // 2, backend.n - 1)) > 1:
        return Coloured(backend, (goal.seed, 11), colours, by_pattern=goal.frozen), 2
    return Signs(backend, (goal.seed, 11)), count


def estimate(
    frame: Frame, goal: Goal, f: Integrand, reading: Reading, offset: float = 0.0
) -> Result:
    """Return the result from `goal.n_probes` probes, at `goal.degree` or at one that suits them."""
    while True:
        try:
            if goal.degree is None:
                return _with_free_degree(frame, goal, f, reading, offset)
            return _sample(frame, goal, goal.steps, None)
        except Escaped as escape:
            frame = frame.widened(escape.vector)


def _columns(goal: Goal) -> int:
    """Return the products of one step. Hutch++ sketches with the full degree: two a step."""
    count = int(goal.n_probes or 0)
    return count + (count // 3 if goal.trace == "hutch++" else 0)


def _sample(frame: Frame, goal: Goal, steps: int, lowest: float | None) -> Result:
    backend, count = frame.backend, int(goal.n_probes or 0)
    if _columns(goal) * steps > backend.meter.remaining:
        raise OutOfBudget
    rank = min(count // 3, backend.n - 1)
    if goal.trace == "hutch++" and rank:
        # The paper divides Q by σ = λmin if that is below 1, which makes log Q semi-definite.
        lowest = lowest or max(frame.interval.low, frame.interval.high / (2 * steps + 1) ** 2)
        shift = min(0.0, math.log(lowest))
        draws = count - 2 * rank
        return hutchpp_result(frame, steps, rank, draws, shift, goal.seed, goal.confidence)
    probes, draws = fixed_probes(backend, goal)
    traces = goal.trace != "hutchinson" and not goal.frozen
    return Result(
        frame, (Assessment(frame, take(frame, probes, steps, draws), goal.confidence, traces),)
    )


def _with_free_degree(
    frame: Frame, goal: Goal, f: Integrand, reading: Reading, offset: float
) -> Result:
    """Find the degree with a narrow pilot, and repeat with more if the sample disagrees."""
    meter, count = frame.backend.meter, int(goal.n_probes or 0)
    trace = "auto" if goal.trace in ("auto", "probing") else "hutchinson"
    run = Run(frame, replace(goal, atol=math.inf, rtol=0.0, trace=trace), f, reading)
    result: Result | None = None
    expected = math.inf
    while True:
        while True:
            run.verify()
            figures = run.pilot.figures(f)
            truncation = reading.least_truncation(Result(run.frame, (run.pilot,)), figures).max()
            terms = slice(run.pilot.exact_degree + 1, None)
            spread = run.pilot.plain_spread(run.pilot.coefficients(f), terms, count).max()
            target = _target(goal, min(spread, expected), offset + figures.value, figures.rounding)
            affordable = meter.remaining // (_columns(goal) + run.pilot.top.draws)
            limit = min(MAX_STEPS, affordable)
            stale = result is not None and result.steps >= run.steps
            if (truncation <= target and not stale) or 1.3 * run.steps + 1 >= limit:
                break
            steps = run.pilot.measure.steps_for(truncation / target)[0]
            run.lengthen(min(max(steps, 1.5 * run.steps * stale), limit))
        steps = int(min(run.steps, meter.remaining // _columns(goal)))
        if result is not None and steps <= result.steps:
            return result
        result = _sample(run.frame, goal, max(1, steps), run.pilot.measure.lowest)
        figures = result.figures(f)
        expected = float(figures.spread.max())
        target = _target(goal, expected, offset + figures.value, figures.rounding)
        if reading.least_truncation(result, figures).max() <= 4 * target:
            return result


def _target(goal: Goal, spread: float, value: np.ndarray, rounding: np.ndarray) -> float:
    """Return the truncation error to aim for."""
    target = _SHARE * spread
    if goal.stated:
        room = float(goal.tolerance(np.abs(value).max())) - spread
        target = min(target, room / 4) if room > 0 else target
    return max(min(target, 1e300), 30 * float(rounding.max()), 1e-4 * goal.atol * (not goal.stated))
