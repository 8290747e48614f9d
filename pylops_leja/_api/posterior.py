"""The public `posterior`."""

from typing import Any

from .._driver.keywords import check_keywords
from .._inputs.inverse_problem import as_given, checked_choice, checked_problem
from .._methods.posterior.fit import fit
from .._methods.posterior.model import opened_model
from .._methods.posterior.verdict import flaws
from .._operators.posterior import Posterior
from .._runtime import arguments
from .._runtime.docstrings import public
from .._runtime.errors import warn


@public()
def posterior(
    G: Any,
    y: Any,
    Regs: Any = None,
    noise: float | None = None,
    weights: Any = None,
    Weight: Any = None,
    x0: Any = None,
    rng: Any = 0,
    *,
    tol: float | None = None,
    preconditioner: str | tuple[Any, float] | None = "auto",
    confidence: float = 0.95,
    n_probes: int | None = None,
    max_matvecs: int | None = None,
    dims: Any = None,
    assemble: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> Posterior:
    r"""Solve y = G x + e, and let the data choose the regularisation weights and the noise level.

    ``Weight @ e`` is white noise of root mean square `noise`, and x − `x0` is Gaussian with the
    precision Σ ``weights[k]`` Rₖᴴ Rₖ. What is left None is set to maximise the evidence p(y).

    Parameters
    ----------
    G : array, sparse matrix or linear operator
        The forward operator, from SciPy, PyLops or pylops-mpi. It may be real, complex, or linear
        over the reals only. The model is complex if Gᴴ y or `x0` is.
    y : array
        The data, flat or in the shape of ``G.dimsd``. With pylops-mpi, a ``DistributedArray``.
    Regs : list of arrays, sparse matrices or linear operators, optional
        The regularisers Rₖ. The default is one identity. The prior may be singular, as that of a
        derivative is, and its rank is found.
    noise : float, optional
        The noise level, if it is known. A complex datum has half of its square in each part.
        For data that have no noise, pass a level to assume, such as ``0.01 * y.std()``.
    weights : sequence of float or None, optional
        One for each regulariser. Each that is None is fitted. A fit is meant for up to four.
    Weight : array, sparse matrix or linear operator, optional
        What makes the noise white. An array with one number for each datum is a diagonal, in which
        a zero leaves the datum out.
    x0 : array or float, optional
        The mean of the prior. Unlike the `x0` of PyLops' solvers, it is no mere first guess.
    %(rng)s
    tol : float, optional
        The error of the mean in every direction, relative to the posterior standard deviation in
        that direction. By default it is 0.001 if that is cheap. Otherwise the error is 0.05 in the
        root mean square over all directions.
    %(preconditioner)s
        Here Q is the posterior precision.
    confidence : float
        The level of the ranges, and of the error bars of the result's methods.
    n_probes : int, optional
        The random vectors of the fit, 4 by default. Each range is √(1 + 1 / `n_probes`) times as
        wide as the data alone would leave it.
    %(max_matvecs)s
        It is for the fit and its mean, and counts products with Gᴴ G.
    %(dims)s
        It also shapes the mean, the variances and the samples.
    %(assemble)s
    %(workers)s
    %(progress)s

    Returns
    -------
    Posterior
        It has the `mean`, `noise`, `weights` and `epsRs`, and gives variances, samples and the
        evidence.

    Raises
    ------
    ValueError
        If the arguments do not fit one another, hold NaN, or an adjoint fails the dot test.
    %(shared_null_space)s
    %(lost_in_rounding)s

    Warns
    -----
    ConvergenceWarning
        If the evidence is flat, is highest at zero noise or at a weight of zero or infinity, or if
        the budget runs out.

    See Also
    --------
    Posterior : The attributes and methods of the result.
    pylops_leja.plot.posterior : A picture of it.
    logdet_curve, logdet_grad : For parameters other than weights.

    Notes
    -----
    The fit needs no determinant. It follows the slope of the evidence by Newton's method, on
    problems that are projected on one subspace for all weights. If the evidence has several maxima,
    it finds one of them.

    References
    ----------
    MacKay (1992), "Bayesian interpolation".

    Gilmour, Thompson and Cullis (1995), "Average information REML: an efficient algorithm for
    variance parameter estimation in linear mixed models".

    Examples
    --------
    >>> import numpy as np
    >>> import pylops
    >>> from pylops_leja import posterior
    >>> rng = np.random.default_rng(0)
    >>> x = np.cumsum(rng.standard_normal(500))
    >>> G = pylops.Smoothing1D(9, 500)
    >>> y = G @ x + 0.5 * rng.standard_normal(500)
    >>> post = posterior(G, y, [pylops.FirstDerivative(500, kind="forward")])
    >>> round(post.noise, 1), post.mean.shape, post.sample(3).shape
    (0.5, (500,), (3, 500))
    """
    options = check_keywords(locals())
    tol = None if tol is None else arguments.number("tol", tol)
    given = as_given(G, y, Regs, Weight, x0)
    choice = checked_choice(noise, weights, given)
    with opened_model(checked_problem(given, dims, assemble), options) as model:
        fitted, M = fit(model, choice, options.request.n_probes, tol)
    result = Posterior(given, model, fitted, M)
    for flaw in flaws(fitted, result.matvecs):
        warn(flaw)
    return result
