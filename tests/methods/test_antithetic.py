"""Antithetic probes on a bipartite matrix with a constant diagonal."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from parts import enclosed
from scipy.sparse.csgraph import connected_components
from truth import dense_log, holds

from pylops_leja import NotPositiveDefiniteError, gallery, logdet
from pylops_leja._inputs.entrance import as_backend
from pylops_leja._inputs.explicit import canonical
from pylops_leja._kernels.bipartite import is_bipartite
from pylops_leja._methods.moments.sample import take
from pylops_leja._probes.blocks import Signs
from pylops_leja._probes.lattice import grid_colours


def ring(n):
    upper = sp.eye_array(n, k=1) + sp.eye_array(n, k=n - 1)
    return canonical(3 * sp.eye_array(n) - upper - upper.T)


@pytest.mark.parametrize("n", [30, 31, 20_000, 20_001])
def test_only_an_even_ring_is_bipartite(n):
    assert is_bipartite(ring(n)) == (n % 2 == 0)


def test_no_graph_with_an_odd_cycle_passes():
    passed = 0
    for seed in range(300):
        half = sp.random_array((9, 9), density=0.1, rng=seed)
        half.setdiag(0)
        edges = canonical(half + half.T)
        edges.eliminate_zeros()
        if is_bipartite(canonical(edges + sp.eye_array(9))):
            passed += 1
            # The double cover of a graph has twice its islands just if it is bipartite.
            cover = sp.block_array([[None, edges], [edges, None]])
            assert connected_components(cover)[0] == 2 * connected_components(edges)[0]
    assert 30 < passed < 300


def test_a_varying_diagonal_leaves_no_symmetry():
    assert as_backend(ring(30)).mirror_point == 3
    assert as_backend(ring(30) + 1e-9 * sp.diags_array(np.arange(30.0))).mirror_point is None


def test_moments_are_the_mean_over_a_probe_and_its_twin():
    Q = gallery.poisson((9, 10), shift=0.1).Q
    enclosure = enclosed(Q).mirrored()
    probes = Signs(enclosure.backend, (0,))
    probes.fill(z := np.empty((90, 1)), 0)
    twins = np.hstack([z, z * (-1) ** np.indices((9, 10)).sum(axis=0).reshape(-1, 1)])
    values, vectors = np.linalg.eigh(Q.toarray())
    x = (values - enclosure.interval.centre) / (2 * enclosure.interval.gamma)
    truth = np.mean((vectors.T @ twins) ** 2, axis=1) @ np.polynomial.chebyshev.chebvander(x, 12)
    assert_allclose(take(enclosure, probes, 6, 1).mean, truth, atol=1e-10)


def test_a_lattice_for_antithetic_probes_does_as_well_with_half_the_colours():
    dims = (12, 13, 14)
    squares = dense_log(gallery.poisson(dims).Q) ** 2
    np.fill_diagonal(squares, 0)
    parity = np.indices(dims).sum(axis=0).ravel() % 2

    def variance(labels):
        return squares[labels[:, None] == labels].sum()

    plain = grid_colours(dims, 96, range(len(parity)))
    half = grid_colours(dims, 48, range(len(parity)), antithetic=True)
    assert variance(2 * half + parity) < 1.3 * variance(plain)


@pytest.mark.parametrize("atol", [0.3, 30])
def test_against_the_closed_form(atol):
    problem = gallery.poisson((18, 19, 20))
    for seed in range(3):
        assert holds(logdet(problem.Q, method="leja", atol=atol, rng=seed), problem.logdet)


def test_a_spectrum_that_passes_both_ends_is_refused():
    with pytest.raises(NotPositiveDefiniteError):
        logdet(
            gallery.poisson((60, 62)).Q - 0.02 * sp.eye_array(3720), method="leja", atol=1, rng=0
        )
