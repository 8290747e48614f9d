"""The matrix logarithm as a linear operator, and log-determinants with a true error bar."""

from ._errors import ConvergenceWarning, NotHermitianError, NotPositiveDefiniteError

__all__ = ["ConvergenceWarning", "NotHermitianError", "NotPositiveDefiniteError"]
