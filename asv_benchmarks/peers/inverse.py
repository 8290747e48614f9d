"""Inverse problems from products alone, with their calls counted from outside."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pylops
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

import pylops_leja
from pylops_leja.gallery._imaging import parallel_beams

from ..benchmarks.models import INVERSE_PROBLEMS, STENCILS, Counted, CountedMap, smoothing_prior
from ..harness import THREADS, in_turns, row, table, timed
from .ours import logdet_call

#: The peer in data space solves for so many beams together, which fills the cache.
_BEAMS_AT_ONCE = 64


def _calls(Q: Counted, work: Callable[[], Any]) -> tuple[int, Any]:
    before, result = Q.calls, work()
    return Q.calls - before, result


def _counted_row(name: str, operator: Any) -> None:
    """Run `logdet` with no option but the seed, and print the run with the median calls."""
    Q = Counted(operator)
    ours = timed(lambda seed: _calls(Q, partial(logdet_call(Q), seed)), 3, once_above=4)
    calls, r = sorted(ours.results, key=lambda pair: pair[0])[len(ours.results) // 2]
    route = "recovered" if r.backend != "operator" else r.preconditioner or "plain"
    row(name, route + " **unconverged**" * (not r.converged), calls, ours.seconds)


def evidence(quick: bool) -> None:
    """Count the calls on the gallery's problems."""
    side = 48 if quick else 256
    table(f"Inverse problems on {side}²", "problem", "route", "calls", "time (s)")
    for name, build in INVERSE_PROBLEMS.items():
        if name != "tomography":
            _counted_row(name, build((side, side)).Q)


def blurs(quick: bool) -> None:
    """Count the calls for a Gaussian blur, and for blurs that are not separable."""
    dims = (48, 48) if quick else (128, 128)
    u, v = np.indices((13, 13)) - 6
    kernels = {
        "Gaussian, deviation 2": np.exp(-(u**2 + v**2) / 8),
        "disc, radius 4": 1.0 * (u**2 + v**2 <= 16),
        "Gaussian at 45°, deviations 3 and 1": np.exp(-((u + v) ** 2) / 36 - (u - v) ** 2 / 4),
    }
    D = pylops.Gradient(dims, kind="forward")
    table(f"Blurs on {dims[0]}²", "blur", "route", "calls", "time (s)")
    for name, kernel in kernels.items():
        G = pylops.signalprocessing.Convolve2D(dims, kernel / kernel.sum(), offset=(6, 6))
        _counted_row(name, 1e6 * (G.H @ G) + 100 * (D.H @ D))


def tomography(quick: bool) -> None:
    """Time the default beside dense algebra in data space, which needs the matrix of the beams."""
    angles, noise, smoothness = 45, 0.1, 100.0
    table("Tomography", "side", "SciPy (s)", "ours (s)", "calls", "held", "speed-up")
    for side in (48,) if quick else (64, 128, 256):
        G = parallel_beams((side, side), angles) / noise
        beams = CountedMap(pylops.MatrixMult(G))
        D = pylops.Gradient((side, side), kind="forward")
        Q = beams.H @ beams + smoothness * (D.H @ D)
        peer = timed(lambda _, G=G, side=side: _in_data_space(G, side, smoothness), 3, once_above=4)
        ours = timed(logdet_call(Q), repeats=1)
        held = ours.check(peer.results[0], 1e-9)
        row(side, peer.seconds, ours.seconds, round(beams.calls), held, peer.seconds / ours.seconds)


def _in_data_space(G: sp.csc_array, side: int, smoothness: float) -> float:
    """Return log det(GᵀG + P) for a gradient prior P, which cosines diagonalise.

    Let g be the image of the constant mode, and C = I + G P⁺ Gᵀ. The determinant is then
    pdet(P) det(C) gᵀC⁻¹g.
    """
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    prior = smoothness * np.add.outer(line, line)
    prior[0, 0] = np.inf
    beams = sp.csr_array(G)
    beams = beams[np.diff(beams.indptr) > 0]
    C = np.eye(beams.shape[0])

    def fill_rows(start: int) -> None:
        rows = slice(start, start + _BEAMS_AT_ONCE)
        images = beams[rows].toarray().reshape(-1, side, side)
        modes = scipy.fft.dctn(images, axes=(1, 2), norm="ortho", overwrite_x=True) / prior
        solved = scipy.fft.idctn(modes, axes=(1, 2), norm="ortho", overwrite_x=True)
        # Cholesky's method reads one triangle only.
        C[rows, start:] += (beams[start:] @ solved.reshape(len(solved), -1).T).T

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(fill_rows, range(0, len(C), _BEAMS_AT_ONCE)))
    L = scipy.linalg.cholesky(C.T, lower=True, overwrite_a=True, check_finite=False)
    g = beams.sum(axis=1) / side
    constant = np.sum(scipy.linalg.solve_triangular(L, g, lower=True, check_finite=False) ** 2)
    pseudo = np.log(prior.ravel()[1:]).sum()
    return float(pseudo + 2 * np.log(L.diagonal()).sum() + np.log(constant))


def growth(quick: bool) -> None:
    """Count the calls on a grid of sixteen times the pixels."""
    side = 96 if quick else 1024
    table(f"Inverse problems on {side}²", "problem", "calls", "time (s)", "converged")
    for name, build in INVERSE_PROBLEMS.items():
        if name != "tomography":
            Q = Counted(build((side, side)).Q)
            runs = timed(logdet_call(Q), repeats=1)
            row(name, Q.calls, runs.seconds, runs.results[0].converged)


def stencil(quick: bool) -> None:
    """Time a PyLops stencil beside its own sparse matrix, and from products alone."""
    side = 100 if quick else 500
    Q, truth = smoothing_prior(side)
    difference = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    matrix = sp.csr_array(
        sp.kronsum(*2 * [difference.T @ difference]) + 0.05 * sp.eye_array(side**2)
    )
    table(f"∇ᵀ∇ + 0.05 I on {side}², atol = 10", "given as", "time (s)", "products", "held")
    for name, given, options in (
        ("sparse matrix", matrix, {}),
        ("PyLops operator", Q, {}),
        ("PyLops operator, `assemble=False`", Q, {"assemble": False}),
    ):
        runs = timed(logdet_call(given, atol=10, **options), once_above=4)
        row(name, runs.seconds, runs.median("matvecs"), runs.check(truth))


def cheap_operators(quick: bool) -> None:
    """Time the default on stencils from products alone, beside no preconditioner at all."""
    side = 60 if quick else 200
    table(
        f"Stencils on {side}², with assemble=False",
        *("coefficients", "atol", "none (s)", "calls", "auto (s)", "calls", "auto took", "ratio"),
    )
    for name, build in STENCILS.items():
        Q = build(side)
        for atol in side * np.array([0.1, 0.02]):
            options = {"atol": atol, "assemble": False}
            calls = [logdet_call(Q, preconditioner=x, **options) for x in (None, "auto")]
            plain, auto = in_turns(calls, 3)
            row(
                *(name, atol, plain.seconds, plain.median("matvecs")),
                *(auto.seconds, auto.median("matvecs"), auto.results[0].preconditioner),
                auto.seconds / plain.seconds,
            )


def posterior(quick: bool) -> None:
    """Count the calls of a gradient, a further sample and a curve."""
    side, options = 48 if quick else 256, {"rng": 0, "workers": THREADS}
    table(
        f"The posterior on {side}², in calls",
        *("problem", "`logdet`", "gradient", "a further sample", "a CG solve"),
        *("curve, four decades", "its hardest point"),
    )
    for name in ("inpainting", "deblurring", "mri", "Matérn kernel"):
        build = partial(INVERSE_PROBLEMS[name], (side, side))
        weight, values = ("nugget", 1e-4) if "kernel" in name else ("smoothness", 1.0)
        Q, ends = Counted(build().Q), (values, 1e4 * values)
        dQ = build(**{weight: 2 * values}).Q - build(**{weight: values}).Q
        value = _calls(Q, partial(pylops_leja.logdet, Q, **options))[0]
        gradient = _calls(Q, partial(pylops_leja.logdet_grad, Q, [dQ], **options))[0]
        M = pylops_leja.precondition(Q, rng=0)
        draw = partial(pylops_leja.sample_gaussian, Q, preconditioner=M, **options)
        further = (_calls(Q, partial(draw, 6))[0] - _calls(Q, partial(draw, 2))[0]) / 4
        row(name, value, gradient, further, _cg_calls(Q, M[0]), *_curve(build, weight, ends))


def _cg_calls(Q: Counted, M: Any) -> int:
    b = np.random.default_rng(0).standard_normal(Q.shape[0]).astype(Q.dtype)
    B = LinearOperator(Q.shape, lambda x: M.matvec(Q.matvec(M.rmatvec(x))), dtype=Q.dtype)
    return _calls(Q, partial(cg, B, b, rtol=1e-4))[0]


def _curve(build: Callable[..., Any], weight: str, ends: tuple[float, float]) -> tuple[int, int]:
    members: list[Counted] = []

    def family(t: float) -> Counted:
        members.append(Counted(build(**{weight: t}).Q))
        return members[-1]

    pylops_leja.logdet_curve(family, ends, rng=0, workers=THREADS)
    total = sum(member.calls for member in members)
    points = [family(t) for t in np.geomspace(*ends, 3)]
    return total, max(_calls(Q, partial(logdet_call(Q), 0))[0] for Q in points)
