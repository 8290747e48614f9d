"""Solves with H(λ) on one subspace while λ moves: their errors, and their preconditioner.

The error of a solution is its excess in the minimised functional, rᵀ H⁻¹ r for the residual r. That
is the sum of all later gains (Hestenes and Stiefel, 1952). So the gains that have followed earlier
residuals tell how many times larger it is than rᵀ K r for an approximate inverse K. That is known
at once, and for every λ.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._backends import Block, Product
from ..._polynomials import TINY, Floats
from ..._preconditioners import Preconditioned, refitted
from .inverse import approximate_inverse
from .model import Model
from .subspace import Subspace

#: The approximate inverse is built anew once a λ_k has moved by this factor.
_DRIFT = 8
#: It is also built anew after so many times the calls that pay for that, since a factorisation
#: that was too dear before may be worth its cost now.
_OVERDUE = 5
#: The gains so far are only a part of an earlier error, so it is taken for this many times more.
_GAIN_MARGIN = 2
#: Gains fall if the later half of the steps has gained so many times less than the earlier half.
_FALL = 3
#: After so many steps with falling gains, a column goes by the ratio that it has seen itself.
_OWN_STEPS = 8
#: So many steps in a row that gain nothing end a solve.
_IDLE_STEPS = 2
#: The rounding of a gain is measured on so many old vectors.
_CHECKED_VECTORS = 4
#: A gain for each new vector that is within so many times that rounding is none.
_ROUNDING_MARGIN = 10


class Solutions(NamedTuple):
    """For each column x, its coefficients, b − A x, f − S(λ) x, and the residual of H x."""

    coefficients: Block
    x: Block
    misfits: Block
    pulls: Block
    residuals: Block

    def beside(self, other: "Solutions") -> "Solutions":
        return Solutions(*(np.hstack(pair) for pair in zip(self, other, strict=True)))


class Solves:
    """Up to so many `columns` of problems, which help one another through their basis.

    Each column keeps its place from step to step, but those at the end may be left out.
    """

    def __init__(self, model: Model, columns: int, M: Preconditioned | None = None) -> None:
        self._model = model
        self._columns = columns
        self._subspace = Subspace(model.problem.A, model.penalties, columns)
        self._inverse: Product | None = None
        #: The last preconditioner, from which the next may start.
        self.M = M
        self._built_at = np.ones(0)
        #: The count of calls from which a new inverse is worth what the last one has cost.
        self._next_build = 0
        self._progress = [_Progress(0.0, False) for _ in range(columns)]
        #: The estimated rᵀ H⁻¹ r of each column, before the last step.
        self.errors = np.full(columns, math.inf)
        self.steps = 0

    def solve(self, lambdas: Floats, data: Block, back: Block, loads: Block) -> Solutions:
        """Return the best solutions that the basis holds, for no call. `back` is Aᵀ `data`."""
        coefficients = self._subspace.solve(lambdas, data, loads)
        x, images, normals = self._subspace.expand(coefficients)
        pulls = loads - self._subspace.penalised(lambdas, x)
        return Solutions(coefficients, x, data - images, pulls, back - normals + pulls)

    def add(self, lambdas: Floats, x: Block) -> None:
        """Put a vector into the basis while that is empty."""
        self._model.budget.add(1)
        self._subspace.grow(lambdas, x, np.empty((0, 0)))

    def improve(self, lambdas: Floats, solutions: Solutions, tolerances: Floats) -> bool:
        """Take a step for each column whose error exceeds its tolerance. Return whether any did."""
        layout = self._model.space.layout
        residuals = solutions.residuals
        directions = residuals if self._inverse is None else self._inverse(residuals)
        squares = np.abs(layout.dots(residuals, directions))
        columns = self._progress[: len(squares)]
        for column in columns:
            column.move_to(lambdas)
        self.errors = np.array(
            [x.error(square) for x, square in zip(columns, squares, strict=True)]
        )
        has_stalled = np.array([column.has_stalled for column in columns])
        served = np.flatnonzero((self.errors > tolerances) & ~has_stalled)
        if not len(served):
            return False
        self._model.budget.require(len(served))
        self._model.budget.add(len(served))
        self.steps += 1
        directions = directions[:, served] / layout.lengths(directions[:, served])
        first = self._subspace.grow(lambdas, directions, solutions.coefficients)
        # The new vectors are orthonormal, so the residual's part in each is what it gains. Its part
        # in an old vector should be zero, and so shows the rounding.
        checked = min(first, _CHECKED_VECTORS)
        parts = self._subspace.sides(solutions.misfits, solutions.pulls, first - checked) ** 2
        gains = parts[checked:].sum(axis=0)
        roundings = _ROUNDING_MARGIN * len(served) * parts[:checked].max(axis=0, initial=0.0)
        for j in served:
            columns[j].record(squares[j], gains[j], roundings[j])
        return True

    def precondition(self, lambdas: Floats) -> None:
        """Build an inverse for this λ, unless the one in use is near enough or has yet to pay."""
        model = self._model
        budget = model.budget
        if model.is_worth_writing_out:
            model.write_out()
        elif self._inverse is not None:
            has_drifted = np.abs(np.log(lambdas / self._built_at)).max() > math.log(_DRIFT)
            is_cheap = model.is_explicit or (self.M is not None and refitted(self.M.factors))
            has_paid = is_cheap or budget.count >= self._next_build
            is_overdue = budget.count > _OVERDUE * self._next_build and not model.is_explicit
            if not (has_drifted and has_paid) and not is_overdue:
                return
        start = budget.count
        try:
            self._inverse, self.M, ratio, is_bound = approximate_inverse(model, lambdas, self.M)
            self._progress = [_Progress(ratio, is_bound) for _ in range(self._columns)]
        except np.linalg.LinAlgError:
            # A λ on the way to zero may leave H too ill-conditioned, and the last one still serves.
            if self._inverse is None:
                raise
        self._built_at = lambdas
        self._next_build = 2 * budget.count - start


class _Progress:
    """What the steps of one column have gained, under one approximate inverse K.

    The first steps may meet only a few large eigenvalues of K H, and gain little beside rᵀ K r. So
    what they show counts only once the gains have begun to fall.
    """

    def __init__(self, ratio: float, is_bound: bool) -> None:
        #: The ratio of an error to rᵀ K r, as it was known before these λ, and as they show it.
        self._earlier = ratio
        self._ratio = 0.0
        self._is_bound = is_bound
        self._is_trusted = is_bound
        self._lambdas: Floats | None = None
        #: rᵀ K r before each step at these λ, and the gain of that step.
        self._squares: list[float] = []
        self._gains: list[float] = []
        #: The steps in a row that have gained only rounding.
        self._idle_steps = 0

    def move_to(self, lambdas: Floats) -> None:
        """If no λ_k has fallen by more than a factor f, then H⁻¹ has grown by f at most."""
        if self._lambdas is not None and not np.array_equal(lambdas, self._lambdas):
            fall = max(1.0, float(np.max(self._lambdas / lambdas)))
            self._earlier = fall * max(self._earlier, self._ratio)
            self._ratio = 0.0
            self._squares = []
            self._gains = []
            self._idle_steps = 0
        self._lambdas = lambdas

    @property
    def has_stalled(self) -> bool:
        return self._idle_steps >= _IDLE_STEPS

    def error(self, square: float) -> float:
        if square and not (self._is_trusted or self.has_stalled):
            return math.inf
        return _GAIN_MARGIN * max(self._earlier, self._ratio) * square

    def record(self, square: float, gain: float, rounding: float) -> None:
        if gain <= rounding:
            self._idle_steps += 1
            return
        self._idle_steps = 0
        self._squares.append(square)
        self._gains.append(gain)
        half = len(self._gains) // 2
        later_gains = np.cumsum(self._gains[half:][::-1])[::-1]
        self._ratio = float(np.max(later_gains / (np.array(self._squares[half:]) + TINY)))
        if _FALL * later_gains[0] < sum(self._gains[:half]):
            self._is_trusted = True
            if len(self._gains) >= _OWN_STEPS and not self._is_bound:
                self._earlier = 0.0
