"""What every problem of the gallery is, and the check of its size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.docstrings import public


@public("pylops_leja.gallery")
@dataclass(frozen=True, eq=False)
class Problem:
    """A Hermitian matrix and its log-determinant.

    Attributes
    ----------
    Q : sparse array, ndarray or linear operator
        The matrix.
    logdet : float or None
        The exact ``log det Q``. None where there is no closed form, and where the
        parameters make `Q` not positive definite.

    See Also
    --------
    gmrf, poisson, spectrum : Problems whose `logdet` is known.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> problem = gallery.poisson(9)
    >>> problem.Q.shape, round(problem.logdet, 4)
    ((9, 9), 2.3026)
    """

    Q: Any
    logdet: float | None = None


def grid_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = np.atleast_1d(shape)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or not sizes.size or sizes.min() < 1:
        raise ValueError(f"sizes must be positive integers, not {shape!r}")
    return tuple(sizes.tolist())


def sum_of_logs(eigs: np.ndarray) -> float | None:
    return float(np.log(eigs).sum()) if eigs.min() > 0 else None
