"""The calibration's problems for `trace_funm`, in the form of those in `trials`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import entr, expit

import pylops_leja
from pylops_leja import gallery

from .trials import Trial, bare

Problem = tuple[Any, np.ndarray]

#: What `trace_funm` is given, and the same function for the truth.
_FUNCTIONS: dict[str, tuple[Any, Callable[[np.ndarray], np.ndarray]]] = {
    "inv": ("inv", np.reciprocal),
    "sqrt": ("sqrt", np.sqrt),
    "invsqrt": ("invsqrt", lambda x: x**-0.5),
    "exp": ("exp", np.exp),
    "cube": (3, lambda x: x**3),
    "power 2.5": (2.5, lambda x: x**2.5),
    "entropy": (lambda x: -x * np.log(x), entr),
    **{
        name: (f, f)
        for name, f in {
            "heat": lambda x: np.exp(-5 * x),
            "Fermi": lambda x: expit(4 * (1 - x)),
            "ripple": lambda x: np.sqrt(x) + np.cos(8 * x),
            "resolvent": lambda x: x / (x + 0.01),
            "log1p": np.log1p,
            "modulus": np.abs,
        }.items()
    },
}


def _grid(shift: float, side: int = 32) -> Problem:
    """Return the Laplacian of a grid graph, plus a shift."""
    difference = sp.csr_array(np.diff(np.eye(side), axis=0))
    path, modes = difference.T @ difference, 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    Q = sp.kronsum(path, path) + shift * sp.eye_array(side**2)
    return sp.csr_array(Q), np.add.outer(modes, modes).ravel() + shift


def _network(n: int = 600) -> Problem:
    """Return the adjacency matrix of a random graph. Its largest eigenvalue stands apart."""
    half = sp.random_array((n, n), density=3 / n, rng=0) != 0
    A = sp.csr_array(half + half.T, dtype=float)
    return A, np.linalg.eigvalsh(A.toarray())


def _wathen() -> Problem:
    Q = gallery.wathen(12, 12, rng=0).Q
    return Q, np.linalg.eigvalsh(Q.toarray())


def _diffusion(extra: Any = None) -> Problem:
    """Return a diagonally dominant matrix with an uneven diagonal, and any block beside it."""
    Q = gallery.diffusion((30, 32), contrast=2).Q + 0.1 * sp.eye_array(960)
    Q = sp.csr_array(Q if extra is None else sp.block_diag([Q, sp.csr_array(extra)]))
    return Q, np.linalg.eigvalsh(Q.toarray())


def _rotated(eigs: np.ndarray, dtype: type = float) -> Problem:
    """Return a dense matrix with these eigenvalues, which may be zero or negative."""
    shift = 1 - eigs.min()
    Q = gallery.spectrum(eigs + shift, dtype=dtype, rng=0).Q
    return Q - shift * np.eye(len(eigs)), eigs


def _density(rank: int, dtype: type = float, n: int = 256) -> Problem:
    """Return a density matrix of this rank."""
    parts = np.random.default_rng(0).normal(size=(2, n, rank))
    factor = parts[0] + 1j * parts[1] if dtype is complex else parts[0]
    factor /= np.linalg.norm(factor)
    return factor @ factor.conj().T, np.linalg.svd(factor, compute_uv=False) ** 2


def _hidden(cluster: float, count: int, n: int = 300) -> Problem:
    """Return a flat spectrum with a few eigenvalues far off, which a short run does not see."""
    rng = np.random.default_rng(0)
    return _rotated(np.r_[cluster * rng.uniform(1, 1.1, count), rng.uniform(1, 5, n - count)])


def _trial(build: Callable[[], Problem], name: str, hidden: bool, **options: Any) -> Trial:
    (Q, eigs), (f, values) = build(), _FUNCTIONS[name]
    truth = float(values(eigs[eigs > 1e-12] if "nullspace" in options else eigs).sum())
    options = {"method": "leja", "workers": 1, **options}
    if hidden:
        Q, options = bare(Q), {"assemble": False, **options}

    def trial(seed: int) -> tuple[Any, float]:
        return pylops_leja.trace_funm(Q, f, rng=seed, **options), truth

    return trial


_DEFINITE, _SINGULAR = partial(_grid, 0.2), partial(_grid, 0.0)
#: Two rows with the least and the largest diagonal entries, each of which holds much of tr Q⁻¹.
_LIGHT_ROWS = 1e-2 * np.array([[1, -0.9], [-0.9, 1]])
_HEAVY_PAIR = 1e3 * np.array([[1, 1 - 1e-5], [1 - 1e-5, 1]])
_FIXED, _FEW = {"n_probes": 8, "degree": 20}, {"n_probes": 3}
_CASES: dict[str, tuple[Callable[[], Problem], str, dict[str, Any]]] = {
    **{f"grid, {name}": (_DEFINITE, name, {"rtol": 2e-2}) for name in ("inv", "invsqrt", "ripple")},
    **{f"grid, {name}": (_DEFINITE, name, {}) for name in ("power 2.5", "log1p")},
    "grid, Fermi": (_DEFINITE, "Fermi", {"rtol": 3e-2}),
    "singular grid, sqrt": (_SINGULAR, "sqrt", {"rtol": 2e-3}),
    "singular grid, heat": (_SINGULAR, "heat", {"rtol": 0.1}),
    "singular grid, resolvent": (_SINGULAR, "resolvent", {}),
    "singular grid, null space": (_SINGULAR, "invsqrt", {"rtol": 5e-2, "nullspace": "auto"}),
    "network, exp": (_network, "exp", {"rtol": 5e-2}),
    "network, cube": (_network, "cube", {"atol": 200}),
    "network, modulus": (_network, "modulus", {"rtol": 0.2}),
    "Wathen, inv": (_wathen, "inv", {"rtol": 3e-2}),
    "diffusion, inv": (_diffusion, "inv", {"rtol": 1e-2}),
    "diffusion, inv, loose": (_diffusion, "inv", {"rtol": 0.2}),
    "light rows, inv": (partial(_diffusion, _LIGHT_ROWS), "inv", {"rtol": 5e-2}),
    "heavy pair, inv": (partial(_diffusion, _HEAVY_PAIR), "inv", {"rtol": 5e-2}),
    "rank 5, entropy": (partial(_density, 5), "entropy", {}),
    "rank 100, entropy": (partial(_density, 100, complex), "entropy", {"rtol": 5e-2}),
    "rank 20, sqrt": (partial(_density, 20), "sqrt", {"rtol": 5e-2}),
    "low cluster, inv": (partial(_hidden, 1e-3, 3), "inv", {"rtol": 0.1}),
    "low cluster, invsqrt": (partial(_hidden, 1e-4, 10), "invsqrt", {"rtol": 0.1}),
    "low cluster, heat": (partial(_hidden, 1e-3, 2), "heat", {"rtol": 0.1}),
    "high cluster, exp": (partial(_hidden, 9.0, 2), "exp", {"rtol": 0.1}),
    "SLQ, sqrt": (_SINGULAR, "sqrt", {"method": "slq"}),
    "SLQ, Fermi": (_DEFINITE, "Fermi", {"method": "slq", "n_probes": 8}),
    "SLQ, rank 2, sqrt": (partial(_density, 2), "sqrt", {"method": "slq", "atol": 0.5}),
    "SLQ, exp, 8 probes": (_network, "exp", {"method": "slq", "n_probes": 8}),
    **{f"fixed work, {name}": (_DEFINITE, name, _FIXED) for name in ("inv", "heat", "Fermi")},
    "fixed work, entropy": (partial(_density, 100), "entropy", _FIXED),
    "3 probes, exp": (_network, "exp", _FEW),
    "3 probes, ripple": (_DEFINITE, "ripple", _FEW),
    **{
        f"{budget} products, {name}": (build, name, {"rtol": rtol, "max_matvecs": budget})
        for build, name, rtol, budget in [
            (_DEFINITE, "invsqrt", 3e-3, 100),
            (_diffusion, "inv", 3e-3, 300),
            (_SINGULAR, "sqrt", 1e-3, 40),
            (_SINGULAR, "heat", 3e-2, 150),
            (_network, "exp", 3e-2, 150),
        ]
    },
}

TRACES: dict[str, Callable[[], Trial]] = {
    f"trace, {label}, {form}": partial(_trial, build, name, form == "operator", **options)
    for label, (build, name, options) in _CASES.items()
    for form in ("matrix", "operator")
    # Those two are about the weights of a matrix's probes, and are slow as operators.
    if form == "matrix" or label not in ("light rows, inv", "heavy pair, inv")
}
