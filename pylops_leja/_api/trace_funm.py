"""The public `trace_funm`."""

from typing import Any

from .._driver.intervals import IntervalStrategy
from .._driver.keywords import (
    TRACES,
    check_keywords,
    refuse_preconditioner,
    reject_logarithm,
    survives_congruence,
    usable_interval,
)
from .._functions import Logarithm, as_function
from .._methods import table
from .._runtime.docstrings import public
from .._runtime.estimate import Estimate


@public()
def trace_funm(
    Q: Any,
    f: Any,
    *,
    method: str = "auto",
    trace: str = "auto",
    interval: tuple[float, float] | IntervalStrategy | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    n_probes: int | None = None,
    degree: int | None = None,
    max_matvecs: int | None = None,
    preconditioner: str | tuple[Any, float] | None = "auto",
    nullspace: Any = None,
    dims: Any = None,
    assemble: bool = True,
    rng: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Estimate:
    r"""Estimate tr f(Q), the sum of f over the eigenvalues of a Hermitian Q, with an error bar.

    Parameters
    ----------
    %(Q_for_f)s
    %(f)s
    method : {"auto", "leja", "slq", "eigh", "cholesky", "cg"}
        ``"leja"`` is Newton–Léja interpolation and ``"slq"`` stochastic Lanczos quadrature; both
        need only products. ``"eigh"`` takes all eigenvalues. ``"cholesky"`` factorises, for
        ``"log"`` and ``"inv"``, and ``"cg"`` solves by conjugate gradients, for ``"inv"``.
        ``"auto"`` takes the cheapest.
    %(trace_with_sketch)s
    %(interval)s
    %(tolerance)s
        The default is ``rtol=1e-2``. A trace that may be zero needs `atol`.
    %(confidence)s
    %(work)s
    %(max_matvecs)s
    %(preconditioner)s
        Only ``"log"`` and ``"inv"`` can use one.
    %(nullspace)s
        The sum is then over the other eigenvalues.
    %(dims)s
    %(assemble)s
    %(rng)s
    %(workers)s
    %(progress)s

    Returns
    -------
    Estimate
        The `value`, its `error`, and what was done.

    Raises
    ------
    %(refusals)s
    ValueError
        If `f` has a jump, a pole, or no real value within the range of the spectrum. Where all
        eigenvalues are computed, only one at an eigenvalue counts.
    %(lost_in_rounding)s
    %(no_memory)s

    Warns
    -----
    %(unconverged)s

    See Also
    --------
    logdet : The same for ``"log"``, with a default tolerance that suits a likelihood.
    diag_funm : The entries of the diagonal.
    hutchinson, hutchpp : The trace of any square operator.

    Notes
    -----
    The probes, colourings and control variates are those of `logdet`. If the high derivatives of
    :math:`f` keep their signs, Gauss and Radau rules bracket the error of truncation. Otherwise
    the tail :math:`2n \sum_{k \ge 2m} |a_k|` of its Chebyshev series bounds it. For ``"exp"``
    and callables, a Lanczos run first confirms the ends of the spectrum.

    References
    ----------
    Golub and Meurant (2010), "Matrices, Moments and Quadrature with Applications".

    Examples
    --------
    The heat trace of a grid, and the entropy of a density matrix of rank 4:

    >>> import numpy as np
    >>> from pylops_leja import gallery, trace_funm
    >>> r = trace_funm(gallery.poisson((60, 60)).Q, lambda x: np.exp(-2 * x), rng=0)
    >>> modes = np.exp(-2 * (2 - 2 * np.cos(np.pi * np.arange(1, 61) / 61)))
    >>> bool(abs(r.value - modes.sum() ** 2) <= r.error <= 0.01 * r.value)
    True
    >>> rho = np.diag([0.25, 0.25, 0.25, 0.25, 0.0, 0.0])
    >>> round(trace_funm(rho, lambda x: -x * np.log2(x)).value, 6)
    2.0
    """
    function = as_function(f)
    interval = usable_interval(interval, function, nullspace)
    methods = table.trace_method_names(function)
    options = check_keywords(locals(), function, methods, TRACES, default_rtol=1e-2)
    if isinstance(function, Logarithm):
        reject_logarithm(Q)
    if not survives_congruence(function):
        refuse_preconditioner(options)
    return table.trace(Q, options, function).judged(may_vanish=not function.positive)
