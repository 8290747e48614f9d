"""The matrix logarithm as a linear operator, and log-determinants with a true error bar."""

from . import gallery
from ._determinant.curve import Curve, logdet_curve
from ._determinant.gradient import logdet_grad
from ._determinant.logdet import logdet
from ._errors import ConvergenceWarning, NotHermitianError, NotPositiveDefiniteError
from ._estimate import Estimate
from ._intervals import Gershgorin, Lanczos, ShiftInvert
from ._log_operator import LejaLogOperator
from ._trace.estimators import hutchinson, hutchpp

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Curve",
    "Estimate",
    "Gershgorin",
    "Lanczos",
    "LejaLogOperator",
    "NotHermitianError",
    "NotPositiveDefiniteError",
    "ShiftInvert",
    "gallery",
    "hutchinson",
    "hutchpp",
    "logdet",
    "logdet_curve",
    "logdet_grad",
]
