"""Covariances of Gaussian processes that are observed with noise, K + nugget · I."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pylops
import scipy.fft
from scipy.spatial.distance import cdist

from .._runtime.docstrings import public
from ._problem import Problem, grid_shape

#: Rows of a dense kernel made at a time, so that it needs no second copy of itself.
_ROWS = 64


@public("pylops_leja.gallery")
def grid_kernel(
    shape: int | Sequence[int], length: float = 0.05, nugget: float = 1e-3, *, kind: str = "matern"
) -> Problem:
    """Covariance of a stationary process on a grid, applied by fast Fourier transforms.

    Parameters
    ----------
    shape : int or sequence of int
        Points along each axis.
    length : float
        The correlation length, as a share of the longest axis.
    nugget : float
        The variance of the noise. That of the process is 1.
    kind : {"matern", "squared-exponential"}
        The kernel. The Matérn has smoothness 3/2.

    Returns
    -------
    Problem
        A matrix-free PyLops operator with ``dims=shape``.

    See Also
    --------
    scattered_kernel : The same kernels at random points.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.grid_kernel((20, 30)).Q.dims
    (20, 30)
    """
    dims = grid_shape(shape)
    lags = [np.abs(np.arange(-size, size)) / (length * max(dims)) for size in dims]
    distances = np.sqrt(reduce(np.add.outer, [scipy.fft.ifftshift(lag) ** 2 for lag in lags]))
    return Problem(_Toeplitz(dims, scipy.fft.rfftn(_kernel(kind, distances)).real + nugget))


@public("pylops_leja.gallery")
def scattered_kernel(
    n: int, length: float = 0.1, nugget: float = 1e-2, *, kind: str = "matern", rng: Any = 0
) -> Problem:
    """Covariance of a stationary process at random points of the unit square.

    Parameters
    ----------
    n : int
        The number of points.
    length : float
        The correlation length.
    nugget : float
        The variance of the noise. That of the process is 1.
    kind : {"matern", "squared-exponential"}
        The kernel. The Matérn has smoothness 3/2.
    rng : int or numpy.random.Generator
        Source of the points.

    Returns
    -------
    Problem
        A dense array.

    See Also
    --------
    grid_kernel : The same kernels on a grid.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.scattered_kernel(3).Q.diagonal()
    array([1.01, 1.01, 1.01])
    """
    (n,) = grid_shape(n)
    points = np.random.default_rng(rng).random((n, 2)) / length
    K = np.empty((n, n))
    for start in range(0, n, _ROWS):
        K[start : start + _ROWS] = _kernel(kind, cdist(points[start : start + _ROWS], points))
    K.flat[:: n + 1] += nugget
    return Problem(K)


def _kernel(kind: str, distances: np.ndarray) -> np.ndarray:
    if kind == "matern":
        scaled = np.sqrt(3) * distances
        return (1 + scaled) * np.exp(-scaled)
    if kind == "squared-exponential":
        return np.exp(-(distances**2) / 2)
    raise ValueError(f"kind must be 'matern' or 'squared-exponential', not {kind!r}")


class _Toeplitz(pylops.LinearOperator):
    """A corner of the periodic convolution that has this symbol on a grid twice as long."""

    def __init__(self, dims: tuple[int, ...], symbol: np.ndarray) -> None:
        super().__init__(dtype=np.dtype(np.float64), dims=dims, dimsd=dims, name="K")
        self.symbol = symbol

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(x):
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        doubled = [2 * size for size in self.dims]
        spectrum = self.symbol * scipy.fft.rfftn(x.reshape(self.dims), doubled)
        return scipy.fft.irfftn(spectrum, doubled)[tuple(map(slice, self.dims))].ravel()

    _rmatvec = _matvec
