"""Bracket ∫ f dμ between the Gauss and the Gauss–Radau rule of the probes' spectral measure μ.

If the high derivatives of f keep their signs, the two rules err in opposite directions, provided
that the Radau node lies beyond the spectrum (Golub and Meurant, 2010). Where no end is known, it is
estimated from the tail mass: the bound that the Christoffel function puts on μ beyond a point.
For any other f, as Gauss's rule is exact below degree 2m, it errs by at most 2 μ(ℝ) Σ_{k≥2m} |a_k|,
for the Chebyshev coefficients a_k of f on an interval that holds the spectrum.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import gammaincinv

from .._backends import Backend
from .._backends.noise import bias
from .._functions import ScalarFunction, series
from .._polynomials import EPS, OUTWARD, TINY, Floats, Interval, JacobiMatrix
from .._polynomials.chebyshev import chebyshev_points
from .._polynomials.quadrature import Rule, from_moments, recent_step, steps_to_shrink
from .._spectrum import SpectralEnclosure
from .._spectrum.enclosure import INCONSISTENT
from .._spectrum.ritz import margins
from . import safety
from .bar import ErrorParts, quantile

#: Stands for a bound that overflows. Sums and multiples of it are still finite.
_VAST = 1e300


class Measure(Protocol):
    """What is known of a spectral measure after some steps: see `JacobiMatrix`."""

    @property
    def mass(self) -> float: ...

    @property
    def ends(self) -> Interval: ...

    def mass_beyond(self, x: float) -> Floats: ...


class RadauEnd(NamedTuple):
    """Where the fixed node goes on one side. Curves store it as a tuple, so the order must stay."""

    side: int
    #: An estimate of the end of the spectrum, which will do for a function that grows slowly.
    estimate: float
    #: A bound on that end, for any function.
    bound: float
    #: Multiplies the bracket, for a tail to which these probes happen to give little weight.
    inflation: float
    #: Beside a pole the truth may lie at the very edge, so that weight's own half-width is added.
    scatter: float = 0.0

    def node(self, f: ScalarFunction) -> float:
        return self.estimate if f.grows_slowly else self.bound


@dataclass(frozen=True)
class QuadratureBracket:
    """The rules of one measure. It holds no operator, so that a curve can keep it."""

    jacobi: JacobiMatrix
    ends: tuple[RadauEnd, ...]
    interval: Interval
    #: The relative error of a product, apart from its `noise`.
    eps: float
    #: The mass of the Chebyshev measure on `interval` that was added to μ, and is taken off again.
    added: float = 0.0
    #: The measured rounding of a product with a typical unit vector, or inf.
    noise: float = math.inf
    #: Whether the error of products may gather along a few eigenvectors.
    inexact: bool = False
    # What planning asks for again and again: Radau rules by their node, and two arrays for each f.
    _rules: dict[float, Rule] = field(default_factory=dict, init=False)
    _widths: dict[ScalarFunction, Floats] = field(default_factory=dict, init=False)
    _expansions: dict[ScalarFunction, tuple[Floats, bool]] = field(default_factory=dict, init=False)

    @classmethod
    def from_moments(
        cls, enclosure: SpectralEnclosure, moments: Floats, draws: float, confidence: float
    ) -> "QuadratureBracket":
        """Return the bracket for the mean moments of `draws` draws; inf stands for exact ones."""
        jacobi, added = _regularised(enclosure, moments)
        ends = radau_ends(enclosure, jacobi, draws, confidence)
        return cls.on(enclosure.backend, jacobi, ends, enclosure.interval, added)

    @classmethod
    def on(
        cls,
        backend: Backend,
        jacobi: JacobiMatrix,
        ends: tuple[RadauEnd, ...],
        interval: Interval,
        added: float = 0.0,
    ) -> "QuadratureBracket":
        """Return the bracket that allows for the errors of this backend's products."""
        return cls(jacobi, ends, interval, backend.bias_eps, added, backend.noise, backend.inexact)

    @property
    def mass(self) -> float:
        return self.jacobi.mass - self.added

    @property
    def steps(self) -> int:
        return len(self.jacobi.alpha)

    def parts(self, f: ScalarFunction) -> ErrorParts:
        """Return the Gauss value, with its truncation and rounding."""
        nodes, weights = self.jacobi.gauss
        values = f(nodes)
        gauss = values @ weights
        shifts = self._shifts(f, gauss)
        moved, scattered = self._product_errors(f)
        if any(f.closed):
            # Rounding in the entries of Q may put eigenvalues this far to either side of an end.
            low, high = self._hull(f)
            blur = max(f.domain.low - low, high - f.domain.high, 0.0)
            moved = moved + np.abs(f(nodes + blur) - f(nodes - blur))
        rounding = (safety.SUM_ROUNDINGS * EPS * np.abs(values) + moved) @ weights + scattered
        if self.added:
            extra = f(self.interval.centre + self.interval.gamma * chebyshev_points(self.steps + 1))
            unit = np.abs(extra).max(axis=1) + TINY  # Squares could overflow.
            scatter = unit * (extra / unit[:, None]).std(axis=1)
            rounding += self.added * min(1, safety.REGULARISATION_STEPS / self.steps) * scatter
            gauss = gauss - self.added * extra.mean(axis=1)
        return ErrorParts(gauss, 0.0, -np.min(shifts, axis=0), np.max(shifts, axis=0), rounding)

    def _product_errors(self, f: ScalarFunction) -> tuple[Floats, Floats | float]:
        """Return how far the error of products moves f at each node, and the integral besides."""
        nodes, weights = self.jacobi.gauss
        eps = safety.PRODUCT_ROUNDINGS * self.eps

        def frobenius(shift: float) -> Floats:
            """Return shift · ‖f′(Q)‖_F."""
            return np.hypot.reduce(np.abs(f.slope(nodes, shift)) * np.sqrt(weights), axis=1)

        if self.inexact:
            # E moves the trace by at most ‖E‖_F ‖f′(Q)‖_F (Hoffman and Wielandt, 1953).
            return np.zeros(len(nodes)), frobenius(eps * self.interval.size * math.sqrt(self.mass))
        if math.isinf(self.noise):
            return np.abs(f.slope(nodes, eps * self.interval.size)), 0.0
        shifts = eps * np.abs(nodes) + bias(self.noise, nodes)
        return np.abs(f.slope(nodes, shifts)), frobenius(safety.NOISE_MARGIN * self.noise)

    def _shifts(self, f: ScalarFunction, gauss: Floats) -> list[Floats]:
        """Return values whose range holds the integral less the Gauss value."""
        shifts = [np.zeros_like(gauss)]
        if not self.jacobi.beta[-1]:  # The measure has no more points than the rule.
            return shifts
        most = np.inf
        if f.needs_ends:
            tails, keeps_signs = self._expansion(f)
            most = min(2 * self.jacobi.mass * tails[2 * self.steps], _VAST)
            if most in (0, _VAST) or not keeps_signs:
                return [shifts[0] - most, shifts[0] + most]
        for end in self.ends:
            if end.node(f) not in self._rules:
                self._rules[end.node(f)] = self.jacobi.radau(end.node(f))
            nodes, weights = self._rules[end.node(f)]
            nodes = np.clip(nodes, *self._hull(f)) if f.needs_ends else nodes
            inflation = end.inflation if f.grows_slowly else end.inflation + end.scatter
            shifts.append(np.clip(inflation * (f(nodes) @ weights - gauss), -most, most))
        return shifts

    def _hull(self, f: ScalarFunction) -> Interval:
        """Return the interval, out to the Radau nodes."""
        limits = list(self.interval)
        for end in self.ends:
            limits[end.side] = end.node(f)
        return Interval(*limits)

    def _expansion(self, f: ScalarFunction) -> tuple[Floats, bool]:
        """Return the tails of the Chebyshev series of f, and whether Radau rules bracket it."""
        if f not in self._expansions:
            hull = self._hull(f)
            order = 2 * self.steps
            with np.errstate(all="ignore"):
                if not np.abs(f(np.array(hull))).max() < _VAST:
                    return np.full(order + 1, _VAST), False
            tails = series.tails(series.coefficients(f.row, hull, order))
            self._expansions[f] = tails, f.keeps_signs(self.jacobi.ends, hull, order)
        return self._expansions[f]

    def extent(self, f: ScalarFunction) -> Floats:
        """Return how far one eigenvalue could move the trace."""
        return np.fmin(f.variation(self._hull(f)), _VAST)

    @cached_property
    def tail_mass(self) -> Floats:
        """The most mass beyond the Radau node after each step, on the side that has more."""
        masses = [self.jacobi.mass_beyond(end.estimate) for end in self.ends]
        return max(masses, key=lambda mass: mass[-1], default=np.zeros(self.steps))

    @property
    def stalled(self) -> bool:
        """Whether about one eigenvalue has stayed in the tail, as one at a singularity would."""
        least, most = safety.STALLED_MASS
        falling = safety.STALLED_SHARE * self.tail_mass[int(safety.STALLED_SHARE * self.steps)]
        stays = max(least, falling) < self.tail_mass[-1] < most
        return self.steps >= safety.STALLED_STEPS and stays

    def steps_for(self, factor: float, f: ScalarFunction | None = None) -> tuple[float, float]:
        """Return the steps that shrink the bracket by `factor`: a hopeful and a likely figure.

        Beside a singularity it shrinks as the tail mass does. Elsewhere that mass may stay, so the
        bracket's own progress is extrapolated, and the Chebyshev series sets a limit.
        """
        if f is None or f.is_plain or factor <= 1:
            return steps_to_shrink(self.tail_mass, factor if self.ends else 1.0)
        if f not in self._widths:
            earlier = slice(recent_step(self.steps))
            jacobi = JacobiMatrix(self.jacobi.alpha[earlier], self.jacobi.beta[earlier], self.mass)
            widths = np.full(self.steps, replace(self, jacobi=jacobi).parts(f).truncation.max())
            widths[-1] = self.parts(f).truncation.max()
            self._widths[f] = widths
        bounds = 2 * self.mass * self._expansion(f)[0][::2]
        enough = np.flatnonzero(bounds[: len(bounds) // 2] <= self._widths[f][-1] / factor)
        most = max(self.steps + 1, enough[0]) if len(enough) else math.inf
        hopeful, likely = steps_to_shrink(self._widths[f], factor)
        return min(hopeful, most), min(likely, most)


def radau_ends(
    enclosure: SpectralEnclosure, measure: Measure, draws: float, confidence: float
) -> tuple[RadauEnd, ...]:
    """Place a node on each side where f may be steep, for the mean measure of `draws` draws."""
    ends = []
    for side, outermost in enumerate((min, max)):
        if side in enclosure.singular_sides:
            estimate, bound = _towards_singularity(enclosure, measure, side, draws)
        elif enclosure.closed[side] or enclosure.room is not None:
            # The known end, but never one inside the Gauss nodes or the regularising measure.
            rounding = safety.SUM_ROUNDINGS * EPS * enclosure.interval.size
            clear = measure.ends[side] + OUTWARD[side] * rounding
            estimate = bound = outermost(enclosure.bounds[side], enclosure.interval[side], clear)
        else:
            continue
        inflation = 1.0
        if draws < math.inf:
            weight = max(measure.mass_beyond(estimate)[-1], _least_weight(draws, 1 - confidence))
            inflation += safety.WEIGHT_VARIANCE / (draws * weight)
        scatter = float(quantile(math.inf, confidence)) * math.sqrt(inflation - 1)
        ends.append(RadauEnd(side, estimate, bound, inflation, scatter))
    return tuple(ends)


def _towards_singularity(
    enclosure: SpectralEnclosure, measure: Measure, side: int, draws: float
) -> tuple[float, float]:
    """Return an estimate of the end of the spectrum, and a bound on it."""
    outward = OUTWARD[side]
    ritz = measure.ends[side]
    singularity = enclosure.domain[side]
    # Depth 0 is the Ritz value, and depth 1 is within rounding of the singularity.
    gap = abs(ritz - singularity)
    full = max(math.log(gap / (EPS * max(measure.ends.size, abs(singularity)))), 1.0)

    def at(depth: float) -> float:
        offset = max(gap * math.exp(-full * depth), EPS * abs(singularity))
        return singularity + math.copysign(offset, ritz - singularity)

    estimate = at(tail_depth(measure.mass_beyond(singularity) + 1e-100, measure.mass))
    known = outward * (_confirmed_end(enclosure, measure, side, draws) - ritz)
    known = max(known, safety.LEAST_RADAU_DISTANCE * abs(estimate - ritz))
    bound = ritz + outward * known if known < abs(at(1.0) - ritz) else at(1.0)
    # If a search has found an eigenvalue down there, no estimate may stop short of it.
    seen = enclosure.found is not None and outward * (enclosure.found.ritz[side] - estimate) > 0
    if seen or abs(bound - ritz) < abs(estimate - ritz):
        return bound, bound
    return estimate, bound


def _confirmed_end(
    enclosure: SpectralEnclosure, measure: Measure, side: int, draws: float
) -> float:
    """Return the end that the enclosure knows, or a nearer one that the measure itself confirms."""
    bound = enclosure.bounds[side]
    end = margins(measure.ends, enclosure.domain, side)[-1]
    if draws < safety.TRUSTED_DRAWS or OUTWARD[side] * (end - bound) >= 0:
        return bound
    unseen = _least_weight(min(draws, safety.MANY_DRAWS), safety.UNSEEN_WEIGHT_LEVEL)
    if (weights := enclosure.backend.probe_weights) is not None:
        unseen *= float(weights.min()) ** 2  # An eigenvector may lie in the lightest rows.
    return end if measure.mass_beyond(end)[-1] < unseen else bound


def _least_weight(probes: float, level: float) -> float:
    """Return the quantile at `level` of the χ² weight that some probes give to an eigenvector."""
    return float(2 * gammaincinv(probes / 2, level) / probes)


def tail_depth(masses: Floats, total: float) -> float:
    """Return how deep the tail may lie, from its mass after each step. `safety` has the laws."""
    steps = len(masses)
    few = max(safety.FEW_EIGENVALUES / masses[-1], masses[-1] / total / safety.DEEP_TAIL_SHARE)

    def power(first: int, last: int) -> float:
        stretch = math.log((last + 1.5) / (first + 1.5))
        return math.log(masses[first - 1] / masses[last - 1]) / max(stretch, EPS)

    half = (steps + 1) // 2
    late = (3 * steps + 3) // 4
    thinning = safety.THINNING_DEPTH / np.clip(power(half, steps), *safety.THINNING_POWERS)
    if half < late < steps and power(half, late) > 0:
        thinning += safety.SLOWING_DEPTH * max(0, 1 - power(late, steps) / power(half, late))
    # A cluster at the singularity adds a constant to every mass, which Aitken's formula finds from
    # three of them in the last quarter of the steps.
    cluster = 1.0
    if steps >= 3:
        first, second = -np.diff(masses[:: -max(1, steps // 8)][2::-1]) / masses[-1]
        constant = 1 - second**2 / (first - second) if first > second else 0.0
        cluster = safety.CLUSTER_DEPTH * constant
    return float(min(1, max(few, thinning, cluster)))


def _regularised(enclosure: SpectralEnclosure, moments: Floats) -> tuple[JacobiMatrix, float]:
    """Add just enough of a Chebyshev measure to outweigh the rounding in the moments.

    Without it the moments stop being those of any measure after some twenty steps. It changes only
    the zeroth moment, and its share of every integral is known.
    """
    backend = enclosure.backend
    interval = enclosure.interval
    steps = len(moments) // 2
    roundings = safety.MOMENT_ROUNDING_GROWTH * steps**2 + safety.MOMENT_ROUNDINGS
    stiffness = max(1.0, interval.size / (interval.high - interval.low))
    share = EPS * steps * roundings * stiffness
    share += safety.PRODUCT_ROUNDINGS * (backend.bias_eps - EPS)
    if math.isfinite(backend.noise):  # It averages out over the rows of an inner product.
        share += backend.noise / interval.size / math.sqrt(backend.n)
    margin = safety.SUM_ROUNDINGS * EPS * interval.size
    tries = 0
    while share < safety.MOST_REGULARISATION:
        jacobi = from_moments(np.append(moments[0] * (1 + share), moments[1:]), interval)
        if jacobi is not None:
            low, high = jacobi.gauss.nodes[[0, -1]]
            inside = enclosure.domain.low + margin < low and high < enclosure.domain.high - margin
            if inside and (enclosure.given is None or interval.holds(jacobi.ends, margin)):
                return jacobi, share * moments[0]
            tries += 1
            if tries >= safety.REGULARISATION_TRIES:
                enclosure.check(jacobi.ends)
        share *= safety.REGULARISATION_GROWTH
    raise np.linalg.LinAlgError(INCONSISTENT)
