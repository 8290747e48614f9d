"""The public `diag_funm`."""

from typing import Any

from .._driver.intervals import IntervalStrategy
from .._driver.keywords import (
    VARIANCE_TRACES,
    check_keywords,
    refuse_preconditioner,
    refuse_unless,
    usable_interval,
)
from .._driver.system import System, prepare
from .._functions import Inverse, as_function
from .._inputs.grid import Shape, declared_grid
from .._inputs.outputs import images, unknowns
from .._methods import table
from .._runtime.docstrings import public
from .._runtime.estimate import Estimate


@public()
def diag_funm(
    Q: Any,
    f: Any,
    *,
    A: Any = None,
    method: str = "auto",
    trace: str = "auto",
    interval: tuple[float, float] | IntervalStrategy | None = None,
    preconditioner: str | tuple[Any, float] | None = "auto",
    atol: float | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    n_probes: int | None = None,
    max_matvecs: int | None = None,
    nullspace: Any = None,
    dims: Any = None,
    assemble: bool = True,
    rng: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Estimate:
    r"""Estimate the diagonal of f(Q), with an error bar for each entry.

    With ``f="inv"`` these are the marginal variances of a Gaussian whose precision is Q. They are
    never negative, and exact where a factorisation is the cheapest way.

    Parameters
    ----------
    %(Q_for_f)s
    %(f)s
    A : array, sparse matrix or linear operator, optional
        Estimate the diagonal of A Q⁻¹ Aᴴ instead: the variances of predictions, of differences, or
        of an image under a transform. A vector is one row. It needs ``f="inv"``, and an operator
        needs its adjoint. Products with `A` do not count towards `max_matvecs`.
    method : {"auto", "leja", "eigh", "cg", "cholesky"}
        ``"leja"`` interpolates `f`, and ``"eigh"`` takes all eigenvectors. For ``"inv"`` only,
        ``"cg"`` solves by conjugate gradients and ``"cholesky"`` factorises. ``"auto"`` takes the
        cheapest.
    trace : {"auto", "hutchinson", "probing", "draws"}
        The random vectors: plain signs, coloured signs, or draws of the Gaussian, which need
        ``f="inv"`` and ``method="auto"``. A short trial makes the choice for ``"auto"``.
    %(interval)s
    %(preconditioner)s
        Only ``"inv"`` can use one.
    atol, rtol : float, optional
        Stop once ``norm(error) <= max(atol * sqrt(n), rtol * norm(value))``, that is on the root
        mean square. Giving one sets the other to 0. The default is ``rtol=0.05``. For variances,
        `rtol` alone also bounds the root mean square of ``error / value``.
    %(confidence)s
        It holds for each entry by itself.
    n_probes : int, optional
        Fix the number of probes. They are then signs, unless ``trace="draws"``.
    %(max_matvecs)s
    %(nullspace)s
        Then `f` is applied to the other eigenvalues, and ``"inv"`` gives the pseudo-inverse.
    %(dims)s
    %(assemble)s
    %(rng)s
    %(workers)s
    %(progress)s

    Returns
    -------
    Estimate
        Its `value` and `error` are arrays shaped as Q's ``dims``, or as the ``dimsd`` of `A`. For a
        pylops-mpi operator they are flat, and hold the rows of this rank.

    Raises
    ------
    %(refusals)s
    %(lost_in_rounding)s
    %(no_memory)s
    ValueError
        If `f` has no real value on a part of the spectrum.

    Warns
    -----
    %(unconverged)s

    See Also
    --------
    sample_gaussian : Draws of the same Gaussian.
    Posterior.variance : The variances of an inverse problem.
    trace_funm : The sum of the diagonal, which costs less.

    Notes
    -----
    For random signs :math:`z`, the mean of :math:`z_i\,(f(Q) z)_i` is :math:`f(Q)_{ii}`. Only the
    rows of the same colour add variance to it, and they lie far away. The signs get random sizes,
    so that a few draws cannot agree by chance.

    Where correlations are long, a variance is better taken from the squares of draws. Those of the
    preconditioner alone cost no product, and serve as a control variate. On a Cholesky factor,
    selected inversion gives all variances for about twice the work of the factorisation.

    References
    ----------
    Bekas, Kokiopoulou and Saad (2007), "An estimator for the diagonal of a matrix".

    Takahashi, Fagan and Chen (1973), "Formation of a sparse bus impedance matrix and its
    application to short circuit study".

    Tang and Saad (2012), "A probing method for computing the diagonal of a matrix inverse".

    Examples
    --------
    >>> from pylops_leja import diag_funm, gallery
    >>> r = diag_funm(gallery.gmrf((30, 30), -0.22).Q, "inv", dims=(30, 30), rng=0)
    >>> r.value.shape, f"{r.value[10:20, 10:20].mean():.1f}"
    ((30, 30), '1.4')
    """
    function = as_function(f)
    is_inverse = isinstance(function, Inverse)
    interval = usable_interval(interval, function, nullspace)
    methods = table.diagonal_method_names(function)
    options = check_keywords(locals(), function, methods, VARIANCE_TRACES, default_rtol=0.05)
    if not is_inverse:
        refuse_preconditioner(options)
        refuse_unless("f='inv'", A=A)
    with prepare(Q, options, function, spectral=not is_inverse) as system:
        if A is None:
            return table.diagonal(system, unknowns(system.backend, _grid(system)))
        return table.diagonal(system, images(A, system.backend, assemble))


def _grid(system: System) -> Shape:
    """Return the shape that Q declares for the unknowns that this process holds."""
    layout = system.given.layout
    flat = (len(layout.unknowns.rows),)
    if system.given.name == "mpi":
        return flat
    if system.options.dims is not None:
        return layout.vector_shape(system.given.dims)
    own = getattr(system.Q, "dims", ()) if hasattr(system.Q, "matvec") else ()
    return declared_grid(own, flat[0]) or flat
