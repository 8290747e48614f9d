"""Sparse matrices of grids and finite elements, and matrices with a prescribed spectrum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pylops
import scipy.fft
import scipy.ndimage
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from .._runtime.docstrings import public
from ._problem import Problem, grid_shape, sum_of_logs


@public("pylops_leja.gallery")
def lattice(shape: int | Sequence[int]) -> sp.csr_array:
    """Adjacency matrix of a rectangular lattice, without wrap-around.

    Parameters
    ----------
    shape : int or sequence of int
        Nodes along each axis. Nodes are numbered in C order.

    Returns
    -------
    scipy.sparse.csr_array
        One between nearest neighbours, zero elsewhere. In ``d`` dimensions its
        eigenvalues lie inside ``(-2 d, 2 d)``.

    See Also
    --------
    gmrf : A precision matrix that is built on it.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.lattice(3).toarray()
    array([[0., 1., 0.],
           [1., 0., 1.],
           [0., 1., 0.]])
    """
    return _stencil_matrix(grid_shape(shape), centre=0.0, neighbour=1.0)


@public("pylops_leja.gallery")
def gmrf(shape: int | Sequence[int], theta: float = -0.22) -> Problem:
    """Precision matrix ``I + theta W`` of a Gaussian Markov random field on a lattice.

    Parameters
    ----------
    shape : int or sequence of int
        Nodes along each axis of the lattice ``W``.
    theta : float
        Coupling of neighbours; their partial correlation is ``-theta``. In ``d``
        dimensions the matrix is positive definite for ``abs(theta) <= 1 / (2 d)``.

    Returns
    -------
    Problem
        A sparse matrix with its exact log-determinant.

    See Also
    --------
    lattice : The matrix ``W``.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> round(gallery.gmrf((100, 100), -0.22).logdet, 2)
    -1309.34
    """
    dims = grid_shape(shape)
    return Problem(_stencil_matrix(dims, 1.0, theta), _stencil_logdet(dims, 1.0, theta))


@public("pylops_leja.gallery")
def poisson(shape: int | Sequence[int], shift: float = 0.0, stencil: bool = False) -> Problem:
    """Finite-difference negative Laplacian with Dirichlet boundaries, plus ``shift * I``.

    Parameters
    ----------
    shape : int or sequence of int
        Interior points along each axis, at unit spacing.
    shift : float
        Added to the diagonal.
    stencil : bool
        Give the same matrix as a matrix-free PyLops operator with ``dims=shape``.

    Returns
    -------
    Problem
        A sparse matrix or an operator, with its exact log-determinant.

    See Also
    --------
    diffusion : With a conductivity that varies.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.poisson(2).Q.toarray()
    array([[ 2., -1.],
           [-1.,  2.]])
    """
    dims = grid_shape(shape)
    centre = 2.0 * len(dims) + shift
    Q = _PoissonStencil(dims, centre) if stencil else _stencil_matrix(dims, centre, -1.0)
    return Problem(Q, _stencil_logdet(dims, centre, -1.0))


@public("pylops_leja.gallery")
def diffusion(shape: int | Sequence[int], contrast: float = 1.0, *, rng: Any = 0) -> Problem:
    """Finite-volume diffusion with a random conductivity and Dirichlet boundaries.

    Parameters
    ----------
    shape : int or sequence of int
        Cells along each axis, at unit spacing.
    contrast : float
        Standard deviation of the log-conductivity, which is white noise smoothed over two cells.
        A face has the harmonic mean of its cells' conductivities.
    rng : int or numpy.random.Generator
        Source of the conductivity.

    Returns
    -------
    Problem
        A sparse matrix. Its log-determinant has no closed form.

    See Also
    --------
    poisson : With a constant conductivity.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.diffusion((20, 30), contrast=2.0).Q.shape
    (600, 600)
    """
    dims = grid_shape(shape)
    logs = scipy.ndimage.gaussian_filter(np.random.default_rng(rng).standard_normal(dims), 2.0)
    resistance = np.exp(-contrast * (logs - logs.mean()) / (logs.std() or 1.0))
    offsets, present = _stencil(dims, centre=True)
    entries = np.zeros((*dims, len(offsets)))
    for axis in range(len(dims)):
        cells = resistance.swapaxes(0, axis)
        rows = entries.swapaxes(0, axis)
        padded = np.concatenate([cells[:1], cells, cells[-1:]])
        faces = 2 / (padded[1:] + padded[:-1])
        rows[..., axis] = -faces[:-1]
        rows[..., -1 - axis] = -faces[1:]
        rows[..., len(dims)] += faces[:-1] + faces[1:]
    data = entries.reshape(present.shape)[present]
    return Problem(sp.csr_array((data, *_pattern(offsets, present)), shape=(logs.size,) * 2))


@public("pylops_leja.gallery")
def pentadiagonal(n: int, *, rng: Any = None) -> Problem:
    """Random pentadiagonal matrix ``A + A.T + n I`` of Mbingui, Tambue and Karambal (2026).

    Parameters
    ----------
    n : int
        Number of rows. The five diagonals of ``A`` are uniform on ``[0, 1)``.
    rng : int or numpy.random.Generator, optional
        Source of randomness.

    Returns
    -------
    Problem
        A sparse matrix. Its log-determinant has no closed form.

    See Also
    --------
    gmrf : Another problem of that paper.

    References
    ----------
    Mbingui, Tambue and Karambal (2026), "Novel technique based on Léja Points Approximation for
    Log-determinant Estimation of Large matrices", arXiv:2603.02207.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.pentadiagonal(100, rng=0).Q.nnz
    494
    """
    (n,) = grid_shape(n)
    rng = np.random.default_rng(rng)
    bands = np.zeros((n, 5))
    bands[:, 2] = 2 * rng.random(n) + n
    present = np.ones((n, 5), dtype=bool)
    for k in (1, 2):
        length = max(n - k, 0)
        bands[k:, 2 - k] = bands[:-k, 2 + k] = rng.random(length) + rng.random(length)
        present[:k, 2 - k] = present[-k:, 2 + k] = False
    indices, indptr = _pattern(range(-2, 3), present)
    return Problem(sp.csr_array((bands[present], indices, indptr), shape=(n, n)))


@public("pylops_leja.gallery")
def wathen(nx: int, ny: int, *, rng: Any = None) -> Problem:
    """Wathen's (1987) mass matrix of 8-node serendipity elements with random densities.

    Parameters
    ----------
    nx, ny : int
        Elements along each axis. The matrix has ``3 nx ny + 2 nx + 2 ny + 1`` rows.
    rng : int or numpy.random.Generator, optional
        Source of the densities, which are uniform on ``(0, 100]``.

    Returns
    -------
    Problem
        A sparse matrix. Its log-determinant has no closed form. Scaled by its diagonal,
        it has eigenvalues in ``[0.25, 4.5]`` whatever the densities.

    See Also
    --------
    diffusion : A stiffness matrix with random coefficients.

    References
    ----------
    Wathen (1987), "Realistic eigenvalue bounds for the Galerkin mass matrix".

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> gallery.wathen(2, 3, rng=0).Q.shape
    (29, 29)
    """
    nx, ny = grid_shape((nx, ny))
    n = 3 * nx * ny + 2 * nx + 2 * ny + 1
    near = np.array([[6, -6, 2, -8], [-6, 32, -6, 20], [2, -6, 6, -6], [-8, 20, -6, 32]])
    far = np.array([[3, -8, 2, -6], [-8, 16, -8, 20], [2, -8, 3, -8], [-6, 20, -8, 16]])
    element = np.block([[near, far], [far.T, near]]) / 45

    # Each row of elements adds a line of 2 nx + 1 nodes and a line of nx + 1 mid-side nodes.
    j, i = np.divmod(np.arange(nx * ny, dtype=sp.get_index_dtype(maxval=n)), nx)
    bottom = j * (3 * nx + 2) + 2 * i
    middle = bottom + 2 * nx + 1 - i
    top = bottom + 3 * nx + 2
    around = [top + 2, top + 1, top, middle, bottom, bottom + 1, bottom + 2, middle + 1]
    nodes = np.stack(around, axis=1)

    density = 100 * (1 - np.random.default_rng(rng).random(nx * ny))
    entries = np.multiply.outer(density, element).ravel()
    rows = np.repeat(nodes, 8, axis=1).ravel()
    columns = np.tile(nodes, 8).ravel()
    return Problem(sp.csr_array((entries, (rows, columns)), shape=(n, n)))


@public("pylops_leja.gallery")
def spectrum(
    eigs: ArrayLike, *, dtype: DTypeLike = np.float64, matrix_free: bool = False, rng: Any = None
) -> Problem:
    """Hermitian matrix with prescribed eigenvalues and random eigenvectors.

    Parameters
    ----------
    eigs : array_like
        The real eigenvalues.
    dtype : dtype
        Real or complex, in single or double precision.
    matrix_free : bool
        Give a SciPy operator whose product costs ``O(n log n)``, in place of a dense
        array. Its eigenvectors are a cosine or Fourier basis with random signs or phases.
    rng : int or numpy.random.Generator, optional
        Source of the eigenvectors.

    Returns
    -------
    Problem
        The matrix, and the sum of the logarithms of `eigs`. Rounding the matrix to `dtype`
        moves each eigenvalue by about the machine epsilon times the largest.

    See Also
    --------
    gmrf, poisson : Sparse matrices whose log-determinant is known.

    Examples
    --------
    >>> from pylops_leja import gallery
    >>> round(gallery.spectrum([1.0, 2.0, 5.0], rng=0).logdet, 4)
    2.3026
    """
    values = np.asarray(eigs)
    kind = np.dtype(dtype)
    if values.ndim != 1 or not values.size or np.iscomplexobj(values):
        raise ValueError("eigs must be a non-empty one-dimensional array of real numbers")
    if kind.char not in "fdFD":
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128, not {kind}")
    values = values.astype(np.float64)
    build = _rotated_operator if matrix_free else _rotated_matrix
    return Problem(build(values, kind, np.random.default_rng(rng)), sum_of_logs(values))


def _rotated_matrix(eigs: np.ndarray, dtype: np.dtype, rng: np.random.Generator) -> np.ndarray:
    shape = (eigs.size, eigs.size)
    noise: np.ndarray = rng.standard_normal(shape)
    if dtype.kind == "c":
        noise = noise + 1j * rng.standard_normal(shape)
    basis = np.linalg.qr(noise).Q
    Q = (basis * eigs) @ basis.conj().T
    return ((Q + Q.conj().T) / 2).astype(dtype)


def _rotated_operator(
    eigs: np.ndarray, dtype: np.dtype, rng: np.random.Generator
) -> LinearOperator:
    n = eigs.size
    # Eigenvalues in order would be a smooth filter: a nearly banded, and so too easy, matrix.
    gains = rng.permutation(eigs).astype(np.finfo(dtype).dtype)[:, None]
    if dtype.kind == "c":
        forward = scipy.fft.fft
        backward = scipy.fft.ifft
        phases = np.exp(2j * np.pi * rng.random((n, 1))).astype(dtype)
    else:
        forward = scipy.fft.dct
        backward = scipy.fft.idct
        phases = rng.choice([-1.0, 1.0], (n, 1)).astype(dtype)

    def product(x: np.ndarray) -> np.ndarray:
        modes = forward(phases * x.reshape(n, -1), axis=0, norm="ortho", overwrite_x=True)
        modes *= gains
        return phases.conj() * backward(modes, axis=0, norm="ortho", overwrite_x=True)

    return LinearOperator(
        (n, n), matvec=product, rmatvec=product, matmat=product, rmatmat=product, dtype=dtype
    )


class _PoissonStencil(pylops.LinearOperator):
    """``centre`` times each point of a grid, minus its nearest neighbours."""

    def __init__(self, dims: tuple[int, ...], centre: float) -> None:
        super().__init__(dtype=np.dtype(np.float64), dims=dims, dimsd=dims, name="Q")
        self.centre = centre

    def _matmat(self, X: np.ndarray, pool: Any = None) -> np.ndarray:
        field = X.reshape(*self.dims, -1)
        result = self.centre * field
        for axis in range(len(self.dims)):
            source = field.swapaxes(0, axis)
            target = result.swapaxes(0, axis)
            target[1:] -= source[:-1]
            target[:-1] -= source[1:]
        return result.reshape(X.shape)

    _matvec = _rmatvec = _rmatmat = _matmat


def _pattern(offsets: Sequence[int], present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """CSR indices and row pointers where row i holds column i + offsets[k] if present[i, k]."""
    n = len(present)
    index = sp.get_index_dtype(maxval=max(present.size, 2 * n))
    indptr = np.zeros(n + 1, dtype=index)
    for column in present.T:
        indptr[1:] += column
    np.cumsum(indptr, out=indptr)
    return np.add.outer(np.arange(n, dtype=index), np.array(offsets, index))[present], indptr


def _stencil(dims: tuple[int, ...], centre: bool) -> tuple[list[int], np.ndarray]:
    """The offsets of a point's nearest neighbours, and which of them each point has."""
    strides = [math.prod(dims[axis + 1 :]) for axis in range(len(dims))]
    offsets = [-stride for stride in strides] + ([0] if centre else []) + strides[::-1]
    present = np.ones((*dims, len(offsets)), dtype=bool)
    for axis in range(len(dims)):
        faces = present.swapaxes(0, axis)
        faces[0, ..., axis] = faces[-1, ..., -1 - axis] = False
    return offsets, present.reshape(-1, len(offsets))


def _stencil_matrix(dims: tuple[int, ...], centre: float, neighbour: float) -> sp.csr_array:
    """``centre I + neighbour W``, straight into CSR: Kronecker sums need several copies."""
    n = math.prod(dims)
    offsets, present = _stencil(dims, bool(centre))
    indices, indptr = _pattern(offsets, present)
    weights = np.where(np.equal(offsets, 0), float(centre), float(neighbour))
    data = np.broadcast_to(weights, present.shape)[present]
    return sp.csr_array((data, indices, indptr), shape=(n, n))


def _stencil_logdet(dims: tuple[int, ...], centre: float, neighbour: float) -> float | None:
    # A path of m nodes has the eigenvalues ±2 cos(k π / (m + 1)). Written with sines, the
    # smallest eigenvalues of a Laplacian do not cancel.
    eigs = np.array(centre - 2 * len(dims) * abs(neighbour))
    for m in dims:
        angles = np.arange(1, m + 1) * (np.pi / (2 * m + 2))
        eigs = np.add.outer(eigs, 4 * abs(neighbour) * np.sin(angles) ** 2)
    return sum_of_logs(eigs)
