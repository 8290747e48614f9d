"""Split a CSR matrix into chunks of rows, and into runs of rows that need no indices.

The rows of a run share the offsets of their entries. Either they share the values too, or those are
stored by diagonals: only the upper ones if the matrix is symmetric, and a constant main diagonal as
one number. A sample of rows proposes the form. Every row is then compared with it, and those that
differ in any bit stay in CSR form.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._runtime.jit import borrowing
from .._runtime.threads import run_tasks
from .csr import csr_views, row_bounds, sample_rows

#: The fewest rows in a run.
SHORTEST_RUN = 16
#: The most entries in a chunk, roughly. Each chunk has sums of its own, so that no bit depends on
#: which thread takes it.
_CHUNK_ENTRIES = 32_768
#: The most rows in a chunk, so that several chunks of the widest block fit in a core's cache.
_CHUNK_ROWS = 1024
#: One task of the search for runs takes so many chunks, which repays waking a thread.
_CHUNKS_IN_TASK = 128
#: Runs are searched for if more than this share of the sampled rows begin as the next row does.
_REPEATING = 0.3
#: Rows compared together in the search for runs: few beside the side of a large grid.
_AT_ONCE = np.uint64(16)
#: Symmetry is proved only where that takes at most one look-up for so many entries.
_ENTRIES_PER_LOOKUP = 10
#: A diagonal is stored if this share of the sampled rows has an entry on it.
_COMMON = 0.2
#: The share of the sampled rows that must have all their entries on such diagonals.
_FITTING = 0.75
#: The zeros that fill the diagonals may make them this many times as long as the entries.
_FILL = 1.4
#: With more diagonals than this, the processor no longer follows so many streams from memory.
_MOST_DIAGONALS = 32


class Rows(NamedTuple):
    """Some rows of a matrix in CSR form, with their original columns."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    #: Where each row stands in the matrix. Empty if these are all its rows.
    places: np.ndarray
    #: Chunk c holds those of these rows from ``chunks[c]`` to ``chunks[c + 1]``.
    chunks: np.ndarray


class Runs(NamedTuple):
    """Stretches of rows, in which each row has its entries one column further on."""

    #: The first row of each run.
    heads: Rows
    lengths: np.ndarray
    #: Where each entry of the heads lies in `StencilRuns.diagonals`, if there are any.
    positions: np.ndarray = np.empty(0, np.uint64)
    #: A constant main diagonal that is left out of them.
    centre: float = 0.0
    #: Whether the lower diagonals are read from the upper ones.
    mirrored: bool = False


class StencilRuns(NamedTuple):
    """Every row of a matrix, either in `single` or in a run."""

    single: Rows
    runs: Runs | None = None
    #: If None, all rows of a run have the values of its head. Otherwise each row has its values
    #: here, one position after those of the row above.
    diagonals: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        """What a step reads of the matrix."""
        parts = [*self.single[:3], *(self.runs.heads[:3] if self.runs else ()), self.diagonals]
        return sum(part.nbytes for part in parts if part is not None)


def chunk_bounds(A: csr_array) -> np.ndarray:
    """Return the rows, from 0 to n, at which the chunks of A begin and end."""
    n = A.shape[0]
    even = np.append(np.arange(0, n, _CHUNK_ROWS), n)
    if np.diff(A.indptr[even]).max() <= _CHUNK_ENTRIES:
        return even
    return np.union1d(row_bounds(A, _CHUNK_ENTRIES), even)


def lay_out(A: csr_array, workers: int) -> StencilRuns:
    """Return the layout of A, which depends on A alone.

    Runs are used if they hold most rows. The rest is then copied, since picking it out of A
    would miss the cache at every row. Otherwise nothing is copied.
    """
    bounds = chunk_bounds(A)
    layout = _constant_runs(A, bounds, workers) if _may_repeat(A) else None
    layout = layout or _varying_runs(A, bounds, workers)
    return layout or StencilRuns(Rows(*csr_views(A), np.empty(0, np.intp), bounds))


def chunk_lag(A: csr_array, layout: StencilRuns) -> int:
    """Return how many chunks away from its own a step of any chunk may read."""
    bounds = chunk_bounds(A)
    reach = 0
    if layout.runs:
        parts = layout.single, layout.runs.heads
        reach = max(int(np.abs(_offsets(rows)).max(initial=0)) for rows in parts)
    elif A.nnz:
        # The columns of a row are sorted, so its first and last entry lie furthest out.
        filled = np.flatnonzero(np.diff(A.indptr))
        before = filled - A.indices[A.indptr[filled]]
        after = A.indices[A.indptr[filled + 1] - 1] - filled
        reach = int(max(before.max(), after.max()))
    chunks = np.arange(bounds.size)
    ahead = np.searchsorted(bounds, np.minimum(bounds + reach, bounds[-1])) - chunks
    behind = chunks + 1 - np.searchsorted(bounds, np.maximum(bounds - reach, 0), "right")
    return int(max(ahead.max(), behind.max()))


def proves_hermitian(A: csr_array, layout: StencilRuns) -> bool:
    """Whether a few look-ups show that A equals its adjoint exactly. False may mean unknown.

    Along a diagonal, an entry and its mirror image can begin to differ only where the row of one
    of them is single or begins a run. With diagonals, that holds if only one half is stored.
    """
    if layout.runs is None or not (layout.diagonals is None or layout.runs.mirrored):
        return False
    parts = layout.single, layout.runs.heads
    offsets = np.unique(np.abs(np.concatenate([_offsets(rows) for rows in parts])))
    places = np.concatenate([rows.places for rows in parts])
    if 2 * offsets.size * places.size * _ENTRIES_PER_LOOKUP > A.nnz:
        return False
    i, j = np.broadcast_arrays(places[:, None], places[:, None] + np.union1d(-offsets, offsets))
    inside = (j >= 0) & (j < A.shape[0])
    i = i[inside]
    j = j[inside]
    return not i.size or np.array_equal(A[i, j], A[j, i].conj())


def _offsets(rows: Rows) -> np.ndarray:
    """Return how far to the right of the diagonal each entry lies."""
    lengths = (rows.indptr[1:] - rows.indptr[:-1]).astype(np.intp)
    return rows.indices.astype(np.intp) - np.repeat(rows.places, lengths)


def _constant_runs(A: csr_array, bounds: np.ndarray, workers: int) -> StencilRuns | None:
    repeated = np.zeros(A.shape[0] + 1, bool)
    cuts = [*bounds[:-1:_CHUNKS_IN_TASK].tolist(), A.shape[0]]
    views = csr_views(A)
    run_tasks(lambda i: _mark_repeats(*views, repeated, *cuts[i : i + 2]), len(cuts) - 1, workers)
    if not (found := _long_runs(repeated, bounds)):
        return None
    firsts, lengths, others = found
    return StencilRuns(_pick(A, others, bounds), Runs(_pick(A, firsts, bounds), lengths))


def _sampled_diagonals(A: csr_array) -> tuple[np.ndarray, float | None, bool] | None:
    """Guess the offsets of a real matrix's diagonals, its constant main one, and its symmetry."""
    n = A.shape[0]
    if A.dtype.kind == "c" or not 0 < A.nnz <= _MOST_DIAGONALS * n:
        return None
    sample = sample_rows(A)
    part = A[sample].tocoo()
    rows = sample[part.row]
    found, which, counts = np.unique(part.col - rows, return_inverse=True, return_counts=True)
    common = counts >= _COMMON * sample.size
    offsets = found[common].astype(np.int64)
    strays = np.unique(part.row[~common[which]]).size
    most = min(_FILL * A.nnz / n, _MOST_DIAGONALS)
    if not 0 < offsets.size <= most or strays > (1 - _FITTING) * sample.size:
        return None
    middle = part.data[rows == part.col]
    constant = middle.size == sample.size and np.all(middle == middle[0])
    paired = np.array_equal(offsets, -offsets[::-1])
    mirrored = paired and np.array_equal(A[part.col, rows], part.data)
    return offsets, float(middle[0]) if constant else None, mirrored


def _varying_runs(A: csr_array, bounds: np.ndarray, workers: int) -> StencilRuns | None:
    """Return runs in which entry (i, i + offsets[d]) is ``values[starts[d] + i]``."""
    if not (form := _sampled_diagonals(A)):
        return None
    offsets, constant, mirrored = form
    n = A.shape[0]
    centre = 0.0 if constant is None else constant
    stored = (offsets != 0) | (constant is None)
    owned = stored & (offsets >= 0) if mirrored else stored
    # An odd number of cache lines keeps the diagonals from competing for the same cache sets.
    stride = 16 * (math.ceil(n / 16) | 1)
    starts = stride * (np.cumsum(owned) - 1)
    if mirrored:
        starts = np.where(offsets < 0, starts[::-1] + offsets, starts)
    values = np.zeros(stride * int(owned.sum()))
    fits = np.zeros(n + 1, bool)

    # A row is compared with the rows above it, so each task first copies those that it needs.
    above = -int(offsets[0]) if mirrored else 0
    tasks = min(workers, n)
    ranges = pairwise(t * n // tasks for t in range(tasks + 1))
    shares = [(max(start - above, 0), start, stop) for start, stop in ranges]
    fill = partial(_fill, *csr_views(A), offsets, starts, owned, values, centre, fits)
    run_tasks(lambda t: fill(*shares[t]), tasks, workers)

    # A run also ends where a diagonal enters or leaves the matrix.
    offsets = offsets[stored]
    edges = np.concatenate([bounds, np.where(offsets < 0, -offsets, n - offsets)])
    if not (found := _long_runs(np.append(False, fits[1:] & fits[:-1]), edges)):
        return None
    firsts, lengths, others = found
    columns = firsts[:, None] + offsets
    inside = (columns >= 0) & (columns < n)
    indptr = np.append(0, np.cumsum(inside.sum(axis=1)))
    arrays = indptr, columns[inside], (firsts[:, None] + starts[stored])[inside]
    indptr, indices, positions = (array.astype(np.uint64) for array in arrays)
    heads = Rows(indptr, indices, values[positions], firsts, np.searchsorted(firsts, bounds))
    runs = Runs(heads, lengths, positions, centre, mirrored)
    return StencilRuns(_pick(A, others, bounds), runs, values)


def _long_runs(joined: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return the first rows and lengths of the runs and all other rows, if runs hold most rows.

    `joined` tells whether each row continues the one above. None does at `cuts`.
    """
    n = joined.size - 1
    joined[cuts] = False
    firsts, lasts = np.flatnonzero(joined[1:] != joined[:-1]).reshape(-1, 2).T
    long = lasts + 1 - firsts >= SHORTEST_RUN
    firsts = firsts[long]
    lengths = lasts[long] + 1 - firsts
    if 2 * lengths.sum() < n:
        return None
    gaps = np.append(firsts, n) - np.append(0, firsts + lengths)
    others = np.arange(gaps.sum()) + np.repeat(np.append(0, np.cumsum(lengths)), gaps)
    return firsts, lengths, others


def _pick(A: csr_array, places: np.ndarray, bounds: np.ndarray) -> Rows:
    return Rows(*csr_views(A[places]), places, np.searchsorted(places, bounds))


def _may_repeat(A: csr_array) -> bool:
    """Tell from a few rows whether it is worth reading them all."""
    n = A.shape[0]
    if n < SHORTEST_RUN or not A.nnz:
        return False
    rows = np.minimum(sample_rows(A), n - 2)
    above, below = (np.minimum(A.indptr[rows + i], A.nnz - 1) for i in (0, 1))
    shifted = (A.data[above] == A.data[below]) & (A.indices[above] + 1 == A.indices[below])
    return bool(shifted.mean() > _REPEATING)


@borrowing
def _mark_repeats(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    repeated: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Mark each row after `start` that equals the row above it, moved one column on."""
    one, row, last = np.uint64(1), np.uint64(start + 1), np.uint64(stop)
    singly_until = row
    while row < last:
        # Many rows are compared at once by vector instructions, and singly only if that fails.
        count = _AT_ONCE if singly_until <= row and row + _AT_ONCE <= last else one
        begin = np.uint64(indptr[row])
        length = begin - indptr[row - one]
        same = indptr[row + count] == begin + count * length
        if same:
            for i in range(row + one, row + count):
                same &= indptr[i] == begin + (i - row) * length
            for entry in range(begin, begin + count * length):
                above = entry - length
                same &= (data[entry] == data[above]) & (indices[entry] == indices[above] + one)
        if same or count == one:
            for i in range(row, row + count):
                repeated[i] = same
            row += count
        else:
            singly_until = row + count


@borrowing
def _fill(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    owned: np.ndarray,
    values: np.ndarray,
    centre: float,
    fits: np.ndarray,
    first: int,
    start: int,
    stop: int,
) -> None:
    """Copy the rows from `first` on into the `owned` diagonals, and judge those from `start` on."""
    one = np.uint64(1)
    for row in range(first, stop):
        entry, end = np.uint64(indptr[np.uint64(row)]), np.uint64(indptr[np.uint64(row + 1)])
        left, same = end - entry, True
        for d in range(np.uint64(offsets.size)):
            column, value = row + offsets[d], 0.0
            while entry < end and np.int64(indices[entry]) < column:
                entry += one
            if entry < end and np.int64(indices[entry]) == column:
                value = data[entry]
                entry, left = entry + one, left - one
            if owned[d]:
                values[np.uint64(starts[d] + row)] = value
            elif column == row:
                same &= value == centre
            elif column >= 0:
                same &= value == values[np.uint64(starts[d] + row)]
        if row >= start:
            fits[np.uint64(row)] = same and not left
