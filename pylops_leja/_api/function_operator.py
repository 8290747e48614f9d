"""The public operator for any function."""

import threading
from contextlib import AbstractContextManager
from typing import Any

from .._backends import Block
from .._driver.intervals import IntervalStrategy
from .._driver.keywords import Options, refuse_preconditioner
from .._driver.system import System, prepare
from .._functions import REAL, Inverse, as_function
from .._methods.polynomial import function_polynomial, placed_on
from .._operators.action import PolynomialAction, operator_options, trace_options
from .._preconditioners import Preconditioned
from .._runtime import arguments
from .._runtime.budget import finish
from .._runtime.docstrings import public
from .._runtime.stored import version_of
from .trace_funm import trace_funm

#: The options that are stored, and passed on to `trace_funm`.
_KEPT = ("workers", "progress", "dims", "assemble", "preconditioner", "nullspace")


@public()
class LejaFunctionOperator(PolynomialAction):
    r"""A function f(Q) of a Hermitian Q, as a PyLops and SciPy linear operator.

    Parameters
    ----------
    %(Q_for_f)s
        It must not change while the operator is in use. For a pylops-mpi operator the result is a
        ``pylops_mpi.MPILinearOperator`` instead.
    %(f)s
        The operator pickles if `Q` and `f` do.
    %(operator_interval)s
        With one, ``preconditioner="auto"`` chooses none.
    tol : float
        The bound in :math:`\|Fv - f(Q)v\| \le \mathrm{tol}\,\max|f|\,\|v\|`, where the maximum is
        over the spectrum.
    %(preconditioner)s
        Only ``"inv"`` can use one. The operator is then :math:`M^H p(MQM^H) M`, which is still
        exactly linear and self-adjoint.
    %(nullspace)s
        The operator is zero on it, and f(Q) on its complement, so ``"inv"`` gives the
        pseudo-inverse.
    %(operator_dims)s
    %(assemble)s
    %(workers)s
    %(name)s

    Attributes
    ----------
    degree : int
        The products with Q that one vector costs.
    interval : (float, float)
        The interval in use. With a preconditioner it is that of :math:`MQM^H`.
    preconditioner : str or None
        The preconditioner in use.

    Raises
    ------
    %(refusals)s
    %(lost_in_rounding)s
    ValueError
        If no polynomial of degree 50,000 is within `tol`. The message gives the reason: a kink, a
        jump or a pole of `f`, or the condition number of `Q`.

    Warns
    -----
    ConvergenceWarning
        If the precision of `Q` cannot reach `tol`.

    See Also
    --------
    LejaLogOperator : The logarithm, to an absolute tolerance.
    trace_funm, diag_funm : The trace and the diagonal, with error bars.

    Notes
    -----
    The operator is one Newton form on Léja points, as `LejaLogOperator` is. Its degree is the
    lowest whose error on a fine grid meets `tol`. For powers that is about
    :math:`0.5\sqrt{\kappa}\,\ln(1/\mathrm{tol})`. On a singular `Q` the error at degree :math:`m`
    falls only as :math:`1/m` for the square root and :math:`1/m^2` for :math:`x \log x`, so loosen
    `tol` or pass `nullspace`.

    References
    ----------
    Reichel (1990), "Newton interpolation at Leja points".

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import LejaFunctionOperator
    >>> Q = np.diag([1.0, 4.0, 16.0])
    >>> (LejaFunctionOperator(Q, "invsqrt") @ np.ones(3)).round(6)
    array([1.  , 0.5 , 0.25])
    >>> (LejaFunctionOperator(Q, lambda x: x / (1 + x)) @ np.ones(3)).round(3)
    array([0.5  , 0.8  , 0.941])
    """

    def __init__(
        self,
        Q: Any,
        f: Any,
        interval: tuple[float, float] | IntervalStrategy | None = None,
        tol: float = 1e-8,
        *,
        preconditioner: str | tuple[Any, float] | None = "auto",
        nullspace: Any = None,
        dims: Any = None,
        assemble: bool = True,
        workers: int | None = None,
        name: str = "F",
    ) -> None:
        tol = arguments.number("tol", tol)
        options = operator_options(locals())
        self._f = f
        if not isinstance(as_function(f), Inverse):
            refuse_preconditioner(options)
        #: Whether a preconditioner is looked for. With "auto", an interval rules one out.
        self._preconditioned = options.names_preconditioner or interval is None
        with self._prepared(Q, options) as system:
            system.given.layout.require_same("tol", tol)
            M, self._action = function_polynomial(system, tol, self._preconditioned)
        self._adopt(system, M)
        self._register(Q, name)

    def _prepared(self, Q: Any, options: Options) -> AbstractContextManager[System]:
        # A shift adds no small eigenvalue, but a preconditioner may need the entries of Q.
        return prepare(Q, options, as_function(self._f), spectral=not options.names_preconditioner)

    def _adopt(self, system: System, M: Preconditioned) -> None:
        self._Q = system.Q
        self._backend = system.given
        self._space = system.nullspace
        self._options = {name: getattr(system.options, name) for name in _KEPT}
        self._start = M
        self._lock = threading.Lock()

    def _product(self, x: Block) -> Block:
        start = self._start
        space = self._space
        y = x if space is None else space.project(x)
        if start.name is None:
            y = self._action(y)
        else:
            with self._lock:  # A preconditioned step has scratch space of its own.
                y = start.backend.map_blocks(lambda w: start.right(self._action(start.left(w))), y)
        y = y if space is None else space.project(y)
        return y if "c" in (x.dtype.kind, self._backend.precision.kind) else y.real

    def _state(self) -> dict[str, Any]:
        own = {"f": self._f, "options": self._options, "preconditioned": self._preconditioned}
        return {**self._polynomial_state(), **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version_of(state)
        self._f = state["f"]
        self._preconditioned = state["preconditioned"]
        options = operator_options({**state["options"], "interval": state["given"]})
        with self._prepared(state["Q"], options) as system:
            enclosure, f, M, _ = finish(placed_on(system, self._preconditioned))
        self._adopt(system, M)
        self._restore(state, enclosure, f, isinstance(f, Inverse))

    @property
    def preconditioner(self) -> str | None:
        """The name of the preconditioner in use."""
        return self._start.name

    @public()
    def trace(
        self,
        neval: int | None = None,
        method: str | None = None,
        backend: str = "numpy",
        **options: Any,
    ) -> float:
        """Return an estimate of tr f(Q), by default to 1%.

        Parameters
        ----------
        %(pylops_trace)s
        **options
            Any keyword of `trace_funm`, such as the tolerance `rtol`. `rng` defaults to 0.

        Returns
        -------
        float
            The estimate, without its error bar.

        Warns
        -----
        ConvergenceWarning
            If the budget or rounding keeps the error above the tolerance.

        See Also
        --------
        trace_funm : The same estimate, with its error bar.

        Examples
        --------
        >>> import numpy as np
        >>> from pylops_leja import LejaFunctionOperator
        >>> round(LejaFunctionOperator(np.diag([1.0, 4.0, 16.0]), "sqrt").trace(), 6)
        7.0
        """
        defaults = self._options | trace_options(neval, method, backend, "eigh")
        limits = self._action.f.limits
        defaults["interval"] = None if limits == REAL else tuple(limits)
        if method == "explicit":
            defaults["assemble"] = True
        return float(trace_funm(self._Q, self._f, **(defaults | options)))
