"""Colour the rows of a sparse matrix so that rows of equal colour are weakly coupled.

A probe with random signs on one colour has as its variance the sum of ``abs(log(Q)[i, j])**2``
over the pairs of that colour. These entries decay along paths in the graph of Q, roughly as the
product of the couplings ``abs(a_ij) / sqrt(a_ii * a_jj)``. Every colouring is unbiased, so the
shortcuts here can cost variance only. This is probing (Tang and Saad, 2012), with random signs.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy.sparse import csr_array, eye_array

from .._inputs.grid import periodic_axes
from .._kernels.csr import csr_views
from .._runtime.jit import compiled, compiles
from .lattice import grid_colours, isotropic_grid

#: Colours handled by one vector instruction.
_SEGMENT = 32
#: The table has a byte for each row and colour. It may always have so many colours.
_TABLE_COLOURS = 256
#: The table gets further colours only while it takes at most so many bytes.
_TABLE_BYTES = 1 << 28
#: The most entries that the search around one row reads.
_SEARCH_ENTRIES = 1024
#: The entries that one compiled call reads. Ctrl-C gets through between calls.
_CALL_ENTRIES = 1 << 24
#: An edge's length is -log2(coupling**2). Longer ones are rounding noise.
_LONGEST_EDGE = 80
#: Multiplications that a small matrix may spend on sparse powers.
_POWER_WORK = 2_000_000
#: A colour of a small matrix takes at most this many times its even share of the rows.
_FULLEST = 1.25


def graph_colours(
    A: csr_array, count: int, dims: tuple[int, ...] = (), antithetic: bool = False
) -> np.ndarray:
    """Give each row one of `count` colours. `dims` is the grid of the rows, if that is known.

    All colours are used about equally, but past 256 a few serve up to twice as many rows.
    `antithetic` is as in `grid_colours`.
    """
    n = A.shape[0]
    if grid := isotropic_grid(A, dims):
        return grid_colours(grid, count, range(n), periodic_axes(A, grid), antithetic)
    diagonal = np.abs(A.diagonal())
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    small = not compiles(A.nnz)
    turns = -(-count // max(_TABLE_COLOURS, 0 if small else _TABLE_BYTES // n))
    palette = -(-count // turns)
    colours = (_colour_small if small else _colour_large)(A, scale, palette)
    if turns > 1:
        # Past the table's limit, each of its colours stands for several, which take turns.
        order = np.argsort(colours.astype(np.uint16), kind="stable")
        shares = (count - 1 - colours[order]) // palette + 1
        colours[order] += palette * (np.arange(n) % shares)
    return colours


def _colour_large(A: csr_array, scale: np.ndarray, count: int) -> np.ndarray:
    n = A.shape[0]
    nearness = np.zeros((n, -(-count // _SEGMENT) * _SEGMENT), np.uint8)
    work = nearness, np.zeros(n, np.uint8), np.empty(n + 1, np.uint64), np.zeros(count, np.int64)
    colours = np.empty(n, np.int32)
    budget = min(count, _SEARCH_ENTRIES)
    rows = max(1, _CALL_ENTRIES // (budget + A.nnz // n))
    for start in range(0, n, rows):
        _colour_rows(*csr_views(A), scale, *work, colours, budget, start, min(start + rows, n))
    return colours


@intrinsic
def _absorb(_: Any, table: Any, target: Any, source: Any, distance: Any) -> Any:
    """Raise a segment of a byte table to another one less `distance`. Offsets are flat."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.IntType(8), _SEGMENT)

        def call(name: str, *operands: Any) -> Any:
            kind = ir.FunctionType(vector, [vector] * 2)
            name = f"llvm.{name}.v{_SEGMENT}i8"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, name), operands
            )

        data = context.make_array(table)(context, builder, args[0]).data
        to, of = (builder.bitcast(builder.gep(data, [i]), vector.as_pointer()) for i in args[1:3])
        loss = builder.insert_element(vector(None), args[3], ir.IntType(32)(0))
        loss = builder.shuffle_vector(loss, loss, ir.VectorType(ir.IntType(32), _SEGMENT)(None))
        reached = call("usub.sat", builder.load(of, align=1), loss)
        builder.store(call("umax", builder.load(to, align=1), reached), to, align=1)

    return types.void(table, types.uintp, types.uintp, types.uint8), emit


@compiled
def _colour_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    scale: np.ndarray,
    nearness: np.ndarray,
    reach: np.ndarray,
    ball: np.ndarray,
    used: np.ndarray,
    colours: np.ndarray,
    budget: int,
    start: int,
    stop: int,
) -> None:
    """Give each row in turn the colour whose nearest row is farthest.

    ``nearness[v, c]`` is 255 less the shortest known distance from row v to colour c. A row
    reads it in a small ball around itself and then writes its own colour there, so two balls
    meet halfway. It also keeps what it has read, which carries distances much farther.
    `reach` is 255 less the distance from the current row, and zero outside its ball.
    """
    n, stride = nearness.shape
    count = used.size
    one = np.uint64(1)
    # Being used once more than another colour weighs 1, and a unit of distance this much.
    unit = n // (64 * count) + 1
    for row in range(np.uint64(start), np.uint64(stop)):
        ball[0] = row
        reach[row] = 255
        head = np.uint64(0)
        size = one
        left = budget
        while head < size and left > 0:
            node = ball[head]
            head += one
            first, last = indptr[node], indptr[node + one]
            if node != row and last - first > 4 * budget:
                continue
            left -= int(np.int64(last - first))
            here = np.int64(reach[node])
            factor = scale[node]
            for entry in range(first, last):
                other = indices[entry]
                value = data[entry] * (factor * scale[other])
                square = np.float64(value.real * value.real + value.imag * value.imag)
                # The exponent field, with the mantissa rounded into it, is a cheap log2.
                length = 1023 - ((square.view(np.int64) + (1 << 51)) >> 52)
                there = max(int(here) - max(int(length), 1), 0) if length <= _LONGEST_EDGE else 0
                known = int(np.int64(reach[other]))
                reach[other] = max(known, there)
                ball[size] = other
                size += np.uint64((known == 0) & (there > 0))  # This spares a branch.

        own = row * np.uint64(stride)
        for segment in range(np.uint64(0), np.uint64(stride), np.uint64(_SEGMENT)):
            for position in range(one, size):
                node = ball[position]
                source = node * np.uint64(stride) + segment
                _absorb(nearness, own + segment, source, np.uint8(255 - reach[node]))
        least = np.int64(1) << 62
        for colour in range(np.uint64(count)):
            key = nearness[row, colour] * unit + used[colour]
            least = min(least, (np.int64(key) << 20) + np.int64(colour))
        best = least & ((1 << 20) - 1)

        for position in range(size):
            node = ball[position]
            nearness[node, np.uint64(best)] = max(nearness[node, np.uint64(best)], reach[node])
            reach[node] = 0
        colours[row] = best
        used[best] += 1


def _colour_small(A: csr_array, scale: np.ndarray, count: int) -> np.ndarray:
    """Follow `_colour_rows` in NumPy, with the weight of walks in place of nearness.

    All the balls then come from a few sparse products, and reading one is a dot product.
    """
    n = A.shape[0]
    entries = A.tocoo()
    rows, columns = entries.coords
    couplings = np.minimum(np.abs(entries.data) * scale[rows] * scale[columns], 1.0)
    step = csr_array((np.where(rows == columns, 0.0, couplings**2), (rows, columns)), A.shape)
    balls = step = step + eye_array(n, format="csr")
    lengths = np.diff(step.indptr)
    work = 0
    while balls.nnz < count * n / 2:
        work += lengths[balls.indices].sum()
        if work > _POWER_WORK:
            break
        known = balls.nnz
        balls = balls @ step
        if balls.nnz <= known:
            break

    table = np.zeros((n, count))
    colours = np.empty(n, np.int32)
    # Ties go to the colour that has rested longest, and a colour that is full drops out.
    penalty = np.zeros(count)
    room = [math.ceil(_FULLEST * n / count)] * count
    bounds = balls.indptr.tolist()
    members = balls.indices.astype(np.intp)
    damping = 0.5 / balls.sum(axis=1)
    for row in range(n):
        part = slice(bounds[row], bounds[row + 1])
        ball = members[part]
        weights = balls.data[part]
        reached = weights.dot(table.take(ball, axis=0))
        colours[row] = best = (reached + penalty).argmin()
        table[row] += damping[row] * reached
        table[:, best][ball] += weights
        room[best] -= 1
        penalty[best] = (row + 1) * 1e-200 if room[best] else np.inf
    return colours
