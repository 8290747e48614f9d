"""tr Q⁻¹ from the moments of a scaled matrix, whose probes have weights."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from truth import holds

from pylops_leja import gallery, trace_funm
from pylops_leja._inputs.entrance import as_backend
from pylops_leja._preconditioners.scaling import for_inverse_trace
from pylops_leja._probes.blocks import Coloured, Signs, Units


def diffusion(shape=(30, 32), shift=0.1):
    Q = gallery.diffusion(shape, contrast=2).Q
    return sp.csr_array(Q + shift * sp.eye_array(Q.shape[0]))


def with_light_rows():
    """Three rows that are nearly alone make up most of the trace."""
    return sp.csr_array(sp.block_diag([diffusion(), 1e-4 * diffusion((1, 3))]))


def with_heavy_pair():
    """The least eigenvalue after scaling belongs to the two rows with the least weights."""
    return sp.csr_array(
        sp.block_diag([diffusion(), 1e4 * sp.csr_array([[1, 1 - 1e-7], [1 - 1e-7, 1]])])
    )


def magnetic():
    Q = diffusion()
    upper = sp.triu(Q, 1, format="csr").astype(complex)
    upper.data *= np.exp(1j * np.random.default_rng(0).uniform(0, 1, upper.nnz))
    return sp.csr_array(upper + upper.conj().T + sp.diags_array(Q.diagonal()))


@pytest.mark.parametrize(
    "build", [diffusion, with_light_rows, with_heavy_pair, magnetic, lambda: diffusion((6, 7))]
)
@pytest.mark.parametrize("unit", [1.0, 1e-120])
def test_against_the_dense_inverse(build, unit):
    Q = build()
    truth = np.trace(np.linalg.inv(Q.toarray())).real / unit
    for seed in range(3):
        result = trace_funm(unit * Q, "inv", rtol=0.01, method="leja", rng=seed)
        assert holds(result, truth)


def test_scaling_saves_most_products():
    Q = gallery.diffusion((100, 102)).Q + 0.1 * sp.eye_array(10_200)
    scaled, plain = (
        trace_funm(Q, "inv", rtol=5e-3, method="leja", preconditioner=choice, rng=0)
        for choice in ("auto", None)
    )
    assert abs(scaled.value - plain.value) <= scaled.error + plain.error
    assert scaled.preconditioner == "jacobi" and scaled.matvecs < plain.matvecs / 2


@pytest.mark.parametrize(
    "family", [Units, lambda B: Signs(B, (0,)), lambda B: Coloured(B, (0,), 16)]
)
def test_a_draw_has_each_row_s_weight_once(family):
    Q = diffusion((8, 9))
    probes = family(for_inverse_trace(as_backend(Q)))
    block = np.empty((72, probes.size))
    squares = probes.fill(block, 0)
    assert_allclose(squares, np.sum(block**2, axis=0))
    assert_allclose(np.sum(block**2, axis=1), Q.diagonal().min() / Q.diagonal())


def test_moments_beat_a_dear_factorisation_where_no_preconditioner_helps():
    # The square of a periodic Laplacian is not diagonally dominant, and fills in heavily.
    side = 24
    shift = sp.csr_array(np.roll(np.eye(side), 1, axis=0))
    line = 2 * sp.eye_array(side) - shift - shift.T
    laplacian = sp.kronsum(line, sp.kronsum(line, line))
    Q = laplacian @ laplacian + 5 * sp.eye_array(side**3)
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    eigenvalues = np.add.outer(waves, np.add.outer(waves, waves)) ** 2 + 5
    result = trace_funm(Q, "inv", rng=0)
    assert result.method == "leja"
    assert holds(result, np.sum(1 / eigenvalues))
