"""The public `precondition`."""

from typing import Any

from .._driver.keywords import check_keywords
from .._driver.system import prepare
from .._functions import Inverse
from .._inputs.entrance import is_distributed
from .._operators.preconditioner import Preconditioner
from .._operators.released_operators import OldPreconditioner
from .._runtime.budget import finish
from .._runtime.docstrings import public

#: Pickles of version 1 look for the class of M here.
PreconditionerOperator = OldPreconditioner


@public()
def precondition(
    Q: Any,
    kind: str | None = "auto",
    *,
    max_matvecs: int | None = None,
    nullspace: Any = None,
    dims: Any = None,
    assemble: bool = True,
    rng: Any = 0,
    workers: int | None = None,
    progress: bool = False,
) -> tuple[Any, float]:
    r"""Build an M that brings M Q Mᴴ near the identity, once for many calls.

    Parameters
    ----------
    %(Q)s
    kind : str or None
        ``"auto"`` takes what short trials show to be best, which may be the identity. Otherwise:

        - ``"jacobi"`` scales the rows.
        - ``"blocks"`` is for an operator that does not change along one axis of its grid. It takes
          a product for each position on the other axes, and is exact if that axis is periodic.
        - ``"fourier"`` is fitted in a cosine, sine or Fourier transform on the grid, for blurs,
          sampled spectra and stationary kernels. As a rule it takes 40 to 200 products.
        - ``"fsai"`` is a sparse approximate inverse factor on each row's largest entries. For a
          dense covariance that is Vecchia's approximation. It needs a matrix.
        - ``"pivoted-cholesky"`` is for a smooth kernel plus noise. It needs a matrix.
        - ``"deflation"`` shrinks a few hundred large eigenvalues.

        Names joined by ``"+"``, as in ``"jacobi+deflation"``, are built one after the other.
    max_matvecs : int, optional
        The budget of products with one vector. A smaller one gives a rougher M.
    %(nullspace)s
        Pass the same one to the calls that use M.
    %(dims)s
    %(assemble)s
    %(rng)s
    %(workers)s
    %(progress)s

    Returns
    -------
    M : Preconditioner
        A PyLops and SciPy operator with an adjoint and Q's `dims`, or a pylops-mpi operator if Q
        is one. ``M.kind`` names what was built, and ``M.matvecs`` counts the products that took.
        ``M.H @ M`` is near a multiple of Q⁻¹, so it also serves as a preconditioner for CG.
    logdet_M : float
        log|det M|, exact but for rounding.

    Raises
    ------
    %(refusals)s
    TypeError
        If `kind` needs a matrix and `Q` is an operator whose matrix is not known.

    See Also
    --------
    Preconditioner : The class of M.
    logdet, diag_funm, sample_gaussian : They take the pair as their `preconditioner`.

    Notes
    -----
    :math:`\log\det Q = \log\det(M Q M^H) - 2 \log|\det M|` holds for every Q. So results stay
    right when M is used for another Q of the same size, and stay fast while that Q is near this
    one. M holds no reference to Q, and pickles unless it is distributed.

    References
    ----------
    Kolotilina and Yeremin (1993), "Factorized sparse approximate inverse preconditionings I.
    Theory".

    Vecchia (1988), "Estimation and model identification for continuous spatial processes".

    Chen, Epperly, Tropp and Webber (2025), "Randomly pivoted Cholesky".

    Frangella, Tropp and Udell (2023), "Randomized Nyström preconditioning".

    Examples
    --------
    >>> from pylops_leja import gallery, logdet, precondition
    >>> pair = precondition(gallery.deblurring((32, 32), noise=1e-3).Q)
    >>> pair[0].kind
    'fourier'
    >>> nearby = gallery.deblurring((32, 32), noise=1.2e-3).Q
    >>> logdet(nearby, preconditioner=pair, method="leja", rng=0).matvecs < 200
    True
    """
    if not (kind is None or isinstance(kind, str)):
        raise TypeError(f"kind must be the name of a preconditioner, not {type(kind).__name__}")
    options = check_keywords({**locals(), "preconditioner": kind})
    with prepare(Q, options, Inverse()) as system:
        built, _ = finish(system.preconditioned())
    backend = system.backend
    logdet_M = -system.request.weight * built.offset / 2
    if is_distributed(Q):
        from .._operators.distributed import DistributedPreconditioner

        return DistributedPreconditioner(built, backend), logdet_M
    return Preconditioner(built, backend), logdet_M
