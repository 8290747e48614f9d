"""The fit in a fast transform, and the policy that picks it."""

import numpy as np
import pylops
import pytest
import scipy.fft
from scipy.ndimage import correlate, gaussian_filter, laplace
from truth import holds

from pylops_leja import NotPositiveDefiniteError, gallery, logdet, precondition


def operator(product, dims, dtype="float64"):
    def flat(x):
        return product(x.reshape(dims)).ravel()

    n = int(np.prod(dims))
    Q = pylops.FunctionOperator(flat, flat, n, n, dtype=dtype)
    Q.dims = Q.dimsd = dims
    return Q


def dense(Q):
    return np.column_stack([Q @ x for x in np.eye(Q.shape[0], dtype=Q.dtype)])


def spectrum(M, Q):
    return np.linalg.eigvalsh(dense(M) @ dense(Q) @ dense(M).conj().T)


def coupled_fields(x):
    coupling = np.array([[2.0, 1.9], [1.9, 2.0]])
    blurred = gaussian_filter(x, (0, 1.5, 1.5), mode="constant")
    return 1e3 * np.tensordot(coupling, blurred, 1) + 20 * x


def oblique(x):
    taps = np.eye(5) / 5
    return 1e3 * correlate(correlate(x, taps, mode="wrap"), taps, mode="wrap") + x


def channel(x):
    """Periodic along one axis, with walls across the other."""
    return -laplace(x, mode=["constant", "wrap"])


@pytest.mark.parametrize(
    ("Q", "bases"),
    [
        (gallery.deblurring((9, 10, 11), 1.0, edges="reflect").Q, ("cosine",) * 3),
        (gallery.poisson((21, 30), stencil=True).Q, ("sine", "sine")),
        (operator(oblique, (21, 24)), ("fourier", "fourier")),
        (operator(channel, (12, 15)), ("sine", "fourier")),
    ],
)
def test_a_transform_that_diagonalises_is_found_from_a_few_products(Q, bases):
    M, _ = precondition(Q, "fourier", assemble=False)
    assert M.factors[0].transform.bases == bases
    assert M.matvecs <= 12
    x = np.random.default_rng(0).standard_normal(Q.shape[0])
    np.testing.assert_allclose(M @ (Q @ (M.H @ x)), x, atol=1e-8)


@pytest.mark.parametrize(
    ("Q", "condition"),
    [
        (gallery.deblurring((21, 26)).Q, 2.5),
        (gallery.deblurring((7, 8, 9), 1.0).Q, 2),
        (gallery.superresolution((22, 25), 3).Q, 2),
        (gallery.grid_kernel((20, 27), 0.2).Q, 6),
        (operator(coupled_fields, (2, 15, 17)), 2),
    ],
)
def test_edges_aliasing_and_coupled_fields_leave_no_outliers(Q, condition):
    M, logdet_M = precondition(Q, "fourier", assemble=False)
    eigs = spectrum(M, Q)
    assert eigs[-1] < condition * eigs[0]
    assert np.log(eigs).sum() - 2 * logdet_M == pytest.approx(np.linalg.slogdet(dense(Q))[1])


def test_a_real_operator_keeps_a_real_factor_in_the_fourier_basis():
    weights = np.exp(np.sin(np.arange(18) * np.pi / 9))[:, None]
    Q = operator(lambda x: weights * oblique(weights * x), (18, 21))
    M, logdet_M = precondition(Q, "fourier", assemble=False)
    assert M.dtype == np.float64
    assert M.factors[0].mixers and "fourier" in M.factors[0].transform.bases
    assert logdet_M == pytest.approx(np.linalg.slogdet(dense(M))[1], abs=1e-8)


@pytest.mark.parametrize("name", ["deblurring", "superresolution", "mri", "grid_kernel"])
def test_auto_takes_a_few_hundred_products_with_any_seed(name):
    Q = getattr(gallery, name)((29, 32)).Q
    truth = np.linalg.slogdet(dense(Q))[1]
    results = [logdet(Q, method="leja", rng=seed) for seed in range(3)]
    for r in results:
        assert r.preconditioner == "fourier"
        assert r.matvecs < 600
        assert holds(r, truth)


def test_few_projections_stay_among_the_frequencies():
    M, _ = precondition(gallery.tomography((64, 64), 16).Q, "fourier", assemble=False)
    assert not M.factors[-1].maps_back


def test_an_operator_with_nothing_to_exploit_loses_little():
    Q = gallery.spectrum(np.geomspace(1, 30, 4000), matrix_free=True, rng=0).Q
    auto, plain = (logdet(Q, method="leja", preconditioner=p, rng=0) for p in ("auto", None))
    assert auto.preconditioner is None
    assert auto.matvecs <= plain.matvecs + 100


@pytest.mark.parametrize("lost", [1, 200])
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_a_null_space_is_not_whitened_into_a_number(lost, dtype):
    gains = np.geomspace(1, 100, 600)
    gains[np.random.default_rng(0).permutation(600)[:lost]] = 0

    def product(x):
        spectrum = scipy.fft.fft2(x.astype(dtype))
        return scipy.fft.ifft2(spectrum * gains.reshape(x.shape).astype(dtype))

    with pytest.raises(NotPositiveDefiniteError):
        logdet(operator(product, (20, 30), dtype), method="leja", preconditioner="fourier", rng=0)


def test_one_negative_mode_is_seen():
    gains = np.geomspace(1, 100, 600).reshape(20, 30)
    gains[3, 4] *= -1
    Q = operator(lambda x: scipy.fft.idctn(gains * scipy.fft.dctn(x)), (20, 30))
    with pytest.raises(NotPositiveDefiniteError, match="indefinite"):
        logdet(Q, method="leja", preconditioner="fourier", rng=0)


@pytest.mark.parametrize("budget", [10, 20, 45, 100])
def test_the_budget_is_kept(budget):
    M, _ = precondition(
        gallery.deblurring((20, 20)).Q, "fourier", max_matvecs=budget, assemble=False
    )
    assert M.matvecs <= budget


def stencil(weights, shift):
    D = pylops.Gradient(weights.shape[1:], kind="forward")
    return D.H @ pylops.Diagonal(weights) @ D + shift * pylops.Identity(weights.shape[1:])


def test_a_cheap_operator_gets_no_fit_that_would_take_longer_than_its_calls():
    Q = stencil(np.exp(np.random.default_rng(0).standard_normal((2, 100, 100)) / 2), 0.05)
    auto, plain = (logdet(Q, assemble=False, preconditioner=x, rng=0) for x in ("auto", None))
    assert auto.preconditioner is None and auto.matvecs < 1.2 * plain.matvecs
    assert abs(auto.value - plain.value) <= auto.error + plain.error


def test_a_constant_stencil_still_gets_its_exact_fit():
    result = logdet(stencil(np.ones((2, 100, 100)), 1e-3), assemble=False, rng=0)
    line = 2 - 2 * np.cos(np.pi * np.arange(100) / 100)
    assert result.preconditioner == "fourier" and result.matvecs < 250
    assert holds(result, np.log(np.add.outer(line, line) + 1e-3).sum())
