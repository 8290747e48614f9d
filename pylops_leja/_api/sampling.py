"""The public `sample_gaussian`."""

import math
import numbers
from typing import Any

import numpy as np

from .._backends.partition import RowPartition
from .._driver.keywords import check_keywords, refuse_unless, reject_logarithm
from .._driver.system import prepare
from .._functions import Inverse
from .._inputs.entrance import is_distributed
from .._inputs.vectors import checked_vector
from .._methods.covariance import covariance_draws
from .._methods.sampling import gaussian_draws
from .._runtime import arguments
from .._runtime.docstrings import public


@public()
def sample_gaussian(
    Q: Any,
    size: int | tuple[int, ...],
    *,
    mean: Any = None,
    covariance: bool = False,
    tol: float = 1e-4,
    preconditioner: str | tuple[Any, float] | None = "auto",
    nullspace: Any = None,
    dims: Any = None,
    assemble: bool = True,
    max_matvecs: int | None = None,
    rng: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Any:
    r"""Draw from the Gaussian N(mean, Q⁻¹) whose precision is Q, or from one of a given covariance.

    Parameters
    ----------
    %(Q)s
    size : int or tuple of int
        The number of independent draws, or the shape of an array of them. Ask for all at once: they
        share the set-up, and the more there are, the more that may cost.
    mean : number or array, optional
        It is flat, or in the shape of the grid. The default is 0.
    covariance : bool
        Take `Q` for the covariance, such as a kernel. It may then be singular, and needs no jitter.
    tol : float
        The error in every direction, relative to the standard deviation in that direction. The
        covariance then lies between about ``(1 - 2 * tol)`` and ``(1 + 2 * tol)`` times Q⁻¹. With
        `covariance`, it is relative to the larger of that deviation and the deviation of one
        unknown. For an operator the latter is the root mean square over all unknowns, so bring
        fields of very different sizes to like units first.
    %(preconditioner)s
    %(nullspace)s
        The draws are then orthogonal to it, and their covariance is the pseudo-inverse.
    %(dims)s
    %(assemble)s
    max_matvecs : int, optional
        The budget of products with one vector, for all draws together. By default each draw has
        between 20,000 for a large `Q` and a million for a small one.
    %(rng)s
    %(workers)s
    %(progress)s

    Returns
    -------
    ndarray
        Of shape ``(*size, *dims)``, with the dtype of `Q`, or of `mean` if that is a wider array.
        For a complex `Q` the draws are circular: E[x xᴴ] = Q⁻¹ and E[x xᵀ] = 0. A `Q` that is
        linear over the reals only has real draws if it maps real vectors to real ones. Otherwise
        they are complex, with the density exp(−Re xᴴ Q x). For a pylops-mpi operator it is a list
        of flat ``DistributedArray``, split as the rows of `Q` are, and the random numbers do not
        depend on that split.

    Raises
    ------
    %(refusals)s
    %(lost_in_rounding)s

    Warns
    -----
    ConvergenceWarning
        If the budget or the precision of `Q` cannot reach `tol`.

    See Also
    --------
    diag_funm : The variances of the same Gaussian.
    Posterior.sample : Draws for an inverse problem.

    Notes
    -----
    With a preconditioner :math:`M`, :math:`B = MQM^H` and standard normal :math:`z`, a draw is

    .. math:: x = M^H B^{-1/2} z.

    The first is computed by the Lanczos process, until the residuals of the shifted systems
    bound its error by `tol`. The others use one Léja interpolant of :math:`x^{-1/2}` if
    that is cheaper. Where the spectrum has outliers or gaps it is not, and they use Lanczos too,
    with up to 1 GB for its vectors. A Cholesky factor :math:`L` takes over where that is cheaper,
    and :math:`x = L^{-H} z`. A damped Kronecker product is sampled through its factors'
    eigenvectors.

    For a covariance :math:`K`, a draw is :math:`(K + \delta) y`, where :math:`y` has the precision
    :math:`K + \delta`. The jitter :math:`\delta` is too small to show at `tol`.

    References
    ----------
    Frommer and Maass (1999), "Fast CG-based methods for Tikhonov–Phillips regularization".

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import gallery, sample_gaussian
    >>> Q = gallery.gmrf((30, 40), -0.2).Q
    >>> x = sample_gaussian(Q, 50, dims=(30, 40), rng=0)
    >>> x.shape
    (50, 30, 40)
    >>> round(float(np.mean([v @ (Q @ v) for v in x.reshape(50, -1)])) / 1200, 1)
    1.0
    """
    reject_logarithm(Q)
    shape = arguments.shape("size", size)
    tol = arguments.number("tol", tol, below=1)
    options = check_keywords(locals())
    if not isinstance(covariance, bool | np.bool_):
        raise TypeError("covariance must be True or False. Pass the matrix itself as Q")
    if covariance:
        refuse_unless("covariance=False; a covariance may be singular", nullspace=nullspace)
        draws, backend = covariance_draws(Q, options, math.prod(shape), tol)
    else:
        with prepare(Q, options, Inverse()) as system:
            draws = gaussian_draws(system, math.prod(shape), tol)
        backend = system.given
    grid = backend.layout.vector_shape(backend.dims)
    if mean is not None:
        draws = draws + _flat_mean(mean, backend.layout.unknowns, grid)
    if is_distributed(Q):
        from .._operators.distributed import nested, scattered

        return nested([scattered(backend, rows) for rows in draws], shape)
    return draws.reshape(shape + grid)


def _flat_mean(mean: Any, layout: RowPartition, grid: tuple[int, ...]) -> Any:
    """Return a number as it is, and otherwise the rows that this process holds."""
    if isinstance(mean, numbers.Number) and np.isfinite(mean):  # type: ignore[call-overload]
        return mean
    mean = layout.local(mean)
    mean = np.full(len(layout.rows), mean) if np.ndim(mean) == 0 else mean
    return checked_vector("mean", mean, layout, grid, "Q", "rows")[:, 0]
