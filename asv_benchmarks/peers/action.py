"""log(Q)v beside the Krylov methods, and a determinant from products alone."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from primate.operators import MatrixFunction
from scipy.sparse.linalg import aslinearoperator, funm_multiply_krylov

import pylops_leja
from pylops_leja import gallery

from ..benchmarks.models import smoothing_prior
from ..harness import THREADS, note, row, table, timed

SHIFT = 0.05
RESTART = 20
TOL = 1e-8

_Action = Callable[[], np.ndarray]


def against_krylov(quick: bool) -> None:
    """Time L @ v beside peers that are told the fewest steps that match its error."""
    side = 100 if quick else 500
    Q = gallery.poisson((side, side), shift=SHIFT).Q
    v = np.random.default_rng(0).standard_normal(side * side)
    line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    sines = partial(scipy.fft.dstn, type=1, norm="ortho")
    truth = sines(np.log(np.add.outer(line, line) + SHIFT) * sines(v.reshape(side, side))).ravel()

    def error(y: np.ndarray) -> float:
        return float(np.linalg.norm(y.ravel() - truth) / np.linalg.norm(v))

    build = timed(lambda _: pylops_leja.LejaLogOperator(Q, tol=TOL, workers=THREADS))
    L = build.results[0]
    ours = timed(lambda _: L @ v, repeats=15)
    target = error(ours.results[0])
    table(
        f"log(Q)v on Poisson {side}² + {SHIFT} I",
        *("method", "products", "error / ‖v‖", "time (s)", "our speed-up"),
    )
    row(f"`L @ v`, tol = {TOL}", L.degree, target, ours.seconds, "")
    for name, steps, action in _tuned_peers(Q, v, error, target):
        peer = timed(lambda _, action=action: action(), repeats=3)
        row(name, steps, error(peer.results[0]), peer.seconds, peer.seconds / ours.seconds)
    note(
        f"Building L takes {build.seconds:.3g} s. Each peer runs the fewest steps that match our "
        "error, found beforehand from the truth; primate's operator is also built beforehand."
    )


def _tuned_peers(
    Q: Any, v: np.ndarray, error: Callable[[np.ndarray], float], target: float
) -> Iterator[tuple[str, int, _Action]]:
    def accurate(y: np.ndarray) -> bool:
        return error(y) <= target

    def krylov(log: Callable[..., np.ndarray], steps: int, cycles: int) -> _Action:
        options = {"restart_every_m": steps, "max_restarts": cycles, "rtol": 0.0}
        return partial(funm_multiply_krylov, log, Q, v, assume_a="hermitian", **options)

    def primate(A: Any, steps: int) -> _Action:
        return partial(MatrixFunction(A, fun=np.log, deg=steps, orth=0).matvec, v)

    steps = _fewest(lambda m: accurate(krylov(_symmetric_log, m, 1)()), start=64)
    yield "`funm_multiply_krylov`, no restart", steps, krylov(_symmetric_log, steps, 1)
    restarted = partial(krylov, scipy.linalg.logm, RESTART)
    cycles = _fewest(lambda k: accurate(restarted(k)()), start=8)
    yield f"`funm_multiply_krylov`, restart {RESTART}", RESTART * cycles, restarted(cycles)
    # Both are Lanczos, so they need the same steps but for rounding.
    while not accurate(primate(sp.csc_array(Q), steps)()):
        steps += 1
    yield "primate, CSC matrix", steps, primate(sp.csc_array(Q), steps)
    yield "primate, operator", steps, primate(aslinearoperator(Q), steps)
    # Our true error is well below `tol`, so also show a peer that only just meets it.
    steps = _fewest(lambda m: error(krylov(_symmetric_log, m, 1)()) <= TOL, start=64)
    yield "`funm_multiply_krylov`, only to tol", steps, krylov(_symmetric_log, steps, 1)


def _symmetric_log(H: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(H)
    return (vectors * np.log(values)) @ vectors.T


def _fewest(enough: Callable[[int], bool], start: int) -> int:
    low, high = 0, start
    while not enough(high):
        low, high = high, 2 * high
        if high > 16 * start:
            raise RuntimeError("the peer does not reach our error")
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


class _Meter:
    """Count and time an operator's products in place, so that its type and `dims` stay."""

    def __init__(self, Q: Any) -> None:
        self.seconds = 0.0
        self.products = 0
        Q.matvec, Q.matmat = partial(self._measure, Q.matvec), partial(self._measure, Q.matmat)

    def _measure(self, product: Callable[..., np.ndarray], x: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        y = product(x)
        self.seconds += time.perf_counter() - start
        self.products += x.size // len(x)
        return y


def matrix_free(quick: bool) -> None:
    """Count the products for a PyLops smoothing prior, and the share of time spent in them."""
    side = 100 if quick else 500
    Q, truth = smoothing_prior(side, SHIFT)
    meter = _Meter(Q)
    shares, counts = [], []

    def run(seed: int) -> Any:
        meter.seconds, meter.products = 0.0, 0
        start = time.perf_counter()
        # More workers would be a request to call the operator from several threads.
        result = pylops_leja.logdet(Q, method="leja", atol=10, rng=seed)
        shares.append(meter.seconds / (time.perf_counter() - start))
        counts.append(meter.products)
        return result

    ours = timed(run, repeats=3)
    table(
        f"Matrix-free: ∇ᵀ∇ + {SHIFT} I on {side}², atol = 10",
        *("time (s)", "products reported", "products counted", "bar", "true error", "held"),
        "time in the operator",
    )
    row(
        *(ours.seconds, ours.median("matvecs"), int(np.median(counts)), ours.median("error")),
        *(ours.true_error(truth), ours.check(truth), f"{np.median(shares):.0%}"),
    )
