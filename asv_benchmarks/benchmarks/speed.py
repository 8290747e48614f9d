"""Small cousins of the races in `peers`. Each figure is seeded, or a ratio of two of our times."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import pylops_leja
from pylops_leja import gallery

from .models import STENCILS, elasticity, scattered_mesh

#: The bar of imate's 30 probes is about this times √n.
_IMATE_BAR = 0.4
#: So many seeds show whether one of them is unlucky.
_SEEDS = 5

Call = Callable[..., Any]


def _logdet(Q: Any, **options: Any) -> Call:
    return partial(pylops_leja.logdet, Q, workers=1, **options)


def _least_seconds(*calls: Call) -> list[float]:
    """Time each call twice, in turns, so that a change in the machine's load meets them alike."""
    seconds = np.empty((2, len(calls)))
    for turn, i in np.ndindex(seconds.shape):
        start = time.perf_counter()
        calls[i](rng=0)
        seconds[turn, i] = time.perf_counter() - start
    return seconds.min(axis=0).tolist()


def _likelihood(side: int) -> Call:
    return _logdet(gallery.diffusion((side, side + 2, side + 4)).Q, atol=1, method="leja")


def _elasticity() -> Call:
    Q = elasticity(8)
    return _logdet(Q, atol=_IMATE_BAR * Q.shape[0] ** 0.5, method="leja")


def _inverse_trace() -> Call:
    Q = gallery.diffusion((150, 150)).Q + 0.1 * sp.eye_array(150**2)
    return partial(pylops_leja.trace_funm, Q, "inv", rtol=5e-3, method="leja", workers=1)


_RACES: dict[str, Callable[[], Call]] = {
    "diffusion at atol=1": partial(_likelihood, 28),
    "elasticity": _elasticity,
    "inverse trace": _inverse_trace,
}


class Race:
    """The time of one seed, and the products of the unluckiest of several."""

    params = tuple(_RACES)
    param_names = ("problem",)

    def setup(self, name: str) -> None:
        self.run = _RACES[name]()
        self.run(rng=0)

    def time_estimate(self, name: str) -> None:
        self.run(rng=0)

    def track_most_products(self, name: str) -> int:
        return max(self.run(rng=seed).matvecs for seed in range(_SEEDS))

    track_most_products.unit = "products"


def track_growth_of_products() -> float:
    """Return p, where the products at atol=1 grow as nᵖ. A factorisation's time a row has p = 1."""
    sides = np.array([16, 32])
    products = [_likelihood(side)(rng=0).matvecs for side in sides.tolist()]
    rows = sides * (sides + 2) * (sides + 4)
    return float(np.log(products[1] / products[0]) / np.log(rows[1] / rows[0]))


track_growth_of_products.unit = "exponent"


class Choices:
    """The time of a default over that of the best explicit choice."""

    def track_method(self) -> float:
        """Return the worse of a loose and a tight tolerance, on a small irregular matrix."""
        Q = scattered_mesh(10_000)
        ratios = []
        for atol in _IMATE_BAR * Q.shape[0] ** 0.5 * np.array([1, 0.1]):
            calls = (_logdet(Q, atol=atol, method=name) for name in ("auto", "leja", "cholesky"))
            auto, *routes = _least_seconds(*calls)
            ratios.append(auto / min(routes))
        return max(ratios)

    track_method.unit = "ratio"

    def track_preconditioner(self) -> float:
        """Return that of a cheap operator, whose calls take less than a Fourier transform."""
        call = _logdet(STENCILS["varying"](100), assemble=False)
        auto, plain = _least_seconds(call, partial(call, preconditioner=None))
        return auto / plain

    track_preconditioner.unit = "ratio"
