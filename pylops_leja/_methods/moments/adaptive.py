"""A trace from moments, in rounds: forecast, do a piece of the cheapest plan, and look again."""

import math
from dataclasses import replace
from functools import partial

from ..._backends import Backend
from ..._driver.result import Limit, Result
from ..._error.bar import ErrorParts
from ..._preconditioners import Forecast, Preconditioned, Selection
from ..._preconditioners.policy import LEAST_TRIAL_STEPS
from ..._runtime.budget import OutOfBudget, Rounds
from ..._spectrum import SpectralEnclosure, repairing
from . import tuning
from .planner import Planner, secondary_plan, warm_up_plan, what_limits
from .result import TraceProblem, TraceSum
from .state import advanced, start, verified


def by_moments(
    problem: TraceProblem, enclosure: SpectralEnclosure, selection: Selection | None = None
) -> Rounds[Result]:
    """Estimate the trace. The `detail` of the result is the `TraceSum` behind it.

    With a `selection`, the enclosure is that of its preconditioner, and others may take its place.
    Their offsets are added to the problem's.
    """
    budget = enclosure.backend.budget
    history: list[tuple[int, ErrorParts]] = []

    def under(preconditioned: Preconditioned) -> TraceProblem:
        return replace(problem, offset=problem.offset + preconditioned.offset)

    def trial(candidate: Preconditioned, steps: int) -> Planner | None:
        try:
            loose = SpectralEnclosure(candidate.backend).loose()
            # Where even a loose interval stays clear of zero, the shortest pilot shows enough.
            return Planner(start(under(candidate), loose, 0 if loose.interval.low > 0 else steps))
        except OutOfBudget:
            return None

    def result(solved: TraceProblem, total: TraceSum, limit: Limit) -> Result:
        total, parts = solved.finished(total)
        return Result(
            "leja",
            parts,
            problem.request,
            limit,
            detail=total,
            history=history[:-1],
            degree=problem.request.degree or 2 * total.steps,
            n_probes=total.n_probes,
            trace=total.kind,
            preconditioner=selection.current.name if selection else None,
        )

    first = under(selection.current) if selection else problem
    if problem.request.frozen:
        work = partial(first.fixed, steps=problem.request.steps)
        return result(first, repairing(enclosure, work), "fixed work")
    state = start(first, enclosure)
    del enclosure  # A pilot that loses to another preconditioner frees its copy of Q.
    allowance = 0.0
    limit: Limit = "budget"
    while True:
        # The calls of an operator are dear, so trials come before its pilot is first lengthened.
        is_early = state.backend.matrix is None and warm_up_plan(state) is not None
        if selection and (state.isolated or is_early):
            trials = selection.improved(Planner(state), _forecast, trial, urgent=state.isolated)
            state = (yield from trials).state
        suspected = selection is not None and selection.suspects_q
        state = verified(state, suspected)
        if suspected and state.enclosure.open_sides:
            yield math.inf  # The search has not cleared Q, so a factorisation should decide.
        if state.best is not None:
            history.append((budget.count, state.best.parts))
        plan = warm_up_plan(state)
        if state.satisfied:
            allowance = allowance or _secondary_allowance(state.backend)
            if (plan := secondary_plan(state, allowance - budget.count)) is None:
                limit = "fixed work"
                break
            state = replace(state, best=None)
        if plan is None:
            planner = Planner(state)
            if selection and state.steps >= LEAST_TRIAL_STEPS:
                planner = yield from selection.improved(planner, _forecast, trial)
                if planner.state is not state or selection.suspects_q != suspected:
                    state = planner.state
                    continue
            yield planner.forecast + planner.planning_seconds
            plan = None if planner.hopeless else planner.next_plan()
            if plan is None:
                limit = what_limits(planner)
                break
        budget.show(state.error, state.tolerance, plan.products)
        before = state
        spent = budget.count
        try:
            state = repairing(state.enclosure, partial(advanced, state, plan))
        except OutOfBudget:
            if "fixed" in state.kinds and state.best is None:
                raise
        if budget.count == spent and not state.error < before.error:
            break
    return result(state.problem, (state.best or state.current).result, limit)


def _secondary_allowance(backend: Backend) -> float:
    """Return the count of products up to which secondary functions may be resolved."""
    cheap = min(tuning.SECONDARY_SECONDS / backend.seconds, tuning.SECONDARY_PRODUCTS)
    return min(max(tuning.SECONDARY_WORK * backend.budget.count, cheap), backend.budget.limit)


def _forecast(planner: Planner) -> Forecast:
    state = planner.state
    spectrum = state.trace.bracket.jacobi.gauss
    pilot = state.steps, state.pilot.draws
    return Forecast(planner.forecast, state.current.error, spectrum, *pilot, state.tolerance)
