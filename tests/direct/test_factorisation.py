import csv
import math
import os
import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pylops_leja._direct import Factorisation, extended, installed, ordering, symbolic
from pylops_leja._direct.libraries import Cholmod, Rslab, SuperLU
from pylops_leja._inputs.explicit import canonical
from pylops_leja._inputs.grid import find_grid
from pylops_leja._runtime import memory
from pylops_leja._runtime.errors import NotPositiveDefiniteError, SingularError
from pylops_leja._runtime.hosted import Hosted

EPS = 2.0**-53
seeds = st.integers(0, 2**32)
quick = settings(derandomize=True, deadline=None, max_examples=12, database=None)
LIBRARIES = {"superlu": SuperLU}
LIBRARIES |= {"cholmod": Cholmod} if installed._has_cholmod() else {}
LIBRARIES |= {"rslab": Rslab} if installed._has_rslab() else {}
every_route = pytest.mark.parametrize("route", ["array", "dense", "band", "reordered", *LIBRARIES])


@pytest.fixture(params=["as installed", "without cholmod"])
def install(request, monkeypatch):
    if request.param == "without cholmod":
        monkeypatch.setattr(installed, "_has_cholmod", lambda: False)


def factorised(A, route=None, eps=EPS, **changes):
    """Factorise by the given route, or by that of the symbolic analysis."""
    if route is None:
        return Factorisation(canonical(A), eps)
    A = canonical(sp.csr_array(A))
    factorisation = Factorisation(A.toarray() if route == "array" else A, eps)

    def choose():
        if route == "band":
            return symbolic.band_cholesky(A, ordering.given_band(A))
        if route == "reordered":
            return symbolic.band_cholesky(
                A, ordering.breadth_first(A, ordering.Band(None, 10**9))[0]
            )
        if route in LIBRARIES:
            order, counts = ordering.minimum_degree(A, Hosted(SuperLU, apart=False))
            size = ordering.FactorSize(counts.sum(), (counts**2).sum())
            library = SuperLU if (route, A.dtype.kind) == ("rslab", "c") else LIBRARIES[route]
            factor = next(symbolic.sparse_choices(A, [library], size, order))
            return factor._replace(**{"apart": False, **changes})
        return symbolic.dense_cholesky(A.shape[0])

    if A.diagonal().real.min() > 0:
        factorisation._analysis.choose = choose
    return factorisation


def logdet(*args, **kwargs):
    return factorised(*args, **kwargs).logdet()


def poisson(*shape):
    """Return the Dirichlet Laplacian and its log-determinant."""
    A, eigenvalues = sp.csr_array((1, 1)), np.zeros(1)
    for m in shape:
        A = sp.kronsum(A, sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)))
        line = 4 * np.sin(np.pi * np.arange(1, m + 1) / (2 * m + 2)) ** 2
        eigenvalues = np.add.outer(eigenvalues, line).ravel()
    return canonical(A), math.fsum(np.log(eigenvalues))


def laplacian(weights):
    W = sp.csr_array(sp.triu(weights, 1))
    W = abs(W + W.T)
    return sp.diags_array(W.sum(axis=1)) - W


def disguised(A):
    """Flip the signs of some rows and columns, so that the null vector is not constant."""
    signs = sp.diags_array(np.random.default_rng(0).choice([-1.0, 1.0], A.shape[0]))
    return signs @ A @ signs


def star(n):
    return sp.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))


def with_spectrum(eigenvalues, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((2, len(eigenvalues), len(eigenvalues)))
    U = np.linalg.qr(X[0] + 1j * X[1] if dtype is complex else X[0])[0]
    A = (U * eigenvalues) @ U.conj().T
    return (A + A.conj().T) / 2


def precise_logdet(A):
    with mpmath.workdps(60):
        return float(mpmath.log(abs(mpmath.det(mpmath.matrix(A.tolist())))))


@every_route
@quick
@given(n=st.integers(1, 60), dtype=st.sampled_from([float, complex]), seed=seeds)
def test_agrees_with_eigenvalues_at_any_scale(route, n, dtype, seed):
    B = sp.random_array((n, n), density=min(1, 2 / n), dtype=dtype, rng=seed)
    A = (B @ B.conj().T).toarray() + np.eye(n)
    decades = 150 if seed % 2 else 25
    scale = 10.0 ** np.random.default_rng(seed).uniform(-decades, decades, n)
    truth = np.log(np.linalg.eigvalsh(A)).sum() + 2 * np.log(scale).sum()
    value, bound = logdet(A * np.outer(scale, scale), route)
    assert value == pytest.approx(truth, abs=1e-10)
    assert bound < 1e-10


@every_route
@quick
@given(
    n=st.integers(2, 9),
    digits=st.integers(0, 12),
    dtype=st.sampled_from([float, complex]),
    seed=seeds,
)
def test_bound_holds_the_truth(route, n, digits, dtype, seed):
    A = with_spectrum(np.logspace(0, -digits, n), dtype, seed)
    value, bound = logdet(A, route)
    assert abs(value - precise_logdet(A)) <= bound < 1e-12 * 10.0**digits


@pytest.mark.parametrize(
    ("shape", "useful"), [((30_000,), 1e-5), ((80, 80), 1e-8), ((14, 14, 14), 1e-9)]
)
@pytest.mark.parametrize("route", [None, *LIBRARIES])
def test_grids(shape, useful, route):
    A, truth = poisson(*shape)
    value, bound = logdet(A, route)
    # RSLAB sums its logarithms one by one, which may lose n roundings of the total.
    assert abs(value - truth) <= bound < useful + (route == "rslab") * 3 * EPS * A.shape[0] ** 2


@pytest.mark.parametrize("shift", [1.0, 2.0**-24])
def test_bound_holds_where_roundings_add_up_in_a_dense_row(shift, install):
    n = 20_000
    value, bound = logdet(laplacian(star(n)) + shift * sp.eye_array(n))
    truth = math.log(shift) + (n - 2) * math.log1p(shift) + math.log(n + shift)
    assert abs(value - truth) <= bound < 1e-9 / shift


@every_route
def test_slight_asymmetry_is_averaged(route):
    A = poisson(6, 6)[0].toarray()
    truth = np.linalg.slogdet(A)[1]
    skew = 1e-8 * (np.triu(A, 1) - np.tril(A, -1))
    skew[0, -1] = 1e-20
    assert logdet(A + skew, route)[0] == pytest.approx(truth, abs=1e-12)


@every_route
@pytest.mark.parametrize(
    ("A", "cause"),
    [
        (with_spectrum([-0.1, -0.2, 3, 4, 5, 6, 7, 8]), "indefinite"),
        (with_spectrum([-1e-9, 1, 2, 3], complex), "indefinite"),
        ([[1, 1, 0], [1, 1, 1], [0, 1, 1]], "indefinite"),
        ([[0, 1], [1, 0]], "indefinite"),
        ([[1e-300, 1e300], [1e300, 1e-300]], "indefinite"),
        (np.diag([1, -1, -1]), "indefinite"),
        (-poisson(5)[0], "negative definite"),
        (np.zeros((1, 1)), "singular"),
        (np.diag([1, 0, 2]), "singular"),
        (np.ones((40, 40)), "singular"),
        (with_spectrum([0, 1, 2, 3], complex), "singular"),
        (scipy.linalg.hilbert(14), "singular"),
    ],
)
def test_names_the_cause(route, A, cause):
    with pytest.raises(NotPositiveDefiniteError, match=cause) as refusal:
        logdet(A, route)
    if np.diagonal(sp.csr_array(A).toarray()).real.min() > 0:
        assert isinstance(refusal.value, SingularError) == (cause == "singular")


@every_route
@quick
@given(n=st.integers(2, 80), dtype=st.sampled_from([np.float32, np.float64]), seed=seeds)
def test_weighted_graph_laplacians_are_singular(route, n, dtype, seed):
    weights = sp.random_array((n, n), density=min(1, 6 / n), rng=seed) + sp.eye_array(n, k=1) / 3
    with pytest.raises(NotPositiveDefiniteError, match="singular"):
        logdet(disguised(laplacian(weights.astype(dtype))), route, np.finfo(dtype).eps / 2)


@pytest.mark.parametrize("weight", [1.0, 0.1, 0.7])
@pytest.mark.parametrize(
    "graph",
    [
        lambda: poisson(50_000)[0],
        lambda: poisson(70, 70)[0],
        lambda: star(20_000),
        lambda: np.ones((300, 300)),
    ],
)
def test_large_graph_laplacians_are_singular(graph, weight, install):
    with pytest.raises(NotPositiveDefiniteError, match="singular"):
        logdet(disguised(laplacian(weight * graph())))


@pytest.mark.parametrize("weight", [0.1, 0.3, 0.7, 0.9])
def test_hub_whose_degree_was_summed_in_single_precision(weight):
    W = sp.csr_array(weight * (star(30_000) + star(30_000).T), dtype=np.float32)
    L = sp.diags_array(W @ np.ones(30_000, np.float32)) - W
    with pytest.raises(NotPositiveDefiniteError, match="singular"):
        logdet(L, eps=2.0**-24)


def test_singularity_depends_on_the_precision_of_the_data():
    A = with_spectrum([1e-9, 1, 2, 3])
    assert logdet(A)[0] == pytest.approx(math.log(6e-9), abs=1e-5)
    with pytest.raises(NotPositiveDefiniteError, match="singular"):
        logdet(A, eps=2.0**-24)


def walk(n, order):
    """Return a random walk's precision with its first rows fixed. Its determinant is 1."""
    D = sp.eye_array(n)
    for _ in range(order):
        D = D @ (sp.eye_array(n) - sp.eye_array(n, k=-1))
    return sp.csr_array(D.T @ D)


@pytest.mark.parametrize(
    ("n", "order", "useful"), [(8760, 2, 1e-11), (100_000, 2, 1e-8), (3000, 3, 1e-6)]
)
@pytest.mark.parametrize("disguise", ["none", "shuffled", "complex", "huge"])
def test_long_walks_with_exact_entries(n, order, useful, disguise):
    A, truth, rng = walk(n, order), 0.0, np.random.default_rng(0)
    if disguise == "shuffled":
        shuffle = rng.permutation(n)
        A = A[shuffle][:, shuffle]
    elif disguise == "complex":
        phases = sp.diags_array(rng.choice([1, 1j, -1, -1j], n))
        A = phases @ A @ phases.conj()
    elif disguise == "huge":
        A, truth = A * 2.0**600, 600 * n * math.log(2)
    value, bound = logdet(A)
    assert abs(value - truth) <= bound < useful + 1e-14 * truth


@pytest.mark.parametrize("weight", [0.1, 0.37, 1e3 / 7])
def test_bar_of_a_walk_covers_the_rounding_of_its_entries(weight):
    value, bound = logdet(weight * walk(3000, 2))
    assert abs(value - 3000 * math.log(weight)) <= bound < 0.1
    with pytest.raises(SingularError):
        logdet(weight * walk(100_000, 2))


@pytest.mark.parametrize("n", [50, 20_000])
def test_exactly_singular_walk_is_refused(n):
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    one_end_fixed = D.T @ D + sp.coo_array(([1.0], ([0], [0])), shape=(n, n))
    with pytest.raises(SingularError):
        logdet(one_end_fixed)


def test_small_singular_matrices_from_long_sums_are_refused():
    rng = np.random.default_rng(0)
    for n in rng.integers(2, 8, 100):
        X, centring = rng.random((n - 1, 3000)), np.eye(n) - 1 / n
        X = np.vstack([X, rng.random(n - 1) @ X])
        for A in (X @ X.T, centring @ with_spectrum(rng.uniform(1, 2, n)) @ centring):
            with pytest.raises(SingularError):
                logdet(A)


def test_dense_integers_far_beyond_double_precision():
    value, bound = logdet(scipy.linalg.pascal(20).astype(float))
    assert abs(value) <= bound < 1e-6


@quick
@given(n=st.integers(2, 7), dtype=st.sampled_from([float, complex]), seed=seeds)
def test_double_double_is_exact_for_the_stored_entries(n, dtype, seed):
    A = with_spectrum(np.logspace(0, -14, n), dtype, seed)
    factor = extended.extended_factor(A, ordering.Band(None, n - 1))
    assert factor.logs.sum() == pytest.approx(precise_logdet(A), abs=1e-13)


def test_single_precision_entries_are_exact_numbers():
    X = np.random.default_rng(0).random((40, 40), dtype=np.float32)
    D = np.diff(np.eye(40), 2, axis=0)
    for A in (X @ X.T, (D.T @ D + 1e-6 * np.eye(40)).astype(np.float32)):
        value, bound = logdet(A)
        assert abs(value - precise_logdet(A)) <= bound < 1e-4


@pytest.mark.parametrize(("contrast", "useful"), [(1e8, 1e-4), (1e12, 0.1)])
@pytest.mark.parametrize("route", [None, *LIBRARIES])
def test_high_contrast(contrast, useful, route):
    line, unit = sp.csr_array(np.diff(np.eye(6), axis=0)), sp.eye_array(6)
    D = sp.vstack([sp.kron(line, unit), sp.kron(unit, line)])
    k = np.where(np.random.default_rng(0).random(D.shape[0]) < 0.15, contrast, 1.0)
    A = D.T @ sp.diags_array(k) @ D + 0.1 * sp.eye_array(36)
    value, bound = logdet(A, route)
    assert abs(value - precise_logdet(A.toarray())) <= bound < useful


@every_route
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [1.0, 1e200])
def test_solve(route, dtype, size):
    B = sp.random_array((40, 40), density=0.06, dtype=dtype, rng=0)
    A = (B @ B.conj().T).toarray() + np.eye(40)
    factorisation, rng = factorised(size * A, route), np.random.default_rng(0)
    X = rng.standard_normal((40, 300))
    for block in (X, np.asfortranarray(X[:, :2] + 1j * X[:, 2:4]), X[:, 0], X[:, :0]):
        kept = block.copy()
        found = size * factorisation.solve(block)
        np.testing.assert_allclose(found, np.linalg.solve(A, block), atol=1e-12)
        np.testing.assert_array_equal(block, kept)
    assert 0 < factorisation.solve_seconds < 1e-4


def test_solve_with_a_diagonal_and_with_a_double_double_factor():
    np.testing.assert_array_equal(factorised(np.diag([2.0, 4])).solve(np.ones(2)), [0.5, 0.25])
    n = 20_000
    last = factorised(walk(n, 2)).solve(np.eye(1, n, n - 1)[0])[-1]
    assert last == pytest.approx(n * (n + 1) * (2 * n + 1) / 6, rel=1e-6)


@pytest.mark.parametrize("route", LIBRARIES)
def test_in_a_child_process_with_nested_dissection(route):
    A, truth = poisson(10, 10, 10)
    factorisation = factorised(A, route, apart=True, ordering="dissection")
    value, bound = factorisation.logdet()
    assert abs(value - truth) <= bound < 1e-9
    np.testing.assert_allclose(factorisation.solve(A @ np.ones(1000)), 1)


@pytest.mark.parametrize("shape", [(120, 120), (30, 600), (22, 22, 22), (10, 100, 10)])
def test_forecast_of_a_grid_is_near_the_count(shape):
    A = poisson(*shape)[0]
    assert find_grid(A) == shape[::-1]
    fill, flops = ordering.breadth_first(A, ordering.given_band(A))[2]
    counts = ordering.minimum_degree(A, Hosted(SuperLU, apart=False))[1]
    assert 0.5 < fill / counts.sum() < 2 and 0.4 < flops / (counts**2).sum() < 2.5


@pytest.mark.parametrize("library", [x for x in LIBRARIES.values() if x is not Rslab])
@quick
@given(n=st.integers(2, 80), seed=seeds)
def test_predicted_fill_is_exact(library, n, seed):
    weights = sp.random_array((n, n), density=min(1, 3 / n), rng=seed) + (seed % 2) * star(n)
    A = canonical(laplacian(weights) + sp.eye_array(n))
    order, counts = ordering.minimum_degree(A, Hosted(library, apart=False))
    factor = np.linalg.cholesky(A.toarray()[np.ix_(order, order)])
    assert counts.tolist() == np.count_nonzero(factor, axis=0).tolist()


def test_picks_the_storage_that_suits(install):
    def storage(A):
        return Factorisation(canonical(A), EPS)._analysis.choose().storage

    strip = poisson(5, 4000)[0]
    shuffle = np.random.default_rng(0).permutation(strip.shape[0])
    assert storage(with_spectrum(np.arange(1, 50))) == "dense"
    assert storage(strip) == storage(strip[shuffle][:, shuffle]) == "band"
    assert storage(poisson(3000)[0].toarray()) == "band"
    assert storage(laplacian(star(20_000)) + strip) == "sparse"


@pytest.mark.parametrize("is_grid", [True, False])
def test_prediction_is_lazy_cached_and_monotone(monkeypatch, install, is_grid):
    calls = []
    order = ordering.minimum_degree
    monkeypatch.setattr(ordering, "minimum_degree", lambda *x: calls.append(x) or order(*x))
    A = poisson(35, 35, 35)[0]
    shuffle = np.random.default_rng(0).permutation(A.shape[0])
    factorisation = Factorisation(A if is_grid else canonical(A[shuffle][:, shuffle]), EPS)
    assert factorisation.seconds(0.05) == math.inf and factorisation.seconds(20) < 20 and not calls
    answers = [factorisation.seconds(seconds) < seconds for seconds in np.geomspace(0.1, 20, 30)]
    assert answers == sorted(answers)
    factorisation._analysis.choose()
    assert len(calls) <= 1
    assert Factorisation(canonical(sp.eye_array(10**6)), EPS).seconds(0.1) < 0.1
    assert Factorisation.dense_seconds(100) < Factorisation.dense_seconds(1000) < 1
    assert Factorisation.dense_seconds(10**7) == math.inf


def test_never_starts_what_does_not_fit(monkeypatch, install):
    A = poisson(28, 28, 28)[0]
    planned_earlier = Factorisation(A, EPS)
    assert planned_earlier.seconds(math.inf) < math.inf
    monkeypatch.setattr(memory, "available", lambda: 3e7)
    assert Factorisation(A, EPS).seconds(math.inf) == float("inf")
    for factorisation in (Factorisation(A, EPS), planned_earlier):
        with pytest.raises(MemoryError, match="GB"):
            factorisation.logdet()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_refuses_beforehand_under_a_limit_on_address_space():
    script = """
import resource
import scipy.sparse as sp
from pylops_leja._direct import Factorisation
T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400))
A = sp.csr_array(sp.kronsum(T, T))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 550 * 2**20,) * 2)
assert Factorisation(A, 1e-16).seconds(1e9) == float('inf')
Factorisation(A, 1e-16).logdet()
"""
    environment = {**os.environ, "OMP_NUM_THREADS": "2"}
    child = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=60
    )
    assert "MemoryError: factorising this matrix needs about" in child.stderr


@pytest.mark.skipif("LEJA_MATRICES" not in os.environ, reason="LEJA_MATRICES is unset")
def test_real_matrices(install):
    folder = Path(os.environ["LEJA_MATRICES"])
    rows = list(csv.DictReader((folder / "index.csv").read_text().splitlines()))
    assert rows
    for row in rows:
        value, bound = logdet(scipy.io.mmread(folder / f"{row['name']}.mtx.gz"))
        assert abs(value - float(row["logdet"])) <= bound < 1e-8 * abs(value), row["name"]
