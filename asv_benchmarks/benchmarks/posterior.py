"""Inverse problems, counted in calls of the operator, and the rest of the posterior."""

from functools import partial
from typing import Any

import numpy as np
import pylops

import pylops_leja
from pylops_leja import gallery

from .models import INVERSE_PROBLEMS, Counted, CountedMap

GRID = (64, 64)
SHARED: dict[str, Any] = {"rng": 0, "workers": 1}


class Evidence:
    """`logdet` from products, at the default tolerance."""

    params = tuple(INVERSE_PROBLEMS)
    param_names = ("problem",)

    def track_calls(self, name: str) -> int:
        Q = Counted(INVERSE_PROBLEMS[name](GRID).Q)
        pylops_leja.logdet(Q, method="leja", **SHARED)
        return Q.calls

    track_calls.unit = "calls"


class Posterior:
    """Each public function on a deblurring problem."""

    params = (
        "precondition",
        "function",
        "trace",
        "variances",
        "samples",
        "gradient",
        "family",
        "logabsdet",
    )
    param_names = ("task",)

    def setup(self, task: str) -> None:
        self.members: list[Counted] = []
        Q, ones = self._member(100.0), np.ones(GRID)
        products = {"assemble": False, **SHARED}
        self.run = {
            "precondition": partial(pylops_leja.precondition, Q, rng=0),
            "function": lambda: pylops_leja.LejaFunctionOperator(Q, "invsqrt", tol=1e-4) @ ones,
            "trace": partial(pylops_leja.trace_funm, Q, "sqrt", **products),
            "variances": partial(pylops_leja.diag_funm, Q, "inv", rtol=0.2, **products),
            "samples": partial(pylops_leja.sample_gaussian, Q, 4, **products),
            "gradient": partial(pylops_leja.logdet_grad, Q, [gallery.lattice(GRID)], **products),
            "family": partial(
                pylops_leja.logdet_curve, self._member, (10, 1e3), atol=30, **products
            ),
            "logabsdet": partial(pylops_leja.logabsdet, Q, atol=100, **products),
        }[task]

    def _member(self, smoothness: float) -> Counted:
        self.members.append(Counted(gallery.deblurring(GRID, noise=1e-2, smoothness=smoothness).Q))
        return self.members[-1]

    def time_task(self, task: str) -> None:
        self.run()

    def track_calls(self, task: str) -> int:
        self.run()
        return sum(member.calls for member in self.members)

    track_calls.unit = "calls"


class Fit:
    """`posterior` on a blurred image, and its variances, both from products."""

    params = ("fit", "variances")
    param_names = ("task",)

    def setup(self, task: str) -> None:
        taps = np.exp(-(np.arange(-4, 5) ** 2) / 4)
        blur = pylops.signalprocessing.Convolve2D(GRID, np.outer(taps, taps), offset=(4, 4))
        rng = np.random.default_rng(0)
        y = blur @ np.kron(rng.random((8, 8)), np.ones((8, 8))) + 0.1 * rng.standard_normal(GRID)
        self.G = CountedMap(blur)
        priors = [pylops.Gradient(GRID, kind="forward")]
        fit = partial(pylops_leja.posterior, self.G, y, priors, assemble=False, **SHARED)
        self.run = fit if task == "fit" else fit().variance

    def time_task(self, task: str) -> None:
        self.run()

    def track_calls(self, task: str) -> float:
        before = self.G.calls
        self.run()
        return self.G.calls - before

    track_calls.unit = "calls"
