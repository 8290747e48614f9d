"""The modelled time of a step follows what the kernel has to do."""

import numpy as np
import scipy.sparse as sp

from pylops_leja._backends.costs import kernel_cost
from pylops_leja._kernels.step import CsrKernel


def seconds_of_band(reach, n=100_000):
    offsets = np.arange(-reach, reach + 1)
    A = sp.diags_array(1 / (1 + abs(offsets)), offsets=offsets, shape=(n, n), format="csr")
    kernel = CsrKernel(A, 1)
    assert kernel.layout.runs is not None
    return kernel_cost(8, kernel)[0]


def test_a_narrow_stencil_is_bound_by_memory():
    assert seconds_of_band(3) < 1.05 * seconds_of_band(1)


def test_a_wide_stencil_is_bound_by_its_multiplications():
    assert 1.8 < seconds_of_band(40) / seconds_of_band(20) < 2.1
