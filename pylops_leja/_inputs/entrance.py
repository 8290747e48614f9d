"""Tell the kinds of Q apart, and take the fastest route that Q's own product confirms."""

import sys
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._backends import Backend
from .._backends.matrix import matrix_backend
from .._backends.operator import OperatorBackend, promoted
from .._backends.partition import RowPartition
from .._backends.real_form import RealFormBackend, RealPairs, paired_grid, real_form_matrix
from .._runtime.arguments import thread_count
from .._runtime.budget import MatvecBudget
from .._runtime.errors import NotHermitianError
from . import recovery
from .explicit import canonical, entries
from .grid import given_grids, own_grid
from .normal_form import NormalForms
from .structure import assembled, block_product
from .tree import Node, check_leaves, library_class, matrix_of, parse, takes_single
from .verification import ProductCheck


def as_backend(
    Q: Any,
    workers: int | None = None,
    budget: MatvecBudget | None = None,
    *,
    dims: Any = None,
    assemble: bool = True,
    recover: bool = False,
    known: recovery.RecoveredFamily | None = None,
    paired: bool = False,
) -> Backend:
    """Return the fastest backend for a square matrix or operator.

    `assemble` allows an operator to be written out, and `recover` allows products for that.
    `known` remembers what was recovered of other members of Q's family. An operator on complex
    vectors that is linear over the reals only gets its real form. With `paired`, any Q does.
    """
    threads = thread_count(workers)
    budget = budget or MatvecBudget()
    if not isinstance(assemble, bool | np.bool_):
        raise TypeError(f"assemble must be True or False, not {assemble!r}")
    paired = paired or getattr(Q, "_needs_real_form", False)
    if is_distributed(Q):
        from .._backends.mpi.backend import MPIBackend

        operator = MPIBackend(Q, operator_size(Q), budget)
        if dims is not None:
            operator.dims = given_grids(dims, operator.n)[0]
            operator.layout.require_same("dims", operator.dims)
        return RealFormBackend(operator) if paired or _has_real_form(operator) else operator
    if (matrix := entries(Q)) is not None:
        return _from_matrix(matrix, threads, budget, dims, paired)
    route = (known.recover if known else recovery.recover) if assemble and recover else None
    forms = known.forms if known else NormalForms()
    return _from_operator(Q, threads, budget, dims, assemble, route, forms, paired)


def _from_matrix(
    given: Any, threads: int, budget: MatvecBudget, dims: Any, paired: bool
) -> Backend:
    matrix = canonical(given)
    n = matrix.shape[0]
    grid = () if dims is None else given_grids(dims, n)[0]
    precision = promoted(given.dtype)
    if paired:
        matrix = canonical(real_form_matrix(matrix))
        grid = paired_grid(grid)
        precision = np.finfo(precision).dtype
    backend = matrix_backend(matrix, threads, budget)
    backend.dims = grid
    backend.precision = precision
    if paired:
        backend.layout = RealPairs(RowPartition(n))
    return backend


def _from_operator(
    Q: Any,
    threads: int,
    budget: MatvecBudget,
    dims: Any,
    assemble: bool,
    route: Any,
    forms: NormalForms,
    paired: bool,
) -> Backend:
    n = operator_size(Q)
    tree = parse(Q)
    shapes = [own_grid(Q, tree, n)] if dims is None else given_grids(dims, n)
    check_leaves(tree)
    wrapped = matrix_of(tree)
    matrix = None if wrapped is None else canonical(wrapped)
    if matrix is None and assemble:
        matrix = assembled(tree)
    operator = OperatorBackend(Q, RowPartition(n), budget, takes_single(tree, budget))
    operator.dims = shapes[0]
    operator.threads = threads
    if _has_real_form(operator):
        _check_declared_linear(Q, tree)
    if paired or _has_real_form(operator):
        operator = RealFormBackend(operator)
        shapes = [paired_grid(shape) for shape in shapes]
        matrix = None
    check = ProductCheck(operator)
    if matrix is not None and not len(check.misfit(matrix).rows):
        backend = _standing_for(operator, matrix, 0.0, shapes[0])
        if wrapped is not None:
            backend.precision = promoted(wrapped.dtype)
        return backend
    if route and shapes[0]:
        # An operator may give NaN for an impulse, as an inner solve does for a zero right side.
        with suppress(np.linalg.LinAlgError, MemoryError):
            if found := route(check, shapes):
                return _standing_for(operator, *found)
    if route:
        grid = operator.layout.vector_shape(shapes[0]) if shapes[0] else None
        opener = partial(
            _recovered_matrix, threads=threads, dims=grid, paired=operator.layout.paired
        )
        operator.normal_form = partial(forms.find, tree, operator, opener)
        form = operator.normal_form() if forms.is_read else None
        # The search may have met another G, which is then the last.
        if form and forms.is_read and form.agrees_with(operator):
            return form.standing_for(operator)
    operator.may_be_stencil = not assemble
    product = None if operator.layout.paired else block_product(tree)
    if product and check.confirms(product):
        operator.use_blocks(product)
    return operator


def _recovered_matrix(P: Any, threads: int, dims: Any, paired: bool) -> Any:
    """Return the matrix of a part of Q, whose products are not counted, or None."""
    return as_backend(P, threads, dims=dims, recover=True, paired=paired).matrix


def _has_real_form(operator: OperatorBackend) -> bool:
    return operator.real_linear and operator.dtype.kind == "c"


def _check_declared_linear(Q: Any, tree: Node) -> None:
    """Refuse a Q that is linear over the reals only by mistake, as its own `clinear` shows."""
    if not getattr(Q, "clinear", False):
        return
    for node in tree.nodes():
        name = library_class(node.operator)
        if name and node.kind == "opaque" and np.dtype(node.operator.dtype).kind != "c":
            raise NotHermitianError(
                "the operator is not Hermitian, nor even linear: a real operator in it, such as "
                f"its {name}, drops the imaginary part of its input. Pass dtype='complex128' to "
                "each of its parts. If that is meant, set clinear = False on the whole operator"
            )


def _standing_for(operator: OperatorBackend, matrix: Any, eps: float, shape: Any) -> Backend:
    backend = matrix_backend(matrix, operator.threads, operator.budget)
    backend.layout = operator.layout
    backend.eps = max(backend.eps, eps)
    backend.dims = shape
    backend.from_operator = True
    backend.precision = np.result_type(operator.precision, "F" if matrix.dtype.kind == "c" else "f")
    return backend


def is_distributed(Q: Any) -> bool:
    """Whether Q is a pylops-mpi operator. Whoever holds one has imported that package."""
    mpi = sys.modules.get("pylops_mpi")
    return mpi is not None and isinstance(Q, mpi.MPILinearOperator | mpi.MPIStackedLinearOperator)


def operator_size(Q: Any) -> int:
    """Return the number of rows of a square operator."""
    if not (hasattr(Q, "shape") and hasattr(Q, "matvec")):
        raise TypeError(
            "expected an array, a sparse matrix, or a SciPy or PyLops linear operator, "
            f"not {type(Q).__name__}"
        )
    rows, columns = map(int, Q.shape)
    if rows != columns:
        raise ValueError(f"the operator must be square, but its shape is {(rows, columns)}")
    if rows == 0:
        raise ValueError("the operator is empty")
    return rows
