"""Colour the points of a grid by arithmetic.

Point i gets the colour Σ_d a_d i_d mod c. The points of one colour then form a lattice, and the
multipliers a are chosen so that its shortest vectors are long.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from .._inputs.grid import Shape, find_grid, row_entries
from .._kernels.csr import sample_rows

#: At most so many sets of multipliers are tried.
_CANDIDATES = 2048
#: Each is judged on so many of the shortest displacements. Longer ones add little variance.
_DISPLACEMENTS = 512
#: Where the axes differ more in coupling, equal colours should not be equally far along each.
_ANISOTROPY = 2.0
#: On a periodic grid, up to so many colours fewer are tried, since few counts suit its seams.
_SPARED_COLOURS = 3


def lattice_colours(dims: Shape, count: int, rows: range) -> np.ndarray:
    """Return one of `count` colours for some consecutive `rows` of a grid in C order.

    A single axis is taken for a flattened grid of unknown shape. It uses only as many colours as
    the largest prime that fits and does not divide its length.
    """
    if len(dims) == 1:
        # A period that divides the hidden row length would give neighbours the same colour.
        primes = (p for p in range(count, 1, -1) if all(p % q for q in range(2, math.isqrt(p) + 1)))
        count = next((p for p in primes if dims[0] % p), count)
    return grid_colours(dims, count, rows)


def grid_colours(
    dims: Shape, count: int, rows: range, wraps: tuple[bool, ...] = (), antithetic: bool = False
) -> np.ndarray:
    """Return ``sum(a[d] * i[d]) % count`` at `rows` of a grid whose shape is certain.

    `wraps` tells which of the axes longer than one are periodic. A few colours may then go unused.
    For `antithetic` probes, points an odd number of steps apart may be near and of one colour.
    """
    dims = tuple(int(size) for size in dims if size > 1)
    if len(dims) < 2 or not rows:
        period = (rows.start + np.arange(count)) % count
        return np.tile(period.astype(np.int32), len(rows) // count + 1)[: len(rows)]
    fewest = max(count - _SPARED_COLOURS, 1) if any(wraps) else count
    wraps = wraps or (False,) * len(dims)
    count = min(range(fewest, count + 1), key=lambda c: _lattice(dims, c, wraps, antithetic)[0])
    *outer, inner = _lattice(dims, count, wraps, antithetic)[1]
    first, skip = divmod(rows.start, dims[-1])
    lines = np.unravel_index(np.arange(first, (rows.stop - 1) // dims[-1] + 1), dims[:-1])
    starts = (np.dot(outer, lines) % count).astype(np.uint32)
    colours = starts[:, None] + (inner * np.arange(dims[-1]) % count).astype(np.uint32)
    # The remainder without a division: below `count`, the difference wraps round to a huge value.
    np.minimum(colours, colours - np.uint32(count), out=colours)
    return colours.ravel()[skip : skip + len(rows)].view(np.int32)


@lru_cache(maxsize=64)
def _lattice(
    dims: Shape, count: int, wraps: tuple[bool, ...], antithetic: bool
) -> tuple[float, list[int]]:
    """Return the least sum of distance**-8 over pairs of equal colour, and its multipliers.

    The longest axis has multiplier 1, so a displacement along the others fixes where on that
    axis the same colour comes next.
    """
    axis = int(np.argmax(dims))
    length = dims[axis]
    others = dims[:axis] + dims[axis + 1 :]
    spacing = _spacing(dims, 2 * count if antithetic else count)
    moves = _nearest_moves(others, math.ceil(2 * spacing))
    squares = np.sum(moves**2, axis=1)
    shares = np.prod(1 - np.abs(moves) / others, axis=1)
    for d in np.flatnonzero(np.delete(wraps, axis)):
        # Across the seam of a periodic axis, the same displacement has another index.
        crossing = np.flatnonzero(moves[:, d])
        across = moves[crossing]
        steps = np.abs(across[:, d])
        across[:, d] -= np.sign(across[:, d]) * others[d]
        moves = np.vstack([moves, across])
        squares = np.append(squares, squares[crossing])
        shares = np.append(shares, shares[crossing] * steps / (others[d] - steps))

    if count ** len(others) <= _CANDIDATES:
        candidates = np.indices((count,) * len(others)).reshape(len(others), -1).T
    else:
        candidates = np.random.default_rng(0).integers(count, size=(_CANDIDATES, len(others)))

    def crowding(along: np.ndarray, share: np.ndarray) -> np.ndarray:
        if antithetic:  # A square has the parity of its root.
            share = np.where((along + squares) % 2, 0.0, share)
        return np.einsum("ij,j", share / np.square(np.square(along**2.0 + squares)), shares)

    residues = candidates @ moves.T % count
    along = np.minimum(residues, count - residues)
    scores = crowding(along, np.maximum(1 - along / length, 0))
    if wraps[axis]:
        for along in ((length - residues) % count, (length + residues) % count):
            scores += crowding(along, np.where(along < length, along / length, 0.0))
        seam = length % count
        if 0 < seam < length:
            scores += seam / length / seam**8.0
    best = np.argmin(scores)
    return float(scores[best]), np.insert(candidates[best], axis, 1).tolist()


def _spacing(dims: Shape, count: int) -> float:
    """Return the side of a cube that, cut off by the short axes, holds `count` points."""
    volume = float(count)
    for left, size in zip(range(len(dims), 0, -1), sorted(dims), strict=True):
        side = volume ** (1 / left)
        volume /= min(side, size)
    return side


def _nearest_moves(dims: Shape, radius: int) -> np.ndarray:
    """Return the shortest displacements within a grid, one of each opposite pair, as rows."""
    moves = np.zeros((1, 0), np.int64)
    for size in dims:
        reach = min(radius, size - 1)
        steps = np.arange(-reach, reach + 1)
        moves = np.column_stack([np.repeat(moves, steps.size, axis=0), np.tile(steps, len(moves))])
        moves = moves[np.argsort(np.sum(moves**2, axis=1), kind="stable")[: 2 * _DISPLACEMENTS]]
    leading = moves[np.arange(len(moves)), np.argmax(moves != 0, axis=1)]
    return moves[leading > 0]


def isotropic_grid(A: csr_array, dims: Shape = ()) -> Shape | None:
    """Return the grid of A if it couples all axes about equally. Given `dims` are believed."""
    dims = tuple(size for size in dims if size > 1)
    if len(dims) < 2 or math.prod(dims) != A.shape[0]:
        dims = find_grid(A)
    if not dims:
        return None
    i, j, sizes = row_entries(A, sample_rows(A))
    if not i.size:
        return None
    # Couplings relative to the diagonal are at most one, so no few rows outweigh the others.
    with np.errstate(all="ignore"):
        sizes = np.fmin(sizes / np.sqrt(np.abs(A[i, i])) / np.sqrt(np.abs(A[j, j])), 1.0)
    moves = np.array(np.unravel_index(i, dims)) != np.array(np.unravel_index(j, dims))
    couplings = (moves & (moves.sum(axis=0) == 1)) @ sizes
    return dims if 0 < couplings.max() <= _ANISOTROPY * couplings.min() else None
