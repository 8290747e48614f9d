import doctest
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


def test_docstring_example():
    assert doctest.testmod(gallery) == (0, 1)
