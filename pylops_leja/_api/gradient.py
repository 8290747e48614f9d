"""tr(Q⁻¹ dQ): the derivative of log det Q in the direction dQ."""

from collections.abc import Sequence
from typing import Any

from .._driver.intervals import IntervalStrategy
from .._driver.keywords import check_keywords, reject_logarithm, usable_interval
from .._driver.loop import run
from .._driver.system import prepare
from .._functions import Inverse
from .._methods import table
from .._methods.directions import open_direction
from .._runtime.docstrings import public
from .._runtime.estimate import Estimate


@public()
def logdet_grad(
    Q: Any,
    dQ: Sequence[Any],
    *,
    method: str = "auto",
    trace: str = "auto",
    interval: tuple[float, float] | IntervalStrategy | None = None,
    preconditioner: str | tuple[Any, float] | None = "auto",
    atol: float | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    n_probes: int | None = None,
    degree: int | None = None,
    max_matvecs: int | None = None,
    nullspace: Any = None,
    dims: Any = None,
    assemble: bool = True,
    rng: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> list[Estimate]:
    """Estimate tr(Q⁻¹ dQ), the derivative of log det Q, for several directions dQ.

    Each probe is solved for once, and serves every direction.

    Parameters
    ----------
    %(Q)s
    dQ : list of arrays, sparse matrices or linear operators
        The derivatives of `Q` with respect to real parameters. They may be indefinite.
    method : {"auto", "leja", "cg", "cholesky"}
        How to solve: by Léja interpolation of 1/x, by conjugate gradients, which suit a spectrum
        with gaps, or exactly, by a factorisation. ``"auto"`` takes the cheapest.
    %(trace)s
    %(interval)s
    %(preconditioner)s
    %(tolerance)s
        They hold for each direction. The default is ``atol`` = 0.1 ‖B⁻¹‖ ‖M dQ Mᴴ‖ / √n in the
        Frobenius norm, where B = M Q Mᴴ. For dQ = Q and a good preconditioner that is 0.1 √n.
    %(confidence)s
    n_probes, degree : int, optional
        Fix the number of probes, or the degree of the polynomial. With both, and the same integer
        `rng`, `trace` and `interval`, the result is the derivative of what `logdet` returns. It is
        exactly so if `interval` is a fixed pair.
    %(max_matvecs)s
        Products with `dQ` are not counted.
    %(nullspace)s
        The result is then tr(Q⁺ dQ), the derivative of the log-pseudo-determinant where the null
        space does not move.
    %(dims)s
    %(assemble)s
    %(rng)s
    %(workers)s
    %(progress)s

    Returns
    -------
    list of Estimate
        One for each direction. They share their probes, so their errors are correlated.

    Raises
    ------
    %(refusals)s
    %(lost_in_rounding)s
    %(no_memory)s

    Warns
    -----
    %(unconverged)s

    See Also
    --------
    logdet : The value.
    logdet_curve : The value and the derivative for every value of one parameter.
    pylops_leja.jax.logdet, pylops_leja.torch.logdet : For many parameters.

    References
    ----------
    Hutchinson (1989), "A stochastic estimator of the trace of the influence matrix for Laplacian
    smoothing splines".

    Takahashi, Fagan and Chen (1973), "Formation of a sparse bus impedance matrix and its
    application to short circuit study".

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import logdet_grad
    >>> Q = np.diag([1.0, 2.0, 4.0])
    >>> [round(g.value, 4) for g in logdet_grad(Q, [np.eye(3), Q], atol=1e-6)]
    [1.75, 3.0]
    """
    reject_logarithm(Q)
    if not isinstance(dQ, list | tuple):
        raise TypeError("dQ must be a list of matrices or operators; for one direction pass [dQ]")
    interval = usable_interval(interval, Inverse(), nullspace)
    options = check_keywords(locals(), Inverse(), ("leja", "cg", "cholesky"))
    with prepare(Q, options, Inverse()) as system:
        directions = [open_direction(system, item) for item in dQ]
        if not directions:
            return []
        result = run(system, table.gradient_methods(system, directions))
    if len(dQ) == 1:
        return [result.judged()]
    return [result.judged(i, f"the error for dQ[{i}] is {{:.3g}}") for i in range(len(dQ))]
