"""The scaled copy of a matrix, and what is known of its spectrum."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from truth import holds

from pylops_leja import gallery, logdet
from pylops_leja._inputs.entrance import as_backend
from pylops_leja._kernels.scale import scaled
from pylops_leja._preconditioners.scaling import Scaling, jacobi

EPS = np.finfo(float).eps


def with_residues(size, dtype=float):
    """Return diffusion in uneven units, and the same with further entries of this relative size."""
    Q = gallery.diffusion((50, 52)).Q + sp.eye_array(2600)
    units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-6, 6, 2600))
    Q = sp.csr_array(units @ Q @ units)
    Q = sp.csr_array((Q + Q.T) / 2, dtype=dtype)
    roots = sp.diags_array(Q.diagonal() ** 0.5)
    upper = size * roots @ sum(sp.eye_array(2600, k=k) for k in (2, 3, 7)) @ roots
    upper = upper * (1j if dtype is complex else 1)
    return Q, sp.csr_array(Q + upper + upper.conj().T)


@pytest.mark.parametrize("dtype", [float, complex])
def test_residues_are_left_out_and_their_sum_is_told(dtype):
    clean, Q = with_residues(EPS, dtype)
    s = Q.diagonal().real ** -0.5
    B, lost = scaled(Q, s, 2, 1.0)
    assert_array_equal(B.indptr, clean.indptr)
    assert_array_equal(B.indices, clean.indices)
    assert_allclose(B.data, (sp.diags_array(s) @ clean @ sp.diags_array(s)).sorted_indices().data)
    assert lost == pytest.approx(6 * EPS, rel=1e-9, abs=0)
    assert_array_equal(scaled(Q, s, 1, 1.0).matrix.data, B.data)


@pytest.mark.parametrize(("size", "diagonal"), [(20 * EPS, 1.0), (EPS, 0.0)])
def test_entries_stay_if_they_are_above_rounding_or_the_diagonal_is_unknown(size, diagonal):
    Q = with_residues(size)[1]
    B, lost = scaled(Q, Q.diagonal() ** -0.5, 2, diagonal)
    assert B.nnz == Q.nnz and lost == 0


def test_the_bar_allows_for_what_was_left_out():
    Q = with_residues(EPS)[1]
    assert jacobi(as_backend(Q), 0, 0).backend.eps == pytest.approx(7 * EPS, rel=1e-9, abs=0)
    s = Q.diagonal() ** -0.5
    truth = np.linalg.slogdet(s[:, None] * Q.toarray() * s).logabsdet - 2 * np.log(s).sum()
    assert holds(logdet(Q, method="leja", atol=0.5, rng=0), truth)


@pytest.mark.parametrize("jitter", [0.0, 0.5])
@pytest.mark.parametrize(
    "Q", [gallery.diffusion((20, 22), contrast=3).Q, gallery.wathen(8, 8, rng=0).Q]
)
def test_the_bounds_of_any_scaling_hold_its_spectrum(Q, jitter):
    Q = sp.csr_array(Q + 0.1 * sp.eye_array(Q.shape[0]))
    s = Q.diagonal() ** -0.5 * np.exp(jitter * np.random.default_rng(0).normal(size=Q.shape[0]))
    backend = Scaling(s[:, None], 0.0).around(as_backend(Q))
    eigenvalues = np.linalg.eigvalsh(backend.matrix.toarray())
    assert backend.bounds.low <= eigenvalues[0] and eigenvalues[-1] <= backend.bounds.high


def test_a_diagonally_dominant_matrix_stays_clear_of_zero_when_scaled():
    Q = gallery.diffusion((20, 22), contrast=3).Q + 0.1 * sp.eye_array(440)
    backend = jacobi(as_backend(Q), 0, 0).backend
    assert backend.summary.low < 0 < backend.bounds.low < backend.bounds.high < 2
