"""What a fit has found: the range of each number, and plain words where the data do not fix it."""

import numpy as np

from ..._backends import Block
from ..._error.bar import quantile
from ..._polynomials import Floats
from .fit import Fitted

#: A number whose logarithm has a larger standard deviation is not known to a factor of 7.
_LOOSE = 1.0


def _is_loose(fitted: Fitted) -> Block:
    return (fitted.deviations > _LOOSE) | (fitted.trends != 0)


def ranges(fitted: Fitted, confidence: float) -> Floats:
    """Return a row (low, high) for the noise, and one for each weight."""
    level = quantile(np.inf, confidence)
    widths = level * fitted.deviations
    is_loose = _is_loose(fitted)
    # Near an end, a variance v is about normal and its logarithm is not: v ≤ v̂ (1 + width).
    near_end = np.maximum(1 + widths, np.exp(level * _LOOSE))
    factors = np.where(is_loose, near_end, np.exp(np.minimum(widths, level * _LOOSE)))
    # A loose noise may be zero, but not large. A loose weight is bounded only against its trend.
    trends = np.append(-1, fitted.trends[1:])
    lows = np.where(is_loose & (trends <= 0), 0.0, 1 / factors)
    highs = np.where(is_loose & (trends >= 0), np.inf, factors)
    ratios = np.column_stack([lows, highs])
    ratios[0] = np.sqrt(ratios[0])
    return np.append(fitted.noise, fitted.weights)[:, None] * ratios


def flaws(fitted: Fitted, calls: int) -> list[str]:
    """Return the reasons why the fitted numbers or the mean cannot be taken at their word."""
    if fitted.limit == "budget":
        return [
            f"the fit and its mean are not done after {calls:,} products. Raise max_matvecs, or "
            "pass noise= and weights="
        ]
    if fitted.limit == "faint":
        return [
            "the evidence keeps rising toward zero noise, so the search was given up. The result "
            f"assumes noise={fitted.noise:.2g}. Pass a level of your own as noise=, or a large "
            "max_matvecs to search on"
        ]
    if fitted.limit == "range":
        return [
            "the evidence keeps rising where the prior is lost in the rounding of Gᴴ G, or that in "
            "the prior's, as at zero noise. So no number is fixed. If the data have noise, pass "
            "its level as noise=. If the unknowns differ vastly in their units, rescale them"
        ]
    found = _loose_numbers(fitted)
    if fitted.limit == "rounding" and not found:
        return [
            f"rounding may leave the mean {fitted.excess**0.5:.2g} standard deviations off. Loosen "
            "tol, or compute in float64"
        ]
    return found


def _loose_numbers(fitted: Fitted) -> list[str]:
    noise_is_loose, *weights_are_loose = _is_loose(fitted)
    if noise_is_loose and all(weights_are_loose) and fitted.deviations[1:].min() > _LOOSE:
        return [
            "the evidence is flat: under this prior the data cannot tell noise from signal. "
            "Pass noise= or weights="
        ]
    found = [_weight_flaw(fitted, int(k)) for k in np.flatnonzero(weights_are_loose)]
    if noise_is_loose:
        found.insert(
            0,
            "the evidence is highest at or near zero noise, since the prior alone can explain the "
            "data. The mean fits their noise too, if they have any: pass its level as noise=",
        )
    return found


def _weight_flaw(fitted: Fitted, k: int) -> str:
    is_alone = len(fitted.weights) == 1
    name = "the weight" if is_alone else f"the weight of Regs[{k}]"
    trend = fitted.trends[1 + k]
    if trend < 0:
        what = "no prior" if is_alone else f"no prior from Regs[{k}]"
        return f"the evidence is highest with {what}. Leave that out, or pass weights="
    if trend > 0:
        return (
            f"the evidence rises as {name} grows without bound: the data show no signal above "
            "the noise in what it penalises. Check G and y, or pass weights="
        )
    return f"the evidence is too flat to fix {name} to a factor of 7. Pass it in weights="
