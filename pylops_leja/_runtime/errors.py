"""Exceptions and warnings."""

import os
import sys
import warnings
from typing import Any

import numpy as np


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """The matrix is indefinite, negative definite, or singular to working precision.

    Check its sign. If it is singular by design, as a graph Laplacian is, pass its `nullspace`.

    See Also
    --------
    logabsdet : For a matrix that is not definite.

    Examples
    --------
    >>> from pylops_leja import NotPositiveDefiniteError, logdet
    >>> try:
    ...     logdet([[1.0, 2.0], [2.0, 1.0]])
    ... except NotPositiveDefiniteError:
    ...     print("refused")
    refused
    """

    __module__ = "pylops_leja"


class SingularError(NotPositiveDefiniteError):
    """The matrix is singular to working precision, and was not seen to be indefinite.

    This lets a caller within the package suit the advice to what the user has already passed.
    To the user it prints and pickles as the public class.
    """

    __module__ = "pylops_leja"

    def __reduce__(self) -> tuple[Any, ...]:
        return (NotPositiveDefiniteError, *super().__reduce__()[1:])


SingularError.__name__ = SingularError.__qualname__ = NotPositiveDefiniteError.__name__


class LostInRounding(np.linalg.LinAlgError):
    """A preconditioner has magnified rounding beyond the smallest eigenvalues."""


class NoRoute(Exception):
    """One way to a factorisation has failed, through no fault of Q. Its cost is infinite now."""


class OutsideInterval(ValueError):
    """Products have shown an eigenvalue outside the interval that the user gave."""


class NotHermitianError(np.linalg.LinAlgError):
    """The matrix differs from its conjugate transpose by more than rounding.

    See Also
    --------
    logabsdet : For a matrix that is not Hermitian.

    Examples
    --------
    >>> from pylops_leja import NotHermitianError, logdet
    >>> try:
    ...     logdet([[2.0, 1.0], [0.0, 2.0]])
    ... except NotHermitianError:
    ...     print("refused")
    refused
    """

    __module__ = "pylops_leja"


class ConvergenceWarning(UserWarning):
    """The requested accuracy was not reached. The message says why, and what to try.

    See Also
    --------
    Estimate : Its `converged` is then False, and its larger `error` still holds.

    Examples
    --------
    >>> import warnings
    >>> from pylops_leja import ConvergenceWarning, gallery, logdet
    >>> with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
    ...     r = logdet(gallery.poisson((20, 20)).Q, method="leja", atol=1e-3, max_matvecs=50, rng=0)
    >>> r.converged
    False
    """

    __module__ = "pylops_leja"


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning that points at the caller's line outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
