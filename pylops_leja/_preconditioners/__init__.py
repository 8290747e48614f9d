"""Congruences M Q Mᴴ with a known det M, since log det Q = log det(M Q Mᴴ) − 2 log|det M|."""

from typing import Any

from .base import Preconditioned, Preconditioner, unchanged
from .deflation import deflation
from .factor import approximate_inverse, user_factor
from .scaling import jacobi

__all__ = ["NAMED", "Preconditioned", "Preconditioner", "named", "unchanged"]

NAMED: dict[str | None, Preconditioner] = {
    None: unchanged,
    "jacobi": jacobi,
    "fsai": approximate_inverse,
    "deflation": deflation,
}


def named(choice: Any) -> Preconditioner | None:
    """Return the strategy for a `preconditioner` argument, or None for "auto"."""
    if isinstance(choice, str) and choice == "auto":
        return None
    if isinstance(choice, tuple | list) and len(choice) == 2:
        return user_factor(*choice)
    if (choice is None or isinstance(choice, str)) and choice in NAMED:
        return NAMED[choice]
    raise ValueError(
        "preconditioner must be 'auto', None, 'jacobi', 'fsai', 'deflation' or a pair "
        f"(M, logdet_M), not {choice if isinstance(choice, str) else type(choice).__name__!r}"
    )
