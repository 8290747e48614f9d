"""The one policy that picks a preconditioner: try what is cheap beside the work that is forecast.

A caller runs a short pilot, which forecasts the work that is left. A candidate gets a pilot of its
own if that costs a small share of the forecast, and takes over if it promises clearly less. All
costs are modelled, so the choice never depends on a clock.

A trial never refuses Q. One that breaks down gives itself up, since the fault may be its own.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backends import EPS, Backend
from .._backends.lanczos import LanczosProcess
from .._inputs.checks import check_scale
from .._krylov.solver import break_even_degree
from .._polynomials.quadrature import Rule, steps_to_shrink
from .._runtime.budget import Rounds
from .._runtime.errors import NotPositiveDefiniteError
from .._spectrum.ritz import lanczos
from .base import GOOD_FIT, Aim, Builder, Preconditioned, Price, unchanged
from .factor import user_factor
from .fsai import vecchia_price
from .table import NAMED

P = TypeVar("P")
#: A trial takes at least so many steps, since fewer show nothing of the ends of a spectrum.
LEAST_TRIAL_STEPS = 8
#: A trial takes half the steps of the pilot that it is compared with, up to so many. A longer trial
#: would cost more than a wrong choice.
_MOST_TRIAL_STEPS = 32
#: A trial takes so many seconds of Python, whatever the size of Q.
_TRIAL_SECONDS = 0.01
#: A trial is made if the forecast is so many times its cost, which bounds the loss at a quarter.
_WORTHWHILE = 4
#: For a candidate that is sure to fit, the forecast need only be so many times that cost. At 1, an
#: operator that is quicker than its model would lose time.
_WORTHWHILE_IF_SURE = 2
#: An exact method is preferred to a trial unless it takes so many times the trial's cost, since
#: the trial may fail, and work remains after it.
_BESIDE_EXACT = 3
#: A preconditioner seldom shortens the work on a sparse matrix that is scaled by more than this.
_SPARSE_GAIN = 8
#: A forecast counts up to these seconds, since that of a short pilot may be infinite.
_LONGEST_FORECAST = 300.0
#: A short pilot's forecast is too hopeful, so a candidate's must be this many times lower to win.
_SWITCH = 1.25
#: The pilot in use was short too. Once its forecast is so many times a loser's, that is retried.
_RETRIAL = 2
#: A sparse matrix starts scaled if its largest diagonal entry is so many times its least, since
#: that is nearly free. Scaling spoils identity plus low rank, so other kinds of Q wait for a trial.
_VARYING = 1.2
#: Rows whose sizes differ by this factor hide eigenvalues from any pilot, and are always scaled.
_UNEVEN = 1e6
#: From so many rows, a pilot on a dense matrix costs more than the preconditioners for kernels do,
#: so those are tried before any pilot.
_LARGE_DENSE = 4000
_FOR_KERNELS = ("pivoted-cholesky", "fsai")
#: Without a pilot, the logarithm of Kaporin's number is taken for this, which kernels exceed.
_KERNEL_KAPORIN = 2.0
#: Preconditioners for solves are compared by the steps that they need for this relative residual.
_RESIDUAL = 1e-4
#: The steps that a solve needs are extrapolated from so many Lanczos steps.
_SOLVE_STEPS = 16
#: A pilot for solves is doubled while it has cost less than this share of the work that is left.
_PILOT_SHARE = 1 / 16
#: A preconditioner that can be refined aims at an operator for which so many plain probes do.
_FEW_PROBES = 4


class Forecast(NamedTuple):
    """What a pilot tells: the modelled seconds still needed, and its error, which breaks a tie."""

    seconds: float
    error: float
    spectrum: Rule
    steps: int
    #: The products that one step of the pilot takes.
    width: int
    #: The error that is allowed in a trace, if that is what the work is for.
    tolerance: float | None = None


def checked_choice(choice: Any) -> Builder | None:
    """Return the builder for a `preconditioner` argument, or None for "auto"."""
    if isinstance(choice, tuple | list) and len(choice) == 2:
        return user_factor(*choice)
    if choice is None:
        return unchanged
    if isinstance(choice, str) and choice == "auto":
        return None
    if isinstance(choice, str) and all(name in NAMED for name in choice.split("+")):
        return partial(_in_turn, choice.split("+"))
    raise ValueError(
        f"preconditioner must be 'auto', None, {', '.join(map(repr, NAMED))}, several of these "
        "joined by '+', or a pair (M, logdet_M), not "
        f"{choice if isinstance(choice, str) else type(choice).__name__!r}"
    )


def _in_turn(
    names: list[str], backend: Backend, seed: int, products: float, aim: Aim | None = None
) -> Preconditioned:
    """Build each of these kinds on what the one before it has left."""
    result = unchanged(backend)
    limit = backend.budget.count + products
    for name in names:
        result = NAMED[name].build(result.backend, seed, limit - backend.budget.count).after(result)
    return result


def starts_scaled(backend: Backend) -> bool:
    """Whether "auto" scales Q without a trial."""
    return backend.unevenness > (_UNEVEN if backend.graph is None else _VARYING)


class Selection:
    """The preconditioner in use, and those that may still be tried in its place.

    Without a `choice`, trials begin from what `start` builds, such as the M of a nearby Q.
    """

    def __init__(
        self, backend: Backend, choice: Builder | None, seed: int, start: Builder | None = None
    ) -> None:
        self._plain = unchanged(backend)
        self._seed = seed
        self.automatic = choice is None
        #: Pairs of a kind and the name of what it was built on.
        self._tried: set[tuple[str, str | None]] = set()
        #: The best loser whose pilot had the smaller error, and its forecast.
        self._runner_up: tuple[Preconditioned, float] | None = None
        #: The spectrum of Q itself, as its last pilot saw it.
        self._spectrum: Rule | None = None
        #: Whether a trial took Q for singular or indefinite. Q itself then needs a closer look.
        self.suspects_q = False
        choice = choice or start
        if choice is None and starts_scaled(backend):
            choice = NAMED["jacobi"].build
            self._tried.add(("jacobi", None))
        self.current = (choice or unchanged)(backend, seed, backend.budget.spare)
        if self.automatic and backend.n >= _LARGE_DENSE and _is_dense_and_wide(backend):
            for name in _FOR_KERNELS:
                if self.current.name is None:
                    aim = Aim(GOOD_FIT, _KERNEL_KAPORIN)
                    self._tried.add((name, None))
                    with self._giving_up():
                        self.current = NAMED[name].build(backend, seed, 0, aim)
        if self.current.name is None:
            check_scale(backend)

    def improved(
        self,
        pilot: P,
        forecast: Callable[[P], Forecast],
        start: Callable[[Preconditioned, int], P | None],
        urgent: bool = False,
    ) -> Rounds[P]:
        """Return `pilot`, or that of a candidate that has won, from ``start(candidate, steps)``.

        If the need is `urgent`, any trial that fits the budget is worthwhile. Before each trial,
        the least cost that can be hoped for is yielded.
        """
        for name, base in self._candidates():
            now = forecast(pilot)
            kind = NAMED[name]
            backend = base.backend
            if self.current.name is None or self._spectrum is None:
                self._spectrum = now.spectrum
            spectrum = now.spectrum if base.name else self._spectrum
            price = kind.price(backend, spectrum)
            if price is None or not _worthwhile(price, backend, now, urgent):
                continue
            # An urgent trial is made whatever the forecast, so a low one does not cap its cost.
            hope = _hope(price, backend, now)
            yield hope if urgent else min(now.seconds, hope)
            self._tried.add((name, base.name))
            allowance = backend.budget.spare
            if not urgent:
                # A set-up that runs on may take half the time that is forecast without it.
                each = price.setup / price.products if price.products else 1
                allowance = min(allowance, now.seconds / (each * backend.seconds) / 2)
            aim = Aim(_goal(now.tolerance, backend.n), _kaporin(spectrum))
            with self._giving_up():
                part = kind.build(backend, self._seed, allowance, aim)
                if part.name and (winner := self._contest(part.after(base), now, forecast, start)):
                    pilot = winner
                    urgent = False
        if self._runner_up is not None:
            candidate, seconds = self._runner_up
            now = forecast(pilot)
            has_grown = now.seconds > _RETRIAL * seconds
            if has_grown and _worthwhile(Price(0, 0), candidate.backend, now):
                self._runner_up = None
                with self._giving_up():
                    pilot = self._contest(candidate, now, forecast, start) or pilot
        return pilot

    @contextmanager
    def _giving_up(self) -> Iterator[None]:
        """End a trial that breaks down or does not fit in memory, and keep what was in use."""
        try:
            yield
        except np.linalg.LinAlgError as error:
            self.suspects_q |= isinstance(error, NotPositiveDefiniteError)
        except MemoryError:
            if self._plain.backend.layout.processes > 1:  # The other ranks would go on with it.
                raise

    def _contest(
        self,
        candidate: Preconditioned,
        now: Forecast,
        forecast: Callable[[P], Forecast],
        start: Callable[[Preconditioned, int], P | None],
    ) -> P | None:
        """Give a candidate a pilot. If it wins, put it in use and return that pilot."""
        trial = start(candidate, _trial_steps(now))
        if trial is None:
            return None
        then = forecast(trial)
        if _merit(then, candidate, _SWITCH) < _merit(now, self.current, 1):
            self.current = candidate
            self._runner_up = None
            return trial
        to_beat = self._runner_up[1] if self._runner_up else math.inf
        if then.error < now.error and then.seconds < to_beat:
            self._runner_up = candidate, then.seconds
        return None

    def _candidates(self) -> Iterator[tuple[str, Preconditioned]]:
        """Yield each untried kind with what to build it on: first Q, then the best so far.

        What the user has named stays as it is, but the user's own M may be followed.
        """
        for name in NAMED if self.automatic else ():
            if (name, None) not in self._tried:
                yield name, self._plain
        for name, kind in NAMED.items():
            last = (self.current.name or "").rpartition("+")[2]
            free = (self.automatic or last == "user") and last in kind.follows
            if free and (name, self.current.name) not in self._tried:
                yield name, self.current


def _kaporin(spectrum: Rule) -> float:
    nodes = np.maximum(spectrum.nodes / spectrum.nodes[-1], EPS)
    mean, mean_log = np.average([nodes, np.log(nodes)], axis=1, weights=spectrum.weights)
    return float(np.log(mean) - mean_log)


def _trial_steps(now: Forecast) -> int:
    return int(np.clip(now.steps // 2, LEAST_TRIAL_STEPS, _MOST_TRIAL_STEPS))


def _trial_products(now: Forecast) -> int:
    """Return the products of a trial: those that find its interval, and those of its pilot."""
    return LEAST_TRIAL_STEPS + _trial_steps(now) * now.width


def _trial_seconds(price: Price, backend: Backend, now: Forecast) -> float:
    products = (price.setup + price.step * _trial_products(now)) * backend.seconds
    # Beside the products of a dense matrix or an operator, that Python may well be nothing.
    return products + (0.0 if backend.graph is None else _TRIAL_SECONDS)


def _worthwhile(price: Price, backend: Backend, now: Forecast, urgent: bool = False) -> bool:
    """Whether a set-up and a trial fit the budget, and are cheap beside the work that is left."""
    if _trial_products(now) + price.products > backend.budget.spare:
        return False
    margin = _WORTHWHILE_IF_SURE if price.sure else _WORTHWHILE
    return urgent or now.seconds >= margin * _trial_seconds(price, backend, now)


def _hope(price: Price, backend: Backend, now: Forecast) -> float:
    """Return the seconds that an exact method must take for a trial to be worth its risk."""
    if backend.name == "dense":
        return _to_beat(price, backend, _trial_products(now), now.tolerance)
    trial = _trial_seconds(price, backend, now)
    if backend.graph is None:
        return trial
    return _BESIDE_EXACT * trial + min(now.seconds, _LONGEST_FORECAST) / _SPARSE_GAIN


def _to_beat(price: Price, backend: Backend, products: float, tolerance: float | None) -> float:
    """Return that for a dense matrix, where the work after the trial follows from the misfit."""
    trial = price.setup + price.products + price.step * products
    afterwards = _FEW_PROBES * price.misfit / _goal(tolerance, backend.n)
    return _BESIDE_EXACT * (trial + afterwards / 2) * backend.seconds


def unbeatable_seconds(backend: Backend, tolerance: float | None) -> float:
    """Return the time below which an exact method should be taken without so much as a pilot.

    A dense matrix with a wide spectrum needs a preconditioner to compete, and a pilot would cost a
    good part of a factorisation.
    """
    if not _is_dense_and_wide(backend):
        return 0.0
    products = LEAST_TRIAL_STEPS * (1 + backend.free_columns)
    return _to_beat(vecchia_price(backend), backend, products, tolerance)


def _is_dense_and_wide(backend: Backend) -> bool:
    """Whether Q is a dense matrix whose eigenvalues deviate by more than their mean."""
    if backend.name != "dense" or (summary := backend.summary) is None:
        return False
    return bool(math.sqrt(summary.squares / backend.n / 2) > summary.diagonal.mean())


def _goal(tolerance: float | None, n: int) -> float:
    """Return the misfit ‖M Q Mᴴ − I‖² / n for which a few plain probes would do."""
    if tolerance is None:
        return GOOD_FIT
    # A probe's variance is 2n times the misfit, and a bar is two standard deviations.
    return max(_FEW_PROBES * (tolerance / 2) ** 2 / (2 * n), EPS)


def _merit(forecast: Forecast, of: Preconditioned, handicap: float) -> tuple[float, float]:
    affordable = forecast.seconds < of.backend.budget.remaining * of.backend.seconds
    return handicap * forecast.seconds if affordable else math.inf, forecast.error


def for_solves(
    selection: Selection, solves: float, thorough: bool = False
) -> Rounds[tuple[Preconditioned, LanczosProcess]]:
    """Choose for work that costs about as much as `solves` solves. Also return the pilot.

    The forecast of a short pilot is too hopeful. If `thorough`, the pilot is doubled for as long as
    that is cheap beside its forecast, and each new forecast is yielded and may call for trials.
    """

    def start(candidate: Preconditioned, steps: int) -> tuple[Backend, LanczosProcess]:
        process = lanczos(candidate.backend)
        process.advance(int(np.clip(candidate.backend.budget.spare, 1, max(steps, _SOLVE_STEPS))))
        return candidate.backend, process

    def forecast(pilot: tuple[Backend, LanczosProcess]) -> Forecast:
        jacobi = pilot[1].jacobi()
        # The mass at zero is the square of the least residual that a Krylov solver leaves.
        squares = jacobi.mass_beyond(0.0) / jacobi.mass
        steps = steps_to_shrink(squares, squares[-1] / _RESIDUAL**2)[1]
        steps -= np.count_nonzero(squares < _RESIDUAL**2)
        seconds = solves * (steps + 1) * pilot[0].seconds
        length = max(2 * _SOLVE_STEPS, pilot[1].steps)
        return Forecast(seconds, float(squares[-1]), jacobi.gauss, length, 1)

    if not selection.automatic:
        return selection.current, lanczos(selection.current.backend)
    pilot = yield from selection.improved(start(selection.current, 0), forecast, start)
    while thorough:
        backend, process = pilot
        now = forecast(pilot)
        yield break_even_degree(backend, now.seconds)
        affordable = _PILOT_SHARE * min(now.seconds / backend.seconds, backend.budget.remaining)
        if now.error < _RESIDUAL**2 or process.exhausted or process.steps > affordable:
            break
        process.advance(2 * process.steps)
        pilot = yield from selection.improved(pilot, forecast, start)
    return selection.current, pilot[1]
