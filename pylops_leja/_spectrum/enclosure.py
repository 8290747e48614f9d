"""The interval on which the recurrence runs, and its repair.

On the interval, ‖ω_j(Q) v‖ ≤ max|ω_j| ‖v‖. A vector that grows beyond that is rich in the
eigenvectors outside, so a few Lanczos steps from it tell how far to widen.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from .._backends import Backend, Block
from .._backends.lanczos import LanczosProcess
from .._backends.recurrence import SpectrumOutsideInterval
from .._functions import POSITIVE, REAL
from .._inputs.checks import check_ritz_values, singular_error
from .._polynomials import EPS, MAX_DEGREE, Interval
from .._runtime.errors import LostInRounding, OutsideInterval
from .ritz import Search, far_end, lanczos, margins, ritz_noise, ritz_values

T = TypeVar("T")

#: Beyond this no polynomial of `MAX_DEGREE` is accurate, so a search for the ends gives up.
MAX_CONDITION = 1e8
#: A first look at the spectrum takes so many Lanczos steps.
FIRST_STEPS = 8
#: A loose interval reaches at least this share of the Ritz values' spread beyond them.
_LOOSE_MARGIN = 0.05
#: It also reaches so many times an outermost Ritz value's residual beyond that value. At 1 the
#: spectrum of a stiffness matrix often escapes, and the work so far is lost.
_RESIDUAL_MARGIN = 1.5
#: Within so many margins of the domain's lower and upper end, it goes all the way. The Ritz values
#: of a short run are furthest off where the spectrum thins out, as a rule towards zero.
_SNAP = (20, 4)
#: A user's lower and upper end move out by these shares, in case they were rounded inwards.
_GIVEN_SLACK = (0.01, 0.001)
#: The most steps that are spent on telling a user what is wrong.
_DIAGNOSIS_STEPS = 1000
#: So many steps often turn "ill-conditioned" into "indefinite" or "singular".
_STEPS_BEFORE_GIVING_UP = 200
#: Each repair finds the ends anew, so one or two are enough for any fixed Hermitian Q.
_MAX_REPAIRS = 8
#: If a preconditioner magnifies rounding more than this, a Ritz value within it proves nothing.
_MAGNIFIED = 1e3

INCONSISTENT = "no interval holds the spectrum: Q is not a fixed Hermitian linear map"


class Chosen(NamedTuple):
    """The result of an `interval` argument. If the user `given` it, it must not be widened."""

    interval: Interval
    given: bool


def with_slack(given: Interval) -> Interval:
    """Return an interval that holds the spectrum even if the given ends were rounded inwards."""
    below, above = _GIVEN_SLACK
    return Interval(given.low - below * abs(given.low), given.high + above * abs(given.high))


def not_positive_definite(backend: Backend, ritz: Interval) -> Exception:
    """Return the error for Ritz values that reach zero."""
    check_ritz_values(ritz, ritz_noise(backend))
    if backend.amplification > _MAGNIFIED:
        return LostInRounding(
            "the smallest eigenvalues of Q are lost in the rounding that the preconditioner "
            "magnifies, so Q may or may not be singular. Use the exact method, or a milder "
            "preconditioner"
        )
    return singular_error(ritz_noise(backend))


@dataclass(frozen=True)
class SpectralEnclosure:
    """What is known of the spectrum of a backend. `loose` and `tight` give it an interval."""

    backend: Backend
    #: Where the eigenvalues must lie, and the error to raise for some that do not.
    domain: Interval = POSITIVE
    refuse: Callable[[Backend, Interval], Exception] = not_positive_definite
    #: Where the Léja nodes lie.
    interval: Interval = REAL
    #: The interval that the user gave. It is checked, never relied on.
    given: Interval | None = None
    #: The last search for the ends.
    found: Search | None = None
    #: Whether a polynomial must be accurate on `interval`, which then has to fit the spectrum.
    is_tight: bool = False
    #: For each end of the domain, whether eigenvalues may lie on it.
    closed: tuple[bool, bool] = (False, False)
    #: Maps Ritz values to how far margins may reach, for a function that may be steep anywhere.
    #: Even a loose interval then has confirmed ends.
    room: Callable[[Interval], Interval] | None = None
    #: The ends that a search vouches for if it was cut short.
    far: Interval = REAL
    #: Whether `interval` is kept symmetric about the backend's `mirror_point`.
    is_mirrored: bool = False
    #: The short run that found a loose interval. A search goes on from it.
    begun: LanczosProcess | None = field(default=None, compare=False)

    @property
    def bounds(self) -> Interval:
        """What holds the spectrum, by Gershgorin's theorem or by a search."""
        ends = list(self.backend.bounds.intersection(self.far))
        for side in (0, 1):
            if self.found and self.found.confirmed[side]:
                ends[side] = self.found.interval[side]
            if self.closed[side]:
                ends[side] = float(np.clip(ends[side], *self.domain))
        return Interval(*ends)

    @property
    def singular_sides(self) -> list[int]:
        """The sides, 0 for the lower, on which the domain ends where no eigenvalue may lie."""
        return [i for i in (0, 1) if math.isfinite(self.domain[i]) and not self.closed[i]]

    @property
    def open_sides(self) -> list[int]:
        """The sides on which the spectrum may yet touch a singularity."""
        low, high = self.domain
        return [i for i in self.singular_sides if not low < self.bounds[i] < high]

    def limits(self, ritz: Interval) -> Interval:
        """Return how far margins around these Ritz values may reach."""
        return self.domain if self.room is None else self.room(ritz)

    def loose(self, chosen: Chosen | None = None) -> "SpectralEnclosure":
        """Find a cheap interval. Moments bracket a trace on any that holds the spectrum."""
        if chosen is not None:
            wider = replace(self, given=chosen.interval if chosen.given else None)
            wider = wider._on(with_slack(chosen.interval))
            return wider if self.room is None else wider._confirmed(None)
        if self.room is not None:
            return self._confirmed(None)
        discs = self.backend.bounds
        slack = _LOOSE_MARGIN * (discs.high - discs.low)
        if slack < math.inf and self.domain.holds(discs, slack):
            return self._on(discs)
        process = lanczos(self.backend)
        return replace(self._on(self._explore(process)), begun=process)

    def mirrored(self) -> "SpectralEnclosure":
        """Make the loose interval of a definite Q symmetric, if its spectrum is known to be."""
        is_definite = self.domain == POSITIVE and not any(self.closed) and self.room is None
        if not is_definite or self.given is not None or self.backend.mirror_point is None:
            return self
        return replace(self, is_mirrored=True)._on(self.interval)

    def tight(
        self,
        chosen: Chosen | None = None,
        max_steps: float = 2 * MAX_DEGREE,
        process: LanczosProcess | None = None,
    ) -> "SpectralEnclosure":
        """Find an interval close around the spectrum, continuing `process` if there is one."""
        if chosen is not None:
            given = chosen.interval if chosen.given else None
            return replace(self, interval=self._padded(chosen.interval), given=given, is_tight=True)
        new = self.searched(max_steps, MAX_CONDITION, process)
        return replace(new, interval=self._padded(new._ends(self.closed)), is_tight=True)

    def _ends(self, to_domain: tuple[bool, ...]) -> Interval:
        """Return what the search found. These sides go to the domain's end unless confirmed."""
        assert self.found is not None
        ends = list(self.found.interval)
        for side in (0, 1):
            if to_domain[side] and not self.found.confirmed[side]:
                ends[side] = self.domain[side]
        return Interval(*ends)

    def _padded(self, interval: Interval) -> Interval:
        """Give a narrow interval some width, at most half of the way to a singularity."""
        limits = list(self.domain)
        for side in self.singular_sides:
            limits[side] = limits[side] / 2 + interval[side] / 2
        return interval.padded().intersection(Interval(*limits))

    def searched(
        self,
        max_steps: float,
        max_condition: float = math.inf,
        process: LanczosProcess | None = None,
        enough: Callable[[Search], bool] = lambda found: False,
        any_end: bool = False,
    ) -> "SpectralEnclosure":
        """Try to confirm the ends, with at most half of what is left of the budget.

        It gives up once the condition number is known to pass `max_condition`. With `any_end`,
        a search that is cut short leaves the far ends that it does confirm.
        """
        process = process or lanczos(self.backend)
        max_steps = min(max_steps, process.steps + self.backend.budget.spare)
        steps = max(process.steps, FIRST_STEPS)
        while True:
            process.advance(max(1, int(min(steps, max_steps))))
            jacobi = process.jacobi()
            self.check_clear(jacobi.ends)
            found = Search.of(self.backend, jacobi, self.limits(jacobi.ends))
            if all(found.confirmed):
                return replace(self, found=found)
            hopeless = found.ritz.size / max_condition > min(self._gaps(found.ritz))
            gives_up = hopeless and process.steps >= _STEPS_BEFORE_GIVING_UP
            if steps >= max_steps or gives_up or enough(found):
                break
            steps += max(4, steps // 6)
        if self.room is None and not any_end:
            return replace(self, found=found)
        far = Interval(*(far_end(jacobi, self.domain, side, self.backend.n) for side in (0, 1)))
        return replace(self, found=found, far=far)

    def _gaps(self, ritz: Interval) -> tuple[float, float]:
        return ritz.low - self.domain.low, self.domain.high - ritz.high

    def _beside_domain(self, ritz: Interval) -> tuple[bool, ...]:
        """Tell for each side whether an interval may as well go to the end of the domain."""
        limits = self.limits(ritz)
        near = np.abs(self._gaps(ritz)) <= ritz.high - ritz.low
        return tuple(limits[side] == self.domain[side] and near[side] for side in (0, 1))

    def _confirmed(self, start: Block | None) -> "SpectralEnclosure":
        """Find a loose interval whose ends are confirmed, or are those of the domain."""

        def enough(found: Search) -> bool:
            return all(np.logical_or(found.confirmed, self._beside_domain(found.ritz)))

        new = self.searched(MAX_DEGREE, process=lanczos(self.backend, start), enough=enough)
        assert new.found is not None
        return new._on(new._ends(self._beside_domain(new.found.ritz)))

    def _on(self, interval: Interval) -> "SpectralEnclosure":
        """Adopt as much of an interval as Gershgorin's discs and the domain leave."""
        common = interval.intersection(self.backend.bounds)
        if common.low > common.high:
            raise outside_error(self.given or interval, self.backend.bounds)
        common = common.padded().intersection(self.domain)
        if not common.low < common.high:
            raise self.refuse(self.backend, interval)
        if self.is_mirrored and (centre := self.backend.mirror_point):
            # The image of an eigenvalue above twice the centre would be negative.
            radius = min(max(centre - common.low, common.high - centre), centre)
            common = Interval(centre - radius, centre + radius)
        return replace(self, interval=common)

    def _explore(self, process: LanczosProcess) -> Interval:
        """Return the Ritz values of a short run, with wide margins."""
        steps = int(np.clip(self.backend.budget.spare, 1, FIRST_STEPS))
        process.advance(steps)
        jacobi = process.jacobi()
        ritz = jacobi.ends
        self.check(ritz)
        # The outermost Ritz values converge as 1 / steps², and may all coincide.
        margin = max(_LOOSE_MARGIN, 4 / steps**2) * (ritz.high - ritz.low + ritz.size / 10)
        residuals = jacobi.beta[-1] * np.abs(jacobi.eigen[1][-1, [0, -1]])
        down, up = np.maximum(margin, _RESIDUAL_MARGIN * residuals).tolist()
        below, above = self._gaps(ritz)
        low = self.domain.low if below < _SNAP[0] * down else ritz.low - down
        high = self.domain.high if above < _SNAP[1] * up else ritz.high + up
        return Interval(low, high)

    def checked_ritz(self, steps: float, start: Block | None = None) -> Interval:
        """Return the Ritz values of a few Lanczos steps, once they have passed `check`."""
        ritz = ritz_values(self.backend, steps, start)
        self.check(ritz)
        return ritz

    def check(self, ritz: Interval) -> None:
        """Raise if Ritz values lie outside the domain, or outside an interval that was given."""
        low, high = self.domain
        noise = ritz_noise(self.backend) * ritz.size
        inside = (ritz.low < high or self.closed[1]) and (low < ritz.high or self.closed[0])
        if not (inside and self.domain.holds(ritz, noise)):
            raise self.refuse(self.backend, ritz)
        if self.given is not None and not self.holds(ritz, noise):
            raise outside_error(self.given, ritz)

    def check_clear(self, ritz: Interval) -> None:
        """Also raise if one cannot be told from an end of the domain."""
        self.check(ritz)
        noise = max(4 * self.backend.eps / self.backend.amplification, 32 * EPS) * ritz.size
        if math.isfinite(self.backend.noise):
            noise = max(noise, self.backend.noise)
        if any(self._gaps(ritz)[side] <= noise for side in self.singular_sides):
            raise self.refuse(self.backend, ritz)

    def holds(self, ritz: Interval, noise: float = 0.0) -> bool:
        return self.interval.holds(ritz, noise)

    def widened(self, culprit: Block) -> "SpectralEnclosure":
        """Return an enclosure that also holds the eigenvalues that made `culprit` grow."""
        old = self.interval
        steps = min(_DIAGNOSIS_STEPS, self.backend.budget.spare)
        if self.given is not None:
            process = lanczos(self.backend, culprit)
            raise outside_error(self.given, self.tight(None, steps, process).interval)
        if self.found and not self.is_tight and not self.holds(self.found.ritz):
            # A search has already seen beyond the interval, and what it confirmed still stands.
            wider = self._on(self.found.interval.hull(old))
            if wider.holds(self.found.ritz):
                return wider
        known = replace(self, found=None, far=REAL)
        if self.is_tight:
            found = self.tight(process=lanczos(self.backend, culprit)).interval
        elif self.room is not None:
            known = known._confirmed(culprit)
            found = known.interval
        else:
            found = self._explore(lanczos(self.backend, culprit))
        grown = Interval(*(margins(old, self.limits(old), side)[1] for side in (0, 1)))
        wider = known._on(found.hull(grown))
        if self.holds(found) or wider.interval == old:
            self.checked_ritz(steps, culprit)  # Then the growth may come from beyond the domain.
        return replace(wider, found=known.found and known.found._replace(interval=wider.interval))


def repairing(enclosure: SpectralEnclosure, work: Callable[[SpectralEnclosure], T]) -> T:
    """Return ``work(enclosure)``, begun anew on a wider one whenever the spectrum escapes."""
    for _ in range(_MAX_REPAIRS):
        try:
            return work(enclosure)
        except SpectrumOutsideInterval as escape:
            culprit = escape.vector
        enclosure = enclosure.widened(culprit)
    raise np.linalg.LinAlgError(INCONSISTENT)


def outside_error(interval: Interval, ritz: Interval) -> ValueError:
    """Return the error for an interval that the user gave and that Ritz values contradict."""
    above = ritz.high - interval.high > interval.low - ritz.low
    found = f"{ritz.high:.6g} or above" if above else f"{ritz.low:.6g} or below"
    return OutsideInterval(
        f"the interval ({interval.low:.6g}, {interval.high:.6g}) does not hold the spectrum: Q has "
        f"an eigenvalue near {found}. Widen it, or pass interval=None"
    )
