"""Half-widths from the scatter between draws."""

from typing import Any

import numpy as np
from scipy.special import gammaincinv, stdtrit

from .._interpolation.points import Floats


def quantile(freedom: Any, confidence: float) -> Any:
    """Return the half-width in standard errors, by Student's distribution."""
    return stdtrit(np.clip(freedom, 1, 1e6), (1 + confidence) / 2)


def least_weight(probes: int, confidence: float) -> float:
    """Return a low quantile of the weight that `probes` probes give to one eigenvector."""
    return float(2 * gammaincinv(probes / 2, 1 - confidence) / probes)


def scatter(values: Floats, confidence: float) -> Floats:
    """Return the half-width of Σ_groups mean_draws of values[..., draws, groups].

    Groups have independent signs, so each adds its own estimate of variance. The degrees of
    freedom are Satterthwaite's: few if one group dominates.
    """
    draws, groups = values.shape[-2:]
    if draws < 2:
        return np.full(values.shape[:-2], np.inf)
    unit = np.abs(values).max(axis=(-2, -1), keepdims=True)
    unit[unit == 0] = 1
    variances = (values / unit).var(axis=-2, ddof=1)
    total = variances.sum(axis=-1)
    shares = variances / np.maximum(total, 1e-300)[..., None]
    freedom = (draws + 1) / np.maximum((shares**2).sum(axis=-1), 1 / groups) - 2
    freedom = np.clip(freedom, draws - 1, groups * (draws - 1))
    return quantile(freedom, confidence) * np.sqrt(total / draws) * unit[..., 0, 0]
