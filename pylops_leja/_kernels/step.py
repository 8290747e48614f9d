"""Recurrence steps on a CSR matrix, each fused into a single compiled pass.

A step is bound by the speed of memory. Where the matrix is banded, several steps therefore share
one pass: each follows a band's width behind the one before (wavefront temporal blocking:
Wellein, Hager, Zeiser, Wittmann and Fehske, 2009). Threads take trapezoids of the plane of rows and
steps, and then the triangles left between them.
"""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from .._runtime.threads import run_tasks
from .csr import flat_reals
from .runs import SHORTEST_RUN, chunk_lag, lay_out
from .sweep import SPAN, sweep

#: The numbers of columns that a block may have. Each is compiled at its first use. A row of the
#: widest real block is one cache line, and wider blocks would leave the cache sooner.
WIDTHS = (1, 2, 4, 8)
#: More steps than this in one pass gain nothing, and keep Ctrl-C waiting.
DEEPEST = 16
#: The least work, in entries read for one column, that repays waking a thread.
_TASK_WORK = 35_000
#: A long pass gives each thread so many tasks, so that a busy core can take fewer of them.
_TASKS_EACH = 4
#: The steps that share a pass may keep so many bytes in the cache, for each thread. That is a share
#: of the last level, since a few planes of a 3-D grid fit no other. Where the cache is smaller, the
#: steps are as slow as they would be in passes of their own.
_CACHE_BYTES = 9_000_000
#: The bytes of a cache line.
_LINE_BYTES = 64


class CsrKernel:
    """The fused step for a square, canonical CSR matrix of float64 or complex128.

    Its indices are not checked again, and it must not change afterwards. No bit of any result
    depends on the number of `workers`.
    """

    def __init__(self, A: csr_array, workers: int) -> None:
        self.matrix = A
        self.dtype = np.result_type(A.dtype, np.float64)
        self.layout = lay_out(A, workers)
        self._workers = workers
        self._chunks = len(self.layout.single.chunks) - 1
        #: The reals in one number.
        self.parts = 2 if A.dtype.kind == "c" else 1

    @cached_property
    def _lag(self) -> int:
        return chunk_lag(self.matrix, self.layout)

    def empty(self, k: int) -> np.ndarray:
        """Return an uninitialised (n, k) block that starts on a cache line."""
        size = self.matrix.shape[0] * k * self.dtype.itemsize
        raw = np.empty(size + _LINE_BYTES, np.uint8)
        start = -raw.ctypes.data % _LINE_BYTES
        return raw[start : start + size].view(self.dtype).reshape(-1, k)

    def depth(self, w: np.ndarray, total: np.ndarray | None) -> int:
        """Return how many steps on such blocks can share a pass through the cache."""
        blocks = 2 if total is None else 3
        size = self.layout.nbytes + blocks * w.nbytes
        fitting = _CACHE_BYTES * self._chunks / (size * max(self._lag, 1))
        # The first step also reads ahead in w, which is about half a step's share.
        fitting -= 0.5
        # A trapezoid narrows by two lags with each step, and every thread needs one.
        narrowing = 2 * max(self._lag, 1) * self._workers
        shared = 1 + self._chunks // narrowing if self._workers > 1 else DEEPEST
        return int(np.clip(min(fitting, shared), 1, DEEPEST))

    def steps(
        self, w: np.ndarray, spare: np.ndarray, factors: np.ndarray, total: np.ndarray | None = None
    ) -> np.ndarray:
        """Do what `run` does for x = w, in as many passes as the cache requires."""
        count = len(factors)
        if count == 1:
            return self.run(w, w, spare, factors, total)
        sums = np.empty((count, 2, w.shape[1]))
        passes = math.ceil(count / self.depth(w, total))
        for start, stop in pairwise(i * count // passes for i in range(passes + 1)):
            old, new = (spare, w) if start % 2 else (w, spare)
            sums[start:stop] = self.run(old, old, new, factors[start:stop], total)
        return sums

    def run(
        self,
        x: np.ndarray,
        w: np.ndarray,
        out: np.ndarray,
        factors: np.ndarray,
        total: np.ndarray | None = None,
    ) -> np.ndarray:
        """Set ``out = alpha * A @ x + beta * w``, and add ``weight * out`` to `total` if given.

        `factors` has a row (alpha, beta, weight) for each step of the pass. The second goes from
        `out` back into `w`, and so on. `x` may be `w`, but no other blocks may share memory.
        Returns Re⟨w, out⟩ and ⟨out, out⟩, in an array of shape (steps, 2, columns).
        """
        k = out.shape[-1]
        if k not in WIDTHS:
            raise ValueError(f"blocks must have a width in {WIDTHS}, not {k}")
        source = self._reals(x, k)
        running = source[:0] if total is None else self._reals(total, k)
        blocks = source, source if w is x else self._reals(w, k), self._reals(out, k), running
        depth = len(factors)
        width = k * self.parts
        counts = (0,) * width, (0,) * min(SPAN, SHORTEST_RUN * width)
        lag = self._lag if depth > 1 else 0
        sums = np.zeros((depth, self._chunks, 2 * width))

        def cover(shapes: list[tuple[tuple[int, int], tuple[int, int]]]) -> None:
            def task(i: int) -> None:
                sweep(*self.layout, blocks, factors, sums, lag, *shapes[i], *counts)

            run_tasks(task, len(shapes), self._workers)

        # A side of a shape is its chunk at the first step, and how far it moves with each step.
        cuts = self._cuts(depth, width, lag)
        lefts = [(0, 0), *((cut, lag) for cut in cuts)]
        rights = [*((cut, -lag) for cut in cuts), (self._chunks, 0)]
        cover(list(zip(lefts, rights, strict=True)))
        if lag:
            cover([((cut, -lag), (cut, lag)) for cut in cuts])
        found = sums.sum(axis=1).reshape(depth, 2, width)
        return found if self.parts == 1 else found[..., ::2] + found[..., 1::2]

    def _cuts(self, depth: int, width: int, lag: int) -> list[int]:
        """Return the chunks at which one task's trapezoid ends and the next begins."""
        # Reading an entry costs about as much as multiplying eight reals by it.
        work = self.layout.single.data.size * self.parts + self.matrix.nnz * width // 8
        narrowest = max(2 * lag * (depth - 1), 1)
        most = min(depth * work // _TASK_WORK, self._chunks // narrowest)
        is_long = self._workers > 1 and most >= 2 * _TASKS_EACH * self._workers
        tasks = _TASKS_EACH * self._workers if is_long else min(most, self._workers)
        return [i * self._chunks // tasks for i in range(1, tasks)]

    def _reals(self, block: np.ndarray, k: int) -> np.ndarray:
        """Return a block as flat reals, with the checks that the compiled loop omits."""
        shape = self.matrix.shape[0], k
        if block.shape != shape or block.dtype != self.dtype or not block.flags.c_contiguous:
            raise ValueError(f"blocks must be C-contiguous, {self.dtype} and of shape {shape}")
        return flat_reals(block)
