"""The modelled times of a step, in seconds.

No choice depends on a clock, so the estimators plan with these. They were measured on an x86 core
with AVX-512, on stencils and finite elements of 50,000 to 1,000,000 rows and on dense matrices of
500 to 10,000 rows. Only their ratios to one another and to the other costs of the package matter.
"""

from typing import Any

import numpy as np

from .._kernels.step import CsrKernel

#: A call to an operator of which nothing is known.
OPERATOR_CALL = 1e-5
#: A row of its product.
OPERATOR_ROW = 1e-8
#: A row of the further pass that an operator derived from another takes.
PASS_ROW = 3e-9

#: The figures for one core are divided by this. It ignores `workers`, as results must.
_TWO_CORES = 1.7
#: Checking the blocks, calling the compiled loop and waking a thread.
_KERNEL_CALL = 4e-5
#: An entry in CSR form: an index, a value and one multiply-add on a row of the block.
_CSR_ENTRY = 5e-10
#: A byte of the stored diagonals, which the processor fetches ahead while it computes.
_DIAGONAL_BYTE = 2.5e-11
#: An entry of a run, multiplied by one column. From ten entries a row this outlasts the memory.
_RUN_PRODUCT = 7e-11
#: A byte of a block: read, combined, written and summed.
_BLOCK_BYTE = 9e-11
#: In a chain of kernels it costs this many times more, since no two passes share the cache.
_CHAINED = 1.4

#: The calls of a step in NumPy.
_NUMPY_CALLS = 1.2e-5
#: A byte of a block in its passes: the shift, the scaling and two inner products.
_NUMPY_BYTE = 2.3e-10
#: An entry in SciPy's sparse product, once a step.
_SCIPY_ENTRY = 1.5e-9
#: An entry in SciPy's sparse product, once more for each column.
_SCIPY_PRODUCT = 3e-10
#: A byte of a dense matrix, which BLAS on two cores packs once a step.
_DENSE_BYTE = 7e-11
#: A byte of a dense matrix, multiplied by one column.
_DENSE_PRODUCT = 1.8e-12

#: Columns are free while they add at most this share to what a step takes anyway.
_FREE_SHARE = 0.25
#: On a matrix too small to compile, so many columns cost less than planning how to use them.
SMALL_FREE_COLUMNS = 8.0


def kernel_cost(width: int, *kernels: CsrKernel) -> tuple[float, float]:
    """Return one column's share of a step through these kernels, and how many columns are free."""
    entries = column = 0.0
    for kernel in kernels:
        single, _, diagonals = kernel.layout  # The stencil that a run repeats is read only once.
        entries += _CSR_ENTRY * single.data.size * kernel.parts
        entries += 0 if diagonals is None else _DIAGONAL_BYTE * diagonals.nbytes
        memory = _BLOCK_BYTE * kernel.matrix.shape[0] * kernel.dtype.itemsize
        arithmetic = _RUN_PRODUCT * (kernel.matrix.nnz - single.data.size) * kernel.parts**2
        column += max(memory, arithmetic)
    column *= _CHAINED if len(kernels) > 1 else 1
    column /= _TWO_CORES
    fixed = _KERNEL_CALL * len(kernels) + entries / _TWO_CORES
    return fixed / width + column, _FREE_SHARE * fixed / column


def library_cost(width: int, matrix: Any) -> float:
    """Return one column's share of a step on BLAS's product, or on SciPy's for a sparse matrix."""
    passes = _NUMPY_BYTE * matrix.shape[0] * matrix.dtype.itemsize
    parts = 2 if matrix.dtype.kind == "c" else 1
    if isinstance(matrix, np.ndarray):
        fixed = _DENSE_BYTE * matrix.nbytes
        column = _DENSE_PRODUCT * matrix.nbytes * parts
    else:
        fixed = _SCIPY_ENTRY * matrix.nnz
        column = _SCIPY_PRODUCT * matrix.nnz * parts**2
    return (_NUMPY_CALLS + fixed) / width + (column + passes)
