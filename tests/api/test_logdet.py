import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import Bare, dense_logdet, holds, path_laplacian, real_matrix, rotated, unpack

from pylops_leja import ConvergenceWarning, Gershgorin, Lanczos, ShiftInvert, gallery, logdet

GMRF = gallery.gmrf((40, 40), -0.22)
WATHEN = gallery.wathen(8, 8, rng=0).Q
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize("method", ["leja", "slq"])
@pytest.mark.parametrize("trace", ["auto", "hutchinson", "probing", "hutch++"])
@pytest.mark.parametrize("preconditioner", ["auto", None, "jacobi", "fsai", "deflation"])
def test_every_combination_reaches_the_tolerance(method, trace, preconditioner):
    if (method, trace) == ("slq", "hutch++"):
        with pytest.raises(ValueError, match="needs method='leja'"):
            logdet(WATHEN, method=method, trace=trace)
        return
    r = logdet(WATHEN, method=method, trace=trace, preconditioner=preconditioner, atol=4, rng=0)
    assert r.converged and r.error <= 4 and holds(r, dense_logdet(WATHEN))
    assert r.method == method
    assert trace == "auto" or r.trace in (trace, "exact")
    assert preconditioner in ("auto", r.preconditioner)


@pytest.mark.parametrize(
    "wrap",
    [
        *(sp.csr_matrix, sp.csc_array, sp.coo_array, sp.bsr_array, sp.dia_array, sp.lil_array),
        *(lambda Q: Q.toarray(), spla.aslinearoperator, pylops.MatrixMult, Bare),
        lambda Q: spla.LinearOperator(Q.shape, lambda x: Q @ x + 0 * x * np.ones(len(x))),
        lambda Q: pylops.aslinearoperator(Bare(Q)),
        lambda Q: pylops.FunctionOperator(Q.dot, Q.dot, Q.shape[0]),
        lambda Q: pylops.MatrixMult(Q.toarray() / 2) + 0.5 * pylops.aslinearoperator(Bare(Q)),
    ],
)
def test_every_kind_of_input(wrap):
    Q, truth = unpack(gallery.gmrf((15, 15), -0.2))
    assert holds(logdet(wrap(Q), method="leja", rng=0), truth)
    for method in ("auto", "cholesky"):
        assert logdet(wrap(Q), method=method).value == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize("wrap", [sp.csr_array, spla.aslinearoperator, pylops.MatrixMult])
def test_explicit_sparse_runs_compiled(wrap):
    Q, truth = unpack(gallery.gmrf((100, 100), -0.22))
    r = logdet(wrap(Q), method="leja", rng=0)
    assert r.backend == "compiled" and holds(r, truth)


@pytest.mark.parametrize("atol", [10, 1, 1e-2, 1e-6])
def test_tolerances(atol):
    Q, truth = unpack(gallery.gmrf((25, 25), -0.2))
    r = logdet(Q, method="leja", atol=atol, rng=0)
    assert r.converged and r.error <= atol and holds(r, truth)
    assert r.history[-1] == (r.matvecs, r.value, r.error)
    assert float(r) == r.value


@pytest.mark.parametrize("method", ["leja", "slq"])
@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, Bare])
@pytest.mark.parametrize(
    "eigenvalues", [[3.0], [0.5, 2.0], [1e-150] * 70, [1e150] * 70, [1.0] * 70]
)
def test_tiny_and_scalar_matrices(method, wrap, eigenvalues):
    Q = rotated(eigenvalues) if len(eigenvalues) == 2 else np.diag(eigenvalues)
    r = logdet(wrap(Q), method=method, atol=1e-6, rng=0)
    assert holds(r, np.log(eigenvalues).sum(), 1)


def test_default_tolerance_ignores_units_and_is_reachable_near_zero():
    Q = GMRF.Q * np.exp(-GMRF.logdet / 1600)
    runs = [logdet(scale * Q, method="leja", rng=0) for scale in (1, 1e-30, 1e30)]
    assert holds(runs[0], 0)
    assert all(r.converged and r.matvecs == runs[0].matvecs for r in runs)


@pytest.mark.parametrize("preconditioner", ["auto", None])
def test_log_uniform_diagonal_as_a_bare_operator(preconditioner):
    Q = Bare(sp.diags_array(np.logspace(0, 6, 200)))
    r = logdet(Q, method="leja", preconditioner=preconditioner, rng=0)
    assert holds(r, 600 * np.log(10), 1) and r.matvecs == Q.count


def test_identity_plus_low_rank():
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(20_000, 150))).Q
    s = 1e6 * 0.85 ** np.arange(150)
    Q = spla.LinearOperator(
        (20_000, 20_000), lambda x: x + U @ (s * (U.T @ x)), matmat=lambda X: X + U * s @ (U.T @ X)
    )
    r = logdet(Q, atol=1, max_matvecs=3000, rng=0)
    assert r.preconditioner == "deflation" and holds(r, np.log1p(s).sum())


def test_auto_picks_hutchpp_for_low_rank_without_a_preconditioner():
    eigenvalues = np.r_[np.full(6, 300.0), np.ones(2994)]
    Q, truth = unpack(gallery.spectrum(eigenvalues, matrix_free=True, rng=0))
    r = logdet(Q, method="leja", preconditioner=None, atol=0.1, rng=0)
    assert r.trace == "hutch++" and holds(r, truth)


def test_pentadiagonal_agrees_with_banded_cholesky():
    Q = gallery.pentadiagonal(10**6, rng=0).Q
    bands = [np.r_[Q.diagonal(k), np.zeros(k)] for k in range(3)]
    truth = 2 * np.log(scipy.linalg.cholesky_banded(bands, lower=True)[0]).sum()
    assert logdet(Q, method="leja", rng=0).value == pytest.approx(truth, rel=1e-10)


def test_lattice_colouring_from_dims():
    D = pylops.Gradient((100, 100), kind="forward")
    ends = 4 * np.sin(np.pi * np.arange(100) / 200) ** 2
    r = logdet(D.H @ D + 0.05 * pylops.Identity(10_000), method="leja", atol=2, rng=0)
    assert r.trace == "probing" and r.matvecs < 3000
    assert holds(r, np.log(ends + ends[:, None] + 0.05).sum())


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, complex])
@pytest.mark.parametrize("method", ["leja", "slq", "cholesky"])
def test_precisions(dtype, method):
    Q = rotated(np.geomspace(1, 30, 120), dtype=dtype)
    for operator in (Q, sp.csr_array(Q), Bare(Q)):
        assert holds(logdet(operator, method=method, atol=2, rng=0), dense_logdet(Q))


def test_operator_that_computes_in_single_precision():
    Q, truth = unpack(gallery.poisson((30, 30)))
    single = Q.astype(np.float32)
    operator = spla.LinearOperator(Q.shape, lambda x: single @ x.astype(np.float32))
    assert holds(logdet(operator, method="leja", rng=0), truth)


def test_the_papers_algorithm_is_unbiased_and_normalised():
    Q, truth = 1e-12 * GMRF.Q, GMRF.logdet + 1600 * np.log(1e-12)
    options = {"method": "leja", "trace": "hutch++", "preconditioner": None, "n_probes": 12}
    runs = [logdet(Q, **options, rng=seed) for seed in range(40)]
    values = np.array([r.value for r in runs])
    assert {(r.n_probes, r.trace, r.converged) for r in runs} == {(12, "hutch++", True)}
    assert abs(values.mean() - truth) < 4 * values.std() / np.sqrt(40) < 15
    assert np.mean([holds(r, truth, 1) for r in runs]) >= 0.85


@pytest.mark.parametrize("method", ["leja", "slq"])
@pytest.mark.parametrize("degree", [None, 1, 2, 5, 30])
@pytest.mark.parametrize("n_probes", [None, 1, 4, 30])
def test_fixed_work_has_a_true_bar(method, degree, n_probes):
    Q = Bare(WATHEN)
    r = logdet(Q, method=method, degree=degree, n_probes=n_probes, rng=0)
    assert holds(r, dense_logdet(WATHEN)) and r.converged and r.matvecs == Q.count
    assert degree in (None, r.degree) and n_probes in (None, r.n_probes)


def test_fixed_work_that_misses_a_stated_tolerance_warns():
    with pytest.warns(ConvergenceWarning, match="n_probes"):
        assert not logdet(GMRF.Q, n_probes=4, degree=10, atol=0.01, rng=0).converged


@pytest.mark.parametrize("method", ["leja", "slq"])
@pytest.mark.parametrize("budget", [10, 20, 50, 300, 2000])
@pytest.mark.parametrize("wrap", [sp.csr_array, Bare])
def test_budget_is_kept_and_the_bar_stays_true(method, budget, wrap):
    Q, truth = unpack(gallery.poisson((50, 50)))
    with pytest.warns(ConvergenceWarning, match="max_matvecs"):
        r = logdet(wrap(Q), method=method, atol=1e-2, max_matvecs=budget, rng=0)
    assert not r.converged and r.matvecs <= budget and holds(r, truth)


@pytest.mark.parametrize("wrap", [sp.csr_array, Bare])
def test_penalty_rows_need_scaling_and_say_so(wrap):
    Q = gallery.poisson((20, 20)).Q + sp.diags_array(1e30 * (np.arange(400) < 20))
    truth = 2 * np.log(np.linalg.cholesky(Q.toarray()).diagonal()).sum()
    with pytest.raises(np.linalg.LinAlgError, match="jacobi"):
        logdet(wrap(Q), n_probes=12, degree=40, rng=0)
    assert holds(logdet(wrap(Q), method="leja", rng=0), truth)


def test_unreachable_tolerances_end_with_advice():
    with pytest.warns(ConvergenceWarning, match="rounding"):
        assert holds(logdet(WATHEN, method="leja", atol=1e-14, rng=0), dense_logdet(WATHEN))
    eigenvalues = np.logspace(0, 14, 200)
    Q = Bare(np.diag(eigenvalues))
    with pytest.warns(ConvergenceWarning, match="condition number"):
        r = logdet(Q, method="leja", preconditioner=None, rng=0)
    assert holds(r, np.log(eigenvalues).sum(), 1) and r.matvecs < 5000


@pytest.mark.parametrize("interval", [(0.1, 2), Gershgorin(), Lanczos(), ShiftInvert()])
@pytest.mark.parametrize("preconditioner", [None, "fsai"])
def test_intervals(interval, preconditioner):
    r = logdet(GMRF.Q, method="leja", interval=interval, preconditioner=preconditioner, rng=0)
    assert holds(r, GMRF.logdet)


@pytest.mark.parametrize("interval", [(0.1, 1.5), (0.6, 2), (5, 6), lambda Q: (0.1, 1.0)])
@pytest.mark.parametrize("options", [{}, {"preconditioner": "fsai"}, {"method": "slq"}])
@pytest.mark.parametrize("wrap", [sp.csr_array, lambda Q: Q.toarray()])
def test_wrong_interval_raises(interval, options, wrap):
    with pytest.raises(ValueError, match="does not hold the spectrum"):
        logdet(wrap(GMRF.Q), **{"method": "leja", **options}, interval=interval, rng=0)


@pytest.mark.parametrize("outlier", [1e-6, 1e-3, 11.0, 12.0])
def test_outliers_that_the_first_steps_miss(outlier):
    eigenvalues = np.r_[outlier, np.geomspace(0.01, 10, 50_000)]
    Q = Bare(sp.diags_array(eigenvalues))
    r = logdet(Q, method="leja", preconditioner=None, atol=0.5, rng=0)
    assert holds(r, np.log(eigenvalues).sum(), 1)


@pytest.mark.parametrize("degree", [6, 10, 16, 24, 40, 80])
@pytest.mark.parametrize("hidden", [5, 40, 300, 4000])
@pytest.mark.parametrize("shape", [(70, 70), (17, 17, 17)])
def test_cluster_far_below_the_rest_is_inside_the_bar(degree, hidden, shape):
    ends = [4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2 for n in shape]
    eigenvalues = np.r_[np.full(hidden, 1e-9), sum(np.meshgrid(*ends)).ravel()]
    r = logdet(Bare(sp.diags_array(eigenvalues)), n_probes=8, degree=degree, rng=0)
    assert holds(r, np.log(eigenvalues).sum(), 1)


@pytest.mark.parametrize("options", [{"atol": 500}, {"n_probes": 8}, {"method": "slq", "atol": 99}])
def test_operator_with_unit_rows_for_boundary_conditions_is_scaled(options):
    Q, truth = unpack(gallery.poisson((60, 60), shift=0.1))
    operator = Bare(sp.block_diag([1e10 * Q, sp.eye_array(60)], "csr"))
    r = logdet(operator, **{"method": "leja", **options}, rng=0)
    assert r.preconditioner == "jacobi" and holds(r, truth + 3600 * np.log(1e10))


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, Bare])
@pytest.mark.parametrize("dtype", [float, complex])
def test_own_preconditioner(wrap, dtype):
    Q = gallery.wathen(24, 24, rng=0).Q
    factor = scipy.linalg.cholesky(Q.toarray(), lower=True)
    M = scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).astype(dtype)
    M[np.abs(M) < 0.02 * np.abs(M.diagonal())[:, None]] = 0
    M *= 1j if dtype is complex else 1
    own = wrap(M), np.log(np.abs(M.diagonal())).sum()
    r = logdet(Q, method="leja", preconditioner=own, rng=0)
    assert r.preconditioner == "user" and r.matvecs < 100
    assert holds(r, 2 * np.log(factor.diagonal()).sum())


def test_auto_is_exact_where_that_is_cheaper():
    tridiagonal = path_laplacian(100_000) + 1e-6 * sp.eye_array(100_000)
    for Q in (WATHEN, sp.diags_array(np.arange(1.0, 10**5)), tridiagonal, Bare(WATHEN)):
        assert logdet(Q, rng=0).method == "cholesky"
    assert logdet(Bare(GMRF.Q), atol=1e-6, rng=0).method == "cholesky"
    assert logdet(gallery.poisson((40, 40, 40)).Q, rng=0).method == "leja"


@pytest.mark.parametrize("seed", range(4))
def test_auto_finishes_an_estimate_that_is_nearly_done(seed):
    # One short round after the pilot meets this tolerance, so a factorisation would save nothing.
    Q = gallery.diffusion((150, 150)).Q + 0.3 * sp.eye_array(150**2)
    assert logdet(Q, atol=60, rng=seed) == logdet(Q, atol=60, method="leja", rng=seed)


def test_structure_is_reduced_exactly():
    A, B = rotated(np.linspace(1, 9, 5)), gallery.poisson((6, 6)).Q
    d = np.arange(1.0, 8)
    kronecker = pylops.Kronecker(pylops.MatrixMult(A), pylops.MatrixMult(B))
    Q = 3 * pylops.BlockDiag([kronecker, pylops.Diagonal(d), pylops.Identity(4)])
    r = logdet(Q)
    assert r.method == "exact" and r.error < 1e-9
    assert r.value == pytest.approx(dense_logdet(Q.todense()), rel=1e-12)
    assert logdet(2 * pylops.Identity(10**9)).value == pytest.approx(1e9 * np.log(2))


@pytest.mark.parametrize("options", [{"atol": 20}, {"rtol": 1e-4}, {}])
def test_structure_with_sampled_parts(options):
    Q, truth = unpack(gallery.poisson((25, 25, 25), shift=1.0))
    A = rotated(np.linspace(1, 9, 3))
    r = logdet(pylops.Kronecker(pylops.MatrixMult(A), pylops.MatrixMult(Q)), **options, rng=0)
    assert r.method == "leja" and r.converged
    assert holds(r, 3 * truth + 25**3 * dense_logdet(A))


def test_budget_counts_one_product_with_every_block_as_one():
    blocks = [gallery.poisson((12, 12), shift=1 + i) for i in range(10)]
    Q = pylops.BlockDiag([pylops.aslinearoperator(Bare(block.Q)) for block in blocks])
    r = logdet(Q, atol=100, max_matvecs=100, rng=0)
    assert r.matvecs <= 100 and holds(r, sum(block.logdet for block in blocks))


def test_explicit_leaves_reach_the_kernel():
    Q, truth = unpack(gallery.poisson((100, 100), shift=1.0))
    operator = pylops.MatrixMult(gallery.poisson((100, 100)).Q) + pylops.Identity(10_000)
    r = logdet(operator, method="leja", rng=0)
    assert r.backend == "compiled" and holds(r, truth) and Q.shape == operator.shape


@pytest.mark.parametrize("method", ["auto", "leja", "slq", "cholesky"])
@pytest.mark.parametrize("wrap", [sp.csr_array, lambda Q: Q.toarray(), Bare])
def test_path_laplacian_gives_log_n(method, wrap):
    r = logdet(wrap(path_laplacian(100)), method=method, nullspace=np.ones(100), rng=0)
    assert holds(r, np.log(100))


@pytest.mark.parametrize("wrap", [np.asarray, Bare])
@pytest.mark.parametrize("dtype", [float, complex])
def test_nullspace_in_any_basis(wrap, dtype):
    Q = rotated(np.r_[0, 0, 0, np.linspace(1, 5, 37)], dtype=dtype) * 1e7
    basis = np.linalg.eigh(Q)[1][:, :3] @ np.random.default_rng(0).normal(size=(3, 3))
    truth = np.log(1e7 * np.linspace(1, 5, 37)).sum()
    assert logdet(wrap(Q), nullspace=basis).value == pytest.approx(truth, rel=1e-10)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        logdet(wrap(Q), nullspace=basis[:, :2])
    with pytest.raises(ValueError, match="not in the null space"):
        logdet(wrap(Q), nullspace=np.ones(40))
    with pytest.raises(ValueError, match="dependent"):
        logdet(wrap(Q), nullspace=basis[:, [0, 1, 1]])


@pytest.mark.parametrize("name", ["crystm02", "bcsstk18", "nos7", "mhd1280b", "aft01"])
def test_real_matrices(name):
    Q, truth = real_matrix(name)
    assert holds(logdet(Q, method="leja", rtol=1e-3, rng=0), truth)
    assert holds(logdet(Bare(Q), method="leja", rtol=1e-2, rng=0), truth)


def random_matrix(seed):
    rng = np.random.default_rng(seed)
    B = sp.random_array((n := rng.integers(70, 300), n), density=3 / n, rng=rng)
    return sp.csr_array(B @ B.T + sp.diags_array(10 ** rng.uniform(-1, 1, n)))


@quick
@given(st.integers(0, 10**6), st.floats(-30, 30))
def test_scaling(seed, exponent):
    Q, c = random_matrix(seed), 10.0**exponent
    plain, scaled = (logdet(A, method="leja", rng=seed) for A in (Q, c * Q))
    assert scaled.value == pytest.approx(plain.value + Q.shape[0] * np.log(c), abs=1e-6)


@quick
@given(st.integers(0, 10**6))
def test_permutation(seed):
    Q = random_matrix(seed)
    order = np.random.default_rng(seed).permutation(Q.shape[0])
    plain, permuted = (logdet(A, method="leja", rng=seed) for A in (Q, Q[order][:, order]))
    assert abs(plain.value - permuted.value) <= 1.5 * (plain.error + permuted.error) < np.inf


@quick
@given(st.integers(0, 10**6))
def test_blocks_add(seed):
    A, B = random_matrix(seed), random_matrix(seed + 1)
    a, b, both = (logdet(Q, method="leja", rng=seed) for Q in (A, B, sp.block_diag([A, B])))
    assert abs(a.value + b.value - both.value) <= a.error + b.error + both.error < np.inf
