"""The public `logdet_curve`."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._driver.keywords import check_keywords, refuse_unless, reject_logarithm
from .._driver.loop import run
from .._driver.system import prepare
from .._functions import LogFamily
from .._methods.curves import FamilyCurve, curve_methods
from .._methods.family.members import family_curve
from .._operators.curve import Curve
from .._runtime import arguments
from .._runtime.docstrings import public


@public()
def logdet_curve(
    W: Any,
    t_range: tuple[float, float],
    *,
    shift: bool = False,
    method: str = "auto",
    trace: str = "auto",
    interval: Any = None,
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
) -> Curve:
    """Estimate log det(I + t W), or log det Q(t) of a family, for every t in a range.

    The curve of a matrix `W` costs as much as its hardest t. That of a smooth family is fitted to
    estimates at about a dozen values of t, and its bar includes the error of that fit.

    Parameters
    ----------
    W : array, sparse matrix, linear operator or callable
        Real symmetric or complex Hermitian. It may be indefinite or singular. A matrix may
        also be so only up to a diagonal scaling, as row-standardised spatial weights are.
        A callable ``t -> Q(t)`` is a family: it returns a positive definite matrix or operator, and
        the same Q for the same t. A later call must not change a Q that it has returned. It is
        called only within `t_range`: some 40 times if Q is affine in t, and else 100 times or more.
    t_range : (float, float)
        The first and last t. The matrix must be positive definite from one to the other.
    shift : bool
        Estimate log det(W + t I) instead. Not for a family.
    method : {"auto", "leja", "eigh", "cholesky"}
        ``"leja"`` needs only products. ``"eigh"`` takes all eigenvalues of `W`, and ``"cholesky"``
        factorises the members of a family. ``"auto"`` takes the cheapest.
    %(trace)s
    %(interval)s
        The spectrum is that of `W`. Not for a family.
    %(preconditioner)s
        Only for a family.
    atol, rtol : float, optional
        The tolerance for the curve's values; `rtol` is relative to the largest of them in size.
        The default is ``atol=0.1 * sqrt(n)``.
    %(confidence)s
        It holds for each t by itself.
    n_probes, degree : int, optional
        Fix the number of probes, or the degree of the polynomial. No tolerance is then in force
        unless you give one. Not for a family.
    %(max_matvecs)s
        It holds for the whole curve, and the default for a family is ten times as large.
    %(nullspace)s
        Only for a family, whose curve is then that of the pseudo-determinant.
    %(dims)s
    %(assemble)s
    %(rng)s
    %(workers)s
    %(progress)s

    Returns
    -------
    Curve
        ``curve(t)`` and ``curve.derivative(t)`` each give an `Estimate`, and cost no products.

    Raises
    ------
    NotPositiveDefiniteError
        If the range leaves the positive definite region. The message gives the admissible range,
        or for a family the t at which that was seen.
    NotHermitianError
        If `W` has no Hermitian form, or a member of a family is not Hermitian.
    %(lost_in_rounding)s
    %(no_memory)s

    Warns
    -----
    %(unconverged)s

    See Also
    --------
    logdet : For one matrix.
    logdet_grad : For several parameters.
    pylops_leja.plot.curve : A picture of the result.

    Notes
    -----
    A family is first surveyed through quadratic forms xᴴ Q(t) x, which take one product each. Its
    range is cut at kinks, roots, jumps and narrow dips or peaks, and is halved where Q(t)
    oscillates. On each piece a Chebyshev series in a logarithmic variable is fitted to estimates.
    The bar adds their errors, as the fit passes them on, to the terms that the series leaves out,
    whose size the spare estimates show. Right at a kink or a root the derivative's bar is infinite.
    A jump above the tolerance leaves the curve unconverged.

    The survey cannot see a feature that lies wholly between the values of t that it tries, such as
    a Gaussian bump narrower than about 1% of the range.

    References
    ----------
    Ord (1975), "Estimation methods for models of spatial interaction".

    Pachón, Platte and Trefethen (2010), "Piecewise-smooth chebfuns".

    Examples
    --------
    >>> from scipy.optimize import minimize_scalar
    >>> from pylops_leja import gallery, logdet_curve
    >>> curve = logdet_curve(gallery.lattice((40, 40)), (-0.24, 0.24), atol=0.1, rng=0)
    >>> best = minimize_scalar(lambda t: -1000 * t - curve(t).value, bounds=curve.t_range)
    >>> print(f"{best.x:.2f}")
    0.13

    A family over six decades, with its slope:

    >>> A, B = gallery.gmrf((20, 20), -0.2).Q, gallery.poisson((20, 20)).Q
    >>> curve = logdet_curve(lambda t: A + t * B, (1e-2, 1e4), atol=0.01, rng=0)
    >>> print(f"{curve(1.0).value:.0f}, {curve.derivative(1.0).value:.0f}")
    578, 312
    """
    reject_logarithm(W)
    t_range = arguments.pair("t_range", t_range)
    # An operator is callable too, but has a shape.
    if callable(W) and not hasattr(W, "shape"):
        options = check_keywords(locals(), methods=("leja", "cholesky"))
        others = {"interval": interval, "n_probes": n_probes, "degree": degree}
        refuse_unless("a matrix W, not a family t -> Q(t)", shift=shift or None, **others)
        result = family_curve(W, t_range, options)
    else:
        options = check_keywords(locals(), methods=("leja", "eigh"))
        named = preconditioner if options.builder else None
        refuse_unless(
            "a family, such as lambda t: I + t * W", preconditioner=named, nullspace=nullspace
        )
        with prepare(W, options, LogFamily(np.array(t_range), bool(shift))) as system:
            system.given.layout.require_same("t_range and shift", (t_range, shift))
            result = run(system, curve_methods(system))
    form = result.detail or FamilyCurve.unknown(*t_range)
    return Curve(form, t_range, replace(result.judged(), history=()), result.request.weight)
