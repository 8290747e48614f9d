"""The exact routes for one backend: its matrix, written out if need be, and its decompositions.

Each route has a cost, and a bound on its error. That covers the rounding of the decomposition, and
for an operator also the errors of the products from which its matrix was made.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends import EPS, ROUNDINGS, Backend, Block, Product, is_coarse
from .._backends.partition import RowPartition
from .._error import safety
from .._error.bar import largest_mean
from .._inputs.checks import singular_error
from .._polynomials import Floats
from .._runtime.errors import NoRoute, SingularError
from .._runtime.hosted import Hosted
from . import costs
from .data_space import DataSpace
from .demand import Demand, Root
from .factorisation import Factorisation, selected_seconds
from .libraries import DenseEigh
from .lu import LUFactorisation, irreducible_part
from .normal import NormalRoute
from .spectrum import Spectrum

#: An operator of more rows is never written out, since its matrix would pass 3 GB.
_WRITABLE_ROWS = 20_000
#: Up to so many rows, any dense decomposition takes seconds at most. Such an operator is written
#: out once other methods have taken as many calls as that does, whatever the modelled times are.
SMALL_ROWS = 4000
#: The time of all eigenvalues, in dense Cholesky factorisations of the same size.
_EIGENVALUE_WORK = 8
#: The time of all eigenvalues with their eigenvectors, in dense Cholesky factorisations.
_EIGENVECTOR_WORK = 20
#: The time of n solves with a dense factor, in factorisations: 2 n³ flops over n³ / 3.
_INVERSE_WORK = 6
#: Entries with a smaller relative error than this are covered by the factorisation's own bound.
_HARMLESS_EPS = 1e4 * EPS
#: The rounding in a matrix that was written out is measured with this share of n further products,
#: which is cheap beside the n that it took.
_CHECKED_SHARE = 1 / 32
#: With fewer such products, Student's interval for their mean is far wider.
_FEWEST_CHECKS = 8
#: More such products narrow that interval too slowly to pay.
_MOST_CHECKS = 128
#: Where products are not noisy, so many random vectors show the error of the solves.
_REFINED_VECTORS = 3
#: So many steps of inverse iteration find the least eigenvalue to within about a factor of 2.
_INVERSE_ITERATIONS = 6
#: A matrix of independent errors whose columns have the length σ has a norm of about 2σ.
_NORM_OF_NOISE = 2


def eigen_seconds(n: int, is_complex: bool, vectors: bool) -> float:
    """Return the modelled time of a dense eigendecomposition, or inf beyond `SMALL_ROWS`."""
    work = _EIGENVECTOR_WORK if vectors else _EIGENVALUE_WORK
    return work * _dense_seconds(n, is_complex) if n <= SMALL_ROWS else math.inf


def _dense_seconds(n: int, is_complex: bool) -> float:
    # A complex factorisation costs as much as a real one of one and a half times the rows.
    return Factorisation.dense_seconds(3 * n // 2 if is_complex else n)


class ExactRoute:
    """Computes nothing until it is asked. `assemble` allows an operator to be written out.

    If it `counts_calls`, the products are calls of the user's own operator, of unknown cost. A
    cost that needs a symbolic analysis is looked at no more closely than its `bound` in seconds.
    """

    def __init__(self, backend: Backend, assemble: bool = True, counts_calls: bool = True) -> None:
        self._backend = backend
        #: The products after which these routes are preferred to any other.
        self.most_calls = backend.n if counts_calls and backend.n <= SMALL_ROWS else math.inf
        self._assemble = assemble
        self._is_complex = backend.dtype.kind == "c"
        self._is_writable = assemble and backend.layout.processes == 1
        self._is_writable &= backend.n <= _WRITABLE_ROWS
        self._normal = NormalRoute(backend)
        #: The demands for which selected inversion has proved too dear.
        self._too_wide: set[Demand] = set()

    @cached_property
    def matrix(self) -> Any:
        """The matrix of the backend. That of an operator takes n products."""
        backend = self._backend
        if backend.matrix is not None:
            return backend.matrix
        if not self._is_writable or math.isinf(self._dense_seconds):
            cause = "here" if self._assemble else "with assemble=False"
            raise TypeError(
                f"an exact method needs the entries, and an operator of {backend.n:,} rows cannot "
                f"be written out {cause}. Pass a sparse matrix, or use method='leja'"
            )
        backend.budget.require(backend.n)
        matrix = np.empty((backend.n, backend.n), backend.dtype, "F")
        for columns in backend.batches(backend.n):
            width = columns.stop - columns.start
            matrix[:, columns] = backend.apply(np.eye(backend.n, width, -columns.start))
        return matrix

    # The loop asks for a cost at every turn, and each look at the free memory takes a millisecond.

    @cached_property
    def _eigen_seconds(self) -> dict[bool, float]:
        return {x: eigen_seconds(self._backend.n, self._is_complex, x) for x in (False, True)}

    @cached_property
    def _dense_lu_seconds(self) -> float:
        return LUFactorisation.dense_seconds(self._backend.n, self._backend.dtype.itemsize)

    @cached_property
    def _dense_seconds(self) -> float:
        return _dense_seconds(self._backend.n, self._is_complex)

    @cached_property
    def _dense_selected_seconds(self) -> float:
        n = self._backend.n
        return selected_seconds(n, n**2 / 2, n**3 / 3, self._backend.dtype)

    def _hermitian_array(self) -> np.ndarray:
        matrix = self.matrix.toarray() if sp.issparse(self.matrix) else self.matrix
        return matrix / 2 + matrix.conj().T / 2

    @property
    def writing_calls(self) -> int:
        """The products that `matrix` has yet to take."""
        is_known = self._backend.matrix is not None or "matrix" in vars(self)
        return 0 if is_known else self._backend.n

    def _with_writing(self, seconds: float, is_checked: bool = True) -> float:
        """Return the cost of work on the matrix, with that of writing an operator out.

        If the result `is_checked` by further products, the budget must hold those too.
        """
        backend = self._backend
        if backend.matrix is not None:
            return seconds
        columns = self.writing_calls
        products = columns
        if is_checked:
            products += _FEWEST_CHECKS if math.isfinite(backend.noise) else _REFINED_VECTORS
        fits = self._is_writable and products <= backend.budget.remaining
        return columns * backend.seconds + seconds if fits else math.inf

    # Cholesky factorisation.

    @cached_property
    def factorisation(self) -> Factorisation:
        summary = self._backend.summary
        return Factorisation(self.matrix, self._backend.eps / 2, summary and summary.diagonal)

    def logdet_cost(self, bound: float) -> float:
        if self._backend.matrix is None:
            return min(self._dense_cost(Demand()), self._normal.cost(bound, Demand()))
        return self.factorisation.seconds(bound)

    def inverse_cost(self, bound: float, demand: Demand) -> float:
        """Return the cost of a factor, with the work that follows it."""
        demand = self._admitted(demand)
        if self._backend.matrix is None:
            return min(self._dense_cost(demand), self._normal.cost(bound, demand))
        factorisation = self.factorisation
        if demand.selectable or demand.draws:
            factorisation.needs_triangle()
        least = 0.0 if demand.selectable else demand.by_solves(0.0)
        factorising = factorisation.seconds(bound - least)
        if math.isinf(factorising):
            return math.inf
        return factorising + factorisation.seconds_for(demand)

    def _admitted(self, demand: Demand) -> Demand:
        return demand._replace(selectable=False) if demand in self._too_wide else demand

    def _dense_cost(self, demand: Demand) -> float:
        """Return the cost of writing an operator out, of its factor, and of the work after it."""
        n = self._backend.n
        seconds = self._dense_seconds
        selected = self._dense_selected_seconds if demand.selectable else math.inf
        return self._with_writing(seconds + demand.seconds(_INVERSE_WORK * seconds / n, selected))

    def _reads_g(self, demand: Demand) -> bool:
        """Whether a route by the normal form costs less than that."""
        if self._backend.normal_form is None:
            return False
        demand = self._admitted(demand)
        dense = self._dense_cost(demand)
        return self._normal.cost(dense, demand) < dense

    def least_eigenvalue(self) -> float:
        """Return a lower bound that the form of Q shows, or 0."""
        return 0.0 if self._backend.normal_form is None else self._normal.least_eigenvalue()

    def _factorised(self) -> tuple[float, float]:
        """Factorise, or refuse a Q that is indefinite or singular. Return as `logdet` does."""
        try:
            return self.factorisation.logdet()
        except SingularError:
            if is_coarse(self._backend.eps):  # Then the products are as likely at fault as Q is.
                raise singular_error(self._backend.worst_eps) from None
            raise

    def logdet(self, confidence: float) -> tuple[float, float]:
        """Return the log-determinant, and a bound on its rounding error."""
        if self._reads_g(Demand()):
            return self._normal.logdet(confidence)
        backend = self._backend
        value, error = self._factorised()
        if self._checks:
            return value, error + self._measured_error(confidence)
        if backend.inexact:
            return value, error + self._inexact_error()
        if backend.eps > _HARMLESS_EPS:
            return value, error + self.shifted_logdet(backend.eps * self._error_shifts()) - value
        return value, error

    def shifted_logdet(self, shifts: Floats) -> float:
        """Return the log-determinant of the matrix with these numbers added to its diagonal."""
        return Factorisation(self.matrix + sp.diags_array(shifts, format="csr"), EPS).logdet()[0]

    def _error_shifts(self) -> Floats:
        """Return a diagonal that outweighs errors of the size of the entries themselves."""
        sizes = abs(self.matrix)
        if self._backend.matrix is None:
            return np.full(self._backend.n, sizes.sum(axis=0).max())
        # Recovery has checked each row by its own size. For any positive s, the diagonal
        # s_i Σ_j |e_ij| / s_j outweighs E.
        roots = np.sqrt(self.matrix.diagonal().real)
        return roots * (sizes @ (1 / roots))

    @property
    def _checks(self) -> int:
        """The products that measure the rounding in a noisy Q that was written out. Else 0."""
        backend = self._backend
        if math.isinf(backend.noise) or backend.budget.remaining < 2:
            return 0
        wanted = np.clip(backend.n * _CHECKED_SHARE, _FEWEST_CHECKS, _MOST_CHECKS)
        return int(min(wanted, backend.budget.remaining))

    def _white(self, count: int, stream: int = 25) -> Block:
        """Return random columns whose entries have unit variance."""
        return self._backend.layout.white((stream,), count)

    def _measured_error(self, confidence: float) -> float:
        """Return how far the rounding in the columns of A = Q + E has moved the log-determinant.

        That is tr(A⁻¹ E), the mean of (A⁻¹ z)ᴴ (A x − Q x) for x = w / s, z = w s and white w.
        With s² the diagonal of A, the scatter does not depend on the units of the rows.
        """
        backend = self._backend
        roots = np.sqrt(self.matrix.diagonal().real)[:, None]
        white = self._white(self._checks)
        x = white / roots
        residuals = self.matrix @ x - backend.apply(x)
        terms = backend.layout.dots(self.factorisation.solve(white * roots), residuals)
        return float(largest_mean(terms.real, confidence))

    def _inexact_error(self) -> float:
        """Return a bound on how far an inner solve's error E has moved the log-determinant of A.

        While ‖A⁻¹ E‖ ≤ 1/2, that is at most 2 ‖E‖_F ‖A⁻¹‖_F. Beyond it, A − E may be singular.
        """
        backend = self._backend
        lengths = backend.layout.lengths
        norm = backend.worst_eps * np.hypot.reduce(lengths(self.matrix)) / math.sqrt(backend.n)
        once = norm * self.factorisation.solve(self._white(_FEWEST_CHECKS))
        # A second solve is a step of inverse iteration, which shows ‖E‖ / λmin.
        twice = norm * self.factorisation.solve(once)
        if (lengths(twice) > lengths(once) / 2).any():
            raise singular_error(backend.worst_eps)
        return float(2 * np.hypot.reduce(lengths(once)) / math.sqrt(_FEWEST_CHECKS))

    # The inverse.

    def _factor_for(self, demand: Demand) -> Factorisation | DataSpace:
        """Return the factor that is cheapest for this work, or refuse Q."""
        if self._reads_g(demand):
            return self._normal.factor
        if demand.selectable or demand.draws:
            self.factorisation.needs_triangle()
        self._factorised()
        return self.factorisation

    def solver(self, demand: Demand) -> Product:
        """Return z -> Q⁻¹ z. Beside selected entries it is not refined, and shows their error."""
        factor = self._factor_for(demand)
        is_refined = isinstance(factor, DataSpace) and not self.selects(demand)
        return partial(self._backend.map_blocks, self._normal.solve if is_refined else factor.solve)

    def selects(self, demand: Demand) -> bool:
        """Whether selected inversion is the cheaper way to meet a demand."""
        factor = self._factor_for(demand)
        demand = self._admitted(demand)
        if isinstance(factor, DataSpace):
            return self._normal.selects_in_data_space(demand)
        return factor.seconds_for(demand) < demand.by_solves(factor.solve_seconds)

    def inverse_at(self, demand: Demand, rows: Block, columns: Block) -> Block:
        """Return some entries of Q⁻¹. Raises `NoRoute` if they lie too far from the factor's."""
        factor = self._factor_for(demand)
        try:
            return factor.inverse_at(rows, columns)
        except NoRoute:
            self._too_wide.add(demand)
            raise

    def _refinement(self, solve: Product, z: Block) -> Block:
        """Return E z for the error E of `solve`, by one step of iterative refinement."""
        return solve(z - self._backend.apply(solve(z)))

    def trace_errors(
        self, solve: Product, project: Product, directions: list[Product], confidence: float
    ) -> Floats:
        """Bound |tr(D P E P)| for each direction D, where E is the error of `solve`."""
        backend = self._backend
        checks = self._checks
        z = project(self._white(checks or _REFINED_VECTORS, stream=17))
        errors = project(self._refinement(solve, z))
        if checks:
            forms = np.array([backend.layout.dots(z, D(errors)).real for D in directions])
            return largest_mean(forms, confidence)
        # |tr(D E)| ≤ √n ‖D E‖ in the Frobenius norm.
        norms = np.array([backend.layout.lengths(D(errors)).max() for D in directions])
        return safety.REFINEMENT_MARGIN * math.sqrt(backend.n) * norms

    def diagonal_errors(
        self, solve: Product, inward: Product, outward: Product, units: Floats, confidence: float
    ) -> Floats:
        """Bound the diagonal of `outward` E `inward`, whose rows and columns have these units."""
        checks = self._checks
        z = RowPartition(len(units)).white((17,), checks or _REFINED_VECTORS)
        scaled = np.divide(z, units[:, None], out=np.zeros_like(z), where=units[:, None] > 0)
        errors = units[:, None] * outward(self._refinement(solve, inward(scaled)))
        if checks:
            return largest_mean((z * errors).real, confidence)
        # Entry (i, i) is at most the length of row i, which random vectors show.
        return safety.REFINEMENT_MARGIN * np.abs(errors).max(axis=1)

    def inverse_root(self, demand: Demand) -> tuple[Root, float]:
        """Return R with R Rᴴ = Q⁻¹, and its error in standard deviations of N(0, Q⁻¹)."""
        backend = self._backend
        if self._reads_g(demand):
            return self._normal.inverse_root()
        factor = self._factor_for(demand)
        assert isinstance(factor, Factorisation)
        if backend.inexact:
            self._inexact_error()  # This refuses a Q that the inner solve may have made singular.
        # Rounding is relative to the size of each row, but measured noise is the same in all.
        roots = np.sqrt(self.matrix.diagonal().real)[:, None]
        roots = roots if math.isinf(backend.noise) else np.ones_like(roots)
        moved = backend.product_error(float((abs(self.matrix) @ (1 / roots) / roots).max()))
        x = self._white(1)
        for _ in range(_INVERSE_ITERATIONS):
            x = roots * factor.solve(roots * x / backend.layout.lengths(x))
        # An error e in the least eigenvalue λ moves a draw by e / (2 λ) deviations, and rounding
        # to nearest is half of eps.
        return Root(backend.n, factor.root), moved * backend.layout.lengths(x)[0] / 4

    # Eigenvalues.

    def eigen_cost(self, vectors: bool) -> float:
        return self._with_writing(self._eigen_seconds[vectors], is_checked=False)

    def spectrum(self, vectors: bool) -> Spectrum:
        """Return the eigenvalues of a Hermitian matrix, in rising order."""
        backend = self._backend
        apart = self._eigen_seconds[vectors] > costs.CHILD_FROM
        matrix = self._hermitian_array()
        values, V = Hosted(DenseEigh, apart=apart).call("decompose", matrix, vectors)
        norm = float(np.abs(values).max())
        # An eigenvector meets the noise of the columns, and the rounding of its own image.
        errors = _NORM_OF_NOISE * backend.noise + backend.eps * np.abs(values)
        noise = ROUNDINGS * EPS * norm + np.minimum(errors, backend.worst_eps * norm)
        return Spectrum(values, noise, lambda form, x: form(V) @ x)

    # LU factorisation, of any square matrix.

    @cached_property
    def irreducible(self) -> Any:
        return irreducible_part(self.matrix)

    @cached_property
    def lu(self) -> LUFactorisation:
        backend = self._backend
        from_products = backend.matrix is None or backend.from_operator
        return LUFactorisation(self.irreducible, backend.worst_eps if from_products else 0.0)

    def lu_cost(self, bound: float) -> float:
        if self._backend.matrix is None:
            return self._with_writing(self._dense_lu_seconds, is_checked=False)
        return self.lu.seconds(bound)
