"""The public `logdet`."""

from typing import Any

from .._driver.intervals import IntervalStrategy
from .._driver.keywords import TRACES, check_keywords, reject_logarithm
from .._functions import Logarithm
from .._functions.logarithm import SCHEMES
from .._methods import table
from .._runtime import arguments
from .._runtime.docstrings import public
from .._runtime.estimate import Estimate


@public()
def logdet(
    Q: Any,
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
    divided_differences: str = "integral",
    rng: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Estimate:
    r"""Estimate log det Q for a positive definite Q, with an error bar.

    Cost is counted in *products* of Q with one vector. A *probe* is a random vector of signs, and
    the *degree* is that of the polynomial that stands in for the logarithm.

    Parameters
    ----------
    %(Q)s
        An operator that is linear over the reals only is a real Q if it maps real vectors to real
        ones. Otherwise it is a real matrix of 2n rows, and the result is half the log-determinant
        of that.
    method : {"auto", "leja", "slq", "cholesky", "eigh"}
        ``"leja"`` is Newton–Léja interpolation and ``"slq"`` stochastic Lanczos quadrature; both
        need only products. ``"cholesky"`` and ``"eigh"``, by all eigenvalues, are exact. ``"auto"``
        reduces PyLops structure, and takes Léja or Cholesky, whichever it predicts to be cheaper,
        for at most about twice the cost of Cholesky. If one fails, the other runs, and Lanczos
        quadrature takes over where an operator is too noisy for Léja.
    %(trace_with_sketch)s
    %(interval)s
        Leaving it out is fastest.
    %(preconditioner)s
    %(tolerance)s
        The default is ``atol=0.1 * sqrt(n)``.
    %(confidence)s
    %(work)s
        With both, and an integer `rng`, nothing adapts to `Q`, so the value is a smooth function
        of it whose derivative `logdet_grad` gives.
    %(max_matvecs)s
    %(nullspace)s
        The result is then the log of the pseudo-determinant: the product of the other eigenvalues.
    %(dims)s
    %(assemble)s
    %(divided_differences)s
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
        Products alone can miss a few eigenvalues that are zero or barely negative, when the
        tolerance is too loose to call for resolving them.
    %(lost_in_rounding)s
    %(no_memory)s

    Warns
    -----
    %(unconverged)s

    See Also
    --------
    logdet_curve : For every value of one parameter.
    logdet_grad : Its derivatives.
    logabsdet : For a matrix that is not Hermitian, or not definite.
    precondition : One preconditioner for many calls.

    Notes
    -----
    :math:`\log\det Q = \operatorname{tr}\log Q` is the mean of :math:`z^H \log(Q) z` over random
    probes :math:`z`. The inner products of :math:`m` steps of the Newton–Léja recurrence give this
    form for every polynomial of degree :math:`2m`. Gauss and Radau rules from the same inner
    products bracket the error of truncation.

    References
    ----------
    Mbingui, Tambue and Karambal (2026), "Novel technique based on Léja Points Approximation for
    Log-determinant Estimation of Large matrices", arXiv:2603.02207. Its Algorithm 3 is
    ``method="leja", trace="hutch++", preconditioner=None, n_probes=12``.

    Ubaru, Chen and Saad (2017), "Fast estimation of tr(f(A)) via stochastic Lanczos quadrature".

    Examples
    --------
    >>> from pylops_leja import gallery, logdet
    >>> problem = gallery.gmrf((60, 60), -0.22)
    >>> r = logdet(problem.Q, method="leja", atol=0.5, rng=0)
    >>> r.converged and abs(r.value - problem.logdet) <= r.error
    True
    """
    reject_logarithm(Q)
    arguments.choice("divided_differences", divided_differences, SCHEMES)
    f = Logarithm(divided_differences)
    options = check_keywords(locals(), f, table.trace_method_names(f), TRACES)
    return table.trace(Q, options, f).judged()
