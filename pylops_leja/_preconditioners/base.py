"""What a preconditioner takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._backends import Backend, Block, Derived
from .._backends.noise import measure_preconditioned
from .._polynomials.quadrature import Rule

#: The misfit ‖M Q Mᴴ − I‖² / n at which a fit ends, unless a tolerance calls for another.
GOOD_FIT = 1e-3


class Factor(Protocol):
    """One factor of M. It holds nothing of Q, so it can serve another Q as well."""

    @property
    def logdet(self) -> float:
        """log|det M|."""

    @property
    def dtype(self) -> np.dtype: ...

    def left(self, x: Block) -> Block:
        """Return M x."""

    def right(self, x: Block) -> Block:
        """Return Mᴴ x."""

    def around(self, backend: Backend) -> Backend:
        """Return the fastest backend for M Q Mᴴ, with its cost and its rounding."""


class Product:
    """M as a product of factors, of which the first is nearest to Q."""

    factors: tuple[Factor, ...]

    def left(self, x: Block) -> Block:
        for factor in self.factors:
            x = factor.left(x)
        return x

    def right(self, x: Block) -> Block:
        for factor in reversed(self.factors):
            x = factor.right(x)
        return x


@dataclass(frozen=True, eq=False)
class Preconditioned(Product):
    """The backend of M Q Mᴴ, and what to add to its log-determinant."""

    backend: Backend
    offset: float = 0.0
    name: str | None = None
    factors: tuple[Factor, ...] = ()

    def then(self, factor: Factor, name: str) -> "Preconditioned":
        """Return the same with one more factor, under a new name."""
        backend = factor.around(self.backend)
        measure_preconditioned(backend, self.backend)
        backend.amplification = self.backend.amplification * backend.eps / self.backend.eps
        offset = self.offset - 2 * factor.logdet
        return Preconditioned(backend, offset, name, (*self.factors, factor))

    def after(self, first: "Preconditioned") -> "Preconditioned":
        """Return the whole of M, where this part was built on the backend of `first`."""
        name = "+".join(filter(None, (first.name, self.name))) or None
        offset = first.offset + self.offset
        return Preconditioned(self.backend, offset, name, first.factors + self.factors)


class Price(NamedTuple):
    """The `products` of a set-up, and the times of it and of a later step, in units of one."""

    products: float
    setup: float
    step: float = 1.0
    #: The least ‖M Q Mᴴ − I‖² / n that can be hoped for, where that is known.
    misfit: float = 0.0
    #: Whether M is all but certain to fit, so that a trial risks little.
    sure: bool = False


class Aim(NamedTuple):
    """What a trial is measured against."""

    #: The ‖M Q Mᴴ − I‖² / n that would be good enough.
    misfit: float
    #: The logarithm of the mean eigenvalue over the geometric mean, which is the condition number
    #: of (Kaporin, 1994), as the pilot sees it. This is all that any M could gain.
    kaporin: float


class Builder(Protocol):
    """Builds M for a backend, from at most `products` products.

    Under "auto" it is given an `aim`, and may give up early if it sees that it will not help.
    """

    def __call__(
        self, backend: Backend, seed: int, products: float, aim: Aim | None = None
    ) -> Preconditioned: ...


class Kind(NamedTuple):
    """A builder, and its price given a pilot's picture of the spectrum: None if it does not fit."""

    build: Builder
    price: Callable[[Backend, Rule], Price | None]
    #: The kinds after which it may be tried, besides on Q itself.
    follows: tuple[str, ...] = ()


def unchanged(backend: Backend, *_: Any, **__: Any) -> Preconditioned:
    return Preconditioned(backend)


def reused(M: Preconditioned) -> Builder:
    """Return a builder that puts the factors of M around another backend, as they are."""
    factors = M.factors
    name = M.name or ""

    def build(backend: Backend, *_: Any, **__: Any) -> Preconditioned:
        result = unchanged(backend)
        for factor in factors:
            result = result.then(factor, name)
        return result

    return build


def congruence(backend: Backend, M: Factor) -> Backend:
    """Return M Q Mᴴ from the products of the three."""
    result = Derived(backend, lambda x: M.left(backend.apply(M.right(x))), M.dtype)
    if backend.name == "dense":  # Reading the matrix is still most of the cost.
        result.free_columns = backend.free_columns
    return result


def require_entries(backend: Backend, kind: str) -> None:
    if backend.matrix is None:
        raise TypeError(f"preconditioner={kind!r} needs the entries of Q, not just its products")
