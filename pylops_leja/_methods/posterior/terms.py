"""The terms Fᴴ F of a precision, each on its fastest backend, and their weighted sums.

All terms of one precision have the same rows. Where one is linear over the reals only, all are
real forms. Otherwise each is real or complex as its entries are.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..._backends import Backend, Block, Derived, Product, is_coarse
from ..._backends.operator import OperatorBackend
from ..._backends.partition import UNIFORM_VARIANCE
from ..._backends.real_form import RealFormBackend
from ..._direct.exact import ExactRoute
from ..._direct.lu import has_sparse_gram
from ..._driver.keywords import Options
from ..._driver.system import open_backend
from ..._inputs.checks import with_matrix
from ..._inputs.grid import Shape
from ..._inputs.maps import Map, Space, complex_if
from ..._runtime.budget import MatvecBudget


class Term:
    """Fᴴ F for one map F. Its products count on `budget`."""

    def __init__(
        self, F: Map, dims: Shape, paired: bool, options: Options, budget: MatvecBudget
    ) -> None:
        self.F = F
        self.backend = _opened(F, dims, paired, options, budget)
        self.backend.precision = np.dtype(complex_if(F.domain.is_complex and not paired))
        image = F.on_rows(F.domain.layout.uniform((42,), 1))
        length = F.codomain.layout.lengths(image)[0]
        #: The mean eigenvalue, as one random vector shows it.
        self.size = float(length**2 / (UNIFORM_VARIANCE * F.domain.layout.n))

    def root(self, block: Block) -> Block:
        """Return F x for columns of the backend. It is real if they are, with twice the rows."""
        image = self.F.forward(self.backend.layout.from_rows(block))
        is_split = block.dtype.kind != "c" and image.dtype.kind == "c"
        return np.vstack([image.real, image.imag]) if is_split else image

    def in_two_steps(self, block: Block) -> Block:
        """Return Fᴴ (F x). Where F x is tiny, so is the rounding, unlike that of a matrix Fᴴ F."""
        layout = self.backend.layout
        image = layout.to_rows(self.F.adjoint(self.F.forward(layout.from_rows(block))))
        return image if block.dtype.kind == "c" else image.real

    def penalised(self, block: Block) -> Block:
        """Return Fᴴ F x, accurately enough for the form ‖F x‖² = xᴴ Fᴴ F x.

        A matrix Fᴴ F is quickest, but leaves an error of eps ‖F‖² ‖x‖² in that form. So a column
        that is so smooth that half of the digits would be lost takes two steps.
        """
        backend = self.backend
        image = backend.apply(block)
        if backend.matrix is not None:
            forms = backend.layout.dots(block, image).real
            typical = self.size * backend.layout.dots(block, block).real
            is_smooth = forms < math.sqrt(backend.eps) * typical
            if is_smooth.any():
                image[:, is_smooth] = self.in_two_steps(block[:, is_smooth])
        return image

    def write_out(self) -> None:
        """Replace an operator by its matrix, at the cost of a product for each row."""
        if self.backend.matrix is None:
            self.backend = with_matrix(self.backend, ExactRoute(self.backend).matrix)


def _opened(F: Map, dims: Shape, paired: bool, options: Options, budget: MatvecBudget) -> Backend:
    options = replace(options, dims=dims or None)
    if has_sparse_gram(F.matrix):
        gram = sp.csr_array(F.matrix.conj().T) @ F.matrix
        is_whole = F.domain.is_complex and not F.real_linear
        if is_whole or not F.domain.is_complex:
            return open_backend(gram if is_whole else gram.real, options, budget, paired=paired)
    layout = F.domain.entries
    if not hasattr(layout, "comm"):
        return open_backend(_Normal(F), options, budget, paired=paired)
    backend = OperatorBackend(_Normal(F), layout, budget)
    backend.name = "mpi"
    backend.dims = dims
    return RealFormBackend(backend) if paired else backend


class _Normal(LinearOperator):
    """Fᴴ F on the entries that this process holds. Its type tells how coarse the products are."""

    def __init__(self, F: Map) -> None:
        self._F = F
        self._real_type = np.dtype(np.float32 if is_coarse(F.eps) else np.float64)
        is_complex = F.domain.is_complex and not F.is_real
        dtype = np.result_type(self._real_type, np.complex64 if is_complex else np.float32)
        super().__init__(dtype, (len(F.domain.entries.rows),) * 2)

    def _matmat(self, X: Block) -> Block:
        image = self._F.adjoint(self._F.forward(X))
        if X.dtype.kind != "c" and self.dtype.kind != "c":
            return image.real.astype(self._real_type, copy=False)
        return image.astype(np.result_type(self._real_type, np.complex64), copy=False)


def weighted_sum(terms: Sequence[Term], factors: Sequence[float] | Block) -> Backend:
    """Return the backend of Σ factor · term. Its products count as those of the first term."""
    backends = [term.backend for term in terms]
    first = backends[0]
    pairs = list(zip(map(float, factors), backends, strict=True))
    matrices: list[Any] = [backend.matrix for backend in backends]
    if all(matrix is not None for matrix in matrices):
        # Each sum copies all the entries so far, so the largest matrix comes last.
        pairs.sort(key=lambda pair: pair[1].matrix.size)
        total = with_matrix(first, reduce(add, [c * backend.matrix for c, backend in pairs]))
        total.from_operator = True
    else:

        def product(x: Block) -> Block:
            return reduce(add, [c * backend.apply(x) for c, backend in pairs])

        total = Derived(first, product, np.result_type(*(backend.dtype for backend in backends)))
        total.name = "mpi" if first.name == "mpi" else "operator"
        total.graph = None
        total.precision = first.precision
        total.seconds = max(backend.seconds for backend in [total, *backends])
    total.eps = max(backend.eps for backend in backends)
    return total


def on_real_rows(space: Space, backend: Backend, product: Product) -> Product:
    """Return a linear map of the backend's columns as one of the real rows of this space."""
    if backend.layout.paired:
        return lambda rows: backend.map_blocks(product, rows)
    layout = space.layout
    return lambda rows: layout.to_rows(
        space.typed(backend.map_blocks(product, layout.from_rows(rows)))
    )
