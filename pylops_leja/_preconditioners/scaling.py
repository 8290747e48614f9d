"""Diagonal scaling: Jacobi's M = diag(Q)^(−1/2) for a matrix, and Ruiz's for an operator.

That iteration repeats m_i ← m_i / √r_i, where r_i is the length of row i of M Q M (Ruiz, 2001).
Here the lengths are measured on random vectors.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._backends import Backend, Block
from .._backends.matrix import matrix_backend
from .._kernels.scale import scaled
from .._polynomials import Interval
from .._polynomials.quadrature import Rule
from .._runtime.errors import NotPositiveDefiniteError
from .base import Aim, Preconditioned, Price, congruence, unchanged

#: The probes in each sweep of the iteration. Early sweeps find the orders of magnitude.
_SWEEPS = (2, 2, 2, 2, 4, 4, 8, 8, 16)
#: Scales whose logarithms have a smaller standard deviation are mostly noise, and do harm.
_LEAST_DEVIATION = 0.2
#: A dense matrix is worth a trial if max q_ii / min q_ii > this, however few such rows there are.
_UNEVEN = 10
#: The variance of log(|x| + |y|) for normal x and y, which is the noise in a row's measured length.
_LOG_NOISE = 0.37


@dataclass(frozen=True, eq=False)
class Scaling:
    """M = diag(scale), with `scale` as a column."""

    scale: Block
    logdet: float
    dtype = np.dtype(np.float64)

    def left(self, x: Block) -> Block:
        return self.scale * x

    right = left

    def around(self, backend: Backend) -> Backend:
        if backend.matrix is None:
            return congruence(backend, self)
        return _scaled_backend(backend, self.scale[:, 0])


def _scaled_backend(backend: Backend, scale: Block, meant: float = 1.0) -> Backend:
    """Return S Q S for a matrix Q. S = diag(scale) is `meant` to leave that on the diagonal."""
    summary = backend.summary
    assert summary is not None
    centres = summary.diagonal * scale * scale
    least = float(centres.min())
    largest = float(centres.max())
    # An S that was made for another Q leaves no constant.
    is_constant = math.isclose(least, meant) and math.isclose(largest, meant)
    matrix, lost = scaled(backend.matrix, scale, backend.workers, meant if is_constant else 0.0)
    result = matrix_backend(matrix, backend.workers, backend.budget)
    result.eps = backend.eps + lost / meant
    result.dims = backend.dims
    result.layout = backend.layout
    # S Q S is similar to S² Q, whose discs have the relative radii of Q's. So the bounds of a
    # diagonally dominant matrix survive, which the discs of S Q S itself would lose.
    radius = summary.relative_radius
    low = min(least * (1 - radius), largest * (1 - radius))
    result.similar_discs = Interval(low - lost, largest * (1 + radius) + lost)
    return result


def for_inverse_trace(backend: Backend) -> Backend:
    """Return B = W Q W with a constant diagonal, and with probes for tr W B⁻¹ W = tr Q⁻¹."""
    assert backend.summary is not None
    diagonal = backend.summary.diagonal
    least = float(diagonal.min())
    weights = np.sqrt(least) / np.sqrt(diagonal)
    result = _scaled_backend(backend, weights, least)
    result.probe_weights = weights
    return result


def jacobi_price(backend: Backend, spectrum: Rule) -> Price | None:
    if backend.summary is None:
        return Price(sum(_SWEEPS), sum(_SWEEPS))
    if backend.graph is not None:
        return None
    # A few rows on another scale hardly move the deviation, but they set the condition number.
    deviation = np.log(backend.summary.diagonal).std()
    return Price(0, 0) if backend.unevenness > _UNEVEN or deviation > _LEAST_DEVIATION else None


def jacobi(backend: Backend, seed: int, products: float, aim: Aim | None = None) -> Preconditioned:
    """Scale the diagonal to one, or where it is unknown, the rows to about unit length."""
    if backend.summary is not None:
        scale = backend.summary.diagonal[:, None] ** -0.5
    elif aim is not None and _rows_are_alike(backend, seed):
        return unchanged(backend)
    else:
        scale = _equilibrate(backend, seed, products)
        logs = np.log(scale)
        mean, square = backend.layout.sum(np.array([logs.sum(), (logs**2).sum()])) / backend.n
        if square - mean**2 < _LEAST_DEVIATION**2:
            return unchanged(backend)
    logdet = float(backend.layout.sum(np.log(scale).sum(axis=0))[0])
    return unchanged(backend).then(Scaling(scale, logdet), "jacobi")


def _rows_are_alike(backend: Backend, seed: int) -> bool:
    """Whether two measurements of the rows' lengths hardly correlate, to three standard errors."""
    layout = backend.layout
    sizes = np.abs(backend.apply(layout.uniform((seed, 6), 4)))
    logs = np.log(np.maximum(sizes[:, :2] + sizes[:, 2:], np.finfo(float).tiny))
    logs -= layout.sum(logs.sum(axis=0)) / backend.n
    covariance = layout.dots(logs[:, :1], logs[:, 1:])[0] / backend.n
    return covariance + 3 * _LOG_NOISE / np.sqrt(backend.n) < _LEAST_DEVIATION**2


def _equilibrate(backend: Backend, seed: int, products: float) -> Block:
    """Ruiz's iteration, with each row's length measured on random vectors."""
    layout = backend.layout
    scale = np.ones((len(layout.rows), 1))
    for sweep, columns in enumerate(_SWEEPS):
        products -= columns
        if products < 0:
            break
        lengths = np.zeros_like(scale)
        for part in range(columns // 2):
            product = backend.apply(scale * layout.uniform((seed, 4, sweep, part), 2))
            lengths += scale * np.abs(product).sum(axis=1, keepdims=True) / columns
        if not all(layout.gather(bool(lengths.all()))):
            raise NotPositiveDefiniteError("Q is singular: it has a row of zeros")
        scale = scale / np.sqrt(4 * lengths)
    return scale
