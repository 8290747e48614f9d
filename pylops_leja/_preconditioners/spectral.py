"""The factor M = Tᴴ D (U₁ ⊗ … ⊗ U_d) T on a grid, and its fit from products with random vectors.

T is a fast orthonormal transform and D is diagonal. No fast transform diagonalises a blur with
zeros beyond its edges, a subsampling or a coupling of fields, but another basis on each axis nearly
does, as for a separable operator (Lynch, Rice and Thomas, 1964). The dense U are those bases. So

    log|det M| = Σ log D + Σ_a (n / n_a) log|det U_a|.

The last Tᴴ changes no eigenvalue of M Q Mᴴ. It only brings a local Q back to a local operator,
whose trace a colouring of the grid finds cheaply.

Each sweep of the fit applies B = M Q Mᴴ to a few probes. D is divided by the roots of the lengths
of B's rows (Ruiz, 2001). Each U takes a quasi-Newton step of joint diagonalisation (Ablin, Cardoso
and Gramfort, 2019), on the blocks of B along the lines of the grid.

Progress is judged by the logarithm of Kaporin's condition number, log(tr B / n) − log(det B) / n.
Up to the constant log(det Q) / n it is known almost exactly, because det M is.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from .._backends import Backend, Block
from .._inputs.checks import singular_error
from .base import congruence
from .transforms import POINT, GridTransform, Seed, as_block, as_fields, energy, normal_fields

#: The modelled seconds of a fast transform, for each unknown.
_TRANSFORM_SECONDS = 1e-8
#: The modelled seconds of a product with U, for each unknown and each row of U.
_MIXER_SECONDS = 5e-11
#: A sweep of the fit multiplies by matrices of the size of U so many times as often as a step.
_FITTING_MIXERS = 3
#: The probes in each sweep that fits D alone. Early sweeps find the orders of magnitude.
_WEIGHT_SWEEPS = (2, 2, 2, 4, 4, 8)
#: The probes in each sweep of a refit. One would do if T were exact, and the others remove noise.
_REFIT_SWEEPS = (2, 4, 8)
#: The probes in each sweep that fits the U as well.
_PROBES = 8
#: The most sweeps that fit the U.
_MAX_SWEEPS = 16
#: An axis gets a U only if n_a² ≤ this × n, or the probes would hold too few numbers to fit it.
_MIXER_ENTRIES = 8
#: An axis gets a U only if n_a ≤ this, or U would cost more than most operators.
_MIXER_ROWS = 2048
#: The curvature is raised by this factor, or a step would mix modes of equal weight at random.
_DAMPING = 1.02
#: The most that one step may change M, in the 2-norm. At 1 it could make M singular.
_TRUST_RADIUS = 0.8
#: A sweep has stalled if it removes less than this share of what was left to remove.
_STALLED = 0.12
#: The U must remove this share of the misfit, or the fast transform alone is kept.
_WORTHWHILE = 0.4
#: A row whose images are within so many roundings of zero, beside a typical row's, may be a tie.
_TIED = 100
#: Probes that break a tie have the modulus |g|^p for a normal g, with this p: about 1 ± 0.1.
_MODULUS_POWER = 0.1
#: The side of the window in which noisy weights are averaged.
_WINDOW = 5
#: The noise of the weights counts this many times, since its own estimate scatters.
_NOISE_MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class SpectralFactor:
    """`weights` is D and `mixers` maps an axis to its U."""

    transform: GridTransform
    weights: Block
    mixers: dict[int, Block]
    #: In a Fourier basis, a real M has D and U that are symmetric between opposite frequencies.
    dtype: np.dtype
    maps_back: bool = True

    @cached_property
    def logdet(self) -> float:
        n = self.weights.size
        mixed = sum(np.linalg.slogdet(U).logabsdet * (n // len(U)) for U in self.mixers.values())
        return float(np.log(self.weights).sum() + mixed)

    def analyse(self, fields: Block) -> Block:
        """Return D U T x."""
        fields = self.transform.forward(fields)
        for axis, mixer in self.mixers.items():
            fields = _along(axis, mixer, fields)
        return self.weights * fields

    def synthesise(self, modes: Block) -> Block:
        """Return (D U T)ᴴ x."""
        modes = self.weights * modes
        for axis, mixer in self.mixers.items():
            modes = _along(axis, mixer.conj().T, modes)
        return self.transform.inverse(modes)

    def left(self, x: Block) -> Block:
        modes = self.analyse(as_fields(x, self.transform.dims))
        return self._typed(self.transform.inverse(modes) if self.maps_back else modes, x)

    def right(self, x: Block) -> Block:
        fields = as_fields(x, self.transform.dims)
        modes = self.transform.forward(fields) if self.maps_back else fields
        return self._typed(self.synthesise(modes), x)

    def _typed(self, fields: Block, x: Block) -> Block:
        return as_block(fields if "c" in (x.dtype.kind, self.dtype.kind) else fields.real)

    def around(self, backend: Backend) -> Backend:
        threaded = replace(self, transform=replace(self.transform, workers=backend.workers))
        result = congruence(backend, threaded)
        if not self.maps_back:
            result.graph = None
        result.seconds = step_seconds(backend, sum(map(len, self.mixers.values())))
        # The rounding of Q x is white noise the size of Q's large eigenvalues, which D enlarges.
        squares = self.relative_weights**2
        result.eps *= float(squares.mean() * (1 / squares).mean())
        return result

    @property
    def relative_weights(self) -> Block:
        """D over its least entry among the modes that share their rounding through T."""
        mixed = self.transform.axes(*set(self.transform.bases) - {POINT})
        return self.weights / self.weights.min(axis=mixed, keepdims=True)


def step_seconds(backend: Backend, mixer_rows: int = 0) -> float:
    """Return the modelled time of a product with M Q Mᴴ."""
    own = backend.n * (4 * _TRANSFORM_SECONDS + 2 * mixer_rows * _MIXER_SECONDS)
    # Where the cost of a call is unknown, it is taken for what users count and wait for.
    is_known = backend.summary or backend.stencil
    return backend.seconds + (own if is_known else min(own, backend.seconds / 8))


def fitting_seconds(backend: Backend) -> float:
    """Return that of a product in the fit, with the steps of D and of the U that follow it."""
    mixer_rows = sum(size for size in backend.dims if size <= _longest_mixed(backend))
    return step_seconds(backend, _FITTING_MIXERS * mixer_rows)


def _longest_mixed(backend: Backend) -> int:
    return min(_MIXER_ROWS, math.isqrt(_MIXER_ENTRIES * backend.n))


def _along(axis: int, matrix: Block, fields: Block) -> Block:
    """Multiply by `matrix` along one axis of the grid."""
    size = len(matrix)
    inner = int(np.prod(fields.shape[axis + 2 :]))
    if inner == 1:
        return (fields.reshape(-1, size) @ matrix.T).reshape(fields.shape)
    return (matrix @ fields.reshape(-1, size, inner)).reshape(fields.shape)


class _Sweep(NamedTuple):
    """Probes of unit modulus in the transform's domain, and their images under M Q Mᴴ."""

    factor: SpectralFactor
    probes: Block
    images: Block
    #: ‖B − I‖² / n in the Frobenius norm, which is about the variance of a probe over 2n.
    misfit: float
    kaporin: float


def fit(
    backend: Backend, transform: GridTransform, size: float, seed: Seed, limit: float, goal: float
) -> tuple[SpectralFactor, float]:
    """Improve M until its misfit is below `goal`, it stalls, or the products reach `limit`.

    `size` is the order of magnitude of Q. Also returns the last misfit that was measured.
    """
    factor = SpectralFactor(transform, np.full(transform.dims, size**-0.5), {}, backend.dtype)
    misfit = math.inf
    for number, count in enumerate(_WEIGHT_SWEEPS):
        if backend.budget.count + count > limit:
            return factor, misfit
        sweep = _measure(backend, factor, (*seed, 0, number), count)
        misfit = sweep.misfit
        if misfit < goal:
            return factor, misfit
        factor = _reweighted(backend, sweep)
    best = _with_mixers(backend, factor, sweep, seed, limit, goal)
    if _gain(sweep, best) > _WORTHWHILE * misfit:
        return best.factor, best.misfit
    return _denoised(factor, sweep), misfit


def refit(backend: Backend, factor: SpectralFactor, seed: Seed, products: float) -> SpectralFactor:
    """Fit D anew for a nearby Q. T and the U change slowly, and took most of the products."""
    if products < sum(_REFIT_SWEEPS):
        return factor
    for number, count in enumerate(_REFIT_SWEEPS):
        sweep = _measure(backend, factor, (*seed, number), count)
        factor = _reweighted(backend, sweep)
    return _denoised(factor, sweep)


def _with_mixers(
    backend: Backend, factor: SpectralFactor, sweep: _Sweep, seed: Seed, limit: float, goal: float
) -> _Sweep:
    """Fit D and the U together. Return the best sweep."""
    longest = _longest_mixed(backend)
    axes = [axis for axis, size in enumerate(factor.transform.dims) if 1 < size <= longest]
    best = sweep
    for number in range(_MAX_SWEEPS):
        if not axes or backend.budget.count + _PROBES > limit:
            break
        last = sweep
        sweep = _measure(backend, _remixed(factor, last, axes), (*seed, 1, number), _PROBES)
        if _gain(best, sweep) > 0:
            best = sweep
        if sweep.misfit < goal or not _gain(last, sweep) > _STALLED * last.misfit:
            break
        factor = _reweighted(backend, sweep, 1 - 1 / _PROBES)
    return best


def _gain(before: _Sweep, after: _Sweep) -> float:
    # Near the identity, the logarithm of Kaporin's number is half the misfit. It sees small
    # eigenvalues, which the misfit hardly does, but it is the noisier of the two.
    return max(2 * (before.kaporin - after.kaporin), before.misfit - after.misfit)


def _measure(backend: Backend, factor: SpectralFactor, seed: Seed, count: int) -> _Sweep:
    """Apply M Q Mᴴ to `count` probes of unit modulus, which are exact for a diagonal operator."""
    # Going through T gives the probes of a real Q the symmetry that keeps M real.
    modes = factor.transform.forward(normal_fields(backend, seed, factor.transform.dims, count))
    sweep = _swept(backend, factor, modes / np.abs(modes))
    # Signs can cancel exactly, as three equal ones do in a second difference. That row would pass
    # for a null vector. Probes whose modulus varies a little have no such ties.
    energies = energy(sweep.images)
    if (energies <= (_TIED * backend.eps) ** 2 * np.median(energies)).any():
        return _swept(backend, factor, modes / np.abs(modes) ** (1 - _MODULUS_POWER))
    return sweep


def _swept(backend: Backend, factor: SpectralFactor, probes: Block) -> _Sweep:
    fields = factor.synthesise(probes)
    product = backend.apply(as_block(fields if backend.dtype.kind == "c" else fields.real))
    images = factor.analyse(as_fields(product, factor.transform.dims))
    mean = np.vdot(probes, images).real / probes.size
    kaporin = math.log(mean) - 2 * factor.logdet / backend.n if mean > 0 else math.inf
    return _Sweep(factor, probes, images, float(energy(images - probes).mean()), kaporin)


def _reweighted(backend: Backend, sweep: _Sweep, share: float = 1.0) -> SpectralFactor:
    """Take a share of Ruiz's step. Less than all of it averages out the noise of the probes."""
    lengths = np.sqrt(np.maximum(energy(sweep.images), np.finfo(float).tiny))
    factor = replace(sweep.factor, weights=sweep.factor.weights * lengths ** (-share / 2))
    # M would blow the rounding in a null space up to eigenvalues that look sound.
    if factor.relative_weights.max() > (8 * backend.eps) ** -0.5:
        raise singular_error(8 * backend.eps)
    return factor


def _remixed(factor: SpectralFactor, sweep: _Sweep, axes: list[int]) -> SpectralFactor:
    """Replace each U by (I + E) U, with the E that best cancels B − I to first order.

    With ρ = D_k / D_l on one line of the grid, entry (k, l) of that line's block of B changes by
    ρ E_kl + conj(E_lk) / ρ. Least squares over the lines leaves a 2 × 2 system for each pair.
    """
    weights = sweep.factor.weights
    probes = sweep.probes
    residuals = sweep.images - probes
    # The noise of the step, relative to the misfit, is the unknowns over the numbers measured.
    share = 1 / (1 + sum(weights.shape[axis] ** 2 for axis in axes) / probes.size)
    mixers = dict(factor.mixers)
    for axis in axes:
        gradient = _lines(axis, weights * residuals, probes / weights)
        gradient = (gradient + _lines(axis, weights * probes, residuals / weights)) / 2
        curvature = _DAMPING * _lines(axis, weights[None] ** 2, weights[None] ** -2)
        step = (gradient.conj().T - curvature.T * gradient) / (curvature * curvature.T - 1)
        np.fill_diagonal(step, 0)
        if factor.dtype.kind != "c" and factor.transform.bases[axis] != "fourier":
            step = step.real
        step *= min(share, _TRUST_RADIUS / _change(axis, step, weights, probes[:1]))
        np.fill_diagonal(step, 1)
        mixers[axis] = step @ mixers[axis] if axis in mixers else step
    return replace(factor, mixers=mixers)


def _lines(axis: int, left: Block, right: Block) -> Block:
    """Return the mean of l rᴴ over all columns and all lines of the grid along an axis."""
    size = left.shape[axis + 1]
    left = np.moveaxis(left, axis + 1, 0).reshape(size, -1)
    right = np.moveaxis(right, axis + 1, 0).reshape(size, -1)
    return left @ right.conj().T / left.shape[1]


def _change(axis: int, step: Block, weights: Block, vector: Block) -> float:
    """Estimate the 2-norm of D E D⁻¹ by a few steps of the power method from `vector`."""
    for _ in range(4):
        vector = weights * _along(axis, step, vector / weights)
        vector = _along(axis, step.conj().T, weights * vector) / weights
        square = float(np.linalg.norm(vector)) + np.finfo(float).tiny
        vector /= square
    return math.sqrt(square)


def _denoised(factor: SpectralFactor, sweep: _Sweep) -> SpectralFactor:
    """Average log D over neighbouring frequencies as far as its noise explains their scatter.

    This filter (Lee, 1980) leaves peaks and rough masks alone. Noise in D would couple every
    point of the grid to every other, which no colouring could make up for.
    """
    bases = factor.transform.bases
    window = [1 if basis == POINT else _WINDOW for basis in bases]
    edges = ["wrap" if basis == "fourier" else "reflect" for basis in bases]

    def nearby(values: Block) -> Block:
        return uniform_filter(values, window, mode=edges)

    squares = np.abs(sweep.images) ** 2
    # D is the fourth root of a mean of these squares.
    noise = nearby((squares / squares.mean(axis=0)).var(axis=0, ddof=1)) / (16 * len(squares))
    logs = np.log(factor.weights)
    detail = logs - nearby(logs)
    scatter = np.maximum(nearby(detail**2), np.finfo(float).eps)
    removed = np.clip(_NOISE_MARGIN * noise / scatter, 0, 1)
    return replace(factor, weights=np.exp(logs - removed * detail))
