"""A set of offsets on a grid, and how to read its entries from one product for each colour.

If no row holds two columns of one colour, the product with that colour's indicator 1_c gives

    Q_ij = (Q 1_c)_i    for the one column j of colour c in row i

(Curtis, Powell and Reid, 1974). The lattice colouring c(x) = a·x mod p is such when a·d ≠ 0 mod p
for every difference d of two offsets. It follows the set, not its bounding box, so 5 points take 5
colours and not 9.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backends import ROUNDINGS, Block
from .grid import Shape
from .verification import Misfit, ProductCheck

#: For each modulus, at most this many vectors a are tried: all of them in 2-D, and in 3-D up to 32.
_CANDIDATES = 1024
#: Differences are tested in batches of this many, since most candidates fail on the first.
_BATCH = 32
#: Rows from which the usual value of each offset is taken.
_SAMPLED_ROWS = 63
#: The matrix is written in slabs of this many entries, which stay in the cache.
_SLAB_ENTRIES = 1 << 15


class Stencil(NamedTuple):
    """Offsets from a row to its columns, with zero and with the opposite of each."""

    shape: Shape
    #: One offset a row, in rising order. Each goes the shorter way round its axis.
    offsets: np.ndarray
    #: For each axis, whether offsets go on from one edge to the other.
    wraps: np.ndarray

    @classmethod
    def diagonal(cls, shape: Shape) -> "Stencil":
        return cls(shape, np.zeros((1, len(shape)), np.intp), np.zeros(len(shape), bool))

    @classmethod
    def of(cls, A: sp.csr_array, shape: Shape) -> "Stencil":
        """Return the offsets of a matrix's entries."""
        rows, columns = (np.array(np.unravel_index(i, shape)) for i in A.tocoo().coords)
        # Steps are told apart quickest as places in a grid of twice the size.
        sides = np.array(shape)[:, None]
        doubled = tuple(2 * side for side in shape)
        places = np.unique(np.ravel_multi_index(tuple(columns - rows + sides), doubled))
        return cls.diagonal(shape).joined((np.array(np.unravel_index(places, doubled)) - sides).T)

    @property
    def size(self) -> int:
        return len(self.offsets)

    @property
    def reach(self) -> Shape:
        return tuple(np.abs(self.offsets).max(axis=0).tolist())

    def joined(self, steps: np.ndarray) -> "Stencil":
        """Add offsets that were seen between points of the grid."""
        steps = np.vstack([steps, -steps])
        centred = self._centred(steps)
        offsets = _distinct_rows(np.vstack([self.offsets, centred]))
        return Stencil(self.shape, offsets, self.wraps | (centred != steps).any(axis=0))

    def with_column(self, column: int, rows: np.ndarray) -> "Stencil":
        """Add the offsets of entries in one column."""
        steps = np.transpose(np.unravel_index(rows, self.shape))
        return self.joined(np.array(np.unravel_index(column, self.shape)) - steps)

    def squared(self) -> "Stencil":
        """Return the stencil of two steps."""
        return self.joined((self.offsets[:, None] + self.offsets).reshape(-1, len(self.shape)))

    def pattern(self) -> sp.csr_array:
        """Return a matrix with an entry at each offset from each point."""
        points = np.indices(self.shape).reshape(len(self.shape), -1)
        sides = np.array(self.shape)[:, None]
        rows = []
        columns = []
        for offset in self.offsets:
            moved = points + offset[:, None]
            inside = (self.wraps[:, None] | ((moved >= 0) & (moved < sides))).all(axis=0)
            rows.append(np.flatnonzero(inside))
            columns.append(np.ravel_multi_index(tuple(moved[:, inside]), self.shape, mode="wrap"))
        places = np.concatenate(rows), np.concatenate(columns)
        return sp.csr_array((np.ones(len(places[0])), places), shape=(points.shape[1],) * 2)

    def covers(self, other: "Stencil") -> bool:
        """Whether a stencil that grew out of this one has gained nothing."""
        return self.size == other.size and bool((self.wraps == other.wraps).all())

    def distance_to(self, other: "Stencil") -> int:
        """Return how many steps the farthest offset of `other` lies from the nearest of these."""
        steps = self._centred(other.offsets[:, None] - self.offsets)
        return int(np.abs(steps).max(axis=2).min(axis=1).max())

    def opposites(self) -> np.ndarray:
        """Return the place of each offset's opposite."""
        return (self._centred(-self.offsets)[:, None] == self.offsets).all(axis=2).argmax(axis=1)

    def colouring(self, most: int) -> np.ndarray | None:
        """Return a colour for each point, or None if that takes more than `most` colours."""
        if self.size > most:
            return None
        sides = list(map(_box_side, self.shape, self.reach, self.wraps))
        counts = [int(side.max()) + 1 for side in sides]
        if lattice := self._lattice(min(most, math.prod(counts) - 1)):
            modulus, weights = lattice
            terms = [a * np.arange(side) for a, side in zip(weights, self.shape, strict=True)]
            return reduce(np.add.outer, terms).ravel() % modulus
        if math.prod(counts) > most:
            return None
        terms = [side * math.prod(counts[axis + 1 :]) for axis, side in enumerate(sides)]
        return reduce(np.add.outer, terms).ravel()

    def _lattice(self, most: int) -> tuple[int, np.ndarray] | None:
        """Return the least modulus p for which a valid a is found, and that a."""
        differences = self._differences()
        free = len(self.shape) - 1
        rng = np.random.default_rng(0)
        for modulus in range(self.size, most + 1):
            if modulus**free <= _CANDIDATES:
                weights = np.indices((modulus,) * free + (1,)).reshape(free + 1, -1).T
            else:
                weights = rng.integers(modulus, size=(_CANDIDATES, free + 1))
            weights[:, -1] = 1  # A multiple of a gives the same colours under other names.
            for start in range(0, len(differences), _BATCH):
                residues = weights @ differences[start : start + _BATCH].T % modulus
                weights = weights[residues.all(axis=1)]
                if not len(weights):
                    break
            else:
                return modulus, weights[0]
        return None

    def _differences(self) -> np.ndarray:
        """Return the steps between two columns of one row, also across an edge that wraps."""
        shape = np.array(self.shape)
        steps = _distinct_rows((self.offsets[:, None] - self.offsets).reshape(-1, len(shape)))
        turns = itertools.product(*[(0, -1, 1) if wraps else (0,) for wraps in self.wraps])
        steps = np.vstack([steps + shape * turn for turn in turns])
        steps = steps[steps.any(axis=1) & (np.abs(steps) < shape).all(axis=1)]
        return np.random.default_rng(0).permutation(steps)

    def _centred(self, steps: np.ndarray) -> np.ndarray:
        shape = np.array(self.shape)
        return (steps + shape // 2) % shape - shape // 2


def _box_side(length: int, reach: int, wraps: bool) -> np.ndarray:
    """Colour one axis so that points of one colour lie more than twice the reach apart."""
    points = np.arange(length)
    width = 2 * reach + 1
    if not wraps:
        return points % width
    # The period must close on itself, so some of its repeats are made longer.
    repeats = max(length // width, 1)
    starts = np.arange(repeats) * length // repeats
    return points - starts[np.searchsorted(starts, points, side="right") - 1]


class Compression:
    """The products with the indicators of all colours, from which the entries are read."""

    def __init__(self, check: ProductCheck, stencil: Stencil, colours: np.ndarray) -> None:
        self._check = check
        self._stencil = stencil
        self._n = n = len(colours)
        count = int(colours.max()) + 1
        # Column n stands for all that lies beyond an edge. It has a colour of its own, and zeros.
        products = np.zeros((count + 1, n + 1), check.backend.dtype)
        for colour in np.flatnonzero(np.bincount(colours)):
            products[colour, :n] = check.backend.product(colours == colour)
        self._products = products.ravel()
        self._starts = np.append(colours, count) * (n + 1)

        # In a grid of column numbers with a margin, each offset is one shift of the flat index.
        margins = np.array([stencil.reach, stencil.reach]).T
        wraps = stencil.wraps[:, None]
        padded = np.pad(np.arange(n).reshape(stencil.shape), np.where(wraps, margins, 0), "wrap")
        padded = np.pad(padded, np.where(wraps, 0, margins), constant_values=n)
        inner = tuple(map(slice, stencil.reach, np.add(stencil.reach, stencil.shape)))
        self._padded = padded.ravel()
        self._places = np.arange(padded.size).reshape(padded.shape)[inner].ravel()
        strides = [math.prod(padded.shape[axis + 1 :]) for axis in range(padded.ndim)]
        self._shifts = (stencil.offsets @ strides)[:, None]

    def verified(self, noisy: bool) -> tuple[sp.csr_array, Misfit]:
        """Return the Hermitian part if that passes the check, and else the entries as they came."""
        matrix = self._matrix(self._without_noise() if noisy else self._slabs(True))
        misfit = self._check.misfit(matrix)
        if len(misfit.rows):
            del matrix
            matrix = self._matrix(self._slabs(False))
            misfit = self._check.misfit(matrix)
        return matrix, misfit

    def _slabs(self, hermitian: bool) -> Iterator[tuple[np.ndarray, Block]]:
        length = max(1, _SLAB_ENTRIES // self._stencil.size)
        for start in range(0, self._n, length):
            yield self._entries(np.arange(start, min(start + length, self._n)), hermitian)

    def _entries(self, rows: np.ndarray, hermitian: bool) -> tuple[np.ndarray, Block]:
        """Return the columns and the values of some rows, with one line for each offset."""
        columns = self._padded.take(self._shifts + self._places[rows])
        values = self._products.take(self._starts.take(columns) + rows)
        if hermitian:
            values += self._products.take(self._starts[rows] + columns).conj()
            values *= 0.5
        return columns, values

    def _without_noise(self) -> Iterator[tuple[np.ndarray, Block]]:
        """Yield the Hermitian part, without the rounding that would hide zeros and equal rows."""
        sample = np.random.default_rng(0).integers(self._n, size=_SAMPLED_ROWS)
        usual = np.sort(self._entries(sample, True)[1], axis=1)[:, _SAMPLED_ROWS // 2, None]
        usual = (usual + usual[self._stencil.opposites()].conj()) / 2
        rounding = ROUNDINGS * self._check.backend.eps * np.abs(usual).max()
        usual[np.abs(usual) <= rounding] = 0
        for columns, values in self._slabs(True):
            values[np.abs(values) <= rounding] = 0
            is_usual = (np.abs(values - usual) <= rounding) & (columns < self._n)
            np.copyto(values, usual, where=is_usual)
            yield columns, values

    def _matrix(self, slabs: Iterable[tuple[np.ndarray, Block]]) -> sp.csr_array:
        n = self._n
        size = self._stencil.size
        index = np.int32 if n * size < np.iinfo(np.int32).max else np.int64
        data = np.empty((n, size), self._products.dtype)
        indices = np.empty((n, size), index)
        start = 0
        for columns, values in slabs:
            stop = start + values.shape[1]
            data[start:stop] = values.T
            indices[start:stop] = columns.T
            start = stop
        starts = np.arange(0, n * size + 1, size, dtype=index)
        matrix = sp.csr_array((data.ravel(), indices.ravel(), starts), shape=(n, n + 1))
        matrix.eliminate_zeros()
        matrix = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(n, n))
        matrix.sort_indices()
        return matrix


def _distinct_rows(table: np.ndarray) -> np.ndarray:
    """Return them in lexical order. Along an axis, `np.unique` can turn Ctrl-C into a TypeError."""
    table = table[np.lexsort(table.T[::-1])]
    is_new = np.ones(len(table), bool)
    is_new[1:] = (table[1:] != table[:-1]).any(axis=1)
    return table[is_new]
