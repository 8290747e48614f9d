"""The result of every estimator."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .docstrings import public
from .stored import VERSION, version_of


@public()
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """A value with its error bar, and what was done to get it.

    ``float(r)`` is the value. Printing shows only the digits that the error supports.

    Attributes
    ----------
    value : float
        The estimate. It is complex for the trace of a complex operator, and an array for a
        diagonal, or for a curve evaluated at an array.
    error : float
        The half-width of an interval that holds the truth with probability `confidence`. It
        covers sampling, truncation and rounding.
    converged : bool
        False if a tolerance was in force and `error` misses it.
    matvecs : int
        Products with one vector, of the operator or a matrix that stands for it, set-up included.
    method : str
        What was done: ``"leja"``, ``"slq"``, ``"cg"`` (solves by conjugate gradients),
        ``"lanczos"`` (variances from draws), the exact ``"cholesky"``, ``"lu"`` or ``"eigh"``,
        ``"exact"`` (read off the operator's structure), or the name of a trace estimator.
    degree : int
        The degree of the polynomial, or the number of Lanczos steps. 0 if there is none.
    n_probes : int
        The number of probe vectors behind `value`.
    confidence : float
        The level of `error`.
    trace : str or None
        How the trace was taken: ``"hutchinson"``, ``"probing"``, ``"hutch++"``, ``"draws"``, or
        ``"exact"`` for one unit vector a row.
    preconditioner : str or None
        The name of the one in use, or ``"user"``.
    backend : str
        What ran the products: ``"compiled"``, ``"sparse"``, ``"dense"``, ``"operator"`` or
        ``"mpi"``.
    history : tuple
        ``(matvecs, value, error)`` after each round of work.

    See Also
    --------
    pylops_leja.plot.convergence : A picture of its `history`.

    Examples
    --------
    >>> from pylops_leja import Estimate
    >>> r = Estimate(value=1234.5678, error=0.25, method="leja")
    >>> print(r, float(r))
    1234.57 ± 0.25 1234.5678
    """

    value: Any
    error: Any
    converged: bool = True
    matvecs: int = 0
    method: str
    degree: int = 0
    n_probes: int = 0
    confidence: float = 0.95
    trace: str | None = None
    preconditioner: str | None = None
    backend: str = "operator"
    history: tuple[tuple[int, float, float], ...] = field(default=(), compare=False)

    def _compared(self) -> list[Any]:
        return [getattr(self, item.name) for item in fields(self) if item.compare]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimate):
            return NotImplemented
        pairs = zip(self._compared(), other._compared(), strict=True)
        return all(a is b or np.array_equal(a, b) for a, b in pairs)

    def __hash__(self) -> int:
        return hash(tuple(np.shape(x) or np.asarray(x).item() for x in self._compared()))

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version_of(state)
        vars(self).update({item.name: state[item.name] for item in fields(self)})

    def __float__(self) -> float:
        return float(self.value)

    def __complex__(self) -> complex:
        return complex(self.value)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __str__(self) -> str:
        if getattr(self.value, "ndim", 0):
            is_long = self.value.size > 6
            shown = (0, 1, 2, -3, -2, -1) if is_long else range(self.value.size)
            texts = [_supported(self.value.flat[i], self.error.flat[i]) for i in shown]
            if is_long:
                texts.insert(3, "...")
            text = f"[{', '.join(texts)}]"
        else:
            text = _supported(self.value, self.error)
        return text if self.converged else f"{text} (not converged)"

    def __repr__(self) -> str:
        names = ("method", "trace", "preconditioner", "degree", "n_probes", "matvecs")
        done = ", ".join(f"{name}={getattr(self, name)!r}" for name in names if getattr(self, name))
        return f"Estimate({self}, {done})"


def _supported(value: Any, error: float) -> str:
    """Write value ± error, both to the second significant digit of the error."""
    size = abs(value)
    if not (0 < error < math.inf and size < math.inf):
        return f"{value:.15g} ± {error:g}"
    place = math.floor(math.log10(max(error, 1e-15 * size))) - 1
    error = math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    leading = math.floor(math.log10(max(size, error)))
    style = f".{max(0, -place)}f" if -5 < leading < 15 else f".{leading - place}e"
    text = format(round(float(value.real), -place) + 0.0, style)
    if isinstance(value, complex):
        text = f"({text}{round(float(value.imag), -place) + 0.0:+{style}}j)"
    error_style = style if -6 < place < 12 and "f" in style else ".1e"
    return f"{text} ± {error:{error_style}}"
