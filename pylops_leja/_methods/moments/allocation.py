"""Split the terms of tr f(Q) = Σ_j c_j tr π_j(Q) into levels, and give each its probes.

The π_j are the orthonormal polynomials of the pilot's spectral measure: see `multilevel.py`.
Level l takes the terms d_{l−1} < j ≤ d_l from N_l draws of k_l colours, and the pilot takes those
above the last degree d_L. Plain probes have one colour. For a half-width s, the problem is

    minimise    Σ_l N_l k_l d_l / 2 + set-up + the cost of the pilot's m ≥ d_L / 0.8 steps
    subject to  Σ_l V_l / N_l + V_pilot(d_L) ≤ s²,

over the degrees, colours and draws. Draws that exist already are free. `_methods.allocation` solves
it, and this module supplies the candidates for a level, with their costs and variances.

V_l is measured if the sample exists. Otherwise it is forecast from T(r) ∝ Σ_{j>r} c_j², a plain
probe's variance on the terms above degree r. A polynomial of degree j joins only rows at most j
edges apart. So if equal colours lie more than r edges apart, the terms up to r add no variance, and
of the other pairs of rows only 1 / k share a colour. A draw then has V ≈ T(r) / k. That is the idea
of probing (Tang and Saad, 2012). On a mesh in p dimensions, r grows as k^(1/p).

All variances are squared half-widths of the function with the largest error, in a unit that
keeps them in range.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._backends import Backend
from ..._error import safety
from ..._polynomials import TINY, Floats
from .. import costs
from ..allocation import Candidates, Chains, optimal_draws
from . import tuning
from .multilevel import Level
from .sample import MomentSample, least_draws
from .state import AdaptiveState, LevelPlan, Plan


class _Source(NamedTuple):
    """Probes that a level could use, with the fewest draws that it would take, and those done."""

    colours: int
    least: float
    #: variance[a, b] is V_l from the a-th degree to the b-th, or inf where they are no candidate.
    variance: Floats
    done: float = 0.0
    sample: MomentSample | None = None


class Allocator:
    """The cheapest levels for any half-width, from one solution for a range of multipliers."""

    def __init__(self, state: AdaptiveState) -> None:
        self._state = state
        self._unit = max(state.current.spread, state.current.rounding, state.tolerance, TINY)
        self._c = state.trace.coefficients(state.problem.f)
        #: With its antithetic twin, a probe on k colours is as good as one on 2k.
        self._copies = 2 if state.enclosure.is_mirrored else 1
        self._local = state.backend.graph is not None
        if not self._local:
            rank = float(np.min(state.trace.variance_bound(self._c).rank))
            self._local = rank >= tuning.LOCAL_RANK
        most = state.backend.n / costs.ROWS_IN_A_COLOUR if "probing" in state.kinds else 0
        self._colours = _COLOURS[most >= _COLOURS]
        # The nodes of the chains are these degrees.
        self._degrees, self._steps = _degrees_and_steps(state)
        self._tails, self._top = self._pilot_variances()
        self._sources: list[_Source] = []
        #: For each sample, k V on its terms above each degree.
        self._seen: list[Floats] = []
        for sample in state.samples:
            level = Level.of(sample, state.trace.bracket, 2 * sample.steps)
            variances = self._one_draw(sample, replace(level, guided=True))
            self._seen.append(level.colours * variances)
            self._sources += self._continued(sample, level, variances)
        self._sources += self._new()
        self._source_of, self._levels = self._candidates()
        # At the optimum λ s² is about the cost, and s lies between the tolerance and the unit.
        span = (self._unit / max(state.tolerance, self._unit / costs.VAST)) ** 2
        low, high = tuning.COST_RANGE
        multipliers = _geometric(low, high * span, tuning.MULTIPLIER_RATIO)
        self._chains = Chains(self._levels, len(self._degrees), multipliers)

    def cheapest(self, spread: float, steps: int) -> Plan | None:
        """Return the cheapest plan for a half-width, if the pilot is to have `steps` anyway."""
        state = self._state
        left = min(spread / self._unit, costs.VAST) ** 2 - self._top
        enough = self._chains.variance < left[:, None]
        enough[0] &= "pilot" in state.kinds
        if not enough.any():
            return None
        final = np.maximum(self._steps, steps)
        totals = np.where(enough, self._chains.cost + state.growth(final)[:, None], np.inf)
        end, column = divmod(int(totals.argmin()), totals.shape[1])
        path = self._chains.path(end, column)
        chosen = Candidates._make(field[path] for field in self._levels)
        counts = optimal_draws(chosen.variance, chosen.cost, chosen.least, left[end])
        cost = state.growth(final[end]) + np.sum(chosen.fixed + chosen.cost * counts)
        products = state.pilot_products(final[end])
        levels = []
        for i, degree, draws in zip(path, self._degrees[chosen.end], counts.tolist(), strict=True):
            colours, least, _, done, sample = self._sources[self._source_of[i]]
            if done and draws > least:  # A new sample has its margin in the forecast of V_l.
                draws *= costs.VARIANCE_MARGIN
            products += (draws - done) * colours * degree / 2
            if not done:
                colours, draws = self._recoloured(colours, draws)
            levels.append(LevelPlan(int(degree), colours, draws, sample))
        return Plan(cost, products, self._steps[end], "levels", tuple(levels))

    def _recoloured(self, colours: int, draws: float) -> tuple[int, float]:
        """Spend the probes of a new sample on colours, which do no harm and may beat a forecast."""
        state = self._state
        most = colours * draws / least_draws(state.backend, colours)
        more = max([colours, *self._colours[self._colours <= most].tolist()])
        if not (self._local or state.samples):
            more = min(more, tuning.FIRST_COLOURS)
        return more, draws * colours / more

    def _variances(self, level: Level, starts: Floats) -> Floats:
        """Return the variance that a level shows on its terms above each of some degrees."""
        above = self._c * (np.arange(self._c.shape[1]) > starts[:, None, None])
        spreads = self._state.trace.spread(np.concatenate(above), level, 0)
        return (spreads.reshape(len(starts), -1).max(axis=1) / self._unit) ** 2

    def _pilot_variances(self) -> tuple[Floats, Floats]:
        """Return T(r) for every r, and V_pilot for each degree at which the last level may end."""
        trace = self._state.trace
        trusted = max(trace.degree_limit, trace.exact_degree)
        tails = _tails(self._c, max(trusted, 1), self._degrees[-1] + 1)
        tails = np.minimum(tails / tails[trace.exact_degree], 1)
        seen = self._degrees[self._degrees <= trusted]
        top = self._variances(trace.top, seen)
        beyond = top[-1] * tails[self._degrees[len(seen) :]] / tails[seen[-1]]
        missed = (np.max(trace.unseen(self._state.problem.f)) / self._unit) ** 2
        # The pilot's scatter sets the scale, since Σ c_j² also counts the diagonal of f(Q).
        # A bound still sets it for a few antithetic probes, and does not see that they halve it.
        return tails * top[0] * trace.top.draws / self._copies, np.append(top, beyond) + missed

    def _one_draw(self, sample: MomentSample, level: Level) -> Floats:
        """Return the variance of one draw of a sample, on its terms above each degree."""
        return max(level.draws, sample.draws) * self._variances(level, self._degrees)

    def _continued(self, sample: MomentSample, level: Level, variances: Floats) -> list[_Source]:
        """Return the ways to go on with a sample. None of them lets it serve two levels at once.

        `variances` are those of one draw, if its scatter is believed.
        """
        degrees = self._degrees

        def source(least: float, serves: Any, variances: Floats) -> _Source:
            table = np.where(serves, variances[:, None], np.inf)
            return _Source(level.colours, least, table, sample.draws, sample)

        if not sample.complete:
            lowest = (degrees[:, None] == degrees[0]) & (degrees <= level.degree)
            return [source(least_draws(self._state.backend, level.colours), lowest, variances)]
        own = degrees == level.degree
        if level.guided:
            return [source(sample.draws, own, variances)]
        # With enough draws the bar will go by their scatter alone.
        enough = max(sample.draws, safety.UNTIED_DRAWS)
        cautious = self._one_draw(sample, level)
        return [source(sample.draws, own, cautious), source(enough, own, variances)]

    def _new(self) -> list[_Source]:
        """Return the samples that could be begun, with forecasts that the existing ones correct."""
        state = self._state
        excess, measured = self._measured()
        # A plain probe on the terms between degrees a and b has the variance T(a) − T(b).
        plain = costs.VARIANCE_MARGIN * excess * _between(self._tails[self._degrees])
        # These are k V, which is what k plain probes would have to beat.
        doubled = {self._copies * colours: seen for colours, seen in measured.items()}
        colours = self._copies * self._colours
        coloured = colouring_variances(state.backend, self._tails, colours, doubled)
        coloured = costs.VARIANCE_MARGIN * coloured[:, None, None]
        # Where a colouring would gain nothing it is no candidate, unless plain probes are barred.
        tables = np.where(coloured < plain, coloured, np.inf)
        takes_plain = "hutchinson" in state.kinds or not len(tables)
        if not takes_plain:
            tables[0] = np.minimum(coloured[0], plain)
        # On the same terms, no new sample would beat one that has as many colours or more.
        for sample, seen in zip(state.samples, self._seen, strict=True):
            floor = costs.VARIANCE_MARGIN * _between(seen)
            fewer = self._colours < tuning.COLOUR_RATIO * sample.probes.size
            tables[fewer] = np.maximum(tables[fewer], floor)
            plain = np.maximum(plain, floor)
        sources = [_Source(1, state.pilot.draws, plain)] if takes_plain else []
        for count, table in zip(self._colours.tolist(), tables, strict=True):
            sources.append(_Source(count, least_draws(state.backend, count), table / count))
        return sources

    def _measured(self) -> tuple[float, dict[int, float]]:
        """Return how far samples have exceeded a plain probe's forecast, and k V for each k."""
        excess = 1.0
        measured = {}
        for sample, seen in zip(self._state.samples, self._seen, strict=True):
            degree = 2 * sample.steps
            # Few eigenvalues of note, or unlucky colours, leave more than a plain probe's share.
            forecast = self._tails[self._degrees[0]] - self._tails[degree]
            excess = max(excess, seen[0] / (forecast + TINY))
            if sample.probes.size > 1:  # A sample cannot show a distance beyond its own degree.
                measured[sample.probes.size] = max(seen[0], self._tails[degree + 1])
        return excess, measured

    def _candidates(self) -> tuple[Any, Candidates]:
        """Return the source of every possible level, and those levels with their costs."""
        state = self._state
        table = np.array([source.variance for source in self._sources])
        possible = np.triu(np.isfinite(table), 1)
        possible[:, 1:] &= self._local
        source, start, end = np.nonzero(possible)
        sizes = np.array([(way.colours, way.least, way.done) for way in self._sources])
        colours, least, done = sizes[source].T
        fill = tuning.FILL_SECONDS + tuning.FILL_ROW_SECONDS * state.backend.n
        cost = colours * (self._degrees[end] / 2 + fill / state.backend.seconds)
        setup = state.overhead
        if state.backend.graph is not None:
            setup += tuning.COLOURING_COST * colours
        if state.samples:
            setup += tuning.RISK_PREMIUM * least * cost
        fixed = np.where(done > 0, -done * cost, setup)
        return source, Candidates(start, end, table[possible], cost, least, fixed)


def _between(above: Floats) -> Floats:
    """Return the variances between any two degrees, given those above each."""
    return np.maximum(above[:, None] - above, 0)


def _geometric(first: float, last: float, ratio: float) -> Floats:
    """Return first · ratio^i, as long as that is below `last`."""
    return first * ratio ** np.arange(math.log(last / first, ratio))


def _ladder(first: int, last: float, ratio: float, unit: int) -> Any:
    """Return a geometric sequence, rounded up to distinct multiples of `unit`."""
    return np.unique(unit * np.ceil(_geometric(first, last, ratio) / unit).astype(int))


_COLOURS = _ladder(costs.FEWEST_COLOURS, tuning.MOST_COLOURS, tuning.COLOUR_RATIO, costs.BLOCK)


def _degrees_and_steps(state: AdaptiveState) -> tuple[Any, Any]:
    """Return the degrees at which levels may meet, and the pilot's steps if the last ends there."""
    first = state.trace.exact_degree
    limit = state.trace.degree_limit
    highest: float = max(limit, first, 1)
    if state.max_steps > state.steps:
        share = safety.LEVEL_DEGREE_SHARE
        highest = min(tuning.EXTRAPOLATION * state.steps, share * state.max_steps)
    existing = [2 * sample.steps for sample in state.samples]
    degrees = np.unique([first, limit, *existing, *_ladder(2, highest, tuning.DEGREE_RATIO, 2)])
    degrees = degrees[(first <= degrees) & (degrees <= highest)]
    # This inverts `MultilevelTrace.degree_limit`.
    needed = np.maximum(np.ceil(degrees / safety.LEVEL_DEGREE_SHARE), degrees + 2)
    return degrees, np.where(degrees <= max(first, limit), state.steps, needed)


def _tails(c: Floats, trusted: int, highest: int) -> Floats:
    """Return a multiple of Σ_{j>r} c_j² for r up to `highest`. Above `trusted` it is a power."""
    squares = (c[:, 1:] / (np.abs(c[:, 1:]).max() + TINY)) ** 2
    tails = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1].max(axis=0) + 1e-100
    trusted = min(trusted, len(tails) - 1)
    half = trusted // 2
    power = math.log(tails[half] / tails[trusted], (trusted + 1) / (half + 1)) if trusted else 1
    stretch = np.arange(trusted + 1, max(highest, trusted) + 2) / (trusted + 1)
    falling = stretch ** (-tuning.STEEPENING * max(power, 1))
    return np.append(tails[:trusted], tails[trusted] * falling)


def colouring_variances(
    backend: Backend, tails: Floats, colours: Floats, measured: dict[int, float]
) -> Floats:
    """Forecast k V = T(r) for colourings of k colours. `measured` has k V for some k.

    Each of those tells its r, and so the factor in r ∝ k^(1/p), which is interpolated.
    """
    distances = np.arange(len(tails))
    logs = np.log(tails + TINY)
    if measured:
        known, variances = np.array(sorted(measured.items())).T
        seen = np.interp(-np.log(variances + TINY), -logs, distances)
    else:  # As many colours as a row has entries lie two edges apart, if the edges are known.
        known = [tuning.ROW_ENTRIES if backend.graph is None else backend.graph.nnz / backend.n]
        seen = np.array([2 if backend.spatial else 1])
    axes = sum(size > 1 for size in backend.dims)
    power = 1 / axes if axes > 1 else tuning.DISTANCE_POWER
    factors = np.interp(np.log(colours), np.log(known), seen / np.power(known, power))
    return np.exp(np.interp(factors * colours**power, distances, logs))
