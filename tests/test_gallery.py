import pickle
import tracemalloc

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pylops_leja import gallery

SHAPES = [1, 7, (1, 5), (5, 1), (2, 2), (4, 6), (3, 1, 4), (3, 4, 5)]


def dense_logdet(A):
    return np.log(np.linalg.eigvalsh(A)).sum()


def assert_lean_csr(A):
    A.check_format(full_check=True)
    assert A.has_canonical_format
    assert A.indices.dtype == A.indptr.dtype == np.int32
    assert A.dtype == np.float64
    assert A.data.all()


@pytest.mark.parametrize("shape", SHAPES)
def test_lattice_joins_nodes_at_distance_one(shape):
    nodes = np.array(list(np.ndindex(shape)))
    W = gallery.lattice(shape)
    assert_lean_csr(W)
    assert_array_equal(W.toarray(), abs(nodes[:, None] - nodes).sum(axis=2) == 1)


def test_lattice_needs_little_more_memory_than_its_result():
    tracemalloc.start()
    W = gallery.lattice((400, 400))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * (W.data.nbytes + W.indices.nbytes + W.indptr.nbytes)


@pytest.mark.parametrize("theta", [-0.16, 0.1])
@pytest.mark.parametrize("shape", SHAPES)
def test_gmrf(shape, theta):
    problem, W = gallery.gmrf(shape, theta), gallery.lattice(shape).toarray()
    assert_lean_csr(problem.Q)
    assert_array_equal(problem.Q.toarray(), np.eye(len(W)) + theta * W)
    assert problem.logdet == pytest.approx(dense_logdet(problem.Q.toarray()), abs=1e-12)


@pytest.mark.parametrize("shift", [0, 0.05])
@pytest.mark.parametrize("shape", SHAPES)
def test_poisson_as_matrix_and_as_stencil(shape, shift):
    matrix, stencil = gallery.poisson(shape, shift), gallery.poisson(shape, shift, stencil=True)
    A, Q = matrix.Q.toarray(), stencil.Q
    assert_lean_csr(matrix.Q)
    assert matrix.logdet == stencil.logdet == pytest.approx(dense_logdet(A), abs=1e-12)
    assert isinstance(Q, pylops.LinearOperator)
    assert not Q.explicit
    assert Q.dims == tuple(np.atleast_1d(shape))
    X = np.random.default_rng(0).standard_normal((len(A), 6)).view(complex)
    assert_allclose(Q.matmat(X), A @ X, atol=1e-13)
    assert_allclose(Q.rmatmat(np.asfortranarray(X)), A @ X, atol=1e-13)
    assert_allclose(Q.rmatvec(X[:, 0]), A @ X[:, 0], atol=1e-13)
    assert_allclose(Q @ X[:, 0].reshape(Q.dims), (A @ X[:, 0]).reshape(Q.dims), atol=1e-13)


def test_closed_form_keeps_the_smallest_eigenvalues_accurate():
    assert gallery.poisson(10**6).logdet == pytest.approx(np.log(10**6 + 1), abs=1e-9)


def test_no_logdet_unless_positive_definite():
    assert gallery.gmrf((9, 9), 0.3).logdet is None
    assert gallery.poisson(9, shift=-1).logdet is None
    assert gallery.spectrum([0, 1]).logdet is None


@pytest.mark.parametrize("n", [1, 2, 3, 4, 60])
def test_pentadiagonal(n):
    Q = gallery.pentadiagonal(n, rng=0).Q
    assert_lean_csr(Q)
    A = Q.toarray() - n * np.eye(n)
    assert_array_equal(A, A.T)
    assert_array_equal(A > 0, abs(np.subtract.outer(range(n), range(n))) <= 2)
    assert A.max() < 2
    assert_array_equal(Q.data, gallery.pentadiagonal(n, rng=0).Q.data)


def test_wathen_has_the_known_size_and_scaled_spectrum():
    Q = gallery.wathen(5, 3, rng=0).Q
    assert_lean_csr(Q)
    assert (Q.shape[0], Q.nnz) == (62, 47 * 15 + 8 * 5 + 8 * 3 + 1)
    A = Q.toarray()
    assert_array_equal(A, A.T)
    eigs = np.linalg.eigvalsh(A / np.sqrt(np.outer(A.diagonal(), A.diagonal())))
    assert_allclose(eigs[[0, -1]], [0.25, 4.5])


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_spectrum(dtype, matrix_free):
    eigs = np.geomspace(0.1, 50, 31)
    problem = gallery.spectrum(eigs, dtype=dtype, matrix_free=matrix_free, rng=0)
    A, tol = problem.Q @ np.eye(31, dtype=dtype), 1000 * np.finfo(dtype).eps
    assert A.dtype == problem.Q.dtype == dtype
    assert np.iscomplex(A).any() == (A.dtype.kind == "c")
    assert_allclose(A, A.conj().T, atol=tol)
    assert_allclose(np.linalg.eigvalsh(A), eigs, atol=tol)
    assert_allclose(problem.Q @ np.full(31, 1j), 1j * A.sum(axis=1), atol=tol)
    assert problem.logdet == pytest.approx(31 * np.log(5) / 2)


@pytest.mark.parametrize("shape", [0, (3, -1), (), 2.5, [[2, 2]]])
def test_senseless_sizes(shape):
    with pytest.raises(ValueError, match="positive integers"):
        gallery.lattice(shape)


def test_senseless_spectra():
    with pytest.raises(ValueError, match="real numbers"):
        gallery.spectrum([1j])
    with pytest.raises(ValueError, match="dtype"):
        gallery.spectrum([1], dtype=int)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: gallery.tomography((4, 4, 4)), r"two-dimensional image, not \(4, 4, 4\)"),
        (lambda: gallery.deblurring((8, 8), edges="open"), "edges must be .*'reflect'.*not 'open'"),
        (lambda: gallery.deblurring((8, 8), width=0), "width must be positive, not 0"),
        (lambda: gallery.scattered_kernel(8, kind="cubic"), "kind must be 'matern' .*not 'cubic'"),
    ],
)
def test_senseless_models(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def dense(Q):
    return np.column_stack([Q @ column for column in np.eye(Q.shape[0], dtype=Q.dtype)])


@pytest.mark.parametrize("shape", [(17,), (9, 12), (4, 5, 6)])
@pytest.mark.parametrize(
    "name", ["inpainting", "deblurring", "superresolution", "mri", "grid_kernel"]
)
def test_operators_on_any_grid_are_positive_definite_and_pickle(name, shape):
    Q = pickle.loads(pickle.dumps(getattr(gallery, name)(shape))).Q
    A = dense(Q)
    assert Q.dims == shape
    assert np.abs(A - A.conj().T).max() < 1e-13 * np.abs(A).max()
    assert np.linalg.eigvalsh(A)[0] > 1e-4


@pytest.mark.parametrize("shape", [(30,), (5, 16), (4, 5, 6)])
def test_deblurring_with_reflecting_edges_knows_its_determinant(shape):
    problem = gallery.deblurring(shape, 1.5, edges="reflect")
    assert problem.logdet == pytest.approx(np.linalg.slogdet(dense(problem.Q))[1], rel=1e-11)


def test_one_direction_of_tomography_sums_the_columns_of_the_image():
    A = dense(gallery.tomography((4, 3), angles=1, noise=1.0, smoothness=0.0).Q)
    np.testing.assert_allclose(A, np.kron(np.ones((4, 4)), np.eye(3)), atol=1e-14)


def test_kernels_have_their_formulas():
    points = np.indices((4, 5)).reshape(2, -1).T
    r = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2) / 2.5
    expected = (1 + r) * np.exp(-r) + 0.1 * np.eye(20)
    np.testing.assert_allclose(dense(gallery.grid_kernel((4, 5), 0.5, 0.1).Q), expected)
    points = np.random.default_rng(3).random((70, 2))
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    K = gallery.scattered_kernel(70, 0.5, 0.1, kind="squared-exponential", rng=3).Q
    np.testing.assert_allclose(K, np.exp(-2 * squares) + 0.1 * np.eye(70))


@pytest.mark.parametrize("shape", [(9,), (5, 7), (3, 4, 5)])
def test_diffusion_is_poisson_with_a_varying_conductivity(shape):
    poisson = gallery.poisson(shape).Q.toarray()
    np.testing.assert_array_equal(gallery.diffusion(shape, 0.0).Q.toarray(), poisson)
    A = gallery.diffusion(shape).Q.toarray()
    np.testing.assert_array_equal(A, A.T)
    np.testing.assert_array_equal(A.sum(axis=1) > 1e-12, poisson.sum(axis=1) > 0)
    assert np.ptp(np.log(A.diagonal())) > 1
