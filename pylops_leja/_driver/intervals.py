"""The `interval` keyword: the strategies that users can name, and the check of a pair."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from .._backends import Backend, Block, Derived
from .._functions import ScalarFunction
from .._functions.user import UserFunction
from .._inputs.checks import check_positive_definite, check_ritz_values, singular_error
from .._inputs.entrance import as_backend
from .._krylov.solver import conjugate_gradients
from .._polynomials import Interval
from .._runtime import arguments
from .._runtime.docstrings import public
from .._runtime.errors import NotPositiveDefiniteError, warn
from .._spectrum import SpectralEnclosure
from .._spectrum.enclosure import Chosen
from .._spectrum.ritz import is_end, lanczos, ritz_noise

#: `ShiftInvert` puts each end this factor beyond its Ritz value.
_MARGIN = 1.02
#: The relative residual of the solves in `ShiftInvert`. It moves a Ritz value far less than 2%.
_SOLVE_TOLERANCE = 1e-6
#: `ShiftInvert` tests for an end after every so many Lanczos steps. A test is a small eigenproblem.
_STEPS_A_TEST = 8

#: Anything that maps the user's Q to ``(low, high)``.
IntervalStrategy = Callable[[Any], tuple[float, float]]


@public()
class _BuiltIn:
    """A strategy that can work on a backend directly, so that its products are counted."""

    @public()
    def __call__(self, Q: Any) -> tuple[float, float]:
        """Find an interval that holds the spectrum of `Q`.

        Parameters
        ----------
        %(Q)s

        Returns
        -------
        low, high : float
            Its ends.

        Raises
        ------
        %(refusals)s

        See Also
        --------
        logdet, LejaLogOperator : They take the strategy, or its result, as their `interval`.

        Examples
        --------
        >>> from pylops_leja import Gershgorin
        >>> [round(end) for end in Gershgorin()([[4.0, 1.0], [1.0, 4.0]])]
        [3, 5]
        """
        low, high = self._find(check_positive_definite(as_backend(Q)))
        return float(low), float(high)

    def _find(self, backend: Backend) -> Interval:
        raise NotImplementedError

    def _find_for(self, backend: Backend, f: ScalarFunction) -> Interval | None:
        """Return an interval for a Q that need not be definite, or None for the usual search."""
        return None


@public()
@dataclass(frozen=True)
class Lanczos(_BuiltIn):
    """Estimate the interval from products alone.

    The process runs until the Christoffel function shows that its random starting vector has next
    to no weight outside the interval. That takes about 10 √κ products, and leaves the lower end
    within 40% of the smallest eigenvalue.

    Parameters
    ----------
    max_steps : int
        The most products to spend.

    Warns
    -----
    ConvergenceWarning
        If the interval is not confirmed within `max_steps`.

    See Also
    --------
    Gershgorin, ShiftInvert : The other strategies for the `interval` keyword.

    References
    ----------
    Lanczos (1950), "An iteration method for the solution of the eigenvalue problem of linear
    differential and integral operators".

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import Lanczos
    >>> low, high = Lanczos()(np.array([[2.0, 1.0], [1.0, 2.0]]))
    >>> low <= 1 and high >= 3
    True
    """

    max_steps: int = 20_000

    def __post_init__(self) -> None:
        arguments.count("max_steps", self.max_steps)

    def _find(self, backend: Backend) -> Interval:
        steps = min(self.max_steps, backend.budget.spare)
        found = SpectralEnclosure(backend).searched(steps).found
        assert found is not None
        if not all(found.confirmed) and steps == self.max_steps:
            warn(
                f"the interval is not confirmed: the condition number is at least "
                f"{found.ritz.high / found.ritz.low:.1e}, and eigenvalues may lie below "
                f"{found.interval.low:.3g}. Allow Lanczos more steps, or use ShiftInvert"
            )
        return found.interval


@public()
@dataclass(frozen=True)
class Gershgorin(_BuiltIn):
    """Take the interval from Gershgorin's discs, in one pass over an explicit matrix.

    Where the discs reach zero, the lower end is estimated as by `Lanczos`.

    Raises
    ------
    TypeError
        If it is used on an operator whose entries are not known.

    See Also
    --------
    Lanczos, ShiftInvert : The other strategies for the `interval` keyword.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import Gershgorin
    >>> np.round(Gershgorin()(np.array([[4.0, 1.0], [1.0, 3.0]])), 9)
    array([2., 5.])
    """

    def _find(self, backend: Backend) -> Interval:
        low, high = self._discs(backend)
        # Rows that should sum to zero leave a lower end that is positive by rounding alone.
        if low <= 100 * backend.eps * high:
            low = Lanczos()._find(backend).low
        return Interval(low, high)

    def _find_for(self, backend: Backend, f: ScalarFunction) -> Interval | None:
        low, high = discs = self._discs(backend)
        return discs if f.domain.low < low and high < f.domain.high else None

    def _discs(self, backend: Backend) -> Interval:
        if backend.summary is None:
            raise TypeError("Gershgorin needs the entries of Q; for an operator use Lanczos()")
        return backend.bounds


@public()
@dataclass(frozen=True)
class ShiftInvert(_BuiltIn):
    """Find the upper end by Lanczos on Q, and the lower end by Lanczos on its inverse.

    Both ends are within a few percent. The inverse of an explicit matrix is a sparse LU
    factorisation, which costs as much as an exact determinant; that of an operator is conjugate
    gradients.

    See Also
    --------
    Gershgorin, Lanczos : The other strategies for the `interval` keyword.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import ShiftInvert
    >>> low, high = ShiftInvert()(np.diag([1e-6, 1.0, 5.0]))
    >>> 0.9e-6 < low <= 1e-6
    True
    """

    def _find(self, backend: Backend) -> Interval:
        high = _upper_end(backend)
        solve = partial(_solved, backend, high)
        if backend.matrix is not None:
            try:
                solve = splu(csc_array(backend.matrix, copy=True)).solve
            except RuntimeError:
                raise singular_error(backend.eps) from None
        return Interval(1 / _upper_end(Derived(backend, solve, backend.dtype)), high)


def _upper_end(backend: Backend) -> float:
    """Return a confirmed upper end, just above the largest eigenvalue."""
    process = lanczos(backend)
    while True:
        backend.budget.require(_STEPS_A_TEST)
        process.advance(process.steps + _STEPS_A_TEST)
        jacobi = process.jacobi()
        check_ritz_values(jacobi.ends, max(ritz_noise(backend), 10 * _SOLVE_TOLERANCE))
        high = _MARGIN * jacobi.ends.high
        if is_end(jacobi, high, backend.n):
            return high


def _solved(backend: Backend, norm: float, z: Block) -> Block:
    """Return Q⁻¹ z for one column. Rounding can take the steps well beyond n."""
    needed = max(10 * backend.n, 10_000)
    steps = min(needed, backend.budget.spare)
    x, residuals = conjugate_gradients(backend, z, _SOLVE_TOLERANCE, steps, norm)
    if residuals[0] <= _SOLVE_TOLERANCE * backend.layout.lengths(z)[0]:
        return x
    backend.budget.require(needed)
    raise NotPositiveDefiniteError(
        "Q is singular, indefinite, or too ill-conditioned for ShiftInvert on an operator: its "
        "solves do not converge. Pass Q as a matrix, or leave out the interval"
    )


def resolve(choice: Any, Q: Any, backend: Backend, f: ScalarFunction) -> Chosen | None:
    """Evaluate an `interval` argument for the function f."""
    if choice is None:
        return None
    if isinstance(choice, type) and issubclass(choice, _BuiltIn):
        choice = choice()
    if isinstance(choice, _BuiltIn):
        found = choice._find(backend) if f.needs_definite else choice._find_for(backend, f)
        return found and Chosen(found, False)
    # Every process checks the ends of all, so that all raise alike.
    everyone = backend.layout.gather(choice(Q) if callable(choice) else choice)
    intervals = [checked_ends(ends, f) for ends in everyone]
    interval = intervals[backend.layout.rank]
    backend.layout.require_same("interval", interval)
    return Chosen(interval, True)


def confined(f: ScalarFunction | None, choice: Any, Q: Any) -> tuple[ScalarFunction | None, Any]:
    """Keep a user's function within the `interval` argument. Return it, and that argument's value.

    A strategy of the user's own is evaluated here, so that it runs only once.
    """
    is_built_in = isinstance(choice, _BuiltIn | type)
    if choice is None or is_built_in or not isinstance(f, UserFunction):
        return f, choice
    ends = choice(Q) if callable(choice) else choice
    # A polynomial needs some width, which a single point does not have.
    return f.within(checked_ends(ends, None).padded()), ends


def checked_ends(ends: Any, f: ScalarFunction | None) -> Interval:
    """Return a pair that the user gave, which must lie in the domain of f if there is one."""
    low, high = interval = Interval(*arguments.pair("interval", ends))
    if f is None:
        return interval
    above = low > f.domain.low or (low == f.domain.low and f.closed[0])
    below = high < f.domain.high or (high == f.domain.high and f.closed[1])
    if above and below:
        return interval
    where = f"lie where f is smooth, between {f.domain.low:.6g} and {f.domain.high:.6g}, not be"
    if f.needs_definite:
        where = "be positive, not"
    raise ValueError(f"interval must {where} {(low, high)}; with interval=None it is estimated")
