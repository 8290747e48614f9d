from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from parts import CubeRoot, enclosed, request
from truth import Bare, dense_log, unpack

from pylops_leja import gallery, logdet
from pylops_leja._functions.logarithm import Logarithm
from pylops_leja._methods.forms.quadrature import by_quadrature
from pylops_leja._methods.moments.adaptive import by_moments
from pylops_leja._methods.moments.multilevel import MultilevelTrace
from pylops_leja._methods.moments.result import TraceProblem
from pylops_leja._methods.moments.sample import MomentSample, take
from pylops_leja._probes.blocks import Coloured, Signs
from pylops_leja._runtime.budget import finish

Q, TRUTH = unpack(gallery.poisson((28, 28), shift=0.05))
ENCLOSURE, F = enclosed(Q), Logarithm()


def top(seed, exact_traces=True):
    sample = take(ENCLOSURE, Signs(ENCLOSURE.backend, (seed, 0)), 40, 8)
    return MultilevelTrace.of(ENCLOSURE, sample, 0.95, exact_traces)


def level(seed, colours, steps, draws):
    return take(ENCLOSURE, Coloured(ENCLOSURE.backend, (seed, colours), colours), steps, draws)


def test_one_level_is_the_mean_of_the_dense_forms():
    z = np.empty((784, 8))
    Signs(ENCLOSURE.backend, (0, 0)).fill(z, 0)
    expected = np.einsum("ij,ij->", z, dense_log(Q) @ z) / 8
    assert top(0, False).parts(F).value == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("draws", [1.5, 2, 2.5])
def test_levels_are_unbiased_and_their_bar_is_their_scatter(draws):
    traces = (top(s).with_samples([level(s, 96, 6, draws), level(s, 16, 12, 2)]) for s in range(40))
    misses, spreads = np.array(
        [(x.value - TRUTH, x.spread) for x in (t.parts(F) for t in traces)]
    ).T[0]
    assert abs(misses.mean()) < 4 * misses.std() / np.sqrt(40)
    assert 1.7 < np.median(spreads) / misses.std() < 4
    assert np.median(spreads) < top(0).parts(F).spread / 5


def test_a_sample_is_the_same_however_it_was_built_up():
    probes = Coloured(ENCLOSURE.backend, (0, 0), 160)
    whole = take(ENCLOSURE, probes, 4, 2.5)
    pieces = MomentSample.empty(probes, 6).partial(ENCLOSURE).shortened(4)
    assert not pieces.complete and pieces.vectors + pieces.wanted(2.5) == whole.vectors
    assert_allclose(
        pieces.extended(ENCLOSURE, 1.2).extended(ENCLOSURE, 2.5).moments, whole.moments, atol=1e-11
    )


def test_the_drift_of_a_stored_level_counts_as_rounding():
    trace = top(0, False).with_samples([level(0, 16, 4, 2)])
    stored = replace(trace, levels=(replace(trace.levels[0], drift=np.full(9, 1e-3)),))
    moved = abs(1e-3 * trace.coefficients(F)[0, 1:9].sum())
    assert stored.parts(F).rounding - trace.parts(F).rounding >= moved > 0


def test_a_tight_tolerance_takes_several_levels_and_wastes_little():
    big, truth = unpack(gallery.poisson((22, 22, 22)))
    enclosure = enclosed(big)
    outcome = finish(by_moments(TraceProblem(F, request(atol=0.1)), enclosure))
    (trace,) = outcome.detail.traces
    used = sum(x.vectors * x.degree / 2 for x in trace.levels) + trace.top.vectors * trace.steps
    assert len(trace.levels) >= 3 and used > 0.7 * enclosure.backend.budget.count
    assert abs(outcome.parts.value - truth) <= 2 * outcome.parts.error <= 0.2
    assert logdet(big, method="leja", atol=0.25, rng=0).converged


@pytest.mark.parametrize("loop", ["moments", "forms"])
def test_another_function_gets_its_own_trace_with_a_true_bar(loop):
    truth, misses = np.cbrt(np.linalg.eigvalsh(Q.toarray())).sum(), []
    for seed in range(20):
        enclosure, asked = enclosed(Bare(Q)), request(seed, atol=3)
        if loop == "moments":
            parts = finish(by_moments(TraceProblem(CubeRoot(), asked), enclosure)).parts
        else:
            parts = finish(by_quadrature(enclosure, CubeRoot(), asked, 0.0, False)).parts
        assert parts.error <= 3
        assert np.isfinite(parts.error)
        misses.append(abs(parts.value - truth) / parts.error)
    assert np.mean(np.array(misses) <= 1) >= 0.85 and max(misses) < 3
