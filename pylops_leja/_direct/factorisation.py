"""The log-determinant by Cholesky factorisation: log det A = Σ log d_i for A = L D Lᴴ."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from .._inputs.checks import check_diagonal, zero_sums
from .._runtime import memory
from .._runtime.errors import NotPositiveDefiniteError, SingularError
from . import costs
from .demand import Demand
from .extended import extended_factor, extended_seconds
from .factor import ROUNDOFF, Factor, Solve, bounded_logdet, data_noise, pivot_noise, sum_of_logs
from .libraries import Rslab
from .numeric import lapack_factor, sparse_factor
from .ordering import inverse
from .scaling import scaled
from .selected import selected_inverse
from .symbolic import SymbolicAnalysis, SymbolicFactor, dense_cholesky

T = TypeVar("T")

#: A rounding bound above this is loose, so double-double arithmetic is tried if that is quick.
_LOOSE = 1e-4
#: To sharpen a loose bound, so many more seconds are spent, which no user notices.
_SHARPEN_SECONDS = 0.1
#: A rounding bound above this leaves the result useless.
_USELESS = 0.1
#: To rescue a useless or singular result, so many more seconds are spent.
_RESCUE_SECONDS = 5.0
#: Cholesky is blind to scaling, which is needed only if the diagonal nears overflow or underflow.
_SAFE_RANGE = 1e60
_ADVICE = "If its null space is known, as for a graph Laplacian, pass it as nullspace="


class _Result(NamedTuple):
    value: float
    bound: float
    factor: Factor
    #: The sparse library that holds the factor, if one does.
    library: type | None = None


class Factorisation:
    """The exact route to log det A and to A⁻¹. Nothing is computed until it is asked for.

    A is canonical, finite and Hermitian to rounding, and its Hermitian part is used. `eps` is the
    unit roundoff of the data that it came from, which decides what counts as singular. A `diagonal`
    that is known already spares a pass over A. The factor is kept for as long as this object is.
    """

    def __init__(
        self, A: np.ndarray | sp.csr_array, eps: float, diagonal: np.ndarray | None = None
    ) -> None:
        self._A: Any = A
        self._eps = float(eps)
        self._known_diagonal = diagonal

    @staticmethod
    def dense_seconds(n: int) -> float:
        """Predict the time for a real dense matrix that is yet to be formed; inf if too large."""
        dense = dense_cholesky(n)
        return dense.seconds if memory.fits(2 * dense.size, dense.reserved) else math.inf

    def seconds(self, bound: float) -> float:
        """Return the modelled time of `logdet`, or inf unless it is below `bound` and fits memory.

        A small share of `bound` at most goes into analysis, which later calls and `logdet` reuse.
        """
        if "_result" in vars(self):
            return 0.0
        A = self._A
        # No way to factorise a sparse matrix with couplings takes less than scattering a band.
        least = costs.BAND if sp.issparse(A) and A.size > 2 * A.shape[0] else costs.PASS
        with suppress(MemoryError):
            if least.of(A) < bound:
                return least.of(A) if self._diagonal_decides else self._analysis.seconds(bound)
        return math.inf

    def logdet(self) -> tuple[float, float]:
        """Return the log-determinant of the stored matrix, and a bound on its rounding error.

        Raises NotPositiveDefiniteError, which is a SingularError if the matrix is singular to
        working precision. Raises MemoryError if every way has failed or does not fit in memory.
        """
        value, bound, *_ = self._result
        offset = -2 * math.log(2) * int(self._exponents.sum(dtype=np.int64))
        return value + offset, bound + 4 * ROUNDOFF * abs(offset)

    def solve(self, block: np.ndarray) -> np.ndarray:
        """Return A⁻¹ block as a new array, for a vector or for columns. Raises as `logdet` does."""
        scale = self._scale[:, None]

        def work(factor: Factor) -> np.ndarray:
            B = scale * block.reshape(len(scale), -1)
            return (scale * factor.solve(B) if B.size else B).reshape(block.shape)

        return self._with_factor(work)

    def needs_triangle(self) -> None:
        """Consider from now on only factors that serve `root` and `inverse_at`."""
        is_done = "_result" in vars(self) and self._result.library is not Rslab
        if not (is_done or self._diagonal_decides):
            vars(self).pop("_result", None)
            self._analysis.exclude(Rslab, "RSLAB does not show its factor")

    def root(self, block: np.ndarray) -> np.ndarray:
        """Return R times some columns as a new array, where R Rᴴ = A⁻¹."""
        self.needs_triangle()
        return self._scale[:, None] * self._with_factor(lambda factor: factor.root(block.copy()))

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return some entries of A⁻¹. Raises `NoRoute` if they lie too far from those of A."""
        self.needs_triangle()
        L, order = self._with_factor(lambda factor: factor.lower())
        n = L.shape[0]
        position = np.arange(n) if order is None else inverse(order).astype(np.int64)
        i = position[rows]
        j = position[columns]
        # The places in the lower triangle are numbered column by column.
        places, each = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_inverse=True)
        pointers = np.searchsorted(places, n * np.arange(n + 1))
        wanted = sp.csc_array((np.ones(len(places), bool), places % n, pointers), L.shape)
        values = selected_inverse(L, wanted)[each]
        return self._scale[rows] * np.where(i < j, values.conj(), values) * self._scale[columns]

    def _with_factor(self, work: Callable[[Factor], T]) -> T:
        lost_before = False
        while True:
            library = self._result.library
            try:
                return work(self._result.factor)
            except MemoryError as error:
                if library is None:
                    raise
                # A factor is also lost when Ctrl-C ends its process, and in a fork. So the library
                # is given up only if the next factor fails too.
                vars(self).pop("_result", None)
                if lost_before:
                    self._analysis.give_up(library, error)
                lost_before = True

    def seconds_for(self, demand: Demand) -> float:
        """Predict the time of the work that follows the best factor so far."""
        n = self._A.shape[0]
        column = 1.0 if self._diagonal_decides else self._analysis.fastest.column
        flops = n if self._diagonal_decides else self._analysis.fastest.flops
        selected = selected_seconds(n, n * column, flops, self._A.dtype) if demand.selectable else 0
        return demand.seconds(self.solve_seconds, selected)

    @property
    def solve_seconds(self) -> float:
        """The predicted time of `solve` a column, for the best factor so far; inf if none fits."""
        n = self._A.shape[0]
        if self._diagonal_decides:
            return costs.SOLVE_PER_ROW * n
        factor = self._analysis.fastest
        words = self._A.dtype.itemsize / 8
        per_cell = costs.SOLVE_PER_CELL[factor.storage]
        return n * words * (costs.SOLVE_PER_ROW + words * per_cell * factor.column)

    @cached_property
    def _diagonal(self) -> np.ndarray:
        known = self._known_diagonal
        return self._A.diagonal().real if known is None else known

    @cached_property
    def _diagonal_decides(self) -> bool:
        if self._diagonal.min() <= 0:
            return True
        n = len(self._diagonal)
        values = self._A.data if sp.issparse(self._A) else self._A.ravel("K")
        # A glance at the first entries settles it for nearly every matrix that is not diagonal.
        return bool(np.count_nonzero(values[: 2 * n]) <= n and np.count_nonzero(values) == n)

    @cached_property
    def _exponents(self) -> np.ndarray:
        """The powers of two by which rows and columns are scaled."""
        diagonal = self._diagonal
        is_safe = 1 / _SAFE_RANGE < diagonal.min() <= diagonal.max() < _SAFE_RANGE
        if is_safe or self._diagonal_decides:
            return np.zeros(len(diagonal), np.int32)
        return -(np.frexp(diagonal)[1] // 2)

    @property
    def _scale(self) -> np.ndarray:
        return np.ldexp(1.0, self._exponents)

    @cached_property
    def _analysis(self) -> SymbolicAnalysis:
        powers = self._exponents
        return SymbolicAnalysis(scaled(self._A, powers, powers) if powers.any() else self._A)

    @cached_property
    def _result(self) -> _Result:
        A = self._A
        diagonal = self._diagonal
        check_diagonal(A, diagonal)
        if self._diagonal_decides:
            factor = _diagonal_factor(diagonal, A.dtype)
            return _Result(*sum_of_logs(factor.logs), factor)
        # The diagonal at a hub of a graph Laplacian can carry more rounding than `data_noise`.
        if sp.issparse(A) and zero_sums(A, A @ np.ones(len(diagonal)), diagonal, self._eps).all():
            raise SingularError(
                f"the matrix is singular, not positive definite: its rows sum to zero. {_ADVICE}"
            )
        seconds, result = self._analysis.carry_out(self._factorise)
        try:
            result = self._sharpened(result, seconds)
        except MemoryError:
            # A loose result still holds. Without one, it is not known that A is singular.
            if result is None:
                raise
        if result is None:
            raise SingularError(
                "the matrix is singular to working precision, not positive definite: rounding "
                f"alone could make its least eigenvalue zero. {_ADVICE}"
            )
        return result

    def _factorise(self, symbolic: SymbolicFactor) -> tuple[float, _Result | None]:
        """Return the predicted seconds, and the result or None if rounding leaves A singular."""
        numeric = sparse_factor if symbolic.storage == "sparse" else lapack_factor
        factorise = partial(numeric, self._analysis.matrix, symbolic)
        factor = factorise()
        if factor is not None:
            return symbolic.seconds, self._judge(factor, symbolic.library)
        # A shift of the size of rounding mends a semidefinite matrix, but no indefinite one.
        noise = self._data_noise.max() + pivot_noise(np.array(len(self._diagonal)))
        if factorise(8 * float(noise)) is None:
            raise NotPositiveDefiniteError(
                "the matrix is indefinite, not positive definite: "
                "its Cholesky factorisation meets a negative pivot"
            )
        return symbolic.seconds, None

    def _sharpened(self, result: _Result | None, spent: float) -> _Result | None:
        """Return the result in double-double arithmetic, if that is worth its time and better."""
        bound = result.bound if result else math.inf
        if bound <= _LOOSE:
            return result
        worth = spent + (_RESCUE_SECONDS if bound > _USELESS else _SHARPEN_SECONDS)
        if not extended_seconds(self._analysis.matrix, self._analysis.band) < worth:
            return result
        factor = extended_factor(self._analysis.matrix, self._analysis.band)
        # With the arithmetic out of the way, what is left to bound is the data's rounding.
        sharper = None if factor is None else self._judge(factor, cover_data=True)
        return result if sharper is None or bound < sharper.bound else sharper

    @cached_property
    def _data_noise(self) -> np.ndarray:
        return data_noise(self._analysis.matrix, self._eps)

    def _judge(
        self, factor: Factor, library: Any = None, cover_data: bool = False
    ) -> _Result | None:
        diagonal = np.ldexp(self._diagonal, 2 * self._exponents)
        typed = partial(_solve_in, self._A.dtype)
        factor = factor._replace(
            solve=partial(typed, factor.solve), root=partial(typed, factor.root)
        )
        found = bounded_logdet(factor, diagonal, self._eps, lambda: self._data_noise, cover_data)
        return None if found is None else _Result(*found, factor, library)


def selected_seconds(n: int, fill: float, flops: float, dtype: np.dtype) -> float:
    """Predict the time of selected inversion on such a factor; inf if it does not fit in memory."""
    words = dtype.itemsize / 8
    # A column of length c is followed by a dense triangle, which takes c³ / 3 flops.
    front = (3 * flops) ** (2 / 3)
    size = words * (costs.SELECTED_BYTES_PER_FILL * fill + 8 * costs.SELECTED_FRONTS * front)
    seconds = 5 * costs.CALL + costs.SELECTED_PER_ROW * n + words * costs.SELECTED_PER_FILL * fill
    seconds += words**2 * flops / costs.SELECTED_FLOPS
    return seconds if math.isfinite(size) and memory.fits(size) else math.inf


def _diagonal_factor(diagonal: np.ndarray, dtype: np.dtype) -> Factor:
    roots = np.sqrt(diagonal)
    return Factor(
        np.log(diagonal),
        np.zeros(1),
        lambda B: B / diagonal[:, None],
        lambda B: B / roots[:, None],
        lambda: (sp.diags_array(roots.astype(dtype), format="csc"), None),
    )


def _solve_in(dtype: np.dtype, solve: Solve, B: np.ndarray) -> np.ndarray:
    """Apply a `solve` that takes only `dtype` to real or complex columns."""
    if B.dtype.kind == "c" and dtype.kind != "c":
        return solve(np.asfortranarray(B.real)) + 1j * solve(np.asfortranarray(B.imag))
    return solve(np.asfortranarray(B, dtype))
