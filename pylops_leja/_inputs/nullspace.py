"""Turn a singular Q with a known null space into a definite operator.

With N an orthonormal basis of k null vectors, det(Q + σ N Nᴴ) = pdet(Q) σᵏ. A matrix keeps its
pattern by having k diagonal entries S raised instead, as in Kirchhoff's matrix-tree theorem:

    det(Q + Σ σ_s e_s e_sᵀ) = pdet(Q) |det N_S|² ∏ σ_s.

Either way the pseudo-inverse is Q⁺ = P Q̃⁻¹ P, with Q̃ the definite operator and P = I − N Nᴴ.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from .._backends import ROUNDINGS, Backend, Block, Derived
from .._backends.partition import UNIFORM_VARIANCE, RowPartition
from .._runtime.errors import SingularError
from .checks import CHAIN_ROUNDINGS, SAFE_SIZE, hermitian_products, is_null, with_matrix, zero_sums
from .explicit import canonical_csr, entries, refuse_mask

#: Null vectors from an iterative eigensolver leave a residual of about √eps.
_RESIDUAL = 1e-8
#: Columns count as dependent when their rounding may move the basis by more than this.
_BASIS_ERROR = 1e-3


class NullSpace(NamedTuple):
    #: The rows of N that are held here. It is sparse only where its columns share no row.
    basis: Any
    layout: RowPartition

    @property
    def dimension(self) -> int:
        return int(self.basis.shape[1])

    def component(self, block: Block) -> Block:
        """Return N Nᴴ block."""
        if sp.issparse(self.basis):
            return self.basis @ (self.basis.T @ block.conj()).conj()
        return self.basis @ self.layout.gram(self.basis, block)

    def project(self, block: Block) -> Block:
        """Return the part of each column that is orthogonal to the null space, as a new array."""
        return block - self.component(block)


class NullSpaceRemoved(NamedTuple):
    #: A definite Q̃, for which log pdet Q = log det Q̃ + offset.
    backend: Backend
    offset: float
    nullspace: NullSpace


class NullSpaceShifted(NamedTuple):
    #: Q + σ N Nᴴ, so f(Q) = P f(Q + σ N Nᴴ) P on the complement of the null space.
    backend: Backend
    sigma: float
    nullspace: NullSpace


def remove_nullspace(backend: Backend, nullspace: Any) -> NullSpaceRemoved:
    """Return a definite operator with Q's pattern, given null vectors or "auto"."""
    backend, space, typical = _verified(backend, nullspace)
    if not space.dimension:
        return NullSpaceRemoved(backend, 0.0, space)
    if backend.summary is None:
        offset = -space.dimension * float(np.log(typical))
        return NullSpaceRemoved(_shifted(backend, space, typical), offset, space)
    rows, pivots = _pivots(space.basis)
    diagonal = backend.summary.diagonal[rows]
    raised = np.zeros(backend.n)
    raised[rows] = np.where(diagonal > 0, diagonal, typical)
    offset = -float(2 * np.log(np.abs(pivots)).sum() + np.log(raised[rows]).sum())
    definite = with_matrix(backend, backend.matrix + sp.diags_array(raised))
    return NullSpaceRemoved(definite, offset, space)


def shift_nullspace(backend: Backend, nullspace: Any) -> NullSpaceShifted:
    """Return Q with its zero eigenvalues moved to a typical one, and all eigenvectors kept."""
    backend, space, sigma = _verified(backend, nullspace)
    shifted = _shifted(backend, space, sigma) if space.dimension else backend
    return NullSpaceShifted(shifted, sigma, space)


@contextmanager
def missing_null_vectors(nullspace: Any) -> Iterator[None]:
    """Keep a refusal from advising `nullspace` where the user has passed this one."""
    try:
        yield
    except SingularError as error:
        if nullspace is None:
            raise
        advice = "Add it"
        if isinstance(nullspace, str):
            advice = (
                "'auto' finds only the constant vector on each island of a matrix, and on the "
                "whole of an operator. Pass the vectors themselves"
            )
        raise SingularError(
            "Q is still singular to working precision without the null space that was given: a "
            f"null vector is missing from nullspace, or an eigenvalue is lost in rounding. {advice}"
        ) from error.__cause__


def _verified(backend: Backend, nullspace: Any) -> tuple[Backend, NullSpace, float]:
    """Return the Hermitian backend, its null space, and the size of a typical eigenvalue."""
    automatic = isinstance(nullspace, str)
    backend.layout.require_same("nullspace='auto'", nullspace if automatic else None)
    if automatic and nullspace != "auto":
        raise ValueError(f"nullspace must be 'auto' or an array of vectors, not {nullspace!r}")
    backend, products = hermitian_products(backend)
    # Both the diagonal and the image of a random vector have about the size of an eigenvalue.
    if backend.summary is None:
        typical = _root_mean_square(backend, products) / UNIFORM_VARIANCE**0.5 or 1.0
    else:
        typical = _root_mean_square(backend, backend.summary.diagonal[:, None]) or 1.0
    layout = backend.layout
    if automatic and layout.paired:
        ones = np.full((len(layout.unknowns.rows), 1), layout.unknowns.n**-0.5)
        nothing = NullSpace(np.empty((len(layout.rows), 0)), layout)
        constants = layout.to_rows(ones * np.array([1, 1j]))
        longest = ROUNDINGS * backend.storage_eps * typical
        space = _with_null_part(backend, nothing, constants, longest)
    elif automatic:
        space = _constants_on_islands(backend, products)
    else:
        space, noise = _given_nullspace(backend, nullspace)
        residual = _longest_image(backend, space, typical)
        if residual > max(_RESIDUAL, CHAIN_ROUNDINGS * max(backend.storage_eps, noise)):
            raise ValueError(
                f"nullspace is not in the null space of Q: Q maps one of its unit vectors to "
                f"{residual:.1e} of a typical length"
            )
        if layout.paired and space.dimension:
            # A complex vector v stands for i v as well, wherever that is null too.
            turned = layout.to_rows(1j * layout.from_rows(space.basis))
            longest = ROUNDINGS * max(residual, backend.storage_eps) * typical
            space = _with_null_part(backend, space, turned, longest)
    return _rebalanced(backend, space), space, typical


def _root_mean_square(backend: Backend, block: Block) -> float:
    largest = float(backend.layout.largest(block).max()) or 1.0
    squares = backend.layout.dots(block / largest, block / largest).real.mean()
    return largest * float(np.sqrt(squares / backend.n))


def _longest_image(backend: Backend, space: NullSpace, unit: float) -> float:
    if sp.issparse(space.basis):
        squares = (abs(sp.csr_array(backend.matrix @ space.basis) / unit) ** 2).sum(axis=0)
    else:
        columns = space.basis
        if space.dimension > max(1, backend.budget.spare // 2):
            # The budget cannot test all k columns. One random unit vector of the space holds about
            # 1 / √k of each, so it still shows a column that is far from null.
            weights = np.random.default_rng(0).normal(size=(space.dimension, 1))
            columns = columns @ (weights / np.linalg.norm(weights))
        images = backend.apply(columns) / unit
        squares = backend.layout.dots(images, images).real
    return float(np.sqrt(squares.max(initial=0.0)))


def _rebalanced(backend: Backend, space: NullSpace) -> Backend:
    """Return a single-precision Laplacian with the diagonal that its weights add up to.

    Its stored diagonal was rounded, which acts as a shift that Q⁺ would amplify.
    """
    if backend.summary is None or backend.storage_eps == backend.eps or not space.dimension:
        return backend
    if ((space.basis != 0).sum(axis=1) > 1).any():
        return backend
    vector = space.basis @ np.ones(space.dimension)
    excess = np.zeros(backend.n, np.result_type(vector, backend.dtype))
    np.divide(backend.matrix @ vector, vector, out=excess, where=vector != 0)
    if (np.abs(excess) > np.sqrt(backend.storage_eps) * backend.summary.diagonal).any():
        return backend
    return with_matrix(backend, backend.matrix - sp.diags_array(excess.real))


def _pivots(basis: Any) -> tuple[np.ndarray, Block]:
    """Return rows S on which N is well conditioned, and numbers whose product is ± det N_S."""
    if not sp.issparse(basis):
        triangle, order = qr(basis.T, mode="r", pivoting=True)
        return order[: basis.shape[1]], triangle.diagonal()
    sizes = abs(basis).tocoo()
    order = np.lexsort((-sizes.data, sizes.col))
    largest = order[np.unique(sizes.col[order], return_index=True)[1]]
    return sizes.row[largest], sizes.data[largest]


def _shifted(backend: Backend, space: NullSpace, sigma: float) -> Backend:
    def product(x: Block) -> Block:
        return backend.apply(x) + sigma * space.component(x)

    shifted = Derived(backend, product, space.basis.dtype)
    shifted.precision = backend.precision
    return shifted


def _constants_on_islands(backend: Backend, products: Block) -> NullSpace:
    """Return one constant vector for each connected component whose rows all sum to zero.

    An operator shows no components, so only the constant on all rows is tried.
    """
    n = backend.n
    ones = np.ones((len(backend.layout.rows), 1))
    if backend.summary is None:
        found = is_null(backend, ones, products, backend.storage_eps)
        return NullSpace(ones * n**-0.5 if found else ones[:, :0], backend.layout)
    edges = sp.csr_array(backend.matrix != 0)
    count, island = connected_components(edges, directed=False)
    sums = backend.apply(ones)[:, 0]
    zero = zero_sums(edges, sums, backend.summary.diagonal, backend.eps, backend.storage_eps)
    null = np.ones(count, bool)
    null[island[~zero]] = False
    rows = np.flatnonzero(null[island])
    columns = np.cumsum(null)[island[rows]] - 1
    values = np.bincount(island)[island[rows]] ** -0.5
    return NullSpace(sp.csr_array((values, (rows, columns)), (n, null.sum())), backend.layout)


def _given_nullspace(backend: Backend, nullspace: Any) -> tuple[NullSpace, float]:
    """Return the user's null space, and the relative error that it may have from rounding."""
    layout = backend.layout.unknowns
    vectors = layout.local(nullspace)
    found = None if isinstance(vectors, list | tuple) else entries(vectors)
    vectors = vectors if found is None else found
    if any(layout.gather(bool(np.ma.is_masked(vectors)))):
        refuse_mask(np.ma.masked, "nullspace")
    if sp.issparse(vectors) and backend.matrix is not None and not backend.layout.paired:
        basis = _disjoint(vectors, backend.n)
        if basis is not None:
            return NullSpace(basis, layout), _eps(vectors.dtype)
    vectors = vectors.toarray() if sp.issparse(vectors) else np.asarray(vectors)
    dtypes = layout.gather(vectors.dtype)
    if any(dtype.kind not in "biufc" for dtype in dtypes):
        raise TypeError("nullspace must be 'auto' or an array of numbers")
    if vectors.ndim == 1 or vectors.shape == backend.layout.vector_shape(backend.dims):
        vectors = vectors.reshape(-1, 1)
    fits = vectors.ndim == 2 and len(vectors) == len(layout.rows) and vectors.shape[1] <= backend.n
    if not all(layout.gather(fits)):
        raise ValueError(
            f"nullspace must have shape ({len(layout.rows)},) or ({len(layout.rows)}, k), with one "
            f"null vector in each column, not {np.shape(nullspace)}"
        )
    layout.require_same("the number of columns of nullspace", vectors.shape[1])
    eps = max(map(_eps, dtypes))
    layout = backend.layout
    vectors = layout.to_rows(vectors.astype(np.result_type(*dtypes, np.float64)))
    sizes = layout.largest(vectors)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError("the columns of nullspace must be finite and not zero")
    vectors /= sizes
    basis = layout.orthonormal(vectors)
    singular_values = np.linalg.svd(layout.gram(basis, vectors), compute_uv=False)
    least = singular_values.min(initial=np.inf).clip(1 / SAFE_SIZE)
    condition = singular_values.max(initial=0.0) / least
    if condition > _BASIS_ERROR / eps:
        raise ValueError("the columns of nullspace are linearly dependent")
    return NullSpace(basis, layout), eps * condition


def _with_null_part(
    backend: Backend, space: NullSpace, columns: Block, longest: float
) -> NullSpace:
    """Add what Q maps to a length below `longest`, in the span of some orthonormal columns."""
    layout = backend.layout
    rest = space.project(columns)
    # What is left of a column that lies in the space already is that space's own error.
    lengths, directions = _singular_directions(layout, rest)
    new = lengths > _BASIS_ERROR
    if not new.any():
        return space
    rest = rest @ (directions[:, new] / lengths[new])
    lengths, directions = _singular_directions(layout, backend.apply(rest))
    return NullSpace(np.hstack([space.basis, rest @ directions[:, lengths <= longest]]), layout)


def _singular_directions(layout: RowPartition, block: Block) -> tuple[Block, Block]:
    """Return the singular values of a block, and its right singular vectors as columns."""
    _, values, right = np.linalg.svd(layout.gram(layout.orthonormal(block), block))
    return values, right.conj().T


def _disjoint(vectors: Any, n: int) -> sp.csr_array | None:
    """Return sparse columns at unit length if they share no row, which makes them orthogonal."""
    if vectors.ndim != 2 or vectors.shape[0] != n:
        return None
    basis = canonical_csr(vectors)
    with np.errstate(over="ignore"):
        lengths = np.sqrt((abs(basis) ** 2).sum(axis=0))
    is_safe = (lengths > 1 / SAFE_SIZE) & (lengths < SAFE_SIZE)
    if np.diff(basis.indptr).max() > 1 or not is_safe.all():
        return None
    data = basis.data / lengths[basis.indices]
    return sp.csr_array((data, basis.indices, basis.indptr), basis.shape)


def _eps(dtype: np.dtype) -> float:
    return float(np.finfo(dtype if dtype.kind in "fc" else np.float64).eps)
