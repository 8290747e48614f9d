"""The factorised sparse approximate inverse (FSAI) G of a positive definite A, with G A Gᴴ ≈ I.

Row i of G is the last row of the inverse Cholesky factor of A's block on i and a few earlier
columns, so diag(G A Gᴴ) = 1 (Kolotilina and Yeremin, 1993). Those columns have the greatest
strength |a_ij| / √(a_ii a_jj). Their number is halved until the block is positive definite, so an
indefinite A also gets a nonsingular G.

For a dense covariance, row i standardises variable i given the few that it correlates with most
(Vecchia, 1988). There "earlier" is in a random order, which puts them on all sides and at all
distances (Guinness, 2018).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backends import Backend
from .._kernels.csr import csr_views, row_chunks
from .._kernels.lanes import load, multiply_add, store, zeros
from .._polynomials.quadrature import Rule
from .._runtime.jit import compiled, compiles
from .._runtime.threads import run_tasks
from .base import GOOD_FIT, Aim, Preconditioned, Price, require_entries, unchanged
from .factor import MATRIX_STEP, MatrixFactor

Arrays = tuple[np.ndarray, ...]

#: The most entries in a row of G for a sparse A. It is a multiple of 8, for the vector loops.
ROW_CAP = 32
#: The most entries in a row of G for a dense A. Fewer leave a kernel's far field to the probes.
_DENSE_ROW_CAP = 48
#: Entries of less strength cost more to apply than they gain.
_NEGLIGIBLE = 1e-3
#: A pivot below this share of its diagonal entry leaves too few correct digits in the row.
_SMALLEST_PIVOT = 1e-10
#: Rows of A with more entries are searched instead of read through.
_LONG_ROW = 512
#: The least entries of a sparse A in one thread's task.
_CHUNK_ENTRIES = 1 << 17
#: The rows of a dense A in one thread's task, and in the sample that an attempt looks at.
_CHUNK_ROWS = 64
#: A tuple whose length tells the compiler that a vector has the 8 doubles of a cache line.
_CACHE_LINE = (0,) * 8
#: Steps with a stencil read hardly any matrix, share passes through the cache, and often have
#: antithetic probes. G ends all that, and so costs this many times more there.
_REPEATED = 8
#: Putting a sparse G to use costs as much as so many steps with it.
_SETUP_STEPS = 30
#: A dense A is worth a trial if its rows promise this share of all that could be gained.
_LEAST_SHARE = 0.8


def vecchia_price(backend: Backend) -> Price:
    seconds = 2e-9 * backend.n**2 + 4e-5 * backend.n  # A pass over A, and a small factor a row.
    return Price(0, seconds / backend.seconds, misfit=GOOD_FIT)


def fsai_price(backend: Backend, spectrum: Rule) -> Price | None:
    if backend.summary is None:
        return None
    if backend.graph is None:
        return vecchia_price(backend)
    handicap = _REPEATED if backend.free_columns < 0.5 else 1
    setup = fsai_cost(backend.matrix) + _SETUP_STEPS * MATRIX_STEP
    return Price(0, handicap * setup, handicap * MATRIX_STEP)


def fsai_cost(A: csr_array) -> float:
    """Predict the time of `fsai_factor`, in products with one column of an 8-wide block."""
    if not compiles(A.nnz):
        return 600.0
    # Nanoseconds a row, fitted on grids and finite elements. Only their ratio matters.
    length = A.nnz / A.shape[0]
    size = min((length + 1) / 2, ROW_CAP)
    return (30 * size + 3.5 * size**2) / (0.5 + 0.11 * length)


def fsai(backend: Backend, seed: int, products: float, aim: Aim | None = None) -> Preconditioned:
    """Build G. An attempt passes over a dense matrix whose largest entries explain little."""
    require_entries(backend, "fsai")
    A = backend.matrix
    if not isinstance(A, np.ndarray):
        G = fsai_factor(csr_array(A), backend.workers)
    elif aim is not None and _vecchia_gain(A, seed) < _LEAST_SHARE * aim.kaporin:
        return unchanged(backend)
    else:
        G = _vecchia_factor(A, seed, backend.workers)
    amplification = float(np.mean((abs(G) @ np.sqrt(A.diagonal().real)) ** 2))
    factor = MatrixFactor(G, float(np.log(G.diagonal().real).sum()), amplification)
    return unchanged(backend).then(factor, "fsai")


def fsai_factor(A: csr_array, workers: int) -> csr_array:
    """Return the lower triangular G for a canonical A with a positive diagonal."""
    n = A.shape[0]
    scale = 1 / np.sqrt(A.diagonal().real)
    if not compiles(A.nnz):
        return _factor_small(A, scale)
    views = csr_views(A)

    def task(start: int, stop: int) -> Arrays:
        room = min(A.indptr[stop] - A.indptr[start], ROW_CAP * (stop - start))
        values = np.empty(room, A.dtype)
        columns = np.empty(room, views[1].dtype)
        sizes = np.empty(stop - start, A.indptr.dtype)
        block = np.zeros((ROW_CAP + 1, ROW_CAP), A.dtype)
        work = block, np.zeros(n, np.uint8), np.empty(ROW_CAP, np.uint64), *np.empty((2, ROW_CAP))
        used = _factor_rows(*views, scale, sizes, columns, values, *work, start, stop)
        return values[:used], columns[:used].view(A.indices.dtype), sizes

    # Each task clears a byte for every row, which must stay a small part of its work.
    G = _assembled(task, row_chunks(A, max(_CHUNK_ENTRIES, n // 8)), workers)
    G.has_canonical_format = True
    return G


def _assembled(task: Callable[[int, int], Arrays], chunks: list[Any], workers: int) -> csr_array:
    """Join the values, columns and row lengths that ``task(start, stop)`` gives for each chunk."""
    parts: list[Arrays] = [()] * len(chunks)

    def run(i: int) -> None:
        parts[i] = task(*chunks[i])

    run_tasks(run, len(chunks), workers)
    values, columns, sizes = map(np.concatenate, zip(*parts, strict=True))
    indptr = np.insert(np.cumsum(sizes, dtype=sizes.dtype), 0, 0)
    return csr_array((values, columns, indptr), shape=(len(sizes), len(sizes)))


@compiled
def _factor_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    scale: np.ndarray,
    sizes: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    block: np.ndarray,
    slots: np.ndarray,
    chosen: np.ndarray,
    strengths: np.ndarray,
    inverses: np.ndarray,
    start: int,
    stop: int,
) -> int:
    """Pack the rows from `start` to `stop` into `sizes`, `columns` and `values`; count entries.

    ``block[q + 1, p]`` holds entry (p, q) of the local block, and then of its Cholesky factor.
    ``slots[column]`` is that q + 1, or 0, so that ``block[0]`` swallows entries that are not
    wanted without a branch. `inverses` holds the reciprocals of the factor's diagonal.
    """
    zero = zeros(_CACHE_LINE)
    one = np.uint64(1)
    line = np.uint64(8)
    used = np.uint64(0)
    lanes = np.uint64(4 if isinstance(data[0], complex) else 8)
    segments = np.uint64(ROW_CAP) // lanes
    for row in range(np.uint64(start), np.uint64(stop)):
        cap = np.uint64(ROW_CAP)
        while True:
            # Walk away from the diagonal, since the strong entries tend to lie near it.
            chosen[0] = row
            size = one
            floor = _NEGLIGIBLE
            entry = np.uint64(indptr[row + one])
            while entry > indptr[row] and cap > one:
                entry -= one
                column = indices[entry]
                # Single precision keeps rounding from deciding ties.
                strength = float(np.float32(abs(data[entry]) * scale[row] * scale[column]))
                if column >= row or not strength > floor:
                    continue
                if size == cap:
                    weakest = size = size - one
                    while strengths[weakest] != floor:
                        weakest -= one
                    for p in range(weakest, size):
                        chosen[p] = chosen[p + one]
                        strengths[p] = strengths[p + one]
                chosen[size] = column
                strengths[size] = strength
                size += one
                if size == cap:
                    floor = strength
                    for p in range(one, size):
                        floor = min(floor, strengths[p])

            filled = (size - one) // lanes + one
            for p in range(size):
                node = columns[used + p] = chosen[size - one - p]
                slots[node] = p + one
                for segment in range(filled):
                    store(block, ((p + one) * segments + segment) * line, zero)
                entry = np.uint64(indptr[node])
                end = np.uint64(indptr[node + one])
                if end - entry <= _LONG_ROW:
                    while entry < end and indices[entry] <= node:
                        block[slots[indices[entry]], p] = data[entry]
                        entry += one
                    continue
                for wanted in range(used, used + p + one):
                    span = end - entry
                    while span > one:
                        half = span >> one
                        entry += half if indices[entry + half] <= columns[wanted] else np.uint64(0)
                        span -= half
                    block[slots[indices[entry]], p] = data[entry]
            for p in range(size):
                slots[chosen[p]] = 0

            definite = True
            for q in range(size):
                smallest = _SMALLEST_PIVOT * block[q + one, q].real
                inverse = 0.0
                for segment in range(q // lanes, filled):
                    place = ((q + one) * segments + segment) * line
                    rest = load(block, place, zero)
                    for r in range(one, q + one):
                        earlier = load(block, (r * segments + segment) * line, zero)
                        rest = multiply_add(-block[r, q].conjugate(), earlier, rest)
                    if segment == q // lanes:
                        store(block, place, rest)
                        definite &= block[q + one, q].real > smallest
                        inverses[q] = inverse = 1 / np.sqrt(block[q + one, q].real)
                    store(block, place, multiply_add(inverse, rest, zero))
            if definite or size == one:
                break
            cap = size >> one

        for back in range(size):
            target = size - one - back
            value = data[0] * 0 + (1 if back == 0 else 0)
            for p in range(target + one, size):
                value -= values[used + p] * block[target + one, p]
            values[used + target] = value * inverses[target]
        sizes[row - np.uint64(start)] = size
        used += size
    return int(used)


def _factor_small(A: csr_array, scale: np.ndarray) -> csr_array:
    """Do in NumPy what `_factor_rows` does, for all rows of one length at a time."""
    entries = A.tocoo()
    row, column = entries.coords
    strength = np.minimum(abs(entries.data) * scale[row] * scale[column], 1e30).astype(np.float32)
    strength[row == column] = np.inf
    order = np.lexsort((-column, -strength, row))
    order = order[(column[order] <= row[order]) & (strength[order] > np.float64(_NEGLIGIBLE))]
    ranked = column[order]
    firsts = np.searchsorted(row[order], np.arange(A.shape[0] + 1))
    sizes = np.minimum(np.diff(firsts), ROW_CAP)
    parts = []
    for size in range(sizes.max(), 0, -1):
        rows = np.flatnonzero(sizes == size)
        if not rows.size:
            continue
        pattern = np.sort(ranked[firsts[rows] + np.arange(size)[:, None]], axis=0)
        p, q = np.tril_indices(size)
        blocks = np.zeros((size, size, rows.size), A.dtype)
        blocks[p, q] = A[pattern[p].ravel(), pattern[q].ravel()].reshape(p.size, -1)
        values, definite = _last_inverse_rows(blocks)
        sizes[rows[~definite]] = size // 2
        fields = values, np.broadcast_to(pattern[-1], pattern.shape), pattern
        parts.append([field[:, definite].ravel() for field in fields])
    values, row, column = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((values, (row, column)), shape=A.shape)


def _last_inverse_rows(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the last row of each inverse Cholesky factor, and whether that factor exists.

    The lower triangles are stacked along the last axis of `blocks`, which is overwritten.
    """
    size, _, count = blocks.shape
    definite = np.ones(count, bool)
    inverses = np.empty((size, count))
    rows = np.empty((size, count), blocks.dtype)
    with np.errstate(all="ignore"):
        for q in range(size):
            smallest = _SMALLEST_PIVOT * blocks[q, q].real
            blocks[q:, q] -= np.einsum("prb,rb->pb", blocks[q:, :q], blocks[q, :q].conj())
            definite &= blocks[q, q].real > smallest
            inverses[q] = 1 / np.sqrt(blocks[q, q].real)
            blocks[q:, q] *= inverses[q]
        rows[-1] = inverses[-1]
        for q in range(size - 2, -1, -1):
            rows[q] = -np.sum(rows[q + 1 :] * blocks[q + 1 :, q], axis=0) * inverses[q]
    return rows, definite


def _vecchia_factor(A: np.ndarray, seed: int, workers: int) -> csr_array:
    """Return G for a dense A. It is triangular but for the order of its rows."""
    solve = _row_solver(A, seed)

    def task(start: int, stop: int) -> Arrays:
        values, columns, sizes = solve(np.arange(start, min(stop, len(A))))
        used = np.arange(values.shape[1]) < sizes[:, None]
        return values[used], columns[used], sizes

    chunks = [(start, start + _CHUNK_ROWS) for start in range(0, len(A), _CHUNK_ROWS)]
    return _assembled(task, chunks, workers).sorted_indices()


def _vecchia_gain(A: np.ndarray, seed: int) -> float:
    """Return the mean log of a variance over that given the row's pattern, on a few rows."""
    rows = np.arange(0, len(A), math.ceil(len(A) / _CHUNK_ROWS))
    values = _row_solver(A, seed)(rows)[0]
    return float(np.log(values[:, 0].real ** 2 * A[rows, rows].real).mean())


def _row_solver(A: np.ndarray, seed: int) -> Callable[[np.ndarray], Arrays]:
    """Return a map from rows to their values and columns, the diagonal first, and their lengths."""
    # Rows are read whole, so they must lie in one piece. The transpose is the conjugate.
    flipped = A.flags.f_contiguous and not A.flags.c_contiguous
    A = A.T if flipped else A
    scale = A.diagonal().real ** -0.5
    places = np.random.default_rng((seed, 30)).permutation(len(A))

    def solve(rows: np.ndarray) -> Arrays:
        columns, sizes = _strongest(A, scale, places, rows)
        values = np.empty(columns.shape, A.dtype)
        pending = np.arange(rows.size)
        while pending.size:
            found, definite = _last_inverse_rows(_blocks(A, columns[pending], sizes[pending]))
            values[pending] = found[::-1].T
            pending = pending[~definite & (sizes[pending] > 1)]
            sizes[pending] //= 2
        return values.conj() if flipped else values, columns, sizes

    return solve


def _strongest(A: np.ndarray, scale: np.ndarray, places: np.ndarray, rows: np.ndarray) -> Arrays:
    """List each row itself and then its strongest earlier columns, and count those that matter."""
    cap = min(_DENSE_ROW_CAP, len(A))
    strengths = np.abs(A[rows])
    strengths *= scale
    strengths *= places < places[rows, None]
    strengths[np.arange(rows.size), rows] = np.inf
    # At least `cap` entries reach the least of the maxima of `cap` parts, so only those are sorted.
    parts = strengths[:, : len(A) // cap * cap].reshape(rows.size, -1, cap)
    floors = np.maximum(parts.max(axis=1).min(axis=1), _NEGLIGIBLE / scale[rows])
    i, j = np.divmod(np.flatnonzero(strengths >= floors[:, None]), len(A))
    starts = np.searchsorted(i, np.arange(rows.size + 1))
    slots = np.arange(i.size) - starts[i]
    shape = rows.size, max(cap, slots.max() + 1)
    keys = np.zeros(shape)
    keys[i, slots] = -strengths[i, j]
    found = np.zeros(shape, np.intp)
    found[i, slots] = j
    order = np.argsort(keys, kind="stable")[:, :cap]
    return np.take_along_axis(found, order, 1), np.minimum(np.diff(starts), cap)


def _blocks(A: np.ndarray, columns: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Stack the lower triangles of the rows' blocks, with the row last and an identity in front."""
    cap = columns.shape[1]
    p, q = np.tril_indices(cap)
    pattern = columns[:, ::-1]
    blocks = np.empty((cap, cap, len(sizes)), A.dtype)
    blocks[p, q] = np.where(q >= cap - sizes[:, None], A[pattern[:, p], pattern[:, q]], p == q).T
    return blocks
