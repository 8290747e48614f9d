"""Calibration trials in which every run has a problem of its own, drawn from its seed.

The held-out group draws from `HELD_OUT`. It is a fair test only of safety factors that were final
before that number was chosen, so whoever changes one of them chooses a new number, at random.
"""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import pylops_leja as leja

from . import random_problems as draw
from .family_trials import FORMS, family_trial, random_family
from .random_problems import Problem, Random, decades
from .trials import Trial

HELD_OUT = 606970978

Estimator = Callable[[Problem, Random], tuple[Any, float]]


def _options(rng: Random, **more: Any) -> dict[str, Any]:
    """Return options that keep to products, since an exact route would hold its bar anyway."""
    budget = round(decades(rng, 2.7, 4))
    return {"max_matvecs": budget, "rng": rng, "workers": 1, "method": "leja", **more}


def _logdet(problem: Problem, rng: Random, **more: Any) -> tuple[Any, float]:
    atol = decades(rng, -1.5, 0) * problem.unknowns**0.5
    found = leja.logdet(problem.Q, atol=atol, **_options(rng, **more))
    return found, problem.diagonal(np.log).sum()


def _gradient(problem: Problem, rng: Random) -> tuple[Any, float]:
    d = rng.uniform(rng.choice([-1, 0]), 1, problem.unknowns)
    options = _options(rng, method=str(rng.choice(["leja", "cg"])))
    (found,) = leja.logdet_grad(problem.Q, [sp.diags_array(d)], **options)
    return found, d @ problem.diagonal(np.reciprocal)


def _trace(problem: Problem, rng: Random) -> tuple[Any, float]:
    middle = float(np.median(problem.eigen[0]))
    f = (np.reciprocal, np.sqrt, lambda x: x / (x + middle))[rng.integers(3)]
    found = leja.trace_funm(problem.Q, f, rtol=decades(rng, -2.3, -1), **_options(rng))
    return found, problem.diagonal(f).sum()


def _variance(problem: Problem, rng: Random, **more: Any) -> tuple[Any, float]:
    """Judge one entry, so that the runs are independent."""
    options = _options(rng, method=str(rng.choice(["leja", "cg"]))) | more
    r = leja.diag_funm(problem.Q, "inv", rtol=decades(rng, -1.7, -0.7), **options)
    row = rng.integers(problem.unknowns)
    fields = {"converged": r.converged, "matvecs": r.matvecs, "method": r.method}
    entry = leja.Estimate(value=r.value.flat[row], error=r.error.flat[row], **fields)
    return entry, problem.diagonal(np.reciprocal)[row]


def _curve(problem: Problem, rng: Random) -> tuple[Any, float]:
    last = decades(rng, 0, 2) * float(np.median(problem.eigen[0]))
    curve = leja.logdet_curve(problem.Q, (0, last), shift=True, **_options(rng))
    t = last * decades(rng, -5, 0)
    return curve(t), problem.diagonal(lambda x: np.log(x + t)).sum()


def _factorised(problem: Problem, rng: Random) -> tuple[Any, float]:
    return leja.logdet(problem.Q, method="cholesky"), problem.diagonal(np.log).sum()


def _of_a_family(slope: bool, _: object, rng: Random) -> tuple[Any, float]:
    family = random_family(int(rng.integers(2**32)))
    form = str(rng.choice(list(FORMS)))
    return family_trial(family, form, slope)(int(rng.integers(2**32)))


def _drawn(name: str, source: int, build: Callable[[Random], Any], run: Estimator) -> Trial:
    def trial(seed: int) -> tuple[Any, float]:
        rng = np.random.default_rng((source, zlib.crc32(name.encode()), seed))
        return run(build(rng), rng)

    return trial


def _group(
    label: str,
    builders: dict[str, Callable[[Random], Any]],
    estimators: dict[str, Estimator],
    source: int = 0,
) -> dict[str, Callable[[], Trial]]:
    return {
        (name := f"{label}, {problem}, {estimator}"): partial(_drawn, name, source, build, run)
        for problem, build in builders.items()
        for estimator, run in estimators.items()
    }


def _graded(form: Callable[[Any], Problem], least: float, rng: Random) -> Problem:
    return form(draw.partly_seen(rng, decades(rng, least, least + 2)))


def _in_single(matrix: Callable[[Random], Any], rng: Random) -> Problem:
    return draw.in_single(matrix(rng))


_ESTIMATORS: dict[str, Estimator] = {
    "logdet": _logdet,
    "SLQ": partial(_logdet, method="slq"),
    "gradient": _gradient,
    "trace": _trace,
    "variance": _variance,
    "curve": _curve,
}
#: Enough for unit vectors, which leave no sampling error to hide a false bound on truncation.
_AMPLE = {"max_matvecs": 60_000, "assemble": False}

GROUPS: dict[str, dict[str, Callable[[], Trial]]] = {
    "graded variances": _group(
        "graded",
        {
            f"{form.__name__} from 1e{least}": partial(_graded, form, least)
            for form in (draw.given, draw.hidden)
            for least in (4, 6)
        },
        {"variance": _variance, "ample budget": partial(_variance, **_AMPLE)},
    )
    | _group(
        "graded",
        {"weight 1e4": lambda rng: draw.given(draw.partly_seen(rng, 1e4))},
        {"no preconditioner": partial(_variance, preconditioner=None, **_AMPLE)},
    ),
    "real-linear": _group(
        "real-linear",
        {"real image": draw.real_spectrum, "complex model": draw.complex_model},
        _ESTIMATORS,
    ),
    "float32": _group(
        "float32",
        {x.__name__: partial(_in_single, x) for x in (draw.diffusion, draw.kernel, draw.curvature)},
        _ESTIMATORS | {"Cholesky": _factorised},
    ),
    "held out": _group(
        "held out", {f"set {i}": draw.any_problem for i in range(1, 6)}, _ESTIMATORS, HELD_OUT
    )
    | _group(
        "held out",
        {f"set {i}": lambda rng: None for i in range(1, 3)},
        {"family": partial(_of_a_family, False), "its slope": partial(_of_a_family, True)},
        HELD_OUT,
    ),
}
