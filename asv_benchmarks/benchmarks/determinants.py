"""Whole estimates: time and memory, and seeded figures that a noisy machine does not move."""

from typing import Any

import numpy as np

import pylops_leja
from pylops_leja import gallery

from .models import elasticity, lattice_logdet

SEEDS = 20
KINDS = ("sparse", "stencil", "fem", "curve")


def _problem(kind: str, side: int) -> tuple[Any, float]:
    if kind == "fem":
        Q = elasticity(side // 10)
        return Q, float(np.linalg.slogdet(Q.toarray()).logabsdet)
    problem = gallery.poisson((side, side), shift=0.05, stencil=kind == "stencil")
    return problem.Q, problem.logdet


def _logdet(Q: Any, seed: int = 0) -> Any:
    return pylops_leja.logdet(Q, method="leja", rng=seed, workers=1)


def _curve(W: Any, seed: int = 0) -> Any:
    return pylops_leja.logdet_curve(W, (-0.24, 0.24), rng=seed, workers=1)


def _seeded_figures(kind: str) -> np.ndarray:
    """Return the products, true errors and bars of the seeded runs, as three rows."""
    if kind == "curve":
        W, truth = gallery.lattice((60, 60)), lattice_logdet(60, -0.22)
        runs = [_curve(W, seed)(-0.22) for seed in range(SEEDS)]
    else:
        Q, truth = _problem(kind, 60)
        runs = [_logdet(Q, seed) for seed in range(SEEDS)]
    return np.array([(r.matvecs, abs(r.value - truth), r.error) for r in runs]).T


def setup_cache() -> dict[str, Any]:
    """Work once, in a process apart: assembly would otherwise set the peak of memory."""
    return {"stiffness": elasticity(12)} | {kind: _seeded_figures(kind) for kind in KINDS}


class Cost:
    """Time and peak memory at the default tolerance."""

    params = KINDS
    param_names = ("problem",)

    def setup(self, built: dict[str, Any], kind: str) -> None:
        if kind == "curve":
            W = gallery.lattice((300, 300))
            self.run = lambda: _curve(W)(np.linspace(-0.24, 0.24, 100))
        elif kind == "fem":
            self.run = lambda: _logdet(built["stiffness"])
        else:
            Q, _ = _problem(kind, 300 if kind == "sparse" else 150)
            self.run = lambda: _logdet(Q)
        self.run()

    def time_estimate(self, built: dict[str, Any], kind: str) -> None:
        self.run()

    def peakmem_estimate(self, built: dict[str, Any], kind: str) -> None:
        self.run()


class Quality:
    """Products, true error and coverage over fixed seeds. For each, lower is better."""

    params = KINDS
    param_names = ("problem",)

    def track_products(self, built: dict[str, Any], kind: str) -> float:
        return float(built[kind][0].mean())

    track_products.unit = "products"

    def track_true_error(self, built: dict[str, Any], kind: str) -> float:
        return float(np.sqrt(np.mean(built[kind][1] ** 2)))

    track_true_error.unit = "root mean square"

    def track_inverse_coverage(self, built: dict[str, Any], kind: str) -> float:
        # asv takes a rise for a regression and compares ratios, so neither the coverage nor a
        # count of misses, which is often zero, would do.
        _, misses, bars = built[kind]
        return SEEDS / max(int(np.sum(misses <= bars)), 1)

    track_inverse_coverage.unit = "runs for each bar that holds"
