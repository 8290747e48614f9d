"""Symbolic analysis: find an order and a storage for the factor, and predict time and memory.

A way that fails is given up, and the analysis starts anew. When none is left the result is a
MemoryError, which is the one sign that a factorisation could not be done through no fault of the
matrix.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from .._inputs.grid import Shape, find_grid
from .._runtime import memory
from .._runtime.hosted import Hosted
from .._runtime.jit import COMPILE_FROM, compiles
from .._runtime.threads import default_threads
from . import costs, ordering
from .installed import installed_libraries, library_reserve, report_unusable
from .libraries import Cholmod, DenseLU, Ordering, Rslab, SuperLU
from .ordering import Band, FactorSize

T = TypeVar("T")

#: LAPACK and SuperLU count with 32-bit integers.
_INDEX_LIMIT = 2**31
#: The fill of a stencil that reaches up to so many points along an axis is forecast, not counted.
_GRID_REACH = 5


class SymbolicFactor(NamedTuple):
    """What is known of a factor before its entries are: its order, its storage and its cost."""

    storage: Literal["dense", "band", "sparse"]
    seconds: float
    #: The bytes that it uses.
    size: float
    #: The mean length of its columns.
    column: float
    #: The order of the rows, unless it is the given one or the library finds its own.
    order: np.ndarray | None = None
    width: int = 0
    library: Any = None
    ordering: Ordering = "given"
    #: Whether the library runs in a child process.
    apart: bool = False
    #: Further bytes that the library only maps.
    mapped: float = 0.0
    #: The sum of the squared lengths of its columns.
    flops: float = math.inf

    @property
    def way(self) -> Any:
        """What is given up if this factorisation fails: its library, or else its storage."""
        return self.library or self.storage

    @property
    def reserved(self) -> float:
        """All address space beyond `size`. A small problem needs no more of BLAS than NumPy has."""
        if self.library in (Cholmod, Rslab):
            return self.mapped + library_reserve()
        if self.size + self.mapped < 2**20:
            return self.mapped
        return self.mapped + costs.BLAS_RESERVE_PER_THREAD * default_threads()

    def fits(self) -> bool:
        return memory.fits(self.size, self.reserved)


#: Stands for no factor at all, and so loses against any.
_NONE = SymbolicFactor("sparse", math.inf, math.inf, math.inf)


def dense_cholesky(n: int, words: float = 1.0) -> SymbolicFactor:
    cells = float(n) ** 2
    seconds = words * costs.DENSE_PER_ENTRY * cells + words**2 * cells * n / 3 / costs.DENSE_FLOPS
    size = words * (8 * cells + costs.BYTES_PER_ROW * n)
    return SymbolicFactor("dense", costs.CALL + seconds, size, n / 2, width=n - 1, flops=n**3 / 3)


def dense_lu(n: int, words: float) -> SymbolicFactor:
    cells = float(n) ** 2
    seconds = costs.CALL + words * costs.DENSE_LU_PER_ENTRY * cells
    seconds += words**2 * 2 * cells * n / 3 / costs.DENSE_LU_FLOPS
    apart = seconds > costs.CHILD_FROM
    copies = 3  # The matrix, a scaled one and its factors.
    if apart:
        copies += 2
        seconds += costs.CHILD_START
    size = copies * 8 * words * cells
    return SymbolicFactor("dense", seconds, size, n, library=DenseLU, apart=apart)


def band_cholesky(A: sp.csr_array, band: Band) -> SymbolicFactor:
    n = A.shape[0]
    words = A.dtype.itemsize / 8
    cells = n * (band.width + 1.0)
    seconds = 2 * costs.CALL + costs.BAND.of(A, words) + words * costs.BAND_PER_CELL * cells
    seconds += words**2 * cells * band.width / costs.BAND_FLOPS
    size = words * (8 * cells + costs.BYTES_PER_ROW * n) if cells < _INDEX_LIMIT else math.inf
    return SymbolicFactor("band", seconds, size, band.width + 1, *band, flops=cells * band.width)


def sparse_cholesky(
    A: sp.csr_array, library: type, factor: FactorSize, order: np.ndarray | None, how: Ordering
) -> SymbolicFactor:
    model = costs.SPARSE[library]
    n = A.shape[0]
    words = A.dtype.itemsize / 8
    seconds = costs.SPARSE_CALLS + model.reading.of(A, words)
    seconds += words * model.per_fill * factor.fill + words**2 * factor.flops / model.flops
    if how != "given":
        seconds += model.orderings[how].of(A)
    # RSLAB's pool of threads does not survive a fork, so it never starts in this process.
    apart = seconds > costs.CHILD_FROM or library is Rslab
    if apart:
        seconds += costs.CHILD_START + words * costs.CHILD_PER_ENTRY * A.nnz
    size = words * (model.bytes_per_fill * (factor.fill + 3 * A.nnz) + costs.BYTES_PER_ROW * n)
    if library is SuperLU and max(2 * factor.fill, 30 * A.nnz) >= _INDEX_LIMIT:
        size = math.inf
    mapped = words * model.reserved_per_entry * A.nnz
    column = factor.fill / n
    made = order, 0, library, how, apart, mapped
    return SymbolicFactor("sparse", seconds, size, column, *made, flops=factor.flops)


def sparse_choices(
    A: sp.csr_array, libraries: list[type], factor: FactorSize, order: np.ndarray | None = None
) -> Iterator[SymbolicFactor]:
    """Yield a factor for each ordering of each library, given the size under minimum degree."""
    dissected = FactorSize(costs.DISSECTED_FILL * factor.fill, costs.DISSECTED_FLOPS * factor.flops)
    for library in libraries:
        if not costs.SPARSE[library].orderings:
            yield sparse_cholesky(A, library, factor, order, "given")
        for how in costs.SPARSE[library].orderings:
            yield sparse_cholesky(
                A, library, dissected if how == "dissection" else factor, None, how
            )


class SymbolicAnalysis:
    """The best symbolic factor known for a matrix, improved by steps of growing cost.

    They are: the band as given, a look for a grid, the dissection of a plane one, a breadth-first
    search, and a minimum degree order. With `lu`, only SuperLU and dense LU are considered.
    """

    def __init__(self, A: np.ndarray | sp.csr_array, *, lu: bool = False) -> None:
        #: The matrix to factorise, which has no zero on its diagonal.
        self.matrix: Any = A
        self._lu = lu
        #: What happened to each way that was given up.
        self._failures: dict[Any, str] = {}
        self._start()

    def _start(self) -> None:
        """Forget every step, and offer the factors that need none."""
        A = self.matrix
        #: The fastest factor that is known to fit in memory.
        self._best = _NONE
        #: The fastest sparse factor that should fit, until its entries have been counted.
        self._forecast = _NONE
        #: The least time that is forecast for a sparse factor, whether or not that should fit.
        self._hope = math.inf
        self._smallest = _NONE
        self._spent = 0.0
        self.band = Band(None, A.shape[0] - 1)
        #: The cost of the next step, and its method: unbound, to avoid a reference cycle.
        self._next: tuple[float, Callable[[SymbolicAnalysis], None]] | None = None
        self._offer((dense_lu if self._lu else dense_cholesky)(A.shape[0], A.dtype.itemsize / 8))
        if sp.issparse(A):
            self._read_band()
        elif not self._lu and is_mostly_zero(A):
            self._next = costs.COMPRESS_PER_CELL * A.size, SymbolicAnalysis._read_band

    @property
    def fastest(self) -> SymbolicFactor:
        """The fastest factor so far. Its costs are infinite if none fits."""
        return min(self._best, self._forecast, key=lambda factor: factor.seconds)

    def seconds(self, bound: float) -> float:
        """Return the time of a factor that takes less than `bound`, or inf, in few steps."""
        while self.fastest.seconds >= bound:
            share = self._analysis_share(bound)
            if not self._step(share * bound):
                return math.inf
        return self.fastest.seconds

    def _analysis_share(self, bound: float) -> float:
        """Return the share of `bound` that may go into steps, given what they can hope for."""
        if math.isinf(self._hope):
            return costs.ANALYSIS_SHARE
        if self._grid:  # Only a grid's forecast is sharp.
            is_hopeless = min(self._best.seconds, self._hope) > costs.FORECAST_ERROR * bound
            return 0.0 if is_hopeless else costs.ANALYSIS_SHARE
        is_promising = self._forecast.seconds < costs.IRREGULAR_FORECAST_ERROR * bound
        return costs.PROMISING_SHARE if is_promising else costs.ANALYSIS_SHARE

    def choose(self) -> SymbolicFactor:
        """Return the factor to compute, or raise MemoryError."""
        # A grid's forecast will do for a library that finds its own order.
        while not (self._forecast.ordering != "given" and self._grid):
            if not self._step(costs.REANALYSIS_SHARE * self._best.seconds):
                self._forecast = _NONE
                break
        factor = self._smallest if self.fastest is _NONE else self.fastest
        if factor.fits():  # Memory may have been taken since it was offered.
            return factor
        size = factor.size + (factor.reserved if memory.fits(factor.size) else 0.0)
        need = f"about {size / 1e9:.3g} GB" if size < math.inf else "more memory"
        lack = f"needs {need}, and {memory.available() / 1e9:.3g} GB are available"
        if not self._failures:
            raise MemoryError(f"factorising this matrix {lack}; use method='leja'")
        failures = "; ".join(self._failures.values())
        others = f"Any other way {lack}" if size < math.inf else "No other way is left"
        raise MemoryError(
            f"this matrix could not be factorised: {failures}. {others}; use method='leja'"
        )

    def carry_out(self, work: Callable[[SymbolicFactor], T]) -> T:
        """Return ``work(factor)`` for the best factor on which it does not raise MemoryError."""
        while True:
            factor = self.choose()
            try:
                return work(factor)
            except MemoryError as error:
                self.give_up(factor.way, error)

    def give_up(self, way: Any, error: MemoryError) -> None:
        """Start anew without a way that has failed."""
        self._failures[way] = str(error) or "memory ran out"
        self._start()
        if isinstance(error.__cause__, ImportError):
            report_unusable(way, f"it does not load ({error.__cause__})")

    def exclude(self, library: type, reason: str) -> None:
        """Start anew without a library, if it is among those that may be chosen."""
        if sp.issparse(self.matrix) and library in self._libraries():
            self.give_up(library, MemoryError(reason))

    @cached_property
    def _grid(self) -> Shape:
        return find_grid(self.matrix, _GRID_REACH)

    def _libraries(self) -> list[type]:
        """Return the libraries that are left. The first orders the matrix, unless it is RSLAB."""
        libraries = [SuperLU] if self._lu else installed_libraries(self.matrix.dtype)
        left = [library for library in libraries if library not in self._failures]
        # Where CHOLMOD works, neither of the others is faster.
        return [Cholmod] if Cholmod in left else left

    def _step(self, budget: float) -> bool:
        """Take the next step if it keeps the total within `budget`, and tell whether it did."""
        if self._next is None or self._spent + self._next[0] > budget:
            return False
        seconds, step = self._next
        self._next = None
        self._spent += seconds
        # A step that runs out of memory leaves the factors that are already known.
        with suppress(MemoryError):
            step(self)
        return True

    def _offer(self, factor: SymbolicFactor) -> None:
        if factor.way in self._failures or (self._lu and factor.storage == "band"):
            return
        self._smallest = min(self._smallest, factor, key=lambda x: x.size + x.reserved)
        if factor.seconds < self._best.seconds and factor.fits():
            self._best = factor

    def _read_band(self) -> None:
        if not sp.issparse(self.matrix):
            self.matrix = sp.csr_array(self.matrix)
        A = self.matrix
        self.band = ordering.given_band(A)
        self._offer(band_cholesky(A, self.band))
        self._next = costs.FINDING_GRID, SymbolicAnalysis._find_grid

    def _find_grid(self) -> None:
        A = self.matrix
        if not memory.fits(costs.ORDERING_BYTES.of(A)):
            return
        if compiles(A.nnz) and len(self._grid) > 2:
            # A plane across the longest axis is a separator, which tells the cost without a search.
            flops = costs.FLOPS_PER_CUBED_SEPARATOR * (A.shape[0] / max(self._grid)) ** 3
            self._hope = costs.DISSECTED_FLOPS * flops / costs.DENSE_FLOPS
        if compiles(A.nnz) and len(self._grid) == 2:
            self._next = costs.CALL + costs.GRID_PER_ENTRY * A.nnz, SymbolicAnalysis._dissect
        else:
            self._next = costs.CALL + costs.BREADTH_FIRST.of(A), SymbolicAnalysis._search

    def _dissect(self) -> None:
        A = self.matrix
        libraries = self._libraries()
        grid = ordering.plane_grid(A, *self._grid) if _can_order(libraries) else None
        if grid:
            self._offer(sparse_cholesky(A, libraries[0], grid.factor_size, grid.order(), "given"))
        else:
            self._next = costs.CALL + costs.BREADTH_FIRST.of(A), SymbolicAnalysis._search

    def _search(self) -> None:
        A = self.matrix
        self.band, separator, size = ordering.breadth_first(A, self.band)
        self._offer(band_cholesky(A, self.band))
        libraries = self._libraries()
        if not _can_order(libraries):
            # The factor cannot be counted, so its forecast must do.
            for factor in sparse_choices(A, libraries, size):
                self._offer(factor)
            return
        counting = costs.COUNTING_INTERPRETED if A.nnz < COMPILE_FROM else costs.COUNTING
        seconds = 10 * costs.CALL + counting.of(A)
        if libraries[0] is SuperLU:
            # A tree has wide levels too, but no cycles, and it is ordered in linear time.
            cycles = max(0.0, (A.nnz - 3 * A.shape[0]) / 2)
            seconds += costs.ORDERING_PER_SQUARED_WIDTH * min(separator, cycles) ** 2
        self._next = seconds, partial(SymbolicAnalysis._count, libraries=libraries, seconds=seconds)
        for factor in sparse_choices(A, libraries, size):
            if factor.ordering == "given" or not self._grid:  # Then it must be counted first.
                factor = factor._replace(seconds=factor.seconds + seconds)
            self._hope = min(self._hope, factor.seconds)
            fits = memory.fits(costs.FORECAST_ERROR * factor.size, factor.reserved)
            if fits and factor.seconds < self._forecast.seconds:
                self._forecast = factor

    def _count(self, libraries: list[type], seconds: float) -> None:
        library = Hosted(libraries[0], apart=seconds > costs.CHILD_FROM)
        try:
            order, counts = ordering.minimum_degree(self.matrix, library)
        except MemoryError as error:
            self.give_up(libraries[0], error)
            return
        size = FactorSize(float(counts.sum()), float(np.square(counts, dtype=float).sum()))
        self._forecast = _NONE
        for factor in sparse_choices(self.matrix, libraries, size, order):
            self._offer(factor)


def _can_order(libraries: list[type]) -> bool:
    """Tell whether the first library finds an order and takes one. RSLAB does neither."""
    return bool(libraries) and libraries[0] is not Rslab


def is_mostly_zero(A: np.ndarray) -> bool:
    """Tell whether an array is worth storing as a sparse matrix. A few rows settle most cases."""
    if len(A) <= costs.COMPRESS_FROM:
        return False
    rows = A.T if A.flags.f_contiguous else A
    return all(np.count_nonzero(x) < costs.COMPRESS_BELOW * x.size for x in (rows[::64], rows))
