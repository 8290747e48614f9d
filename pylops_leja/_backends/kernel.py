"""One recurrence step on a CSR matrix, fused into a single compiled pass."""

import numpy as np
from scipy.sparse import csr_array

from .._jit import compiled
from .._threads import run_tasks
from .csr import csr_views, read_only, row_bounds
from .lanes import load, multiply_add, store, zeros

_CHUNK_ENTRIES = 16_384
_TASK_WORK = 150_000
_NO_TOTAL = np.empty(0)


@compiled
def _step(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    bounds: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    out: np.ndarray,
    total: np.ndarray,
    alpha: float,
    beta: float,
    weight: float,
    sums: np.ndarray,
    first: int,
    last: int,
    width: tuple[int, ...],
) -> None:
    zero = zeros(width)
    one = np.uint64(1)
    for chunk in range(first, last):
        cross = square = zero
        for row in range(np.uint64(bounds[chunk]), np.uint64(bounds[chunk + 1])):
            product = zero
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + one])):
                product = multiply_add(data[entry], load(x, indices[entry], zero), product)
            old = load(w, row, zero)
            new = multiply_add(alpha, product, multiply_add(beta, old, zero))
            store(out, row, new)
            if total.size:
                store(total, row, multiply_add(weight, new, load(total, row, zero)))
            cross = multiply_add(old, new, cross)
            square = multiply_add(new, new, square)
        store(sums, 2 * chunk, cross)
        store(sums, 2 * chunk + 1, square)


class CsrKernel:
    """The fused step for one canonical CSR matrix."""

    def __init__(self, A: csr_array, workers: int) -> None:
        self._n = A.shape[0]
        self._dtype = A.dtype
        self._parts = A.dtype.itemsize // 8
        self._matrix = (*csr_views(A), row_bounds(A, _CHUNK_ENTRIES))
        self._entries = A.nnz
        self._workers = workers
        self.widths = (1, 2, 4, 8, 16) if self._parts == 1 else (1, 2, 4, 8)

    def empty(self, k: int) -> np.ndarray:
        """Return an uninitialised (n, k) block that starts on a cache line."""
        size = self._n * k * self._dtype.itemsize
        raw = np.empty(size + 64, np.uint8)
        start = -raw.ctypes.data % 64
        return raw[start : start + size].view(self._dtype).reshape(self._n, k)

    def _flat(self, block: np.ndarray, k: int) -> np.ndarray:
        if (
            block.shape != (self._n, k)
            or block.dtype != self._dtype
            or not block.flags.c_contiguous
        ):
            raise ValueError(f"blocks must be C-contiguous {self._dtype} of shape {self._n, k}")
        return block.ravel().view(np.float64)

    def step(
        self,
        x: np.ndarray,
        w: np.ndarray,
        out: np.ndarray,
        alpha: float,
        beta: float,
        total: np.ndarray | None = None,
        weight: float = 0.0,
    ) -> np.ndarray:
        """Set ``out = alpha * A @ x + beta * w``."""
        k = out.shape[-1]
        lanes = k * self._parts
        chunks = len(self._matrix[-1]) - 1
        sums = np.empty((chunks, 2, lanes))
        arguments = (
            *self._matrix,
            read_only(self._flat(x, k)),
            read_only(self._flat(w, k)),
            self._flat(out, k),
            _NO_TOTAL if total is None else self._flat(total, k),
            float(alpha),
            float(beta),
            float(weight),
            sums,
        )
        tasks = max(
            1, min(chunks, 4 * self._workers, self._entries * (2 + lanes) // 4 // _TASK_WORK)
        )
        width = (0,) * lanes
        run_tasks(
            lambda i: _step(*arguments, i * chunks // tasks, (i + 1) * chunks // tasks, width),
            tasks,
            self._workers,
        )
        return sums.sum(axis=0).reshape(2, k, self._parts).sum(axis=2)
