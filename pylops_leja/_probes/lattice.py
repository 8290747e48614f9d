"""Colour the points of a grid by arithmetic, and recognise a grid in a sparse matrix."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

#: Sets of multipliers tried, and displacements that each is judged on.
_CANDIDATES = 2048
_DISPLACEMENTS = 512
#: A recognised stencil reaches this far along an axis, and its axes are at least this long.
_REACH = 2
_SHORTEST_AXIS = 6
#: Where the axes differ more in coupling, equal colours should not be equally far along each.
_ANISOTROPY = 2.0


def lattice_colours(dims: tuple[int, ...], count: int, rows: range) -> np.ndarray:
    """Colour a C-ordered grid so that equal colours lie far apart.

    Parameters
    ----------
    dims : tuple of int
        The shape of the grid. A single axis is taken for a flattened grid of unknown shape, and
        uses only as many colours as the largest prime that fits and does not divide its length.
    count : int
        The number of colours.
    rows : range
        The consecutive flat indices to colour.

    Returns
    -------
    numpy.ndarray
        One int32 in ``[0, count)`` for each of `rows`.
    """
    if len(dims) == 1:
        # A period that divides the hidden row length would give neighbours the same colour.
        primes = (p for p in range(count, 1, -1) if all(p % q for q in range(2, math.isqrt(p) + 1)))
        count = next((p for p in primes if dims[0] % p), count)
    return grid_colours(dims, count, rows)


def grid_colours(dims: tuple[int, ...], count: int, rows: range) -> np.ndarray:
    """Return ``sum(a[d] * i[d]) % count`` at `rows` of a grid whose shape is certain."""
    dims = tuple(int(size) for size in dims if size > 1)
    if len(dims) < 2 or not rows:
        period = (rows.start + np.arange(count)) % count
        return np.tile(period.astype(np.int32), len(rows) // count + 1)[: len(rows)]
    *outer, inner = _multipliers(dims, count)
    first, skip = divmod(rows.start, dims[-1])
    lines = np.unravel_index(np.arange(first, (rows.stop - 1) // dims[-1] + 1), dims[:-1])
    starts = (np.dot(outer, lines) % count).astype(np.uint32)
    colours = starts[:, None] + (inner * np.arange(dims[-1]) % count).astype(np.uint32)
    # The remainder without a division: below `count`, the difference wraps round to a huge value.
    np.minimum(colours, colours - np.uint32(count), out=colours)
    return colours.ravel()[skip : skip + len(rows)].view(np.int32)


@lru_cache(maxsize=64)
def _multipliers(dims: tuple[int, ...], count: int) -> tuple[int, ...]:
    """Return the multipliers with the least sum of distance**-8 over pairs of equal colour.

    The longest axis has multiplier 1, so a displacement along the others fixes where on that
    axis the same colour comes next.
    """
    axis = int(np.argmax(dims))
    others = dims[:axis] + dims[axis + 1 :]
    moves = _nearest_moves(others, math.ceil(2 * _spacing(dims, count)))
    if count ** len(others) <= _CANDIDATES:
        candidates = np.indices((count,) * len(others)).reshape(len(others), -1).T
    else:
        candidates = np.random.default_rng(0).integers(count, size=(_CANDIDATES, len(others)))
    along = candidates @ moves.T % count
    along = np.minimum(along, count - along)
    pairs = np.prod(1 - np.abs(moves) / others, axis=1) * np.maximum(1 - along / dims[axis], 0)
    squares = (along**2 + np.sum(moves**2, axis=1)).astype(float)
    best = candidates[np.argmin(np.sum(pairs / np.square(squares * squares), axis=1))]
    return tuple(np.insert(best, axis, 1).tolist())


def _spacing(dims: tuple[int, ...], count: int) -> float:
    """Return the side of a cube that, cut off by the short axes, holds `count` points."""
    volume = float(count)
    for left, size in zip(range(len(dims), 0, -1), sorted(dims), strict=True):
        side = volume ** (1 / left)
        volume /= min(side, size)
    return side


def _nearest_moves(dims: tuple[int, ...], radius: int) -> np.ndarray:
    """Return the shortest displacements within a grid, one of each opposite pair, as rows."""
    moves = np.zeros((1, 0), np.int64)
    for size in dims:
        reach = min(radius, size - 1)
        steps = np.arange(-reach, reach + 1)
        moves = np.column_stack([np.repeat(moves, steps.size, axis=0), np.tile(steps, len(moves))])
        moves = moves[np.argsort(np.sum(moves**2, axis=1), kind="stable")[: 2 * _DISPLACEMENTS]]
    leading = moves[np.arange(len(moves)), np.argmax(moves != 0, axis=1)]
    return moves[leading > 0]


def find_grid(A: csr_array) -> tuple[int, ...] | None:
    """Return the shape of the grid on which A is a compact, roughly isotropic stencil, or None.

    Only a sample of the rows is read. A wrong answer costs variance but never bias.
    """
    n = A.shape[0]
    sample = np.random.default_rng(0).integers(n, size=128)
    if np.max(A.indptr[sample + 1] - A.indptr[sample]) > (2 * _REACH + 1) ** 3:
        return None
    i, j, _ = _entries(A, sample)
    offsets = np.unique(j - i)
    candidates = offsets[(offsets >= _SHORTEST_AXIS) & (n % np.maximum(offsets, 1) == 0)]
    # The rows on both sides of a supposed edge tell a true stride from a near miss or a torus.
    i, j, sizes = _entries(A, np.concatenate([sample, candidates - 1, candidates, [0, n - 1]]))

    def is_axis(stride: int, span: int) -> bool:
        return bool(np.all(np.abs(i % span // stride - j % span // stride) <= _REACH))

    strides = [1]
    for span in candidates.tolist():
        size, rest = divmod(span, strides[-1])
        if not rest and size >= _SHORTEST_AXIS and is_axis(strides[-1], span):
            strides.append(span)
    if not is_axis(strides[-1], n):
        return None
    couplings = [sizes[np.abs(j - i) == stride].sum() for stride in strides]
    if max(couplings) / _ANISOTROPY > min(couplings) or not min(couplings):
        return None
    return tuple(span // stride for span, stride in pairwise([n, *strides[::-1]]))


def _entries(A: csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, column and modulus of each nonzero entry in `rows`."""
    part = A[rows].tocoo()
    kept = part.data != 0
    return rows[part.row[kept]], part.col[kept], np.abs(part.data[kept])
