"""The preconditioner for blurs, sampled spectra and kernels on a grid: a fit in a fast transform.

One `SpectralFactor` is enough for an operator that is about the same everywhere. What it leaves is
surveyed again, and gets a factor of its own if another basis suits it: the grid's points for a
varying amplitude, or the Fourier basis for an oblique blur that cosines could only half undo.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation

from .._backends import Backend
from .._polynomials.quadrature import Rule
from .base import GOOD_FIT, Aim, Builder, Factor, Preconditioned, Price, unchanged
from .spectral import SpectralFactor, fit, fitting_seconds, refit, step_seconds
from .transforms import POINT, SURVEY_PRODUCTS, as_block, normal_fields, survey

#: A fit takes so many products where the transform is exact, with its survey.
_EXACT_PRODUCTS = 6
#: Elsewhere it takes about 60, but most attempts that would fail end after the survey.
_TYPICAL_PRODUCTS = 30
#: The most factors, each fitted to what those before it have left.
_MAX_FACTORS = 3
#: The range of misfits that are aimed at. Above it, outliers are left that call for a high degree.
_GOALS = (1e-6, 5e-3)
#: A gain is about the variance of log λ that a fit would remove. Less than this is not worth one.
_LEAST_GAIN = 0.1
#: With a smaller misfit a few plain probes do, and it does not matter whether M Q Mᴴ is local.
_ROUGH = 0.05
#: Locality is tested on impulses that lie so many points apart.
_SPACING = 16
#: What lands more than so many points from any impulse is not local.
_NEAR = 3


def fourier_price(backend: Backend, spectrum: Rule) -> Price | None:
    """It may fit what comes with a grid: for an operator even a flat one, unless distributed."""
    if backend.name == "mpi" or len(backend.dims) < (1 if backend.summary is None else 2):
        return None
    backend.look_for_stencil()
    step = step_seconds(backend) / backend.seconds
    if backend.stencil == "constant":
        return Price(_EXACT_PRODUCTS, _EXACT_PRODUCTS * step, step, sure=True)
    setup = _TYPICAL_PRODUCTS * fitting_seconds(backend) / backend.seconds
    return Price(_TYPICAL_PRODUCTS, setup, step)


def fourier(backend: Backend, seed: int, products: float, aim: Aim | None = None) -> Preconditioned:
    """Fit factors in turn. An attempt needs a transform that promises more than a scaling does."""
    if backend.name == "mpi":
        raise TypeError("preconditioner='fourier' is not available for a distributed Q")
    goal = GOOD_FIT if aim is None else float(np.clip(aim.misfit, *_GOALS))
    limit = backend.budget.count + products
    result = unchanged(backend)
    for stage in range(_MAX_FACTORS):
        if backend.budget.count + 2 * SURVEY_PRODUCTS > limit:
            break
        transform, gain, scaling_gain, size = survey(result.backend, (seed, 20, stage))
        optional = stage > 0 or aim is not None
        # The noise of a gain is about 1/√n.
        if optional and not max(gain, scaling_gain) > _LEAST_GAIN + 2 * backend.n**-0.5:
            break
        if optional and scaling_gain > gain:
            if stage == 0:
                break
            transform = replace(transform, bases=(POINT,) * len(transform.dims))
        factor, misfit = fit(result.backend, transform, size, (seed, 21, stage), limit, goal)
        if misfit > _ROUGH and backend.budget.count + 2 <= limit:
            factor = _most_local(result.backend, factor, seed)
        result = result.then(factor, "fourier")
        if misfit < _LEAST_GAIN or not factor.maps_back:
            break
    return result


def refitted(factors: tuple[Factor, ...]) -> Builder | None:
    """Return a builder that starts from these factors, if they are a single fit in a transform."""
    if len(factors) != 1 or not isinstance(factors[0], SpectralFactor):
        return None
    start = factors[0]

    def build(
        backend: Backend, seed: int, products: float, aim: Aim | None = None
    ) -> Preconditioned:
        return unchanged(backend).then(refit(backend, start, (seed, 23), products), "fourier")

    return build


def _most_local(backend: Backend, factor: SpectralFactor, seed: int) -> SpectralFactor:
    """Leave M Q Mᴴ among the frequencies if it is more local there, as in tomography."""
    bases = factor.transform.bases
    dims = factor.transform.dims
    if set(bases) == {POINT} or (backend.dtype.kind != "c" and "fourier" in bases):
        return factor
    marks = np.zeros(dims, bool)
    marks[tuple(slice(min(size, _SPACING) // 2, None, _SPACING) for size in dims)] = True
    far = ~binary_dilation(marks, np.ones((3,) * len(dims)), _NEAR).ravel()
    impulses = as_block(marks * np.sign(normal_fields(backend, (seed, 22), dims, 1).real))

    def leak(candidate: SpectralFactor) -> float:
        return float(np.linalg.norm(candidate.left(backend.apply(candidate.right(impulses)))[far]))

    return min(factor, replace(factor, maps_back=False), key=leak)
