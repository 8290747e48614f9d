"""Whether a sparse matrix joins only rows of opposite parity, as a five-point stencil does."""

import numpy as np
from scipy.sparse import csr_array

from .._runtime.jit import borrowing, sized
from .csr import csr_views


def is_bipartite(A: csr_array) -> bool:
    """Tell that in one pass over a canonical Hermitian matrix. False may mean unknown.

    Each row gets the parity opposite to that of the earlier rows which it joins. That is sure to
    succeed if only the first row of each island joins none, as on a grid in its natural order.
    """
    indptr, indices, _ = csr_views(A)
    return sized(_assign_parities, A.nnz)(indptr, indices, np.zeros(A.shape[0], np.bool_))


@borrowing
def _assign_parities(indptr: np.ndarray, indices: np.ndarray, is_odd: np.ndarray) -> bool:
    for row in range(len(is_odd)):
        first = indptr[row]
        for entry in range(first, indptr[row + 1]):
            column = indices[entry]
            if column >= row:
                break
            if entry == first:
                is_odd[row] = not is_odd[column]
            elif is_odd[row] == is_odd[column]:
                return False
    return True
