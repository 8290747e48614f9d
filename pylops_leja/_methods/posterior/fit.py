"""The noise and the weights at which the evidence is highest, by Newton's method on its slope.

A point holds log s² and each log(λ_k / s²), for data that are scaled to unit size. The unknowns θ
are those of its entries that the user has left free. The evidence may have several maxima, and this
finds the one that is uphill from the first guess.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._backends import EPS, ROUNDINGS, Block
from ..._inputs.inverse_problem import Choice
from ..._polynomials import Floats
from ..._preconditioners import Preconditioned
from ..._runtime.budget import OutOfBudget
from .model import Model
from .newton import Quadratic
from .score import Score
from .solves import Solutions, Solves

#: The probes of a fit. They add 1 / this to the variance that the data leave.
_PROBES = 4
#: The steps of least squares from which the first guess is made.
_GUESS_STEPS = 10
#: Those steps take λ as this share of its balance, which is as good as none.
_NO_PRIOR = 1e-8
#: A first guess takes the variance of the noise for at least this share of the data's. Near zero
#: noise the evidence is flat, and the solves are slow.
_LEAST_GUESS = 1e-4
#: λ stays within this factor of its balance, beyond which one term of H is lost in rounding.
_WIDEST = 1e14
#: The most that a step may change a log λ.
_LONGEST_STEP = math.log(10)
#: That limit is halved when a step turns back, and else grows again by this factor.
_WIDENING = 1.5
#: A step that is longer than this after the fit has ended points to a maximum at 0 or infinity.
_OUTWARD = 1.0
#: The search starts only where log s² has at most this deviation, so that its slope is distinct.
_FIXED_NOISE = 1.0
#: If every deviation is above this where half of the data are taken for noise, all λ are alike. The
#: first guess is then kept, whose mean fits the data.
_NO_SLOPE = 100.0
#: So many of the longest steps lead from the lowest first guess to well above the balance.
_MOST_RISES = 12
#: The most steps of Newton's method.
_MOST_STEPS = 200
#: The fit ends once a step would lower L by less than this, which is a twentieth of a deviation.
_SETTLED = 2.5e-3
#: A gain below this is rounding, even if it is more than that of the step before.
_NO_GAIN = 1e-8
#: Truncation may move the slope by this share of its standard deviation, while calls are cheap.
_FINE_SHARE = 0.1
#: After that the share is about what four probes leave by chance. Less would hardly narrow a range.
_ROUGH_SHARE = 0.6
#: The share grows on to 1 at so many calls. Solves that are still open then gain only as a low
#: power of their steps. Their errors are estimated, made good, and added to the ranges.
_MANY_CALLS = 1000
#: Far from the root, it may move the slope by this share of itself.
_SHARE_OF_SLOPE = 0.3
#: Truncation may change the curvature by this times that share. A range takes its root.
_SHARE_OF_CURVATURE = 0.5
#: In a picture of the evidence, it may move the slope by this share of itself.
_VISIBLE_SHARE = 0.02
#: Calls count as cheap up to so many, and without limit where H is a matrix or can become one.
_CHEAP_CALLS = 200
#: While calls are cheap, the mean is to err by this share of a deviation at most in any direction.
_FINE_MEAN = 1e-3
#: After that, it is to err by this share in the root mean square over all directions.
_ROUGH_MEAN = 0.05
#: For the mean, whose steps take one call each, so many times as many calls count as cheap.
_LONGER_FOR_MEAN = 2

#: Noise is faint if its variance is below this share of the data's. Data that have none lead the
#: search on toward zero, through solves that grow ever longer.
_FAINT = 1e-6
#: So by default the solves among faint levels may take as many steps as all before them have, and
#: so many more.
_FAINT_STEPS = 200

#: Nothing; the budget or the steps; the range of λ; the rounding in the mean; `_FAINT_STEPS`.
Limit = Literal["", "budget", "range", "rounding", "faint"]


class _TooFaint(Exception):
    """The noise is faint and still falls, where the steps for that or the range of λ end."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """The fitted model. Its arrays of 1 + K numbers are for log noise², and each log weight.

    A pickle of a `Posterior` holds these fields, so to rename one changes the format.
    """

    noise: float
    weights: Floats
    #: x̂ as a column of real rows.
    mean: Block
    #: q / s² for that mean, and the estimate of its excess, which is ‖x̂ − x‖² in deviations.
    misfit: float
    excess: float
    #: The standard deviations, which are 0 for what was given.
    deviations: Floats
    #: −1 or 1 where the evidence keeps rising toward 0 or toward infinity, and else 0.
    trends: Floats
    #: What has kept the fit or the mean from its end, if anything has.
    limit: Limit


def fit(
    model: Model, choice: Choice, probes: int | None, tol: float | None
) -> tuple[Fitted, Preconditioned | None]:
    """Return the fit and its M, or refuse a problem that has none."""
    layout = model.space.layout
    layout.require_same("noise, weights, tol and n_probes", repr((choice, probes, tol)))
    model.refuse_shared_null_space()
    if np.isnan([choice.noise, *choice.weights]).any():
        if model.freedom < 1:
            raise ValueError(
                "the data only just fix the null space of the prior, and none is left to fit "
                "anything by. Pass noise= and weights="
            )
        if not model.problem.A.codomain.layout.largest(model.problem.b)[0]:
            raise ValueError("y is zero, or equals G x0, so it tells nothing of noise or weights")
    search = Search(model, choice, probes or _PROBES)
    return search.run(tol), search.solves.M


class Search:
    """Newton's method and the solves that it shares. `M` may come from an earlier search."""

    def __init__(
        self, model: Model, choice: Choice, probes: int = _PROBES, M: Preconditioned | None = None
    ) -> None:
        self._model = model
        self._choice = choice
        self._probes = probes
        A = model.problem.A
        length = float(A.codomain.layout.lengths(model.problem.b)[0])
        self._unit = length / math.sqrt(A.codomain.layout.n) or 1.0
        self._b = model.problem.b / self._unit
        model.budget.add(1)
        self._back = A.adjoint_on_rows(self._b)
        log_variance = 2 * math.log(choice.noise / self._unit) - math.log(model.data_parts)
        log_weights = np.log(model.model_parts * choice.weights) + 2 * math.log(self._unit)
        self._point = np.append(log_variance, log_weights)
        self._free = np.isnan(self._point)
        self.solves = Solves(model, 1 + probes + len(choice.weights), M)
        self._cheap_calls = math.inf if model.is_explicit or model.is_small else _CHEAP_CALLS
        #: The last point whose noise was not faint, and the solves' step at which to go back.
        self._retreat: tuple[Floats, float] = self._point.copy(), math.inf

    @property
    def _variance(self) -> float:
        return math.exp(self._point[0])

    @property
    def _lambdas(self) -> Floats:
        return np.exp(self._point[0] + self._point[1:])

    @property
    def _rough_excess(self) -> float:
        return _ROUGH_MEAN**2 * self._model.space.layout.n

    @property
    def _share_of_scatter(self) -> float:
        calls = self._model.budget.count
        if calls < self._cheap_calls:
            return _FINE_SHARE
        return float(np.clip(calls / _MANY_CALLS, _ROUGH_SHARE, 1))

    def start_from(self, mean: Block) -> None:
        """Put an earlier mean into the basis."""
        self.solves.add(self._lambdas, mean / self._unit)

    def run(self, tol: float | None) -> Fitted:
        """Fit what is free, and solve for the mean to `tol` deviations, or as far as is cheap."""
        deviations = np.where(self._free, math.inf, 0.0)
        trends = np.zeros(len(self._point))
        limit: Limit = ""
        try:
            if self._free.any():
                self._guess()
                try:
                    limit, deviations[self._free], trends[self._free] = self._maximise()
                except _TooFaint:
                    limit = "faint"
                    deviations[1:][self._free[1:]], trends[1:][self._free[1:]] = self._retreated()
            self._polish(tol)
        except OutOfBudget:
            limit = "budget"
        model = self._model
        mean = self._mean(self._lambdas)
        self.solves.improve(self._lambdas, mean, np.array([math.inf]))
        # The rounding of A x acts as further noise in data of unit size.
        rounding = (ROUNDINGS * model.problem.A.eps) ** 2 * model.problem.A.codomain.layout.n
        excess = float((self.solves.errors[0] + rounding) / self._variance)
        allowed = max(1.0, self._rough_excess) if tol is None else tol**2
        # The solve has met `allowed` unless it stalled, and rounding may add as much again.
        if not limit and excess > 2 * allowed:
            limit = "rounding"
        q = self._squared_misfit(mean) - model.space.layout.dots(mean.x, mean.pulls)[0]
        noise = self._unit * math.sqrt(model.data_parts * self._variance)
        weights = np.exp(self._point[1:] - 2 * math.log(self._unit)) / model.model_parts
        return Fitted(
            noise=noise if self._free[0] else self._choice.noise,
            weights=np.where(self._free[1:], weights, self._choice.weights),
            mean=self._unit * mean.x,
            misfit=float(q / self._variance),
            excess=excess,
            deviations=deviations,
            trends=trends,
            limit=limit,
        )

    # The mean alone.

    def _mean(self, lambdas: Floats) -> Solutions:
        return self.solves.solve(lambdas, self._b, self._back, np.zeros_like(self._back))

    def _squared_misfit(self, mean: Solutions) -> float:
        return float(self._model.problem.A.codomain.layout.lengths(mean.misfits)[0] ** 2)

    def _guess(self) -> None:
        """Start from the misfit and the roughness that a few steps of least squares leave."""
        model = self._model
        layout = model.space.layout
        lambdas = _NO_PRIOR * model.balance
        mean = self._mean(lambdas)
        rounding = EPS * model.freedom
        for _ in range(int(min(_GUESS_STEPS, model.budget.spare))):
            if not self.solves.improve(lambdas, mean, np.array([rounding])):
                break
            mean = self._mean(lambdas)
        variance = max(self._squared_misfit(mean) / model.freedom, _LEAST_GUESS)
        # At the maximum, λ_k x̂ᵀ S_k x̂ = s² γ_k. Half of the most that it can be stands for Σ γ_k.
        gamma = min(model.freedom, layout.n) / (2 * len(lambdas))
        roughness = np.array([layout.dots(mean.x, S(mean.x))[0] for S in model.penalties])
        weights = gamma / np.maximum(roughness, rounding / model.balance)
        self._point = np.where(self._free, np.log(np.append(variance, weights)), self._point)
        # Above its balance, a prior may hold a second maximum, which takes fine detail for noise.
        self._point += self._within_range(np.zeros(len(self._point)), _NO_PRIOR, 1.0)

    def _polish(self, tol: float | None) -> None:
        model = self._model
        lambdas = self._lambdas
        self.solves.precondition(lambdas)
        while True:
            excess = (tol or _FINE_MEAN) ** 2
            if tol is None and model.budget.count > _LONGER_FOR_MEAN * self._cheap_calls:
                excess = self._rough_excess
            tolerance = np.array([excess * self._variance])
            if not self.solves.improve(lambdas, self._mean(lambdas), tolerance):
                return
            self.solves.precondition(lambdas)

    # Newton's method.

    def _within_range(self, step: Floats, least: float, most: float) -> Floats:
        """Return the step, changed so that `least` ≤ λ_k / balance ≤ `most` after it."""
        after = self._point + step
        logs = after[0] + after[1:] - np.log(self._model.balance)
        excess = logs - np.clip(logs, math.log(least), math.log(most))
        change = np.zeros(len(step))
        if self._free[1:].any():
            change[1:] = excess * self._free[1:]
        else:
            change[0] = excess[np.abs(excess).argmin()]
        return step - change

    def _maximise(self) -> tuple[Limit, Floats, Floats]:
        """Return what has kept the steps from the maximum, and the deviations and trends of θ."""
        score = Score(self._model, self.solves, self._b, self._free, self._probes)
        self._leave_plateau(score)
        radius = _LONGEST_STEP
        last_gain = 0.0
        last_move = np.zeros(len(self._point) - 1)
        for _ in range(_MOST_STEPS):
            local, deviations, _ = self._local(score, _SHARE_OF_SLOPE)
            self._keep_retreat()
            step = np.zeros(len(self._point))
            step[self._free] = local.step(radius)
            wanted_gain = local.gain(step[self._free])
            step = self._within_range(step, 1 / _WIDEST, _WIDEST)
            gain = local.gain(step[self._free])
            # A gain that is small but grows belongs to the edge of a plateau, and not to a peak.
            has_settled = gain <= max(min(_SETTLED, last_gain), _NO_GAIN)
            if has_settled:
                break
            move = step[0] + step[1:]
            if move @ last_move < 0:
                radius = min(radius, np.abs(last_move).max()) / 2
            else:
                radius = min(_WIDENING * radius, _LONGEST_STEP)
            self._point = self._point + step
            last_gain = gain
            last_move = move
        if has_settled and wanted_gain > _SETTLED and math.isfinite(self._retreat[1]):
            raise _TooFaint
        ahead = local.step(_LONGEST_STEP)
        trends = np.sign(ahead) * (np.abs(ahead) > _OUTWARD)
        if has_settled and wanted_gain <= _SETTLED:
            return "", deviations, trends
        return "range" if has_settled else "budget", np.full(len(trends), math.inf), trends

    def _keep_retreat(self) -> None:
        """Note where to go back to, and when, should the noise fall on without end."""
        if not self._free[0] or self._model.options.request.max_matvecs is not None:
            return
        point, last_step = self._retreat
        if self._variance >= _FAINT:
            self._retreat = self._point.copy(), math.inf
        elif math.isinf(last_step):
            point = self._point.copy() if np.isnan(point).any() else point
            self._retreat = point, 2 * self.solves.steps + _FAINT_STEPS

    def _retreated(self) -> tuple[Floats, Floats]:
        """Go back, and fit the weights for that noise. Return their deviations and trends."""
        self._point = self._retreat[0]
        self._retreat = self._point, math.inf
        # The basis and the inverse for a far smaller λ would be mostly rounding.
        self.solves = Solves(self._model, self._probes + len(self._point))
        if not self._free[1:].any():
            return np.empty(0), np.empty(0)
        self._free[0] = False
        try:
            return self._maximise()[1:]
        finally:
            self._free[0] = True

    def _leave_plateau(self, score: Score) -> None:
        """Raise every λ while the prior explains most of the data, and the noise is not fixed.

        Toward zero noise the slope is too faint to follow. From above, a peak cannot be missed.
        """
        if not self._free[0]:
            return
        guess = self._point.copy()
        for _ in range(_MOST_RISES):
            _, deviations, gamma = self._local(score, _SHARE_OF_SLOPE)
            if deviations[0] <= _FIXED_NOISE or gamma < self._model.freedom / 2:
                break
            self._point[0] += _LONGEST_STEP
        if deviations.min() > _NO_SLOPE:
            self._point = guess

    def _local(self, score: Score, of_slope: float) -> tuple[Quadratic, Floats, float]:
        """Return the model of L at this point, the deviations of its root, and Σ γ.

        No solve need be better than a share of the slope's scatter, or of the slope itself.
        """
        model = self._model
        lambdas = self._lambdas
        while True:
            if self.solves.steps > self._retreat[1]:
                raise _TooFaint
            self.solves.precondition(lambdas)
            statistics = score.at(lambdas)
            if self._free.all():
                # At a fixed λ the best s² is known.
                best = math.log(max(statistics.q / model.freedom, EPS**2))
                self._point = np.append(best, np.log(lambdas) - best)
            local = score.quadratic(statistics, self._variance)
            of_scatter = self._share_of_scatter
            in_slope = max(of_scatter, of_slope * local.distance) * local.scatter
            in_curvatures = _SHARE_OF_CURVATURE * of_scatter * local.curvatures
            # The probes have unit variance, and the other columns that of the noise.
            units = np.full(statistics.solutions.x.shape[1], self._variance)
            units[1 : 1 + self._probes] = 1
            tolerances = np.append(np.full(1 + self._probes, in_slope), in_curvatures)
            if not self.solves.improve(lambdas, statistics.solutions, units * tolerances):
                # A solve that has stalled above its tolerance widens the ranges by its error.
                errors = self.solves.errors / units
                excess = float(errors[1 : 1 + self._probes].mean())
                local = score.quadratic(statistics, self._variance, errors)
                own_share = 1 / self._probes + (excess / local.scatter) ** 2
                deviations = local.deviations(own_share, statistics.own_variance)
                return local, deviations, float(statistics.gammas.sum())

    def slopes(self, index: int, factors: Floats) -> Floats:
        """Return ∂log p / ∂log weight at these multiples of one weight, with all else held."""
        centre = self._point.copy()
        self._free = np.arange(len(centre)) == 1 + index
        score = Score(self._model, self.solves, self._b, self._free, self._probes)
        slopes = []
        for factor in factors:
            self._point = centre + math.log(factor) * self._free
            slopes.append(-self._local(score, _VISIBLE_SHARE)[0].slope[0] / 2)
        return np.array(slopes)
