"""The speed and memory constants of the factorisations.

Times are seconds on a two-core x86 machine with two BLAS threads. They were fitted to grids in
two and three dimensions and to matrices of the SuiteSparse collection, and include copying the
matrix and the solves behind the rounding bound. A "word" is 8 bytes, so a complex entry has two,
and costs four times the flops. The fill of a factor is the sum of its column lengths, and its
flops are the sum of their squares.
"""

from typing import Any, NamedTuple

from .libraries import Cholmod, Ordering, Rslab, SuperLU


class Linear(NamedTuple):
    """A cost that is linear in the rows and in the stored entries of a matrix."""

    per_row: float
    per_entry: float

    def of(self, A: Any, words: float = 1.0) -> float:
        return words * self.per_row * A.shape[0] + self.per_entry * A.size


#: The Python around one call of a library.
CALL = 2e-4
#: The Python around a sparse factorisation and its rounding bound.
SPARSE_CALLS = 1e-2
#: One pass over a matrix, which no factorisation can beat.
PASS = Linear(2e-8, 2e-9)

#: The share of another method's time that may go into learning whether a factorisation beats it.
ANALYSIS_SHARE = 0.15
#: An analysis that takes more than this share of the best known time cannot pay, since the
#: factorisation that follows it takes a few times as long again.
REANALYSIS_SHARE = 0.4
#: On grids, the forecast time was within this factor of the true time.
FORECAST_ERROR = 2.0
#: On irregular meshes and circuits it was up to this many times too high.
IRREGULAR_FORECAST_ERROR = 6.0
#: Where that could hide a faster route, this share may go into an ordering. It is not lost if the
#: factorisation follows, and the other method's own forecast is as a rule too low.
PROMISING_SHARE = 0.7


#: Dense Cholesky takes PER_ENTRY n² + n³ / (3 FLOPS), for copying and for arithmetic.
DENSE_PER_ENTRY = 5e-9
DENSE_FLOPS = 8e10
#: Dense LU has twice the flops. It scales the whole matrix, and its row swaps slow it.
DENSE_LU_PER_ENTRY = 3e-8
DENSE_LU_FLOPS = 6e10
#: An array of more rows than this, in which a smaller share than this is nonzero, is tried as a
#: sparse matrix. Converting it takes these seconds for each of its n² entries.
COMPRESS_FROM = 500
COMPRESS_BELOW = 0.02
COMPRESS_PER_CELL = 5.6e-9

#: Cholesky of half-bandwidth w takes BAND + n (w + 1) (PER_CELL + w / FLOPS). The first term is
#: LAPACK's loop over the rows, and scattering the entries.
BAND = Linear(1.5e-7, 2e-8)
BAND_PER_CELL = 1.2e-8
BAND_FLOPS = 3.5e10
#: Below this half-bandwidth the BLAS calls are too small to share between threads.
BAND_THREADS_FROM = 1000

#: Double-double Cholesky of a band: a stored cell, and one multiply-add.
EXTENDED_PER_CELL = 5e-8
EXTENDED_PER_UPDATE = 2e-9

#: Looking for a grid in a sample of the rows, and at the free memory.
FINDING_GRID = 4e-3
#: Reverse Cuthill-McKee, with the widths of its rows.
BREADTH_FIRST = Linear(6e-8, 1e-8)
#: Minimum degree with the column counts, which are interpreted for a small matrix.
COUNTING = Linear(6e-7, 5e-8)
COUNTING_INTERPRETED = Linear(6e-7, 1e-6)
#: SuperLU's minimum degree is quadratic in the width of a graph without small separators.
ORDERING_PER_SQUARED_WIDTH = 2e-8
#: The bytes that either ordering takes.
ORDERING_BYTES = Linear(200, 60)
#: Reading every entry to confirm a plane grid, and dissecting it.
GRID_PER_ENTRY = 8e-9

#: A grid that is as long as it is wide, with separators of w rows, takes this many w³ flops
#: under minimum degree: 11 to 22 were seen, in two dimensions and in three.
FLOPS_PER_CUBED_SEPARATOR = 15.0
#: Cauchy-Schwarz bounds the fill by √(n · flops). Grids reach 0.3 to 0.6 of that.
FILL_SHARE = 0.4
#: What nested dissection leaves of minimum degree's flops and fill, on the grids in three
#: dimensions that are large enough to repay it.
DISSECTED_FLOPS = 0.4
DISSECTED_FILL = 0.6
#: Dissecting a plane grid of n points, whose shorter side is k, for a stencil of reach r: the fill
#: over r² n log₂(k / 2r), and the flops over r³ n k.
DIAGONAL_CUTS = (3.3, 10.0)
STRAIGHT_CUTS = (6.0, 20.0)

#: A solve for one column: each entry of the factor is read twice. Only a dense one does many
#: columns at the speed of a matrix product.
SOLVE_PER_CELL = {"dense": 8e-11, "band": 1.5e-9, "sparse": 1.5e-9}
SOLVE_PER_ROW = 2e-8

#: Selected inversion takes PER_ROW n + PER_FILL fill + flops / FLOPS.
SELECTED_PER_ROW = 5e-6
SELECTED_PER_FILL = 6e-8
SELECTED_FLOPS = 2e10
#: It holds a sparse copy of L in so many bytes for each word of fill, while that is being made.
SELECTED_BYTES_PER_FILL = 24
#: It holds up to so many fronts of the largest size at a time.
SELECTED_FRONTS = 3

#: Ctrl-C cannot end a call of a sparse library, so one that takes longer runs in a child process.
#: That adds about 0.4 s, which is then under a tenth.
CHILD_FROM = 4.0
#: Starting that process, and sending it an entry of the matrix.
CHILD_START = 0.25
CHILD_PER_ENTRY = 1e-8

#: Address space for what BLAS maps on first use: buffers, a stack and a malloc arena a thread.
#: OpenBLAS retries for ever when it cannot get them.
BLAS_RESERVE_PER_THREAD = 2**26
#: Address space for loading a library that brings a BLAS of its own, with larger buffers.
LIBRARY_RESERVE_PER_THREAD = 2**28
#: The vectors of one row: probes, solutions, permutations and a library's workspace.
BYTES_PER_ROW = 300


class SparseCosts(NamedTuple):
    """The model of one sparse library."""

    #: Seconds for reading A and for each word of fill, and the rate of the flops.
    reading: Linear
    per_fill: float
    flops: float
    #: The orderings that it finds by itself, and their seconds. With none, it is handed an order.
    orderings: dict[Ordering, Linear]
    #: Bytes for each word of fill or of A, and address space reserved for each word of A.
    bytes_per_fill: float
    reserved_per_entry: float = 0.0


_CHOLMOD_ORDERINGS: dict[Ordering, Linear] = {
    "minimum degree": Linear(2.2e-7, 2.5e-8),
    "dissection": Linear(3.5e-6, 3e-7),
}
SPARSE: dict[type, SparseCosts] = {
    # Supernodes are padded with zeros, by 60% on a plane grid.
    Cholmod: SparseCosts(Linear(5e-7, 3e-8), 2e-8, 8e10, _CHOLMOD_ORDERINGS, 14),
    # With minimum degree RSLAB is no faster than SuperLU in a plane, and its bar is wider.
    Rslab: SparseCosts(Linear(1.3e-6, 3e-8), 2.5e-8, 5e10, {"dissection": Linear(6e-6, 3e-7)}, 20),
    # SuperLU keeps both triangles and grows them by copying, and reading the pivots copies them
    # again. It starts by reserving 30 times the entries of A in four arrays, or whatever is left.
    SuperLU: SparseCosts(Linear(4e-7, 5e-8), 6e-8, 4.5e9, {}, 60, 720),
}
