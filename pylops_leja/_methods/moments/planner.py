"""Choose the cheapest way from the present error to the tolerance.

A plan gives the pilot m steps, which lower the truncation t, and takes samples S, which lower the
half-width s of sampling. For a tolerance ε, the problem is

    minimise    cost(m, S)
    subject to  rounding + t(m) + √(s(S)² + u(m)²) ≤ ε  and  products(m, S) ≤ budget,

where u is the half-width from what the Gauss nodes leave unresolved. It falls as √t, and is taken
for zero in a sample of full degree, whose own scatter shows it. A few shares of ε − rounding are
tried for t. The bracket extrapolates each to an m, which leaves a bound on s. Then each kind of S
that the options admit is priced for that bound: the present samples, the levels of `allocation`,
Hutch++, and all unit vectors. If no plan fits the budget, ε is raised until one does.

A plan is only a forecast. One piece of it is done, and the next is planned from what that shows.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._driver.request import MAX_STEPS
from ..._driver.result import Limit
from ..._error import safety
from ..._error.bar import quantile
from ..._polynomials import TINY
from ..._preconditioners.policy import LEAST_TRIAL_STEPS
from .. import costs
from . import tuning
from .allocation import Allocator
from .result import fixed_columns
from .state import AdaptiveState, Plan


class _Split(NamedTuple):
    """A bound on s, and two forecasts of the m that leaves it.

    `hopeful` assumes exponential convergence, and sets the steps that are taken. `likely` assumes
    a slower one, and sets the price.
    """

    spread: float
    hopeful: int
    likely: int


class Planner:
    """If f holds several functions, as for a curve, plans follow the one with the largest error."""

    def __init__(self, state: AdaptiveState) -> None:
        self.state = state
        self._f = state.problem.f
        self._bracket = state.trace.bracket
        self._truncation = state.current.truncation
        self._unresolved = float(
            np.max(state.trace.unresolved(self._f, self._bracket.parts(self._f)))
        )
        # A sample of full degree may have a wider bracket. The pilot's steps must make up for it.
        self._full_truncation = self._truncation
        if state.full and state.full.result.steps == state.steps:
            seen = tuning.TRUNCATION_MARGIN * state.full.truncation
            self._full_truncation = max(self._truncation, seen)

    @cached_property
    def _wanted(self) -> Plan | None:
        """The plan for the tolerance itself."""
        return self._fixed() if "fixed" in self.state.kinds else self.cheapest(self.state.tolerance)

    @property
    def forecast(self) -> float:
        """The modelled seconds that the tolerance still needs."""
        if self.state.satisfied:
            return 0.0
        return self._wanted.cost * self.state.backend.seconds if self._wanted else math.inf

    @property
    def planning_seconds(self) -> float:
        """The time of the rounds that are left, beside that of their products."""
        plan = self._wanted
        if plan is None:
            return 0.0
        doublings = math.log(max(plan.steps / self.state.steps, 1), tuning.MOST_LENGTHENING)
        # Each level is sampled in a round, and a forecast as a rule falls one round short.
        rounds = doublings + len(plan.levels) + 1
        return rounds * (tuning.PLANNING_SECONDS + tuning.PLANNING_STEP_SECONDS * plan.steps)

    def next_plan(self) -> Plan | None:
        """Plan for the tolerance, or for the best that the budget buys. None if that is no gain."""
        state = self.state
        budget = state.backend.budget.remaining
        if "fixed" in state.kinds or (self._wanted and self._wanted.products <= budget):
            return self._wanted and _with_spare_steps(state, self._wanted)
        target = state.tolerance
        error = min(state.error, 1e300)
        least = min(error, state.current.error) / costs.VAST
        while (plan := self.cheapest(target, budget)) is None:
            target = max(tuning.TARGET_RATIO * max(target, state.current.rounding), least)
            if not target < tuning.LEAST_GAIN * error:
                return None
        return plan

    @property
    def hopeless(self) -> bool:
        """Whether the degree that the tolerance needs is far out of reach."""
        state = self.state
        bounds = state.enclosure.bounds
        domain = state.enclosure.domain
        gap = min(bounds.low - domain.low, domain.high - bounds.high)
        # Convergence turns exponential after √κ steps, which no extrapolation foresees.
        speeds_up = state.enclosure.interval.size < gap * state.max_steps**2
        if speeds_up or state.steps < tuning.HOPELESS_STEPS:
            return False
        factor = self._truncation / max(state.tolerance, 2 * state.current.rounding)
        steps, _ = self._bracket.steps_for(factor, self._f)
        return steps > tuning.HOPELESS_EXCESS * state.max_steps

    def cheapest(self, tolerance: float, budget: float = math.inf) -> Plan | None:
        """Return the cheapest plan for a tolerance that takes at most `budget` products."""
        state = self.state
        room = tolerance - state.current.rounding
        if not (room > 0 and math.isfinite(state.current.spread)):
            return None
        best = Plan(math.inf, 0, 0)
        for split in self._splits(room, self._truncation, self._unresolved):
            levels = self._multilevel(split, best.cost)
            if levels and levels.cost < best.cost and levels.products <= budget:
                best = levels
        for split in self._splits(room, self._full_truncation, 0.0):
            for plan in self._full_degree(split, best.cost):
                if plan.cost < best.cost and plan.products <= budget:
                    best = plan
        return best if best.cost < math.inf else None

    def _splits(self, room: float, t: float, u: float) -> Iterator[_Split]:
        """Yield ways to share out `room`, which is ε less rounding, given the present t and u."""
        state = self.state
        # The first share is what the present samples leave.
        first = (1 - state.current.spread / room) / tuning.TRUNCATION_MARGIN
        goals = [share * room for share in (first, *tuning.TRUNCATION_SHARES) if share > 0]
        factors = [max(1, t / goal, min(u / goal, 1e30) ** 2) for goal in goals]
        for factor in dict.fromkeys(factors):
            hopeful, likely = self._bracket.steps_for(factor, self._f)
            # Rounding grows as m², and must not take over.
            growth = state.current.rounding * ((hopeful / state.steps) ** 2 - 1)
            square = (1 - t / factor / room) ** 2 - (u / math.sqrt(factor) / room) ** 2
            if hopeful <= state.max_steps and growth < room / 2 and square > 0:
                likely = min(likely, state.max_steps)
                yield _Split(room * math.sqrt(square), math.ceil(hopeful), math.ceil(likely))

    def _multilevel(self, split: _Split, to_beat: float) -> Plan | None:
        """Plan to keep the pilot on top of samples of lower degree."""
        state = self.state
        cost = state.growth(split.likely)
        suffice = state.current.spread <= math.hypot(split.spread, self._unresolved)
        if suffice and state.admitted and split.hopeful > state.steps:
            return Plan(cost, state.pilot_products(split.hopeful), split.hopeful)
        # Pricing levels takes time, and they cost at least one more round.
        if cost + state.overhead >= to_beat or not state.kinds & {"pilot", "probing"}:
            return None
        plan = self._allocator.cheapest(split.spread, split.likely)
        return plan and plan._replace(steps=max(plan.steps, split.hopeful))

    @cached_property
    def _allocator(self) -> Allocator:
        return Allocator(self.state)

    def _full_degree(self, split: _Split, to_beat: float) -> Iterator[Plan]:
        """Yield plans for a sample of full degree, for which the pilot only finds the steps."""
        state = self.state

        def plan(vectors: float, kind: str, rank: int = 0, draws: int = 1) -> Plan:
            cost = state.growth(split.likely) + state.overhead + vectors * split.likely
            products = state.pilot_products(split.hopeful) + vectors * split.hopeful
            return Plan(cost, products, split.hopeful, kind, rank=rank, draws=draws)

        last = state.full if state.full and state.full.result.steps >= split.hopeful else None
        if "exact" in state.kinds and not (last and last.result.kind == "exact"):
            yield plan(state.backend.n, "exact")
        if "hutch++" not in state.kinds:
            return
        rank = last.result.traces[-1].sketched if last else 0
        if last and rank and last.spread > split.spread:
            done = last.result.samples[-1].vectors
            growth = costs.VARIANCE_MARGIN * min(last.spread / split.spread, costs.VAST) ** 2
            draws = max(done + done // 2, math.ceil(growth * done))
            yield plan(draws - done, "hutch++", rank, min(draws, tuning.MOST_SAMPLE_GROWTH * done))
        if plan(3 * tuning.SKETCH_RANKS[0] + costs.BLOCK, "hutch++").cost >= to_beat:
            return  # Not even the smallest sketch would pay.
        for size, spread in self._sketches.items():
            if size > rank:
                needed = min(spread / split.spread, costs.VAST) ** 2
                draws = costs.BLOCK * max(1, math.ceil(needed / costs.BLOCK))
                # A column takes 2m products for its image under f(Q), and m for its moments.
                yield plan(3 * size + draws, "hutch++", size, min(draws, 2 * safety.MANY_DRAWS))

    @cached_property
    def _sketches(self) -> dict[int, float]:
        """For each size of sketch, the half-width of one probe on what it would leave of f(Q)."""
        state = self.state
        n = state.backend.n
        most = max(tuning.SKETCH_RANKS[0], tuning.SKETCH_ENTRIES // n)
        most = min(most, n // costs.ROWS_IN_A_COLOUR)
        sizes = np.array([size for size in tuning.SKETCH_RANKS if size <= most])
        nodes, weights = self._bracket.jacobi.gauss
        values = (self._f(nodes) - self._f(np.array([state.trace.median])))[0]
        order = np.argsort(-np.abs(values))
        unit = np.abs(values).max() + TINY
        values = values[order] / unit
        # The sketch takes the eigenvalues of the largest |f|, and leaves these weights.
        captured = tuning.SKETCH_YIELD * sizes[:, None]
        left = np.clip(np.cumsum(weights[order]) - captured, 0, weights[order])
        squares = np.maximum(left @ values**2 - (left @ values) ** 2 / left.sum(axis=1), 0)
        level = safety.STOPPING * quantile(safety.MANY_DRAWS, state.problem.request.confidence)
        spreads = level * unit * np.sqrt(2 * squares)
        return dict(zip(sizes.tolist(), spreads.tolist(), strict=True))

    def _fixed(self) -> Plan | None:
        """Plan the degree that suits a given number of probes."""
        state = self.state
        request = state.problem.request
        c = state.trace.coefficients(self._f)
        c[:, : 1 if request.trace == "hutch++" else state.trace.exact_degree + 1] = 0
        spread = state.trace.variance_bound(c).half_width(request.n_probes or 1, request.confidence)
        if state.full:
            spread = np.minimum(spread, state.full.parts.spread)
        goal = np.max(request.truncation_goal(state.current.parts._replace(spread=spread)))
        hopeful, likely = self._bracket.steps_for(self._full_truncation / goal, self._f)
        columns = fixed_columns(request)
        remaining = state.backend.budget.remaining
        limit = min(state.max_steps, remaining // (columns + state.pilot.draws))
        if hopeful > state.steps and limit > tuning.LEAST_LENGTHENING * state.steps:
            return Plan(columns * likely, columns * likely, min(math.ceil(hopeful), limit), "fixed")
        steps = max(1, min(state.steps, remaining // columns))
        if state.full and steps <= state.full.result.steps:
            return None
        return Plan(columns * steps, columns * steps, steps, "fixed")


def _with_spare_steps(state: AdaptiveState, plan: Plan) -> Plan:
    """Where only steps are left, add as many as cost no more than the round that they may save."""
    if plan.kind != "levels" or plan.levels or state.backend.matrix is None:
        return plan
    products = min(state.overhead, tuning.WARM_UP_SHARE * state.backend.budget.remaining)
    return plan._replace(steps=plan.steps + int(products / state.pilot.draws))


def warm_up_plan(state: AdaptiveState) -> Plan | None:
    """Lengthen a pilot of a few steps whose truncation alone misses the tolerance, unpriced."""
    factor = state.current.truncation / (state.tolerance + TINY)
    most = LEAST_TRIAL_STEPS
    if factor <= 1 or state.steps >= min(most, state.max_steps) or "fixed" in state.kinds:
        return None
    if state.pilot.draws * most >= tuning.WARM_UP_SHARE * state.backend.budget.remaining:
        return None
    steps, _ = state.trace.bracket.steps_for(2 * factor)
    return Plan(0, 0, max(min(steps, most), state.steps + 1))


def secondary_plan(state: AdaptiveState, allowance: float) -> Plan | None:
    """Lengthen the pilot if that resolves the secondary functions within so many products."""
    bracket = state.trace.bracket
    factor = state.problem.secondary_excess(state.current.result)
    if factor <= 1 or state.best is not state.current:
        return None
    # Until an end is confirmed the factor is vast, but it is enough to place the last eigenvalue.
    factor = min(factor, tuning.SECONDARY_REDUCTION * (bracket.tail_mass[-1] + 1))
    steps, _ = bracket.steps_for(factor)
    steps = min(steps, state.max_steps, state.steps + allowance // state.pilot.draws)
    return Plan(0, 0, steps) if steps >= tuning.LEAST_LENGTHENING * state.steps else None


def what_limits(planner: Planner) -> Limit:
    """Return what keeps the estimate from its tolerance, once no plan is left."""
    state = planner.state
    if state.steps < costs.FIRST_STEPS or planner.cheapest(state.tolerance) is not None:
        return "budget"
    if not state.problem.request.free:
        return "fixed work"
    stagnant = state.max_steps < MAX_STEPS
    if stagnant or state.current.rounding > costs.ROUNDING_BLAME * state.tolerance:
        return "rounding"
    # A short pilot cannot tell that no degree will do. It is short for want of products.
    return "conditioning" if state.steps >= tuning.HOPELESS_STEPS else "budget"
