"""The public log operator."""

from typing import Any

from .._backends import Block
from .._driver.intervals import IntervalStrategy
from .._driver.system import prepare
from .._functions import Logarithm
from .._functions.logarithm import SCHEMES
from .._methods.polynomial import logarithm_polynomial
from .._operators.action import PolynomialAction, operator_options, trace_options
from .._operators.released_operators import log_operator_state
from .._runtime import arguments
from .._runtime.docstrings import public
from .._runtime.stored import version_of
from .._spectrum import SpectralEnclosure
from .logdet import logdet


@public()
class LejaLogOperator(PolynomialAction):
    r"""The matrix logarithm of a positive definite Q, as a PyLops and SciPy linear operator.

    Parameters
    ----------
    %(Q)s
        It must not change while the operator is in use. For a pylops-mpi operator the result is a
        ``pylops_mpi.MPILinearOperator`` instead, with the same attributes and `trace`.
    %(operator_interval)s
    tol : float
        The bound in :math:`\|Lv - \log(Q)v\| \le \mathrm{tol}\,\|v\|`.
    adaptive : bool
        Stop for each vector as soon as a bound on its own remainder meets `tol`. That saves
        products, but the operator is then linear only to within `tol`.
    %(divided_differences)s
    %(operator_dims)s
    %(assemble)s
    %(workers)s
    %(name)s

    Attributes
    ----------
    degree : int
        The products with Q that one vector costs.
    interval : (float, float)
        The interval in use.

    Raises
    ------
    %(refusals)s
    ValueError
        If the degree would pass 50,000, which at the default `tol` is a condition number of 1e7.

    Warns
    -----
    ConvergenceWarning
        If the precision of `Q` cannot reach `tol`.

    See Also
    --------
    logdet : Its trace, with an error bar.
    LejaFunctionOperator : Other functions of Q.

    Notes
    -----
    With the interval written as :math:`c \pm 2\gamma` and Léja points :math:`\xi_j` on
    :math:`[-2, 2]`, the operator is the Newton form

    .. math::
        Lv = \sum_{j=0}^{m} d_j w_j, \qquad w_0 = v, \qquad
        w_{j+1} = \left(\frac{Q - cI}{\gamma} - \xi_j I\right) w_j,

    where the :math:`d_j` are divided differences of :math:`\log(c + \gamma\xi)`. The degree is
    fixed in advance, at about :math:`0.6\sqrt{\kappa}\,\ln(1/\mathrm{tol})`, so the operator is
    exactly linear and self-adjoint.

    References
    ----------
    Reichel (1990), "Newton interpolation at Leja points".

    Baglama, Calvetti and Reichel (1998), "Fast Leja points".

    Mbingui, Tambue and Karambal (2026), "Novel technique based on Léja Points Approximation for
    Log-determinant Estimation of Large matrices", arXiv:2603.02207.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import LejaLogOperator
    >>> L = LejaLogOperator(np.diag([1.0, np.e, np.e**2]))
    >>> (L @ np.ones(3)).round(6) + 0
    array([0., 1., 2.])
    """

    _is_logarithm = True

    def __init__(
        self,
        Q: Any,
        interval: tuple[float, float] | IntervalStrategy | None = None,
        tol: float = 1e-8,
        *,
        adaptive: bool = False,
        divided_differences: str = "integral",
        dims: Any = None,
        assemble: bool = True,
        workers: int | None = None,
        name: str = "L",
    ) -> None:
        tol = arguments.number("tol", tol)
        arguments.choice("divided_differences", divided_differences, SCHEMES)
        self._Q = Q
        self._adaptive = bool(adaptive)
        self._scheme = divided_differences
        self._options = {"workers": workers, "dims": dims, "assemble": assemble}
        self._recover = True
        with prepare(Q, operator_options(locals()), Logarithm(self._scheme)) as system:
            self._backend = system.backend
            system.given.layout.require_same("tol and adaptive", (tol, self._adaptive))
            self._action = logarithm_polynomial(system, tol)
        self._register(Q, name)

    def _product(self, x: Block) -> Block:
        return self._action(x, self._adaptive)

    def _state(self) -> dict[str, Any]:
        options = {**self._options, "recover": self._recover}
        own = {"adaptive": self._adaptive, "scheme": self._scheme, "options": options}
        return {**self._polynomial_state(), **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if version_of(state) else log_operator_state(state)
        self._Q = state["Q"]
        self._adaptive = state["adaptive"]
        self._scheme = state["scheme"]
        self._options = dict(state["options"])
        self._recover = self._options.pop("recover")
        f = Logarithm(self._scheme)
        with prepare(self._Q, operator_options(self._options), f, recover=self._recover) as system:
            self._backend = system.backend
        self._restore(state, SpectralEnclosure(self._backend), f)

    @public()
    def trace(
        self,
        neval: int | None = None,
        method: str | None = None,
        backend: str = "numpy",
        **options: Any,
    ) -> float:
        """Return an estimate of tr log(Q) = log det Q.

        Unless `Q` is small enough to factorise, it is random, and by default within 0.1 √n.

        Parameters
        ----------
        %(pylops_trace)s
        **options
            Any keyword of `logdet`, such as the tolerance `atol`. `rng` defaults to 0.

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
        logdet : The same estimate, with its error bar.

        Examples
        --------
        >>> import numpy as np
        >>> from pylops_leja import LejaLogOperator
        >>> round(LejaLogOperator(np.diag([1.0, np.e, np.e**2])).trace(), 6)
        3.0
        """
        defaults = self._options | trace_options(neval, method, backend, "cholesky")
        return float(logdet(self._Q, **(defaults | options)))
