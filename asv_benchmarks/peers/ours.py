"""Time our own `logdet` the same way in every table."""

from collections.abc import Callable
from typing import Any

import pylops_leja

from ..harness import THREADS, Timing, timed


def logdet_call(Q: Any, method: str = "leja", **options: Any) -> Callable[[int], Any]:
    """Return `logdet` on two threads as a function of the seed."""
    return lambda seed: pylops_leja.logdet(Q, method=method, rng=seed, workers=THREADS, **options)


def time_logdet(Q: Any, **options: Any) -> Timing:
    """Time `logdet`. A call that compiles is the slowest of three or more, never the median."""
    return timed(logdet_call(Q, **options))
