"""log x, whose trace is the log-determinant, and its families log(1 + t x) and log(x + t).

Its divided differences are log[z_0, …, z_m] = (−1)^(m+1) ∫_0^∞ dt / ∏_j (z_j + t). The other
schemes sum a Taylor series (Mbingui, Tambue and Karambal, 2026, section 3.1).
"""

import math
from dataclasses import dataclass

import numpy as np

from .._polynomials import TINY, Floats, Interval
from .._runtime.errors import warn
from .base import ClosedForm, ScalarFunction

SCHEMES = ("integral", "taylor", "taylor-half")

#: The trapezoid rule's step h in s = log t. Its error falls as exp(−π² / h), to below eps here.
_STEP = 0.25
#: The rule runs this far in s past the outermost nodes, where the integrand has fallen below eps.
_TAIL = 38.0
#: So many differences are integrated at a time, which bounds the memory.
_BATCH = 256
#: The Taylor series stops once the terms that are left add up to less than this.
_TAYLOR_TOLERANCE = 1e-13
#: After so many terms it gives up, with a warning.
_TAYLOR_TERMS = 100_000


@dataclass(frozen=True)
class Logarithm(ClosedForm):
    """log x, with its divided differences by one of `SCHEMES`."""

    scheme: str = "integral"
    grows_slowly = True

    def __call__(self, x: Floats) -> Floats:
        return np.log(x)[None]

    def slope(self, x: Floats, shift: Floats | float = 1.0) -> Floats:
        return shift / x[None]

    def leverage(self, x: Floats) -> float:
        return 2.0

    def differences(self, interval: Interval, degree: int) -> Floats:
        nodes = interval.nodes(degree + 1)
        if self.scheme == "integral":
            coefficients = log_differences(nodes)
        else:
            low = nodes.min() if self.scheme == "taylor" else 0.0
            coefficients = taylor_differences(nodes, (low + nodes.max()) / 2)
        coefficients[0] += np.log(interval.gamma)
        return coefficients

    def remainders(self, interval: Interval, degree: int, floor: float) -> Floats:
        # The remainder is (log[z_0, …, z_{j−1}, x] − log[z_0, …, z_j]) ω_j(x). Both differences
        # have one sign and shrink as their last node grows, so the one at the floor bounds it.
        bounds = np.abs(log_differences(np.append(floor / interval.gamma, interval.nodes(degree))))
        bounds[0] = np.inf
        return bounds


@dataclass(frozen=True)
class LogFamily(ScalarFunction):
    """One row for each t: log(1 + t x), or log(x + t) with `shift`; or their derivatives."""

    t: Floats
    shift: bool
    derivative: bool = False

    @property
    def domain(self) -> Interval:  # type: ignore[override]
        first = float(self.t.min())
        last = float(self.t.max())
        if self.shift:
            return Interval(-first, math.inf)
        return Interval(-1 / last if last > 0 else -math.inf, -1 / first if first < 0 else math.inf)

    @property
    def grows_slowly(self) -> bool:  # type: ignore[override]
        return not self.derivative

    def _argument(self, x: Floats) -> Floats:
        t = self.t[:, None]
        # A Radau node may lie within rounding of the singularity.
        return np.maximum(x + t, TINY) if self.shift else np.maximum(1 + t * x, 1e-17)

    def __call__(self, x: Floats) -> Floats:
        if self.derivative:
            return (1 if self.shift else x) / self._argument(x)
        small = not self.shift and np.abs(self.t).max(initial=0) * np.abs(x).max() < 0.5
        return np.log1p(self.t[:, None] * x) if small else np.log(self._argument(x))

    def slope(self, x: Floats, shift: Floats | float = 1.0) -> Floats:
        argument = self._argument(x)
        if self.derivative:
            return (-1 if self.shift else 1) * (shift / argument) / argument
        return (1 if self.shift else self.t[:, None]) * (shift / argument)

    def leverage(self, x: Floats) -> Floats | float:
        if not self.derivative:
            return 2.0
        distance = self._argument(x).min(axis=1) * (1 if self.shift else np.abs(self.t))
        return np.divide(1, distance, out=np.zeros_like(distance), where=distance > 1e-200)


def log_differences(nodes: Floats) -> Floats:
    """Return log[z_0], log[z_0, z_1], … for positive nodes, which may repeat.

    The integrand is positive, so nothing cancels, and after t = e^s the trapezoid rule is exact to
    rounding.
    """
    first = np.log(nodes.min()) - _TAIL
    last = np.log(nodes.max()) + _TAIL
    t = np.exp(first + _STEP * np.arange(int((last - first) / _STEP) + 2))
    result = np.empty(len(nodes))
    running = _STEP * t
    with np.errstate(under="ignore"):
        for start in range(0, len(nodes), _BATCH):
            factors = 1 / (nodes[start : start + _BATCH, None] + t)
            factors[0] *= running
            integrands = np.cumprod(factors, axis=0)
            result[start : start + _BATCH] = integrands.sum(axis=1)
            running = integrands[-1]
    result[::2] *= -1
    result[0] = np.log(nodes[0])
    return result


def taylor_differences(nodes: Floats, scale: float) -> Floats:
    """Return the same numbers as the first column of log Z, with Z bidiagonal in the nodes.

    The series is that of log(I + W) for W = Z / scale − I. It needs about 9κ terms when `scale`
    is the centre of the nodes, and hardly converges when it is half the largest.
    """
    diagonal = nodes / scale - 1
    result, power = np.zeros((2, len(nodes)))
    result[0] = np.log(scale)
    power[0] = -1.0
    # The terms fall no faster than this ratio, so the tail is the last term over 1 − ratio.
    slack = max(1 - np.abs(diagonal).max(), 1 / _TAYLOR_TERMS)
    with np.errstate(under="ignore"):
        for order in range(1, _TAYLOR_TERMS + 1):
            from_subdiagonal = power[:-1] / scale
            power = -diagonal * power
            power[1:] -= from_subdiagonal
            result += power / order
            tail = np.abs(power).max() / (order * slack)
            if order >= len(nodes) and tail <= _TAYLOR_TOLERANCE:
                return result
    warn(
        f"the Taylor series of the divided differences has not converged in {_TAYLOR_TERMS:,} "
        f"terms (tail about {tail:.1e}); use divided_differences='integral'"
    )
    return result
