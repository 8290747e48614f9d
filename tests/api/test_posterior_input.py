"""Bad input to `posterior`, and data that fix nothing, get an answer that names the cause."""

import numpy as np
import pylops
import pytest
from posterior_truth import Bare, Dense, blur, difference, image, random_walk
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import holds

from pylops_leja import ConvergenceWarning, NotPositiveDefiniteError, posterior

G, Y, D = random_walk()
N = len(Y)
NOISE = np.random.default_rng(0).standard_normal(N)


@pytest.mark.parametrize(
    "changes, error, words",
    [
        ({"y": Y[:-1]}, ValueError, "y has 149 entries, but G has 150 rows"),
        ({"y": np.where(np.arange(N) == 3, np.nan, Y)}, ValueError, "y holds NaN or inf in 1 of"),
        ({"y": np.ma.masked_less(Y, Y.mean())}, TypeError, "mask"),
        ({"y": 0 * Y}, ValueError, "y is zero"),
        ({"y": None}, TypeError, "y must be an array"),
        ({"x0": Y[:7]}, ValueError, "x0 has 7 entries"),
        ({"G": "blur"}, TypeError, "G must be"),
        ({"G": 0 * G}, ValueError, "G is zero"),
        ({"G": np.nan * G}, ValueError, "NaN"),
        ({"G": LinearOperator((N, N), G.__matmul__)}, TypeError, "G has no adjoint"),
        ({"G": LinearOperator((N, N), np.cumsum, np.cumsum)}, ValueError, "dot test"),
        ({"Regs": [LinearOperator((N, N), np.cumsum, np.cumsum)]}, ValueError, r"of Regs\[0\]"),
        ({"Regs": [D, difference(N - 1)]}, ValueError, r"Regs\[1\] has 149 columns"),
        ({"Regs": []}, ValueError, "Regs is empty"),
        ({"Weight": np.eye(3)}, ValueError, "Weight has 3 columns"),
        ({"noise": 0}, ValueError, "noise must lie in"),
        ({"noise": np.nan}, ValueError, "noise must lie in"),
        ({"weights": [-1.0]}, ValueError, r"weights\[0\] must lie in"),
        ({"weights": [1.0, None]}, ValueError, "weights has 2 entries"),
        ({"confidence": 1.0}, ValueError, "confidence"),
        ({"n_probes": 0}, ValueError, "n_probes"),
        ({"max_matvecs": 2.5}, ValueError, "max_matvecs"),
        ({"preconditioner": "magic"}, ValueError, "preconditioner"),
        ({"tol": 0}, ValueError, "tol"),
        ({"dims": (7, 7)}, ValueError, "dims"),
        ({"workers": 0}, ValueError, "workers"),
        ({"assemble": "yes"}, TypeError, "assemble"),
        ({"G": G[:1], "y": Y[:1]}, ValueError, "none is left"),
    ],
)
def test_bad_arguments_are_named(changes, error, words):
    with pytest.raises(error, match=words):
        posterior(**{"G": G, "y": Y, "Regs": [D], **changes})


def test_transposed_data_are_refused():
    blurring, y = image()
    with pytest.raises(ValueError, match="Transpose or flatten"):
        posterior(blurring, y.T)


@pytest.mark.parametrize("assemble", [True, False])
@pytest.mark.parametrize("case", ["constants", "a trend", "too few data", "one of many"])
def test_a_shared_null_space_is_refused(case, assemble):
    trend = np.arange(N) - 40.0
    blind = G - np.outer(G @ trend, trend) / (trend @ trend)
    forward, R = {
        "constants": (G @ np.eye(N, N - 1) @ D, D),
        "a trend": (blind, difference(N, 2)),
        "too few data": (G[:1], difference(N, 2)),
        "one of many": (
            G * (np.arange(N) // 3 != 7),
            pylops.FirstDerivative((50, 3), kind="forward"),
        ),
    }[case]
    y = Y[: len(forward)]
    with pytest.raises(NotPositiveDefiniteError, match="share a null space"):
        posterior(aslinearoperator(forward), y, [R], 1.0, [1.0], assemble=assemble)


def warned(words, *arguments, **options):
    with pytest.warns(ConvergenceWarning, match=words) as caught:
        post = posterior(*arguments, **options)
    assert caught[0].filename == __file__
    assert not post.converged and words in str(post)
    assert np.isfinite(post.mean).all()
    return post


def test_a_flat_evidence():
    post = warned("the evidence is flat", np.eye(N), NOISE)
    assert post.noise_range[0] == post.weight_ranges[0, 0] == 0
    assert post.weight_ranges[0, 1] == np.inf


@pytest.mark.parametrize("forward", [np.eye(N), np.vstack([G, G]), G[::3]])
def test_data_without_noise(forward):
    x = np.cumsum(np.convolve(NOISE, [1, 1, 1], "same"))
    post = warned("zero noise", forward, forward @ x, [D])
    assert post.noise_range[0] == 0
    assert np.linalg.norm(forward @ (post.mean - x)) < 1e-2 * np.linalg.norm(forward @ x)


def test_data_without_signal():
    # Differences of white noise have less at low frequencies than any such model allows.
    post = warned("no signal", blur(N - 1), np.diff(NOISE))
    assert post.weight_ranges[0, 1] == np.inf
    assert post.noise == pytest.approx(np.diff(NOISE).std(), rel=0.02)


def test_a_regulariser_that_the_data_reject():
    x = np.diff(NOISE, prepend=0)
    y = np.tile(x, 2) + 0.1 * np.random.default_rng(1).standard_normal(2 * N)
    post = warned("highest with no prior", np.vstack([np.eye(N)] * 2), y, [np.eye(N), D])
    assert post.weight_ranges[1, 0] == 0
    assert post.weight_ranges[0, 0] < 1 / x.var() < post.weight_ranges[0, 1]


@pytest.mark.parametrize("budget", [10, 14, 25, 60])
@pytest.mark.parametrize("numbers", [{}, {"noise": 0.02, "weights": [3.0], "tol": 1e-6}])
def test_a_budget_that_runs_out(budget, numbers):
    blurring, y = image()
    D = pylops.Gradient(y.shape, kind="forward")
    post = warned("Raise max_matvecs", blurring, y, [D], max_matvecs=budget, **numbers)
    assert post.matvecs <= budget
    assert numbers or post.noise_range == (0, np.inf)


@pytest.mark.parametrize("noise, unit", [(1e-8, 1.0), (0.1, 1e8)])
def test_a_weight_beyond_the_reach_of_rounding_is_not_called_fitted(noise, unit):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((150, 40)) * np.append(unit, np.ones(39))
    y = A @ rng.standard_normal(40) + noise * rng.standard_normal(150)
    post = warned("keeps rising", A, y, noise=noise)
    assert tuple(post.weight_ranges[0]) == (0, np.inf)


def test_a_tolerance_below_rounding_ends_with_a_warning():
    assert warned("rounding may leave", G, Y, [D], tol=1e-15).matvecs < 1000


def test_data_that_the_null_space_explains_exactly():
    with pytest.warns(ConvergenceWarning):
        post = posterior(pylops.Identity(N), np.ones(N), [D])
    assert post.matvecs < 2000
    assert np.allclose(post.mean, 1)


@pytest.mark.parametrize("budget", [25, 40, 60])
def test_the_evidence_of_an_unfinished_fit_is_still_true(budget):
    post = warned("Raise max_matvecs", Bare(G), Y, [Bare(D)], max_matvecs=budget, tol=1e-9)
    truth = Dense(G, Y, [D]).log_evidence(post.noise, post.weights)
    assert holds(post.log_evidence(), truth)


def test_data_without_noise_end_the_search_with_a_usable_posterior():
    dims = (20, 20)
    taps = np.exp(-(np.arange(-4, 5) ** 2) / 4)
    G = pylops.signalprocessing.Convolve2D(dims, np.outer(taps, taps), offset=(4, 4))
    G = pylops.Restriction(400, np.arange(380)) @ G
    y = G @ np.kron(np.random.default_rng(0).random((4, 4)), np.ones((5, 5))).ravel()
    R = pylops.Gradient(dims, kind="forward")
    G = pylops.VStack([G, G])  # Data that repeat exactly leave no room for any noise.
    post = warned("search was given up", G, np.tile(y, 2), [R])
    assert 1e-3 <= post.noise / np.sqrt(np.mean(y**2)) < 1e-2
    given = posterior(G, np.tile(y, 2), [R], noise=post.noise)
    assert post.weights == pytest.approx(given.weights, rel=0.1)
    A, D = G.todense(), R.todense()
    covariance = np.linalg.inv(A.T @ A / post.noise**2 + post.weights[0] * D.T @ D)
    mean = covariance @ A.T @ np.tile(y, 2) / post.noise**2
    assert np.abs(post.mean.ravel() - mean).max() < 0.01 * np.sqrt(covariance.diagonal().min())
    np.testing.assert_allclose(post.variance().value.ravel(), covariance.diagonal(), rtol=1e-6)


def test_eigenvalues_that_products_cannot_tell_from_zero_are_not_called_null():
    R = pylops.SecondDerivative(N, dtype="float32")
    post = posterior(G, Y, [R], assemble=False)
    exact = posterior(G, Y, [difference(N, 2)], n_probes=32)
    assert post.weight_ranges[0, 0] < exact.weights[0] < post.weight_ranges[0, 1]
    with pytest.warns(ConvergenceWarning, match="needs the rank of the prior"):
        assert np.isnan(post.log_evidence().value)
