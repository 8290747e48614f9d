"""Hutchinson's estimator and Hutch++."""

from typing import Any

from .._driver.keywords import check_keywords
from .._methods.forms.hutchinson import plain_trace
from .._runtime import arguments
from .._runtime.docstrings import public
from .._runtime.estimate import Estimate


@public()
def hutchpp(
    A: Any,
    n_probes: int = 30,
    *,
    confidence: float = 0.95,
    rng: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the trace of a square operator by Hutch++.

    A third of the products find A's dominant range, a third take the trace on it exactly, and the
    rest sample what is left. That pays when A's singular values decay.

    Parameters
    ----------
    A : array, sparse matrix or linear operator
        Any square operator: it may be indefinite, non-symmetric or complex. Only forward products
        are used.
    n_probes : int
        The number of products, at least 3. With as many as A has rows the trace is exact. Where
        fewer than eight are left to sample with, two more products serve the error bar.
    %(confidence)s
    %(rng)s
    %(workers)s
    %(progress)s

    Returns
    -------
    Estimate
        For complex A the value is complex, and `error` bounds the modulus of its error. With only
        one probe left to sample, `error` is infinite.

    Raises
    ------
    ValueError
        If A is not square, or gives NaN or inf.

    See Also
    --------
    hutchinson : Better for a flat spectrum.
    trace_funm : The trace of a function of a Hermitian matrix, to a tolerance.

    References
    ----------
    Meyer, Musco, Musco and Woodruff (2021), "Hutch++: optimal stochastic trace estimation".

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import hutchpp
    >>> U = np.random.default_rng(0).normal(size=(500, 5))
    >>> r = hutchpp(U @ U.T, n_probes=30, rng=0)
    >>> bool(np.isclose(r.value, (U**2).sum()))
    True
    """
    n_probes = arguments.count("n_probes", n_probes, 3)
    return plain_trace(A, check_keywords(locals()), "hutch++")


@public()
def hutchinson(
    A: Any,
    n_probes: int = 30,
    *,
    confidence: float = 0.95,
    rng: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the trace of a square operator as the mean of zᵀ A z over random sign vectors.

    Parameters
    ----------
    A : array, sparse matrix or linear operator
        Any square operator: it may be indefinite, non-symmetric or complex. Only forward products
        are used.
    n_probes : int
        The number of vectors z, each of which takes one product. With as many as A has rows the
        trace is exact. With fewer than eight, two more products serve the error bar.
    %(confidence)s
    %(rng)s
    %(workers)s
    %(progress)s

    Returns
    -------
    Estimate
        For complex A the value is complex, and `error` bounds the modulus of its error. With only
        one probe, `error` is infinite.

    Raises
    ------
    ValueError
        If A is not square, or gives NaN or inf.

    See Also
    --------
    hutchpp : Better where a few singular values dominate.
    trace_funm : The trace of a function of a Hermitian matrix, to a tolerance.

    References
    ----------
    Hutchinson (1989), "A stochastic estimator of the trace of the influence matrix for Laplacian
    smoothing splines".

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import hutchinson
    >>> hutchinson(np.diag(np.arange(100.0)), n_probes=10, rng=0).value
    4950.0
    """
    n_probes = arguments.count("n_probes", n_probes)
    return plain_trace(A, check_keywords(locals()), "hutchinson")
