"""What a preconditioner takes and gives."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._backends import Backend, Block
from .._backends.base import Derived

Map = Callable[[Block], Block]


class Preconditioned(NamedTuple):
    """The backend of M Q Mᴴ, and what to add to its log-determinant."""

    backend: Backend
    offset: float
    name: str | None
    #: x ↦ M x and x ↦ Mᴴ x
    left: Map
    right: Map


class Preconditioner(Protocol):
    """Builds M for a backend, from at most `products` products."""

    def __call__(self, backend: Backend, seed: int, products: float) -> Preconditioned: ...


def unchanged(backend: Backend, seed: int = 0, products: float = 0) -> Preconditioned:
    return Preconditioned(backend, 0.0, None, np.asarray, np.asarray)


def congruence(backend: Backend, left: Map, right: Map, dtype: Any = np.float64) -> Backend:
    """Return M Q Mᴴ from the products of the three."""
    return Derived(backend, lambda x: left(backend.apply(right(x))), dtype)
