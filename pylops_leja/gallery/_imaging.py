"""Posterior precisions of imaging problems, Q = Gᴴ G / noise² + smoothness · ∇ᴴ ∇.

G is what the instrument does to an image, and ∇ takes forward differences along each axis. Each Q
is a matrix-free PyLops operator whose `dims` are the shape of the image.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pylops
import scipy.fft
import scipy.ndimage
import scipy.sparse as sp

from .._runtime.docstrings import public
from ._problem import Problem, grid_shape, sum_of_logs

Shape = int | Sequence[int]

_EDGES = {"zero": "constant", "reflect": "reflect", "periodic": "wrap"}


@public("pylops_leja.gallery")
def inpainting(
    shape: Shape, seen: float = 0.5, noise: float = 1e-2, smoothness: float = 100.0, *, rng: Any = 0
) -> Problem:
    """Posterior precision of an image of which a random share of the pixels is seen.

    Parameters
    ----------
    shape : int or sequence of int
        Pixels along each axis.
    seen : float
        The share of the pixels that are seen.
    noise, smoothness : float
        The standard deviation of the data, and the weight of the squared gradient.
    rng : int or numpy.random.Generator
        Source of the mask.

    Returns
    -------
    Problem
        An operator that couples only neighbouring pixels.

    See Also
    --------
    deblurring, superresolution : Images that are seen through a blur.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.inpainting((20, 30)).Q.dims
    (20, 30)
    """
    dims = grid_shape(shape)
    n = math.prod(dims)
    kept = np.random.default_rng(rng).choice(n, math.ceil(seen * n), replace=False)
    return Problem(_posterior(pylops.Restriction(n, np.sort(kept)), dims, noise, smoothness))


@public("pylops_leja.gallery")
def deblurring(
    shape: Shape,
    width: float = 2.0,
    noise: float = 1e-3,
    smoothness: float = 100.0,
    *,
    edges: str = "zero",
) -> Problem:
    """Posterior precision of an image that is seen through a Gaussian blur.

    Parameters
    ----------
    shape : int or sequence of int
        Pixels along each axis.
    width : float
        The standard deviation of the blur, in pixels. It is cut off at three times that.
    noise, smoothness : float
        The standard deviation of the data, and the weight of the squared gradient.
    edges : {"zero", "reflect", "periodic"}
        What the blur finds beyond the edges.

    Returns
    -------
    Problem
        An operator. With ``edges="reflect"`` its exact log-determinant is known.

    See Also
    --------
    superresolution : The same blur, subsampled.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> problem = gallery.deblurring((40, 50), edges="reflect")
    >>> problem.Q.dims, round(problem.logdet)
    ((40, 50), 13475)
    """
    dims = grid_shape(shape)
    blur = _Blur(dims, width, edges)
    Q = _posterior(blur, dims, noise, smoothness)
    if edges != "reflect":
        return Problem(Q)
    # Cosines diagonalise both terms.
    angles = [np.arange(size) * np.pi / size for size in dims]
    lags = np.arange(len(blur.taps)) - len(blur.taps) // 2
    gains = reduce(np.multiply.outer, [np.cos(np.outer(a, lags)) @ blur.taps for a in angles])
    slopes = reduce(np.add.outer, [4 * np.sin(a / 2) ** 2 for a in angles])
    return Problem(Q, sum_of_logs((gains / noise) ** 2 + smoothness * slopes))


@public("pylops_leja.gallery")
def superresolution(
    shape: Shape,
    factor: int = 4,
    width: float = 2.0,
    noise: float = 1e-3,
    smoothness: float = 100.0,
) -> Problem:
    """Posterior precision of an image that is blurred and then subsampled.

    Parameters
    ----------
    shape : int or sequence of int
        Pixels of the fine image along each axis.
    factor : int
        One pixel in so many is seen along each axis.
    width : float
        The standard deviation of the Gaussian blur, in fine pixels.
    noise, smoothness : float
        The standard deviation of the data, and the weight of the squared gradient.

    Returns
    -------
    Problem
        An operator.

    See Also
    --------
    deblurring : The same blur, with every pixel seen.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.superresolution((20, 30), factor=2).Q.dims
    (20, 30)
    """
    dims = grid_shape(shape)
    pixels = np.arange(math.prod(dims)).reshape(dims)
    kept = pixels[(slice(None, None, factor),) * len(dims)].ravel()
    G = pylops.Restriction(pixels.size, kept) @ _Blur(dims, width, "zero")
    return Problem(_posterior(G, dims, noise, smoothness))


@public("pylops_leja.gallery")
def mri(shape: Shape, noise: float = 1e-3, smoothness: float = 100.0, *, rng: Any = 0) -> Problem:
    """Posterior precision of a complex image of which part of the Fourier transform is seen.

    Parameters
    ----------
    shape : int or sequence of int
        Pixels along each axis.
    noise, smoothness : float
        The standard deviation of the data, and the weight of the squared gradient.
    rng : int or numpy.random.Generator
        Source of the mask. In two dimensions it keeps a quarter of k-space, and all of its centre.

    Returns
    -------
    Problem
        A complex operator.

    See Also
    --------
    tomography : An image that is seen through its projections.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.mri((20, 30)).Q.dtype
    dtype('complex128')
    """
    dims = grid_shape(shape)
    squares = reduce(np.add.outer, [scipy.fft.fftfreq(size) ** 2 for size in dims])
    # A frequency f is kept with probability 1/8 + exp(-25 |f|²), whose mean in 2-D is 1/4.
    kept = np.random.default_rng(rng).random(dims) < 1 / 8 + np.exp(-25 * squares)
    sampling = pylops.Restriction(kept.size, np.flatnonzero(kept), dtype="complex128")
    return Problem(_posterior(sampling @ _Fourier(dims), dims, noise, smoothness))


@public("pylops_leja.gallery")
def tomography(
    shape: Sequence[int], angles: int = 45, noise: float = 0.1, smoothness: float = 100.0
) -> Problem:
    """Posterior precision of an image that is seen in parallel beams from a few directions.

    Parameters
    ----------
    shape : (int, int)
        Pixels along each axis.
    angles : int
        The number of directions, evenly spread. A pixel is shared between its two nearest beams.
    noise, smoothness : float
        The standard deviation of the data, and the weight of the squared gradient.

    Returns
    -------
    Problem
        An operator that couples every pixel to those on its beams.

    See Also
    --------
    mri : An image that is seen through its Fourier transform.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.tomography((20, 30), angles=10).Q.shape
    (600, 600)
    """
    dims = grid_shape(shape)
    if len(dims) != 2:
        raise ValueError(f"tomography needs the shape of a two-dimensional image, not {shape!r}")
    return Problem(_posterior(_Projector(parallel_beams(dims, angles)), dims, noise, smoothness))


def parallel_beams(dims: tuple[int, ...], angles: int) -> sp.csc_array:
    """Return the matrix that projects an image in so many directions."""
    beams = math.ceil(math.hypot(*dims)) + 2
    turns = np.pi * np.arange(angles) / angles
    centred = np.indices(dims).reshape(2, -1).T - (np.array(dims) - 1) / 2
    below, share = np.divmod(centred @ [np.sin(turns), np.cos(turns)] + (beams - 1) / 2, 1)
    below = below.astype(np.int32) + beams * np.arange(angles, dtype=np.int32)
    entries = np.dstack([1 - share, share]).ravel()
    rows = np.dstack([below, below + 1]).ravel()
    starts = 2 * angles * np.arange(len(centred) + 1)
    return sp.csc_array((entries, rows, starts), shape=(angles * beams, len(centred)))


def _posterior(G: Any, dims: tuple[int, ...], noise: float, smoothness: float) -> Any:
    gradient = pylops.Gradient(dims, kind="forward", dtype=G.dtype)
    Q = smoothness * (gradient.H @ gradient) + noise**-2 * (G.H @ G)
    Q.dims = Q.dimsd = dims
    return Q


class _Blur(pylops.LinearOperator):
    def __init__(self, dims: tuple[int, ...], width: float, edges: str) -> None:
        if edges not in _EDGES:
            raise ValueError(f"edges must be one of {', '.join(map(repr, _EDGES))}, not {edges!r}")
        if not width > 0:
            raise ValueError(f"width must be positive, not {width!r}")
        super().__init__(dtype=np.dtype(np.float64), dims=dims, dimsd=dims, name="G")
        reach = math.ceil(3 * width)
        taps = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
        self.taps = taps / taps.sum()
        self.mode = _EDGES[edges]

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        image = x.reshape(self.dims).astype(np.result_type(x, float))
        for axis in range(image.ndim):
            image = scipy.ndimage.correlate1d(image, self.taps, axis, mode=self.mode)
        return image.ravel()

    _rmatvec = _matvec


class _Fourier(pylops.LinearOperator):
    """The unitary transform on any number of axes."""

    def __init__(self, dims: tuple[int, ...]) -> None:
        super().__init__(dtype=np.dtype(np.complex128), dims=dims, dimsd=dims, name="F")

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return scipy.fft.fftn(x.reshape(self.dims), norm="ortho").ravel()

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return scipy.fft.ifftn(x.reshape(self.dims), norm="ortho").ravel()


class _Projector(pylops.LinearOperator):
    """A real sparse matrix that shows only its products, as a projector library would."""

    def __init__(self, matrix: sp.csc_array) -> None:
        super().__init__(dtype=matrix.dtype, shape=matrix.shape, name="G")
        self._matrix = matrix

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._matrix @ x

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._matrix.T @ x
