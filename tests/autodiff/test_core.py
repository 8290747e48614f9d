"""The gradient by pairs, from a pullback in NumPy, against dense inverses."""

import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from truth import dense, entries_hold, grid_laplacian, holds

from pylops_leja import ConvergenceWarning, gallery
from pylops_leja._autodiff import core


class Weighted:
    """Q = Q₀ + Aᴴ diag(w) A, whose gradient in w is the diagonal of A Q⁺ Aᴴ."""

    def __init__(self, base, A, weights, dims, dtype=float):
        self.Q = base + A.conj().T @ (sp.diags_array(weights) @ A)
        self.A = A
        self.dims = dims
        self.dtype = np.dtype(dtype)
        self.calls = 0

    @property
    def truth(self):
        inverse = np.linalg.pinv(dense(self.Q), 1e-11, hermitian=True)
        return np.einsum("ij,ij->i", self.A @ inverse, dense(self.A).conj()).real

    def estimate(self, **options):
        Q = self.Q.astype(self.dtype)
        A = self.A.astype(self.dtype)

        def products(v):
            self.calls += len(v)
            return (Q @ v.T).T

        def gradients(u, v):
            self.calls += len(v)
            return [((A @ u.T).conj() * (A @ v.T)).real.sum(axis=1)]

        parameters = [((A.shape[0],), np.finfo(self.dtype).dtype)]
        function = core.Function((Q.shape[0],), self.dtype, products, gradients, parameters)
        value, (gradient,) = core.estimate(function, self.dims, options)
        return value, gradient


def differences(dims, step=1):
    rows, columns = (sp.eye_array(n - step, n, k=step) - sp.eye_array(n - step, n) for n in dims)
    parts = [sp.kron(rows, sp.eye_array(dims[1])), sp.kron(sp.eye_array(dims[0]), columns)]
    return sp.vstack(parts, format="csr")


def diffusion(dims=(24, 26), shift=0.1, dtype=float):
    D = differences(dims)
    rng = np.random.default_rng(0)
    if np.dtype(dtype).kind == "c":
        D = D @ sp.diags_array(np.exp(6j * rng.random(D.shape[1])))
    weights = np.exp(rng.standard_normal(D.shape[0]) / 2)
    return Weighted(shift * sp.eye_array(D.shape[1]), D, weights, dims, dtype)


def low_rank(n=1500, rank=20):
    A = np.random.default_rng(0).standard_normal((rank, n))
    return Weighted(np.eye(n), A, np.logspace(-1, 1, rank), (n,))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_a_stencil_is_exact_in_a_few_calls(dtype):
    problem = diffusion(dtype=dtype)
    value, gradient = problem.estimate(rng=0)
    assert gradient.method == "cholesky" and problem.calls < 40
    assert gradient.matvecs <= 4 * value.matvecs
    assert entries_hold(gradient, problem.truth, share=1.0)
    assert gradient.error.max() < 1000 * np.finfo(dtype).eps


@pytest.mark.parametrize("step, most_calls", [(1, 40), (2, 70), (4, np.inf)])
def test_a_weight_of_zero_that_hides_entries_from_the_pattern(step, most_calls):
    dims = (14, 15)
    D = differences(dims)
    A = sp.vstack([D[1:], differences(dims, step)[[0]]], format="csr")
    problem = Weighted(sp.eye_array(210), A, np.r_[np.ones(D.shape[0] - 1), 0], dims)
    gradient = problem.estimate(atol=1e-6, rng=0)[1]
    assert entries_hold(gradient, problem.truth) and problem.calls <= most_calls
    assert holds(gradient, problem.truth)[-1]


def test_a_gradient_that_is_mostly_scatter_is_reported():
    """Q has no entry at the places in which it is differentiated, and its inverse hardly any."""
    Q = grid_laplacian(900) + sp.eye_array(900)

    def gradients(u, v):
        return [(u * v[:, ::-1] + v * u[:, ::-1]).sum(axis=0)[:400]]

    parameters = [((400,), np.dtype(float))]
    function = core.Function((900,), np.dtype(float), lambda v: v @ Q, gradients, parameters)
    with pytest.warns(ConvergenceWarning, match="mostly the scatter"):
        (gradient,) = core.estimate(function, (900,), {"assemble": False, "rng": 0})[1]
    assert not gradient.converged


@pytest.mark.parametrize("options", [{}, {"assemble": False}])
def test_a_null_space(options):
    problem = diffusion((12, 13), shift=0.0)
    gradient = problem.estimate(nullspace=np.ones(156), rng=0, **options)[1]
    assert entries_hold(gradient, problem.truth) and gradient.error.mean() < 0.5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_probes": 1},
        {"n_probes": 3},
        {"n_probes": 32},
        {"n_probes": 8, "preconditioner": "fourier"},
        {"n_probes": 8, "degree": 4},
        {"method": "slq"},
        {"trace": "hutch++"},
        {"trace": "probing"},
    ],
    ids=str,
)
def test_the_bars_of_probes_hold(options):
    problem = diffusion()
    truth = problem.truth
    gradients = [problem.estimate(assemble=False, rng=seed, **options)[1] for seed in range(3)]
    misses = np.array([abs(x.value - truth) / x.error for x in gradients])
    assert np.mean(misses <= 1) >= 0.95 and np.median(misses) > 0.03


def test_the_default_takes_at_most_four_times_the_value_and_a_tolerance_what_it_needs():
    problem = diffusion()
    value, rough = problem.estimate(assemble=False, atol=5, rng=0)
    assert problem.calls == value.matvecs + rough.matvecs <= 5 * value.matvecs
    fine = problem.estimate(assemble=False, atol=5, grad_rtol=0.05, rng=0)[1]
    assert np.linalg.norm(fine.error) <= 0.05 * np.linalg.norm(fine.value)
    assert fine.matvecs > rough.matvecs and entries_hold(fine, problem.truth)


def test_deflated_vectors_leave_no_variance_of_low_rank():
    problem = low_rank()
    value, gradient = problem.estimate(rng=0)
    assert gradient.preconditioner == "deflation" and gradient.matvecs <= 4 * value.matvecs
    assert_allclose(gradient.value, problem.truth, rtol=1e-6)


def test_frozen_work_gives_the_derivative_of_the_value():
    dims = (12, 13)
    D = differences(dims)
    direction = np.random.default_rng(0).standard_normal(D.shape[0])

    def at(step):
        problem = Weighted(sp.eye_array(156), D, 1 + step * direction, dims)
        return problem.estimate(n_probes=5, degree=6, interval=(0.9, 10), rng=0)

    slope = (at(1e-5)[0].value - at(-1e-5)[0].value) / 2e-5
    assert at(0.0)[1].value @ direction == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("budget", [12, 30, 60])
def test_a_budget_that_cuts_the_solves_short_is_reported(budget):
    problem = diffusion(shift=1e-3)
    with pytest.warns(ConvergenceWarning):
        gradient = problem.estimate(assemble=False, atol=1e4, max_matvecs=budget, rng=0)[1]
    assert not gradient.converged and gradient.matvecs <= budget
    assert not (abs(gradient.value - problem.truth) > gradient.error).any()


def test_an_operator_that_is_linear_over_the_reals_only():
    """z -> a z + i b conj(z) has the eigenvalues a ± b, each of which counts for a half."""
    a = 2 + np.random.default_rng(0).random(30)
    b = 1.0

    def gradients(u, v):
        return [(1j * u.conj() * v.conj()).real.sum()]

    scalar = [((), np.dtype(float))]
    function = core.Function(
        (30,), np.dtype(complex), lambda v: a * v + 1j * b * v.conj(), gradients, scalar
    )
    for method in "auto", "leja":
        value, (slope,) = core.estimate(function, (30,), {"method": method, "rng": 0})
        assert holds(value, np.log(a**2 - b**2).sum() / 2)
        assert holds(slope, -np.sum(b / (a**2 - b**2))) and slope.error < 1


def test_a_small_dense_matrix_is_exact():
    Q = dense(gallery.spectrum(np.logspace(0, 4, 40), rng=0).Q @ np.eye(40))
    problem = Weighted(Q, np.eye(40), np.ones(40), (40,))
    gradient = problem.estimate(atol=1e-6, rng=0)[1]
    assert gradient.method == "cholesky" and gradient.error.max() < 1e-10
    # The bars are below the rounding of NumPy's own inverse.
    with mpmath.workdps(30):
        inverse = mpmath.matrix(problem.Q) ** -1
    assert entries_hold(gradient, np.array([inverse[i, i] for i in range(40)], float), share=1.0)


def test_importing_the_package_imports_neither_library():
    code = (
        "import sys, numpy, pylops_leja; pylops_leja.logdet(numpy.eye(3));"
        "assert not {'jax', 'torch', 'pylops'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
