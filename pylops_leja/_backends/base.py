"""What every backend offers, and the step for those that only have a product."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from .._kernels.rows import RowSummary
from .._polynomials import EPS, Interval
from .._runtime.budget import MatvecBudget
from . import costs
from .partition import Block, RowPartition, local_dots

Product = Callable[[Block], Block]

#: The rounding of a short sum, such as that of a sparse row, stays below this many times eps.
ROUNDINGS = 8
#: An inner solve errs alike on similar vectors, so comparing its products shows only a part of its
#: error. With conjugate gradients that part was a half to a fifth.
_INEXACT_MARGIN = 4
#: Blocks are narrowed so that one takes no more memory than this.
_BLOCK_BYTES = 400_000_000


def is_coarse(eps: float) -> bool:
    """Whether a relative error has lost half the digits of a double, as single precision has."""
    return eps > math.sqrt(EPS)


class Backend:
    """A square operator, seen as steps on blocks of double-precision columns."""

    name = "operator"
    #: The matrix, where Q is explicit, and what one pass over it tells.
    matrix: Any = None
    summary: RowSummary | None = None
    #: Whether that matrix stands for an operator that the user gave.
    from_operator = False
    #: An interval that holds the spectrum, as a similar matrix shows.
    similar_discs = Interval(-np.inf, np.inf)
    #: A point about which the spectrum is known to be symmetric, as `MatrixBackend` explains.
    mirror_point: float | None = None
    #: Only for a matrix: the diagonal of a W ≤ I. Its probes are then W z, and give tr W f(Q) W.
    probe_weights: Block | None = None
    #: Returns Q as c Gᴴ G + P or None, where Q is an operator that may have that form.
    normal_form: Callable[[], Any] | None = None
    #: The coefficients of an operator that was seen to be a stencil. Its calls take about the
    #: modelled time, where those of any other operator may take far longer.
    stencil: Literal["constant", "varying"] | None = None
    #: The grid on which the unknowns lie, if it is known.
    dims: tuple[int, ...] = ()
    #: A sparse matrix whose pattern tells which unknowns are neighbours, if one is known.
    graph: Any = None
    #: About how many times longer the longest row is than the shortest, once Q has been checked.
    unevenness = 1.0
    #: How many times a preconditioner has enlarged `eps`. That is the rounding for a typical
    #: vector. The eigenvectors of the least eigenvalues may meet none of it.
    amplification = 1.0
    #: The measured rounding of a product with a typical unit vector, or inf: see `noise.py`.
    noise = math.inf
    #: Whether `eps` is more than rounding, as the error of an inner solve is.
    inexact = False
    order: Literal["C", "F"] = "F"
    widest = 8
    #: So many columns cost hardly more than one.
    free_columns = 1.0
    workers = 1
    #: Whether Q is known to equal its adjoint exactly.
    hermitian = False
    #: One call of `steps` takes at most so many.
    steps_at_once = 1

    def __init__(self, layout: RowPartition, dtype: Any, budget: MatvecBudget) -> None:
        self.layout = layout
        self.n = layout.n
        self.budget = budget
        self.dtype = np.result_type(dtype, np.float64)
        #: The type of the user's Q, which results follow.
        self.precision = self.dtype
        #: The error of a product with a unit vector, relative to ‖Q‖.
        self.eps = EPS
        #: The modelled time of one column's share of a full-width step. It is never measured, so
        #: that results do not depend on the machine's load.
        self.seconds = self.call_seconds

    @property
    def call_seconds(self) -> float:
        """The modelled time of a call of an unknown operator on these rows."""
        return costs.OPERATOR_CALL + costs.OPERATOR_ROW * self.n

    def look_for_stencil(self) -> None:
        """Set `stencil`, by one product at most."""

    def _take_after(self, source: "Backend") -> None:
        """Take the grid, the errors and the form of blocks from the backend that this one runs."""
        self.name = source.name
        self.dims = source.dims
        self.eps = source.eps
        self.order = source.order
        self.widest = source.widest
        self.workers = source.workers
        self.graph = source.graph
        self.noise = source.noise
        self.inexact = source.inexact
        self.stencil = source.stencil and "varying"

    @property
    def width(self) -> int:
        """The number of columns in a full block: a power of two."""
        fitting = _BLOCK_BYTES * self.layout.processes // (self.n * self.dtype.itemsize)
        return min(self.widest, 1 << (max(fitting, 2).bit_length() - 1))

    @property
    def spatial(self) -> bool:
        """Whether a graph or a grid tells which unknowns are neighbours."""
        return self.graph is not None or len(self.dims) > 1

    @property
    def storage_eps(self) -> float:
        """How far rounding to the user's type may have spoilt a symmetry or a zero sum."""
        return max(self.eps, float(np.finfo(self.precision).eps))

    @property
    def bounds(self) -> Interval:
        """An interval that certainly holds the spectrum."""
        if self.summary is None:
            return Interval(-np.inf, np.inf)
        low, high = self.similar_discs.intersection(Interval(self.summary.low, self.summary.high))
        slack = ROUNDINGS * EPS * max(abs(low), abs(high))
        return Interval(low - slack, high + slack)

    @property
    def bias_eps(self) -> float:
        """The relative error that a measured `noise` leaves out, or else all of `eps`."""
        return self.eps if math.isinf(self.noise) else self.eps / self.amplification

    @property
    def worst_eps(self) -> float:
        """The relative error along one eigenvector, where all that of an inner solve may gather."""
        return _INEXACT_MARGIN * math.sqrt(self.n) * self.eps if self.inexact else self.eps

    def product_error(self, norm: float) -> float:
        """Return how far the error of products can move one of the least eigenvalues, given ‖Q‖."""
        return min(self.worst_eps * norm, self.noise)

    def empty(self, columns: int) -> Block:
        return np.empty((len(self.layout.rows), columns), self.dtype, self.order)

    def block(self, values: Block) -> Block:
        """Return a copy of `values` that `step` accepts."""
        block = self.empty(values.shape[1])
        block[...] = values
        return block

    def batches(self, columns: int) -> Iterator[slice]:
        """Split `columns` columns into blocks whose widths are powers of two."""
        start = 0
        while start < columns:
            width = min(self.width, 1 << ((columns - start).bit_length() - 1))
            yield slice(start, start + width)
            start += width

    def _products(self, x: Block) -> Iterator[tuple[slice, Block]]:
        """Yield parts of Q x. They may share memory with x or with the operator."""
        raise NotImplementedError

    def step(self, w: Block, out: Block, alpha: float, beta: float) -> Block:
        """Set out = alpha Q w + beta w. Return the rows Re⟨w, out⟩ and ⟨out, out⟩, by column."""
        return self.steps(w, out, np.array([[alpha, beta, 0.0]]))[0]

    def steps(self, w: Block, out: Block, factors: Block, total: Block | None = None) -> Block:
        """Take a `step` for each row (alpha, beta, weight) of `factors`, and return their sums.

        They go from `w` into `out`, back again, and so on. Each adds weight times its result to
        `total`, if there is one.
        """
        ((alpha, beta, weight),) = factors
        sums = np.empty((2, w.shape[1]))
        for columns, product in self._products(w):
            old = w[:, columns]
            new = out[:, columns]
            with np.errstate(all="ignore"):  # Callers see NaN and inf in the sums.
                np.multiply(old, beta / alpha, out=new)
                new += product
                new *= alpha
                sums[:, columns] = local_dots(old, new).real, local_dots(new, new).real
                if total is not None:
                    total[:, columns] += weight * new
        return self.layout.sum(sums)[None]

    def map_blocks(self, linear: Product, x: Block) -> Block:
        """Apply a linear map of blocks to any number of real or complex columns."""
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            parts = self.map_blocks(linear, np.hstack([x.real, x.imag]))
            return parts[:, : x.shape[1]] + 1j * parts[:, x.shape[1] :]
        batches = list(self.batches(x.shape[1]))
        if len(batches) == 1:
            return linear(self.block(x))
        result = np.empty(x.shape, self.dtype, self.order)
        for columns in batches:
            result[:, columns] = linear(self.block(x[:, columns]))
        return result

    def apply(self, x: Block) -> Block:
        """Return Q x as a new array."""

        def product(w: Block) -> Block:
            out = self.empty(w.shape[1])
            if not np.isfinite(self.step(w, out, 1.0, 0.0)).all():
                require_finite(self.layout.largest(out))  # Or only the squares overflowed.
            return out

        return self.map_blocks(product, x)


class Derived(Backend):
    """An operator made from the products of another backend, on the same rows."""

    def __init__(self, source: Backend, product: Product, dtype: Any) -> None:
        super().__init__(source.layout, np.result_type(source.dtype, dtype), source.budget)
        self._take_after(source)
        self.seconds = source.seconds + costs.PASS_ROW * self.n
        self._product = product

    def _products(self, x: Block) -> Iterator[tuple[slice, Block]]:
        yield slice(None), self._product(x)


def require_finite(values: Block) -> None:
    if not np.isfinite(values).all():
        raise np.linalg.LinAlgError("a product with the operator holds NaN or inf")
