"""Lead one operator through preconditioner, interval and method to its log-determinant."""

import math
from dataclasses import dataclass
from typing import Any

from .._backends import Backend, Meter, as_backend
from .._backends.checks import check_positive_definite, check_scale
from .._estimate import Estimate
from .._intervals import resolve
from .._preconditioners import Preconditioner
from . import fixed
from .controller import Controller, Outcome, first_preconditioner
from .exact import Cholesky
from .frame import Frame
from .goal import Goal, budget_advice
from .integrands import Log
from .nullspace import fill_nullspace
from .result import Reading
from .run import OutOfBudget, Run
from .slq import slq

#: The least that an estimate from products costs: seconds of Python, and products.
_LEAST_SECONDS, _LEAST_PRODUCTS = 0.01, 100


@dataclass(frozen=True)
class Route:
    """The options that say how, not how well. A `preconditioner` of None stands for "auto"."""

    method: str
    interval: Any
    preconditioner: Preconditioner | None
    nullspace: Any
    scheme: str
    workers: int | None
    progress: bool

    def solve(self, Q: Any, goal: Goal) -> tuple[Estimate, Goal, str]:
        """Return the estimate, the goal with its defaults filled in, and advice if it is missed."""
        with Meter(progress=self.progress) as meter:
            backend, offset = as_backend(Q, self.workers, meter), 0.0
            goal = goal.sized(backend.n).on(backend)
            if self.nullspace is not None:
                backend, offset = fill_nullspace(backend, self.nullspace)
            check_positive_definite(backend)
            exact = Cholesky(backend)
            free = self.method == "auto" and goal.n_probes is None and goal.degree is None
            least = _LEAST_SECONDS + _LEAST_PRODUCTS * backend.seconds
            found = None
            if self.method != "cholesky" and not (free and exact.cheaper_than(least)):
                try:
                    found = self._from_products(Q, backend, offset, goal, exact if free else None)
                except OutOfBudget:
                    found = nothing(backend, goal, self.method), budget_advice(backend)
            estimate, advice = found or (exact.estimate(goal, offset), ROUNDING_ADVICE)
        return estimate, goal, advice

    def _from_products(
        self, Q: Any, backend: Backend, offset: float, goal: Goal, exact: Cholesky | None
    ) -> tuple[Estimate, str] | None:
        chosen = None if self.interval is None else resolve(self.interval, Q, backend)
        trials = goal.n_probes is None and self.method != "slq"
        if self.preconditioner is None:
            start = first_preconditioner(backend, goal, trials)
        else:
            start = self.preconditioner(backend, goal.seed, backend.meter.remaining / 2)
        start = start._replace(offset=start.offset + offset)
        if start.name is None and not (trials and self.preconditioner is None):
            check_scale(backend)
        frame = None if chosen is None else Frame.around(backend, chosen)
        if frame is not None and (start.name is not None or self.method == "slq"):
            check_interval(frame)
            frame = None
        if self.method == "slq":
            return slq(start, goal)
        frame = frame or Frame.around(start.backend)
        reading = Reading(True, goal.degree, self.scheme)
        if goal.n_probes is not None:
            result = fixed.estimate(frame, goal, Log(), reading, start.offset)
            advice = "raise n_probes or degree, or leave them out"
            return _assemble(Outcome(result, start.offset, start.name, (), advice), goal, reading)
        original = backend if self.preconditioner is None else None
        controller = Controller(
            Run(frame, goal, Log(), reading, start.offset), start.name, original, offset
        )
        del start, frame  # A run that loses to another preconditioner frees its copy of Q.
        outcome = controller.converge(exact.cheaper_than if exact else None)
        return outcome and _assemble(outcome, goal, reading)


ROUNDING_ADVICE = "rounding allows no better. Loosen the tolerance"


def check_interval(frame: Frame) -> None:
    """Test an interval that describes Q, when the work is done on something else."""
    frame.checked_ritz(int(max(1, min(30, frame.backend.meter.remaining // 4))))


def nothing(backend: Backend, goal: Goal, method: str) -> Estimate:
    """Return the estimate for a budget that ended before there was one."""
    return Estimate(
        value=math.nan,
        error=math.inf,
        matvecs=backend.meter.count,
        method="leja" if method == "auto" else method,
        confidence=goal.confidence,
        backend=backend.name,
    )


def _assemble(outcome: Outcome, goal: Goal, reading: Reading) -> tuple[Estimate, str]:
    result, offset = outcome.result, outcome.offset
    backend = result.frame.backend
    tolerance = goal.tolerance if goal.binding else lambda _: math.inf
    value, error = reading.final(result, offset, tolerance)
    estimate = Estimate(
        value=value,
        error=error,
        matvecs=backend.meter.count,
        method="leja",
        degree=goal.degree or 2 * result.steps,
        n_probes=result.n_probes,
        confidence=goal.confidence,
        trace=result.trace,
        preconditioner=outcome.preconditioner,
        backend=backend.name,
        history=(*outcome.history[:-1], (backend.meter.count, value, error)),
    )
    return estimate, outcome.advice or ROUNDING_ADVICE
