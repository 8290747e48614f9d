"""Backends for explicit matrices: BLAS, SciPy's sparse product, and the compiled kernel."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels.bipartite import is_bipartite
from .._kernels.rows import RowSummary, summarise
from .._kernels.runs import proves_hermitian
from .._kernels.step import DEEPEST, WIDTHS, CsrKernel
from .._runtime.budget import MatvecBudget
from .._runtime.jit import compiles
from .base import Backend
from .costs import SMALL_FREE_COLUMNS, kernel_cost, library_cost
from .partition import Block, RowPartition

#: BLAS needs so many columns in a block to repay packing a dense matrix.
_DENSE_WIDTH = 64
#: So many columns share the calls of SciPy's product with a small sparse matrix.
_SPARSE_WIDTH = 32


class MatrixBackend(Backend):
    """A dense matrix, or a sparse one that is not compiled."""

    def __init__(self, matrix: Any, workers: int, budget: MatvecBudget) -> None:
        super().__init__(RowPartition(matrix.shape[0]), matrix.dtype, budget)
        self.matrix = matrix
        self.workers = workers
        if isinstance(matrix, np.ndarray):
            self.name = "dense"
            self.widest = _DENSE_WIDTH
        else:
            self.name = "sparse"
            self.widest = _SPARSE_WIDTH
            self.order = "C"
            self.graph = matrix
        self.seconds = library_cost(self.width, matrix)
        self.free_columns = SMALL_FREE_COLUMNS

    @cached_property
    def summary(self) -> RowSummary:  # type: ignore[override]
        return summarise(self.matrix, self.workers)

    @cached_property
    def mirror_point(self) -> float | None:  # type: ignore[override]
        """The d of Q = d I + N, if N is bipartite. The signs P of its parts give P N P = −N."""
        diagonal = self.summary.diagonal
        if self.graph is None or diagonal.min() < diagonal.max() or not is_bipartite(self.graph):
            return None
        return float(diagonal[0])

    def _products(self, x: Block) -> Iterator[tuple[slice, Block]]:
        self.budget.add(x.shape[1])
        with np.errstate(all="ignore"):
            # With the block on the left, BLAS is half again as fast.
            product = (x.T @ self.matrix.T).T if self.name == "dense" else self.matrix @ x
        yield slice(None), product


class CompiledBackend(MatrixBackend):
    """A sparse matrix on the fused kernel, where several steps share a pass through the cache."""

    steps_at_once = DEEPEST

    def __init__(self, matrix: Any, workers: int, budget: MatvecBudget) -> None:
        super().__init__(matrix, workers, budget)
        self.name = "compiled"
        self.widest = max(WIDTHS)
        self.kernel = CsrKernel(matrix, workers)
        self.seconds, self.free_columns = kernel_cost(self.width, self.kernel)

    @cached_property
    def summary(self) -> RowSummary:  # type: ignore[override]
        return summarise(self.matrix, self.workers, self.kernel.layout)

    @cached_property
    def hermitian(self) -> bool:  # type: ignore[override]
        """Whether the matrix is known to equal its adjoint exactly, so needs no test of that."""
        return proves_hermitian(self.matrix, self.kernel.layout)

    def empty(self, columns: int) -> Block:
        return self.kernel.empty(columns)

    def steps(self, w: Block, out: Block, factors: Block, total: Block | None = None) -> Block:
        self.budget.add(w.shape[1] * len(factors))
        return self.kernel.steps(w, out, factors, total)


class CompiledCongruence(Backend):
    """M Q Mᴴ for sparse M and Q, as three passes of the kernel. Not for use by two threads."""

    def __init__(self, source: CompiledBackend, factor: Any) -> None:
        super().__init__(source.layout, source.dtype, source.budget)
        self._take_after(source)
        self._right = CsrKernel(factor.conj(copy=False).T.tocsr(), self.workers)
        self._middle = source.kernel
        self._left = CsrKernel(factor, self.workers)
        kernels = self._right, self._middle, self._left
        self.seconds, self.free_columns = kernel_cost(self.width, *kernels)
        self._scratch = np.empty(0)

    def empty(self, columns: int) -> Block:
        return self._middle.empty(columns)

    def steps(self, w: Block, out: Block, factors: Block, total: Block | None = None) -> Block:
        if self._scratch.shape != w.shape:
            self._scratch = self.empty(w.shape[1])
        self.budget.add(w.shape[1])
        product_only = np.array([[1.0, 0.0, 0.0]])
        self._right.steps(w, out, product_only)
        self._middle.steps(out, self._scratch, product_only)
        return self._left.run(self._scratch, w, out, factors, total)


def matrix_backend(matrix: Any, workers: int, budget: MatvecBudget) -> MatrixBackend:
    """Return the fastest backend for a canonical matrix."""
    large = not isinstance(matrix, np.ndarray) and compiles(matrix.nnz)
    return (CompiledBackend if large else MatrixBackend)(matrix, workers, budget)
