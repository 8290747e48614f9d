"""The public `Curve`: its evaluation and its pickles."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._methods.curves import EigenvalueCurve, FamilyCurve, MomentCurve
from .._runtime.docstrings import public
from .._runtime.estimate import Estimate
from .._runtime.foreign import on_host
from .._runtime.stored import VERSION, version_of
from .released import curve_state
from .released_family import RegressionCurve

#: What a curve may evaluate. Each form has its own key in a pickle.
_FORMS: tuple[Any, ...] = (MomentCurve, EigenvalueCurve, FamilyCurve, RegressionCurve)
#: So many values of t are evaluated at a time, which bounds the memory for long arrays.
_CHUNK = 256
#: So many values of t show the shape of one piece of a family's curve in a plot.
_DETAIL = 65
#: Optimisers step past a bound to take differences, so t may lie this share of the range beyond it.
_OVERSTEP = 1e-7
#: For a range of one point, it may differ from that by this share.
_T_ROUNDING = 1e-12


@public()
class Curve:
    """A log-determinant as a function of t. `logdet_curve` makes one.

    Calling it, or its `derivative`, costs no further products.

    Attributes
    ----------
    t_range : (float, float)
        The values of t that it covers.
    matvecs : int
        The products that it took.
    converged : bool
        Whether the error meets the tolerance over the whole range.

    See Also
    --------
    logdet_curve : The function that makes one.
    pylops_leja.plot.curve : A picture of it.
    pylops_leja.jax.as_function, pylops_leja.torch.as_function : For automatic differentiation.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import logdet_curve
    >>> curve = logdet_curve(np.eye(3), (0, 2))  # 3 log(1 + t)
    >>> curve.t_range, curve.converged
    ((0.0, 2.0), True)
    """

    def __init__(
        self, form: Any, t_range: tuple[float, float], summary: Estimate, weight: float = 1.0
    ) -> None:
        #: What a row counts for, since the form adds up all rows. See `_backends.real_form`.
        self._weight = weight
        self._form = form
        self._summary = summary
        self.t_range = t_range
        self.matvecs = summary.matvecs
        self.converged = summary.converged

    def __getstate__(self) -> dict[str, Any]:
        attributes = {key: value for key, value in vars(self).items() if key[0] != "_"}
        form = {self._form.key: self._form.state()}
        return {
            "version": VERSION,
            **form,
            "summary": self._summary,
            "weight": self._weight,
            "attributes": attributes,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if version_of(state) else curve_state(state)
        (self._form,) = (form.restored(state[form.key]) for form in _FORMS if form.key in state)
        self._summary = state["summary"]
        self._weight = state.get("weight", 1.0)
        vars(self).update(state["attributes"])

    @public()
    def __call__(self, t: Any) -> Estimate:
        """Return the log-determinant at `t`, with its error bar.

        Parameters
        ----------
        t : float or array
            Real, and within `t_range`.

        Returns
        -------
        Estimate
            For an array, its `value` and `error` are arrays of that shape.

        Raises
        ------
        ValueError
            If `t` lies outside the range.

        See Also
        --------
        Curve.derivative : Its slope.

        Examples
        --------
        >>> import numpy as np
        >>> from pylops_leja import logdet_curve
        >>> curve = logdet_curve(np.eye(3), (0, 2))  # 3 log(1 + t)
        >>> curve([1, 2]).value.round(3)
        array([2.079, 3.296])
        """
        return self._evaluate(t, False)

    @public()
    def derivative(self, t: Any) -> Estimate:
        """Return the derivative of this very curve at `t`, with its own error bar.

        Parameters
        ----------
        t : float or array
            Real, and within `t_range`.

        Returns
        -------
        Estimate
            For an array, its `value` and `error` are arrays of that shape.

        Raises
        ------
        ValueError
            If `t` lies outside the range.

        See Also
        --------
        logdet_grad : Derivatives in several parameters.

        Examples
        --------
        >>> import numpy as np
        >>> from pylops_leja import logdet_curve
        >>> curve = logdet_curve(np.eye(3), (0, 2))  # 3 log(1 + t)
        >>> round(curve.derivative(1).value, 3)
        1.5
        """
        return self._evaluate(t, True)

    def __repr__(self) -> str:
        first, last = self.t_range
        return (
            f"Curve(log det({self._form.formula}) for {first:g} <= t <= {last:g}, error <= "
            f"{self._summary.error:.2g}, degree={self._summary.degree}, matvecs={self.matvecs})"
        )

    def _detail(self) -> np.ndarray:
        """Return values of t that show the features at which a family's range was cut."""
        pieces = self._form.pieces if isinstance(self._form, FamilyCurve) else ()
        x = np.linspace(-1, 1, _DETAIL if len(pieces) > 1 else 0)
        return np.ravel([piece.variable.t(x) for piece in pieces])

    def _limits(self) -> tuple[float, float]:
        """Return the least and the greatest t that is accepted."""
        first, last = self.t_range
        slack = _OVERSTEP * (last - first) + _T_ROUNDING * max(abs(first), abs(last))
        return first - slack, last + slack

    def _breaks(self) -> np.ndarray:
        """Return the ends of the range, and the values of t at which the curve is not smooth."""
        pieces = self._form.pieces if isinstance(self._form, FamilyCurve) else ()
        inner = [[piece.variable.first, *getattr(piece, "places", ())] for piece in pieces]
        return np.unique(np.concatenate([self.t_range, *inner]).clip(*self.t_range))

    def _evaluate(self, t: Any, derivative: bool) -> Estimate:
        t = on_host(t)
        if np.iscomplexobj(t):
            raise TypeError("t must be real")
        points = np.asarray(t, float)
        first, last = self.t_range
        least, most = self._limits()
        if not ((least <= points) & (points <= most)).all():
            raise ValueError(f"t must lie in the curve's range [{first:g}, {last:g}]")
        value, error = np.empty((2, points.size))
        for start in range(0, points.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            parts = self._form.parts(points.flat[part], derivative)
            value[part] = self._weight * parts.value
            error[part] = self._weight * parts.error
        if not points.ndim:
            return replace(self._summary, value=float(value[0]), error=float(error[0]))
        return replace(
            self._summary, value=value.reshape(points.shape), error=error.reshape(points.shape)
        )
