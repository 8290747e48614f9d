"""Time pylops_leja beside imate, CHOLMOD, SciPy, primate and matfree, on two threads.

Our side has its default options. Times are medians. Ours include checks, interval, preconditioner
and colouring, with compiled code cached. Every result is checked against the truth: "held" counts
the runs whose 95% bar holds it, and a run that is more than three bars off is marked wrong. A call
that takes over 4 s runs once, so run `--quick` first to fill the cache of compiled code.
"""

import time

# Loaded here so that their thread pools exist when the limit is set.
import imate  # noqa: F401
import sksparse.cholmod  # noqa: F401
from threadpoolctl import threadpool_limits

from ..harness import THREADS, note, parser, print_machine
from . import (
    action,
    autodiff,
    exact,
    forward,
    inverse,
    kernel,
    resources,
    stochastic,
    variances,
    weights,
)

JOBS = {
    "likelihood": exact.likelihood,
    "imate": stochastic.against_imate,
    "routes": exact.routes,
    "dense": exact.dense,
    "weights": weights.against_grid_searches,
    "evidence": inverse.evidence,
    "forward": forward.beside_a_solve,
    "blurs": inverse.blurs,
    "tomography": inverse.tomography,
    "growth": inverse.growth,
    "stencil": inverse.stencil,
    "cheap": inverse.cheap_operators,
    "posterior": inverse.posterior,
    "variances": variances.on_operators,
    "mesh": variances.on_a_mesh,
    "autodiff": autodiff.beside_matfree,
    "action": action.against_krylov,
    "inverse-trace": action.inverse_trace,
    "kernel": kernel.bandwidth,
    "scaling": resources.scaling,
    "start-up": resources.start_up,
}


def main() -> None:
    """Run the chosen jobs."""
    options = parser(__doc__, JOBS).parse_args()
    print_machine()
    with threadpool_limits(THREADS):
        for job in options.only:
            start = time.perf_counter()
            JOBS[job](options.quick)
            note(f"(`--only {job}` took {time.perf_counter() - start:.0f} s.)")


if __name__ == "__main__":
    main()
