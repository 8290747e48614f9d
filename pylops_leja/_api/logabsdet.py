"""The public `logabsdet`."""

from typing import Any

from .._driver.keywords import check_keywords
from .._methods.gram import logabsdet_of_whole
from .._methods.structure import by_parts
from .._runtime.docstrings import public
from .._runtime.estimate import Estimate


@public()
def logabsdet(
    A: Any,
    *,
    method: str = "auto",
    atol: float | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    preconditioner: str | tuple[Any, float] | None = "auto",
    dims: int | tuple[int, ...] | None = None,
    assemble: bool = True,
    rng: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Estimate:
    r"""Estimate log|det A| for any square nonsingular A, with an error bar.

    Parameters
    ----------
    A : array, sparse matrix or linear operator
        Real or complex. An operator needs its adjoint (``rmatvec``), unless ``method="lu"``.
    method : {"auto", "lu", "leja", "slq"}
        ``"lu"`` is exact. ``"leja"`` and ``"slq"`` take half the log-determinant of ``A.H @ A``
        from products, by Léja interpolation or Lanczos quadrature. ``"auto"`` takes LU where it
        predicts that to be cheap, and otherwise products or a Cholesky factor of ``A.H @ A``.
    %(tolerance)s
        The value is log|det A|, and the default is ``atol=0.1 * sqrt(n)``.
    %(confidence)s
    %(max_matvecs)s
        Those with A and with its adjoint both count, so one with ``A.H @ A`` counts as two.
    %(preconditioner)s
        Here Q is ``A.H @ A``, so your own M should make ``A @ M.H`` nearly a multiple of a unitary
        matrix.
    %(dims)s
    %(assemble)s
    %(rng)s
    %(workers)s
    %(progress)s

    Returns
    -------
    Estimate
        Its `value` is log|det A|. The sign of the determinant is not found.

    Raises
    ------
    NotPositiveDefiniteError
        If A is seen to be singular to working precision. Products alone can miss a few singular
        values that are zero, when the tolerance is too loose to call for resolving them.
    TypeError, ValueError
        If the adjoint of an operator is missing, or fails a dot test.
    %(lost_in_rounding)s
    %(no_memory)s

    Warns
    -----
    %(unconverged)s

    See Also
    --------
    logdet : For a positive definite matrix, where it is faster.
    logdet_curve : For I − ρ W at every ρ, if W has a symmetric form.

    Notes
    -----
    :math:`\log|\det A| = \frac12 \log\det A^H A`. That squares the condition number, so products
    suit a well-conditioned A, such as :math:`I - \rho W` of a spatial model, and cannot go beyond
    a condition number of about 1e7. Where the entries are known, rows and columns are equilibrated
    first.

    References
    ----------
    Sinkhorn and Knopp (1967), "Concerning nonnegative matrices and doubly stochastic matrices".

    Examples
    --------
    >>> from pylops_leja import logabsdet
    >>> r = logabsdet([[1.0, 2.0], [3.0, 4.0]])
    >>> r.method, round(r.value, 6)
    ('lu', 0.693147)
    """
    options = check_keywords(locals(), methods=("lu", "leja", "slq"))
    return by_parts(A, options, logabsdet_of_whole, definite=False).judged()
