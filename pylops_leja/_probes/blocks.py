"""Families of probes, written block by block into the caller's memory.

If the backend has `probe_weights`, each row of every probe is multiplied by its own.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from .._backends import Backend, Block
from .._runtime.threads import run_tasks
from .colouring import graph_colours
from .lattice import lattice_colours

#: Row b holds the eight bits of the byte b as ±1, so that one random byte serves eight probes.
_SIGNS = 1.0 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little")
#: A thread writes so much of a block at a time: several huge pages, since most are new.
_SLAB_BYTES = 1 << 22


def _by_slabs(write: Callable[[slice], object], block: Block, workers: int) -> None:
    height = max(1, _SLAB_BYTES // (block.shape[1] * block.itemsize))
    slabs = -(-len(block) // height)
    run_tasks(lambda i: write(slice(i * height, (i + 1) * height)), slabs, workers)


def _look_up(table: Block, choices: np.ndarray, block: Block, workers: int) -> None:
    """Set row i of `block`, whose rows are contiguous, to row ``choices[i]`` of `table`."""
    # With this type NumPy copies a row as one item. Given as (np.void, size), it would be tested
    # for a ctypes type in Python code, where NumPy swallows a Ctrl-C.
    whole = np.dtype(f"V{table[0].nbytes}")
    source = table.view(whole)[:, 0]
    target = block.view(whole)[:, 0]
    _by_slabs(lambda i: source.take(choices[i], out=target[i], mode="clip"), block, workers)


class Probes(Protocol):
    """An endless sequence of vectors. Each run of `size` of them is one independent draw."""

    name: str
    size: int

    def fill(self, block: Block, first: int) -> np.ndarray:
        """Write vectors number `first`, `first` + 1, … and return their squared lengths."""


class Signs:
    """An independent ±1 in every row (Hutchinson, 1989)."""

    name = "hutchinson"
    size = 1

    def __init__(self, backend: Backend, seed: tuple[int, ...]) -> None:
        self._layout = backend.layout
        self._seed = seed
        self._workers = backend.workers
        self._weights = backend.probe_weights

    def fill(self, block: Block, first: int) -> np.ndarray:
        done = 0
        while done < block.shape[1]:
            stream, bit = divmod(first + done, 8)
            count = min(8 - bit, block.shape[1] - done)
            table = _SIGNS[:, bit : bit + count].astype(block.dtype)
            choices = self._layout.random_bytes((*self._seed, stream))
            if block.flags.c_contiguous:
                _look_up(table, choices, block[:, done : done + count], self._workers)
            else:
                for j in range(count):
                    block[:, done + j] = table[:, j].take(choices)
            done += count
        if self._weights is None:
            return np.full(block.shape[1], float(self._layout.n))
        block *= self._weights[:, None]
        return np.full(block.shape[1], np.sum(self._weights**2))


class Coloured:
    """Random signs on the rows of one colour at a time. Only equal colours add variance.

    If the probes come in `antithetic` pairs, that is so only of rows of equal parity.
    """

    name = "probing"

    def __init__(
        self,
        backend: Backend,
        seed: tuple[int, ...],
        count: int,
        by_pattern: bool = False,
        antithetic: bool = False,
    ) -> None:
        self._layout = backend.layout
        self._seed = seed
        self._workers = backend.workers
        count = min(count, backend.n)
        if (graph := backend.graph) is not None:
            if by_pattern:  # The colours must not change with the values of the entries.
                graph = csr_array((np.ones(graph.nnz), graph.indices, graph.indptr), graph.shape)
            colours = graph_colours(graph, count, backend.dims, antithetic)
        else:
            colours = lattice_colours(backend.dims or (backend.n,), count, self._layout.rows)
        counts = np.bincount(colours, minlength=count)
        totals = self._layout.sum(counts.astype(float))
        used = np.flatnonzero(totals)
        self.size = len(used)
        self._weights = backend.probe_weights
        if self._weights is not None:
            totals = np.bincount(colours, self._weights**2, minlength=count)
        self._squares = totals[used]
        # Narrow keys get NumPy's radix sort.
        self._order = np.argsort(colours.astype(np.min_scalar_type(count)), kind="stable")
        self._bounds = np.append(0, np.cumsum(counts[used]))
        self._bytes = (-1, np.empty(0, np.uint8))

    def fill(self, block: Block, first: int) -> np.ndarray:
        if block.flags.c_contiguous:  # As bytes, NumPy leaves the work to the faster memset.
            _by_slabs(lambda rows: block[rows].view(np.uint8).fill(0), block, self._workers)
        else:
            block.fill(0)
        draws, colours = np.divmod(first + np.arange(block.shape[1]), self.size)
        for j, (draw, colour) in enumerate(zip(draws.tolist(), colours.tolist(), strict=True)):
            if self._bytes[0] != draw // 8:
                self._bytes = draw // 8, self._layout.random_bytes((*self._seed, draw // 8))
            rows = self._order[self._bounds[colour] : self._bounds[colour + 1]]
            signs = _SIGNS[:, draw % 8].take(self._bytes[1].take(rows))
            block[:, j][rows] = signs if self._weights is None else signs * self._weights[rows]
        return self._squares[colours]


class Units:
    """The unit vectors. One draw gives the exact trace."""

    name = "exact"

    def __init__(self, backend: Backend) -> None:
        self._rows = backend.layout.rows
        self._weights = backend.probe_weights
        self.size = backend.n

    def fill(self, block: Block, first: int) -> np.ndarray:
        block.fill(0)
        stop = first + block.shape[1]
        sizes = np.ones(block.shape[1]) if self._weights is None else self._weights[first:stop]
        held = np.arange(max(first, self._rows.start), min(stop, self._rows.stop))
        block[held - self._rows.start, held - first] = sizes[held - first]
        return sizes**2
