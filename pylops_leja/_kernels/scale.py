"""The copy S A S of an explicit matrix, for a diagonal S.

Where terms of a finite-element integral cancel, assembly leaves their rounding as an entry. On a
regular mesh a third of the entries may be such residues. Beside a constant diagonal they are easy
to tell, and the copy leaves them out. That moves no eigenvalue by more than the largest sum that a
row loses.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._runtime.jit import borrowing, compiles, inner
from .._runtime.threads import run_tasks
from .csr import csr_views, read_only, row_chunks, sample_rows
from .rows import CHUNK_ENTRIES, DENSE_ADVANTAGE, row_slabs

#: Beside a constant diagonal, a difference of up to this share of it is rounding.
_ROUNDING = 4 * float(np.finfo(float).eps)
#: Residues are left out if they are this share of the entries, which repays a pass to count them.
_MANY_RESIDUES = 0.15


class Scaled(NamedTuple):
    matrix: Any
    #: The largest sum of magnitudes that was left out of a row.
    lost: float = 0.0


def scaled(A: Any, s: np.ndarray, workers: int, diagonal: float = 0.0) -> Scaled:
    """Return ``diag(s) @ A @ diag(s)`` for real `s`. A CSR result may share A's index arrays.

    If `s` makes the `diagonal` a constant, that is given. A large CSR result then has it exactly,
    so that a step need not read it.
    """
    s = read_only(np.asarray(s, np.float64))
    if s.shape != A.shape[:1]:
        raise ValueError(f"{s.shape} factors cannot scale a matrix of shape {A.shape}")
    if isinstance(A, np.ndarray):
        matrix = _scale_dense(A.T, s, workers).T if A.flags.fnc else _scale_dense(A, s, workers)
        return Scaled(matrix)
    if compiles(A.nnz):
        return _scale_large(A, s, workers, diagonal)
    indices = A.indices[: A.nnz]
    data = A.data[: A.nnz] * np.repeat(s, np.diff(A.indptr)) * s[indices]
    return Scaled(_canonical(data, indices, A.indptr))


def _canonical(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> csr_array:
    n = len(indptr) - 1
    result = csr_array((data, indices, indptr), shape=(n, n))
    result.has_canonical_format = True
    return result


def _scale_large(A: csr_array, s: np.ndarray, workers: int, diagonal: float) -> Scaled:
    views = csr_views(A)
    chunks = row_chunks(A, CHUNK_ENTRIES)
    residue = _ROUNDING * diagonal
    indptr = A.indptr
    indices = A.indices[: A.nnz]
    lost = np.zeros(A.shape[0])
    if diagonal and _has_many_residues(A, s, residue):
        indptr = np.zeros_like(indptr)
        counts = indptr[1:]

        def count(i: int) -> None:
            _count_kept(*views, s, residue, counts, lost, *chunks[i])

        run_tasks(count, len(chunks), workers)
        np.cumsum(counts, out=counts)
        indices = columns = np.empty(indptr[-1], indices.dtype)
    else:
        columns = np.empty(0, indices.dtype)
    data = np.empty(len(indices), A.dtype)

    def copy(i: int) -> None:
        start, stop = chunks[i]
        _scale_csr(*views, s, diagonal, columns, data, int(indptr[start]), start, stop)

    run_tasks(copy, len(chunks), workers)
    return Scaled(_canonical(data, indices, indptr), float(lost.max()))


def _has_many_residues(A: csr_array, s: np.ndarray, residue: float) -> bool:
    rows = sample_rows(A)
    part = A[rows].tocoo()
    sizes = np.abs(part.data) * s[rows[part.row]] * s[part.col]
    return np.count_nonzero(sizes <= residue) > _MANY_RESIDUES * part.nnz


@inner
def _times_both(value: Any, first: float, second: float) -> Any:
    # The same order on both sides of the diagonal keeps a Hermitian matrix exactly so.
    return value * max(first, second) * min(first, second)


@borrowing
def _count_kept(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    s: np.ndarray,
    residue: float,
    counts: np.ndarray,
    lost: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Count each row's scaled entries above `residue`, and add up the others."""
    for row in range(np.uint64(start), np.uint64(stop)):
        count = 0
        total = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)])):
            size = abs(_times_both(data[entry], s[row], s[indices[entry]]))
            count += size > residue
            total += 0.0 if size > residue else size
        counts[row] = count
        lost[row] = total


@borrowing
def _scale_csr(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    s: np.ndarray,
    diagonal: float,
    columns: np.ndarray,
    values: np.ndarray,
    first: int,
    start: int,
    stop: int,
) -> None:
    """Write some rows from place `first` on. If there are `columns` to fill, skip the residues."""
    residue = _ROUNDING * diagonal
    place = np.uint64(first)
    for row in range(np.uint64(start), np.uint64(stop)):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)])):
            column = indices[entry]
            value = _times_both(data[entry], s[row], s[column])
            if columns.size:
                if not abs(value) > residue:
                    continue
                columns[place] = column
            is_constant = column == row and abs(value - diagonal) <= residue
            values[place] = diagonal if is_constant else value
            place += np.uint64(1)


@borrowing
def _scale_slab(A: np.ndarray, s: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    for row in range(np.uint64(start), np.uint64(stop)):
        factor = s[row]
        for column in range(np.uint64(s.size)):
            out[row, column] = A[row, column] * factor * s[column]


def _scale_dense(A: np.ndarray, s: np.ndarray, workers: int) -> np.ndarray:
    if not compiles(A.size // DENSE_ADVANTAGE):
        result = A * s[:, None]
        result *= s
        return result
    rows = read_only(A)
    result = np.empty(A.shape, np.result_type(A, s))
    # Slabs of many pages keep threads from waiting for each other's page faults.
    slabs = row_slabs(len(A), 8 * CHUNK_ENTRIES)
    run_tasks(lambda i: _scale_slab(rows, s, result, *slabs[i]), len(slabs), workers)
    return result
