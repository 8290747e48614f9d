"""What a single pass over the rows of an explicit matrix tells of it."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._runtime.jit import compiled, compiles
from .._runtime.threads import run_tasks
from .csr import csr_views, read_only, row_chunks
from .runs import StencilRuns

#: The fields of a `RowSummary` from `low` to `relative_radius`, for some of the rows.
Part = tuple[float, float, float, float, float]

#: Entries in one task, and in one slab of a dense matrix.
CHUNK_ENTRIES = 1 << 18
#: NumPy reads a dense matrix so much faster than a sparse one that compiling pays only for one
#: this many times larger.
DENSE_ADVANTAGE = 100
_NONE = np.empty(0, np.intp)


class RowSummary(NamedTuple):
    """What one pass over the entries tells of a square matrix."""

    #: The real part of the diagonal.
    diagonal: np.ndarray
    #: The ends of the union of Gershgorin's discs on the real axis.
    low: float
    high: float
    #: The sum of ``abs(a_ij)**2``. It overflows to inf for entries beyond 1e154.
    squares: float
    #: The largest ``abs(a_ii.imag)``.
    largest_imaginary: float
    #: The largest radius of a disc over its centre, where the diagonal is positive.
    relative_radius: float
    #: Whether every entry is finite. If not, the other fields mean nothing.
    finite: bool


@partial(compiled, fastmath={"reassoc", "contract"})
def _summarise_csr(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    places: np.ndarray,
    lengths: np.ndarray,
    diagonal: np.ndarray,
    start: int,
    stop: int,
) -> Part:
    """Summarise some of `Rows`. Each stands for a run of its length, if `lengths` are given."""
    low, high = np.inf, -np.inf
    squares = imaginary = relative = 0.0
    one = np.uint64(1)
    for row in range(np.uint64(start), np.uint64(stop)):
        place = np.uint64(places[row]) if places.size else row
        centre = twist = radius = row_squares = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + one])):
            value = data[entry]
            own = indices[entry] == place
            row_squares += value.real * value.real + value.imag * value.imag
            centre += value.real if own else 0.0
            twist += value.imag if own else 0.0
            radius += 0.0 if own else abs(value)
        diagonal[place] = centre
        if lengths.size:
            row_squares *= lengths[row]
            for later in range(place, place + np.uint64(lengths[row])):
                diagonal[later] = centre
        low = centre - radius if centre - radius < low else low
        high = centre + radius if centre + radius > high else high
        imaginary = abs(twist) if abs(twist) > imaginary else imaginary
        relative = max(relative, radius / centre)
        squares += row_squares
    return low, high, squares, imaginary, relative


@partial(compiled, fastmath={"reassoc", "contract"})
def _summarise_dense(A: np.ndarray, diagonal: np.ndarray, start: int, stop: int) -> Part:
    low, high = np.inf, -np.inf
    squares = imaginary = relative = 0.0
    for row in range(np.uint64(start), np.uint64(stop)):
        radius = 0.0
        for column in range(np.uint64(len(A))):
            value = A[row, column]
            squares += value.real * value.real + value.imag * value.imag
            radius += 0.0 if column == row else abs(value)
        diagonal[row] = centre = A[row, row].real
        low, high = min(low, centre - radius), max(high, centre + radius)
        imaginary = max(imaginary, abs(A[row, row].imag))
        relative = max(relative, radius / centre)
    return low, high, squares, imaginary, relative


def _summarise_slab(slab: csr_array | np.ndarray, diagonal: np.ndarray, start: int) -> Part:
    """Do in NumPy what `_summarise_csr` does, for the rows from `start` on."""
    count = slab.shape[0]
    if isinstance(slab, np.ndarray):
        sizes = np.abs(slab, dtype=np.float64, order="C")
        squares = np.vdot(sizes, sizes)
        np.fill_diagonal(sizes[:, start:], 0.0)
        radii = sizes.sum(axis=1)
    else:
        sizes = np.abs(slab.data[: slab.nnz])
        squares = np.vdot(sizes, sizes)
        rows = np.repeat(np.arange(count), np.diff(slab.indptr))
        sizes[slab.indices[: slab.nnz] == rows + start] = 0.0
        radii = np.bincount(rows, sizes, count)
    centres = slab.diagonal(start)
    diagonal[start : start + count] = centres.real
    low = np.min(centres.real - radii)
    high = np.max(centres.real + radii)
    return low, high, float(squares), np.max(np.abs(centres.imag)), np.max(radii / centres.real)


def row_slabs(n: int, entries: int) -> list[tuple[int, int]]:
    return list(pairwise([*range(0, n, max(1, entries // n)), n]))


def _summary_tasks(
    A: csr_array | np.ndarray, layout: StencilRuns | None, diagonal: np.ndarray
) -> list[Callable[[], Part]]:
    if isinstance(A, np.ndarray):
        slabs = row_slabs(len(A), CHUNK_ENTRIES)
        if not compiles(A.size // DENSE_ADVANTAGE):
            return [partial(_summarise_slab, A[i:j], diagonal, i) for i, j in slabs]
        # The discs of the columns hold the spectrum as well as those of the rows.
        rows = read_only(A.T if A.flags.f_contiguous else A)
        return [partial(_summarise_dense, rows, diagonal, *slab) for slab in slabs]
    if not compiles(A.nnz):
        return [partial(_summarise_slab, A, diagonal, 0)]
    if layout and layout.runs and layout.diagonals is None:
        parts = [(layout.single, _NONE), (layout.runs.heads, layout.runs.lengths)]
        return [
            partial(_summarise_csr, *rows[:4], lengths, diagonal, 0, rows.places.size)
            for rows, lengths in parts
        ]
    whole = partial(_summarise_csr, *csr_views(A), _NONE, _NONE, diagonal)
    return [partial(whole, *chunk) for chunk in row_chunks(A, CHUNK_ENTRIES)]


def summarise(
    A: csr_array | np.ndarray, workers: int, layout: StencilRuns | None = None
) -> RowSummary:
    """Return the `RowSummary` of a canonical CSR matrix or a dense one.

    Given the layout of A, rows that repeat one stencil are read only once.
    """
    diagonal = np.empty(A.shape[0])
    tasks = _summary_tasks(A, layout, diagonal)
    parts = np.empty((len(tasks), 5))

    def task(i: int) -> None:
        with np.errstate(all="ignore"):
            parts[i] = tasks[i]()

    run_tasks(task, len(tasks), workers)
    low, high, squares, imaginary, relative = parts.T
    with np.errstate(all="ignore"):
        total = float(squares.sum())
    # Only overflow can make the squares of finite entries infinite, so that case looks again.
    values = A if isinstance(A, np.ndarray) else A.data[: A.nnz]
    finite = bool(np.isfinite(total) or np.isfinite(values).all())
    return RowSummary(
        diagonal,
        float(low.min()),
        float(high.max()),
        total,
        float(imaginary.max()),
        float(relative.max()),
        finite,
    )
