"""What an estimate has so far, and the moves that carry out a plan.

`start` runs the pilot, `advanced` does one piece of a `Plan`, and `verified` checks the pilot. Each
returns a new frozen record, so a move that fails, or runs out of budget, leaves the last one valid.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._backends import EPS, Backend
from ..._driver.request import MAX_STEPS
from ..._error import safety
from ..._error.bar import ErrorParts
from ..._polynomials import Interval
from ..._probes.blocks import Coloured, Probes, Signs, Units
from ..._runtime.budget import OutOfBudget
from ..._spectrum import SpectralEnclosure, repairing
from .. import costs
from . import tuning
from .multilevel import MultilevelTrace
from .result import TraceProblem, TraceSum, closely_searched
from .sample import MomentSample, Pilot, least_draws


class LevelPlan(NamedTuple):
    """A level's degree and probes. It continues `sample`, if there is one."""

    degree: int
    colours: int
    draws: float
    sample: MomentSample | None


class Plan(NamedTuple):
    """A forecast of all the work that is left. The pilot is brought to `steps` first."""

    #: The time, in units of one product.
    cost: float
    products: float
    steps: float
    #: "levels", or a sample of full degree: "exact", "fixed", or "hutch++" of this rank and draws.
    kind: str = "levels"
    levels: tuple[LevelPlan, ...] = ()
    rank: int = 0
    draws: int = 1


class Assessed(NamedTuple):
    """A result with its narrowest bar, and the sizes of that bar for the worst function."""

    result: TraceSum
    parts: ErrorParts
    error: float
    spread: float
    truncation: float
    rounding: float

    @classmethod
    def of(cls, problem: TraceProblem, result: TraceSum) -> "Assessed":
        parts = problem.least_error(result)
        sizes = (parts.error, parts.spread, parts.truncation, parts.rounding)
        return cls(result, parts, *(float(np.max(size)) for size in sizes))


@dataclass(frozen=True)
class AdaptiveState:
    """A pilot that finds the degree, and the larger samples that follow it."""

    problem: TraceProblem
    pilot: Pilot
    #: The estimate by the pilot and the lower levels that are in use.
    current: Assessed
    #: The best estimate so far that the `trace` option admits.
    best: Assessed | None = None
    #: Every sample of lower degree, and those among them that are the levels of `current`.
    samples: tuple[MomentSample, ...] = ()
    in_use: tuple[MomentSample, ...] = ()
    #: The estimate by the last sample of full degree, which has no part of the pilot.
    full: Assessed | None = None
    #: The pilot's steps at the last search for the ends.
    searched_at: int = 0
    #: The narrowest bracket so far, and after how many steps.
    narrowest: tuple[float, int] = (math.inf, 0)

    @property
    def enclosure(self) -> SpectralEnclosure:
        return self.current.result.enclosure

    @property
    def backend(self) -> Backend:
        return self.enclosure.backend

    @property
    def trace(self) -> MultilevelTrace:
        return self.current.result.traces[0]

    @property
    def steps(self) -> int:
        return self.trace.steps

    @cached_property
    def max_steps(self) -> int:
        """The most steps that the pilot may have."""
        # Only rounding can keep a certain bracket from closing, and more steps do not help then.
        waited = max(safety.STAGNATION_STEPS, safety.STAGNATION_GROWTH * self.narrowest[1])
        stagnant = self.steps >= waited and not self.enclosure.open_sides
        if stagnant or self.problem.request.degree is not None:
            return self.steps
        return MAX_STEPS

    @cached_property
    def kinds(self) -> set[str]:
        """The samples that the options admit. "pilot" lets the pilot be the estimate by itself."""
        trace = self.problem.request.trace
        if self.problem.request.n_probes is not None:
            return {"fixed"}
        if trace == "hutchinson":
            return {"pilot", trace}
        if self.backend.n < costs.EXACT_ROWS:
            return {"exact"}
        if trace != "auto":
            return {trace, "exact"}
        kinds = {"pilot", "hutchinson", "probing", "exact"}
        # A sketch would not hold the vectors that weighted or antithetic probes meet.
        is_plain = self.backend.probe_weights is None and not self.enclosure.is_mirrored
        return kinds | {"hutch++"} if self.problem.interpolated and is_plain else kinds

    @property
    def admitted(self) -> bool:
        """Whether the options admit `current` as the answer."""
        return "pilot" in self.kinds or bool(self.in_use)

    @cached_property
    def overhead(self) -> float:
        """The cost of one more round of planning and assessing."""
        cost = tuning.ROUND_SECONDS / self.backend.seconds
        return min(cost, tuning.OPERATOR_ROUND_COST) if self.backend.matrix is None else cost

    def pilot_products(self, steps: Any) -> Any:
        """Return the products that bring the pilot to `steps`, which may be an array."""
        return self.pilot.draws * (steps - self.steps)

    def growth(self, steps: Any) -> Any:
        """Return the cost of that, with the round that any lengthening takes."""
        return self.pilot_products(steps) + self.overhead * np.sign(steps - self.steps)

    @property
    def error(self) -> float:
        return self.best.error if self.best else math.inf

    @cached_property
    def tolerance(self) -> float:
        known = self.best if self.best and self.error < self.current.error else self.current
        return float(np.max(self.problem.request.tolerance(known.parts.value)))

    @property
    def satisfied(self) -> bool:
        return self.best is not None and self.problem.request.satisfied(self.best.parts)

    @property
    def isolated(self) -> bool:
        """Whether an eigenvalue stands nearer a singularity than the degree resolves."""
        enclosure = self.enclosure
        ritz = self.trace.bracket.jacobi.ends
        gaps = [abs(ritz[side] - enclosure.domain[side]) for side in enclosure.open_sides]
        width = enclosure.interval.high - enclosure.interval.low
        near = min(gaps, default=math.inf) * self.steps**2 < safety.ISOLATED_GAP * width
        return near and self.steps >= 2 * self.searched_at


def start(
    problem: TraceProblem, enclosure: SpectralEnclosure, steps: int = 0, tolerance: float = 0.0
) -> AdaptiveState:
    """Run a new pilot. A rough `tolerance` is enough, and can be guessed."""
    request = problem.request
    backend = enclosure.backend
    steps = max(steps, costs.FIRST_STEPS)
    if request.degree is not None:
        steps = request.steps
    if problem.interpolated and request.free and request.trace in ("auto", "probing"):
        enclosure = enclosure.mirrored()
    if not tolerance:
        typical = np.abs(problem.f(np.array([enclosure.interval.centre]))).max()
        tolerance = request.tolerance(abs(problem.offset) + backend.n * typical / 2)

    def run(enclosure: SpectralEnclosure) -> AdaptiveState:
        remaining = backend.budget.remaining
        width = _pilot_width(problem, enclosure, tolerance)
        while width > 1 and width * steps > remaining:
            width //= 2
        backend.budget.require(1 if request.degree is None else steps)
        pilot = Pilot(enclosure, Signs(backend, (request.seed, 9)), width)
        current = _assess(problem, enclosure, pilot.sample(int(min(steps, remaining))), ())
        return _updated(AdaptiveState(problem, pilot, current), current)

    return repairing(enclosure, run)


def _pilot_width(problem: TraceProblem, enclosure: SpectralEnclosure, tolerance: float) -> int:
    """Return the pilot's probes. A few may miss an eigenvalue, which the bar must allow for."""
    domain = enclosure.domain
    finite = np.isfinite(domain)
    ends = np.where(finite, enclosure.bounds, enclosure.interval)
    nearest = EPS * max(enclosure.interval.size, *np.abs(domain)[finite], 0.0)
    hull = Interval(*np.clip(ends, domain.low + nearest, domain.high - nearest))
    one_eigenvalue = problem.f.variation(hull).max()
    if tolerance < 2 * (one_eigenvalue + 1) and problem.request.n_probes is None:
        return safety.TRUSTED_DRAWS
    # Columns that come nearly free are taken, up to a power of two.
    free = 2 ** math.ceil(math.log2(max(enclosure.backend.free_columns, 2)))
    return min(free, safety.TRUSTED_DRAWS)


def _assess(
    problem: TraceProblem,
    enclosure: SpectralEnclosure,
    top: MomentSample,
    in_use: tuple[MomentSample, ...],
) -> Assessed:
    request = problem.request
    trace = MultilevelTrace.of(enclosure, top, request.confidence, request.trace != "hutchinson")
    result = TraceSum(problem.f, enclosure, (trace.with_samples(in_use),), (top,))
    return Assessed.of(problem, result)


def _updated(state: AdaptiveState, current: Assessed) -> AdaptiveState:
    """Put a new estimate of the pilot and its levels in place, also as the best if it is."""
    narrowest = min(state.narrowest, (current.truncation + current.rounding, current.result.steps))
    best = current if state.admitted and current.error <= state.error else state.best
    return replace(state, current=current, best=best, narrowest=narrowest)


def verified(state: AdaptiveState, suspected: bool = False) -> AdaptiveState:
    """Make sure that the pilot is wide enough, and that no eigenvalue is at a singularity.

    That is looked for where the pilot shows signs of one, or one is `suspected` for other reasons.
    The search is by Lanczos, which resolves gaps that are lost in the rounding of moments.
    """
    problem = state.problem
    remaining = state.backend.budget.remaining
    width = _pilot_width(problem, state.enclosure, state.tolerance)
    if width > state.pilot.draws and remaining > 2 * width * state.steps:
        state = start(problem, state.enclosure, state.steps, state.tolerance)
    stalled = state.enclosure.open_sides and (suspected or state.trace.bracket.stalled)
    suspect = state.isolated or (stalled and state.steps >= 2 * state.searched_at)
    if not suspect or remaining <= tuning.SEARCH_BUDGET:
        return state
    steps = max(costs.LEAST_SEARCH, costs.SEARCH_STEPS * state.steps)
    enclosure = closely_searched(state.enclosure, steps)
    current = _assess(problem, enclosure, state.current.result.samples[0], state.in_use)
    if state.best and state.best.result.samples[0].probes is state.pilot.probes:
        state = replace(state, best=None)  # Its bracket did not know what the search has found.
    return _updated(replace(state, searched_at=state.steps, narrowest=(math.inf, 0)), current)


def advanced(state: AdaptiveState, plan: Plan, enclosure: SpectralEnclosure) -> AdaptiveState:
    """Do the next piece of a plan. On a wider enclosure the moments are void, so begin anew."""
    if enclosure is not state.enclosure:
        fresh = start(state.problem, enclosure, state.steps, state.tolerance)
        return replace(fresh, best=state.best)
    if plan.steps > state.steps:
        return _lengthened(state, plan.steps)
    if plan.kind == "levels":
        return _sampled(state, plan.levels)
    full = Assessed.of(state.problem, _full_degree(state, plan))
    better = full.error <= state.error or plan.kind == "fixed"
    return replace(state, full=full, best=full if better else state.best)


def _lengthened(state: AdaptiveState, steps: float) -> AdaptiveState:
    """Bring the pilot nearer to `steps`."""
    least = math.ceil(tuning.LEAST_LENGTHENING * state.steps)
    steps = np.clip(steps, least, tuning.MOST_LENGTHENING * state.steps)
    affordable = state.steps + state.backend.budget.remaining // state.pilot.draws
    top = state.pilot.sample(int(min(steps, state.max_steps, affordable)))
    return _updated(state, _assess(state.problem, state.enclosure, top, state.in_use))


def _sampled(state: AdaptiveState, levels: tuple[LevelPlan, ...]) -> AdaptiveState:
    """Take the samples of these levels, or first a part of a large colouring that is untried."""
    backend = state.backend
    partial = sum(not sample.complete for sample in state.samples)
    untried = levels and levels[0].sample is None and levels[0].colours >= tuning.PARTIAL_FROM
    if untried and partial < tuning.MOST_PARTIAL:
        sample = _begun(state, levels[0]).partial(state.enclosure)
        return replace(state, samples=(*state.samples, sample))
    in_use = []
    for level in levels:
        sample = (level.sample or _begun(state, level)).shortened(level.degree // 2)
        least = least_draws(backend, sample.probes.size)
        # A forecast of many draws is checked on fewer.
        first = max(least, safety.MANY_DRAWS / sample.probes.size)
        draws = np.clip(level.draws, least, max(first, tuning.MOST_SAMPLE_GROWTH * sample.draws))
        if sample.wanted(draws) * sample.steps > backend.budget.remaining:
            draws = sample.affordable(backend.budget.remaining)
        if draws < least:
            raise OutOfBudget
        in_use.append(sample.extended(state.enclosure, draws))
    unused = [x for x in state.samples if all(x is not level.sample for level in levels)]
    state = replace(state, samples=(*unused, *in_use), in_use=tuple(in_use))
    result = replace(state.current.result, traces=(state.trace.with_samples(in_use),))
    return _updated(state, Assessed.of(state.problem, result))


def _begun(state: AdaptiveState, level: LevelPlan) -> MomentSample:
    """Return an empty sample. The count of products makes its seed differ from all earlier ones."""
    seed = (state.problem.request.seed, 10, state.backend.budget.count)
    probes: Probes = Signs(state.backend, seed)
    if level.colours > 1:
        probes = Coloured(
            state.backend, seed, level.colours, antithetic=state.enclosure.is_mirrored
        )
    return MomentSample.empty(probes, level.degree // 2)


def _full_degree(state: AdaptiveState, plan: Plan) -> TraceSum:
    """Take a sample of full degree, or go on with the last one of Hutch++."""
    problem = state.problem
    enclosure = state.enclosure
    if plan.kind == "fixed":
        return problem.fixed(enclosure, int(plan.steps), state.trace.lowest_node)
    if plan.kind == "exact":
        return problem.single(enclosure, Units(state.backend), state.steps, 1)
    last = state.full and state.full.result
    if last and last.steps == state.steps and last.traces[-1].sketched == plan.rank:
        return last.with_rest(last.samples[-1].extended(enclosure, plan.draws))
    seed = problem.request.seed + plan.rank + state.steps
    return problem.hutchpp(enclosure, state.steps, plan.rank, plan.draws, state.trace.median, seed)
