"""The backend for SciPy and PyLops operators, of which only products are known.

Declared types are unreliable, so products tell what an operator is. For a real x:

    Q x       Q (i x)    the operator
    real      not asked  real, since it is declared so
    real      i Q x      complex, with real entries
    real      other      real, whatever it declares, like a model with a real FFT in it
    complex   i Q x      complex
    complex   other      linear over the reals only, so it has a real form of 2n rows
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._runtime.budget import MatvecBudget
from .._runtime.foreign import host_product
from .base import ROUNDINGS, Backend, Product, is_coarse, require_finite
from .noise import OTHER_MULTIPLE, defect
from .partition import Block, RowPartition

#: Columns in a block product: beyond this many, a sparse product leaves the cache.
_BLOCK_WIDTH = 16
#: An operator is taken for a stencil if its columns have at most so many entries on average.
_STENCIL_ENTRIES = 32
#: So many of its columns are looked at, in one product. One alone might lie where data are missing.
_IMPULSES = 8
#: Python's warning filters belong to the whole process, so one thread at a time may change them.
_FILTERS = threading.RLock()


class OperatorBackend(Backend):
    """Calls the operator column by column, or on whole blocks once it has a block product.

    The operator gets a copy of each vector, and its result is used before its next call. So it may
    overwrite or return its input, and reuse its output.
    """

    #: The threads that a matrix recovered from the products would run on.
    threads = 1
    #: Whether Q (i x) was seen to differ from i Q x.
    real_linear = False
    #: Whether Q could be a stencil, since nothing has looked at its columns yet.
    may_be_stencil = False
    _first: tuple[Block, Block] | None = None

    def __init__(
        self, operator: Any, layout: RowPartition, budget: MatvecBudget, single: bool = False
    ) -> None:
        self._operator = operator
        #: Whether the operator gets its vectors in single precision.
        self.single = single
        declared = self._declared_type()
        super().__init__(layout, declared, budget)
        self._block_product: Product | None = None
        self.input_type = self.dtype
        self._find_types(declared)

    def use_blocks(self, product: Product) -> None:
        self._block_product = host_product(product, self.single)
        self.widest = _BLOCK_WIDTH

    def look_for_stencil(self) -> None:
        most = _IMPULSES * _STENCIL_ENTRIES
        if not self.may_be_stencil or self.n <= most or self.budget.spare < 1:
            return
        self.may_be_stencil = False
        impulses = np.zeros(self.n)
        impulses[np.random.default_rng(0).integers(self.n, size=_IMPULSES)] = 1
        try:
            response = self.product(impulses)
        except np.linalg.LinAlgError:  # An inner solve may give NaN for impulses.
            return
        entries = response[response != 0]
        if len(entries) <= most:
            # A constant coefficient recurs in every column, but for a few that meet an edge.
            is_constant = len(np.unique(entries)) <= 2 * len(entries) / _IMPULSES
            self.stencil = "constant" if is_constant else "varying"

    def take_first_product(self) -> tuple[Block, Block]:
        """Return a real random x and Q x. Finding the types left such a pair, which is let go."""
        first = self._first
        self._first = None
        if first is None:
            x = self.layout.uniform((0,), 1)[:, 0]
            return x, self.product(x)
        return first

    def product(self, vector: Block) -> Block:
        """Return Q times one vector, as a new array."""
        ((_, result),) = self._products(vector[:, None])
        require_finite(result)
        return result[:, 0].astype(self.dtype)

    def complex_products(self, block: Block) -> Block:
        """Return what the operator makes of complex columns, although it may count as real."""
        if not self.real_linear:
            return self.apply(block)
        self.input_type = np.dtype(np.complex128)
        return np.hstack([self._raw_product(column[:, None]) for column in block.T])

    def _declared_type(self) -> np.dtype:
        declared = np.dtype(getattr(self._operator, "dtype", None) or np.float64)
        # On NumPy 2.5, a stack of pylops-mpi may take its parts' names of types for text.
        return np.dtype(np.float64) if declared.kind == "U" else declared

    def _find_types(self, declared: np.dtype) -> None:
        """Place the operator in the table at the head of this module."""
        x = self.layout.uniform((0,), 1)
        with dropping_quietly(declared.kind == "c"):
            product = self._raw_product(x)
        returned = product.dtype if product.dtype.kind in "fc" else np.dtype(np.float64)
        self.eps = max(self.eps, *self.layout.gather(float(np.finfo(returned).eps)))
        real_size, imaginary_size = self.layout.largest(np.hstack([product.real, product.imag]))
        is_complex = imaginary_size > 2 * ROUNDINGS * self.eps * real_size
        self.dtype = np.dtype(np.complex128 if is_complex else np.float64)
        self.input_type = np.result_type(self.input_type, self.dtype)
        self.precision = promoted(declared)
        y = (product if is_complex else product.real).astype(self.dtype)
        self._first = x[:, 0], y[:, 0]
        if self.input_type.kind != "c":
            return
        with dropping_quietly(True):
            self.real_linear = not self._commutes_with_i(x, product.astype(np.complex128))
        if is_complex:
            self.precision = np.result_type(self.precision, np.complex64)
        elif self.real_linear:
            self.precision = np.finfo(self.precision).dtype
            self._prefer_real_input(x, y)

    def _commutes_with_i(self, x: Block, y: Block) -> bool:
        """Tell whether Q (i x) = i Q x, as nearly as the operator's own rounding lets it show."""
        gap = defect(self, self._raw_product(1j * x), 1j * y)
        if gap <= self.eps:
            return True
        again = self._raw_product(OTHER_MULTIPLE * x) / OTHER_MULTIPLE
        return gap <= ROUNDINGS * defect(self, again, y)

    def _prefer_real_input(self, x: Block, y: Block) -> None:
        """Give a real Q real vectors if it takes them. Its real parts warn of complex ones."""
        complex_type = self.input_type
        self.input_type = self.dtype
        try:
            same = defect(self, self._raw_product(x), y) <= ROUNDINGS * self.eps
        except (TypeError, ValueError, IndexError):
            same = False
        if not same:
            self.input_type = complex_type

    def _raw_product(self, column: Block) -> Block:
        """Return a copy of the product with one column, in the type that it came in."""
        ((_, product),) = self._raw_products(column)
        require_finite(self.layout.largest(product))
        return product.copy()

    def _matvec(self, vector: Block) -> Block:
        matvec = host_product(self._operator.matvec, self.single)
        product = matvec(vector.astype(self.input_type, order="C"))
        if np.ma.is_masked(product):
            raise TypeError("a product with the operator is a masked array; fill its data first")
        return product

    def _raw_products(self, x: Block) -> Iterator[tuple[slice, Block]]:
        if self._block_product is not None and x.shape[1] > 1:
            self.budget.add(x.shape[1])
            product = self._block_product(x.astype(self.input_type, copy=False))
            yield slice(None), np.asarray(product).reshape(x.shape)
            return
        for j in range(x.shape[1]):
            self.budget.add(1)
            yield slice(j, j + 1), np.asarray(self._matvec(x[:, j])).reshape(len(x), 1)

    def _products(self, x: Block) -> Iterator[tuple[slice, Block]]:
        for columns, product in self._raw_products(x):
            yield columns, product if self.dtype.kind == "c" else product.real


@contextmanager
def dropping_quietly(needed: bool) -> Iterator[None]:
    """Keep NumPy from warning when a real part of an operator is tried on complex vectors."""
    if not needed:
        yield
        return
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        yield


def promoted(dtype: np.dtype) -> np.dtype:
    """Return the single or double precision type in which results for `dtype` are given."""
    if dtype.kind not in "fc":
        return np.dtype(np.float64)
    real = np.float32 if is_coarse(float(np.finfo(dtype).eps)) else np.float64
    return np.result_type(real, np.complex64) if dtype.kind == "c" else np.dtype(real)
