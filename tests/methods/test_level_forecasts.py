"""The levels that are proposed for a trace from moments, and the forecasts of their variance."""

from dataclasses import replace

import numpy as np
import pytest
from parts import enclosed, request
from truth import Bare, dense_log

from pylops_leja import gallery
from pylops_leja._functions.logarithm import Logarithm
from pylops_leja._methods.moments.allocation import Allocator, colouring_variances
from pylops_leja._methods.moments.multilevel import MultilevelTrace
from pylops_leja._methods.moments.result import TraceProblem
from pylops_leja._methods.moments.sample import MomentSample, take
from pylops_leja._methods.moments.state import start
from pylops_leja._probes.blocks import Coloured, Signs

Q = gallery.poisson((40, 42), shift=0.1).Q


def piloted(A, **options):
    return start(TraceProblem(Logarithm(), request(atol=0.1, **options)), enclosed(A), 30)


@pytest.mark.parametrize(("shape", "shift"), [((36, 36), 0.02), ((11, 11, 11), 0.1)])
def test_one_measured_colouring_forecasts_the_dense_variance_of_others(shape, shift):
    Q = gallery.poisson(shape, shift).Q
    enclosure = enclosed(Q)
    backend = enclosure.backend
    backend.dims = shape
    squares = dense_log(Q) ** 2
    np.fill_diagonal(squares, 0)

    def variance(colours):
        probes = Coloured(backend, (0,), colours)
        probes.fill(members := np.empty((backend.n, probes.size)), 0)
        return 2 * probes.size * np.sum(members**2 * (squares @ members**2))

    trace = MultilevelTrace.of(enclosure, take(enclosure, Signs(backend, (0,)), 60, 8), 0.95)
    tails = 2 * backend.n * np.cumsum(trace.coefficients(Logarithm())[0, :0:-1] ** 2)[::-1]
    assert tails[0] == pytest.approx(2 * squares.sum(), rel=0.2)
    for colours in (16, 24, 48, 72):
        (forecast,) = colouring_variances(backend, tails, np.array([colours]), {24: variance(24)})
        # The variance spans a factor of ten here, and a partial sample then corrects the forecast.
        assert 1 / 3 < forecast / variance(colours) < 3


def test_forecasts_pass_through_every_measured_colouring():
    measured = {200: 1e-3, 24: 0.1}
    colours = np.array([24, 70, 200])
    few, between, many = colouring_variances(
        enclosed(Q).backend, 0.5 ** np.arange(20), colours, measured
    )
    assert (few, many) == pytest.approx((0.1, 1e-3)) and many < between < few


def test_a_colouring_that_gains_nothing_forecasts_no_gain():
    tails = 0.5 ** np.arange(20)
    forecasts = colouring_variances(enclosed(Q).backend, tails, np.array([16, 1000]), {16: 1.3})
    assert forecasts == pytest.approx(1)


def test_plain_levels_have_the_half_width_that_was_planned():
    state = piloted(Q, trace="hutchinson")
    plan = Allocator(state).cheapest(3.0, state.steps)
    samples = [
        take(state.enclosure, Signs(state.backend, (5, i)), level.degree // 2, level.draws)
        for i, level in enumerate(plan.levels)
    ]
    assert plan.steps == state.steps
    assert plan.products == pytest.approx(sum(x.vectors * x.steps for x in samples), rel=0.05)
    assert 1.5 < state.trace.with_samples(samples).parts(Logarithm()).spread < 4


def test_a_sample_that_suffices_is_used_at_no_cost():
    state = piloted(Q)
    sample = take(state.enclosure, Coloured(state.backend, (1,), 64), 8, 2)
    spread = state.trace.with_samples([sample]).parts(Logarithm()).spread.item()
    plan = Allocator(replace(state, samples=(sample,))).cheapest(1.01 * spread, state.steps)
    (level,) = plan.levels
    assert level.sample is sample and level.draws == 2 and plan.products == 0


@pytest.mark.parametrize("wrap", [lambda A: A, Bare])
def test_levels_rise_in_degree_and_share_no_sample(wrap):
    state = piloted(wrap(Q))
    partial = MomentSample.empty(Coloured(state.backend, (1,), 96), 10).partial(state.enclosure)
    whole = take(state.enclosure, Coloured(state.backend, (2,), 16), 6, 2)
    allocator = Allocator(replace(state, samples=(partial, whole)))
    for spread in np.geomspace(0.1, 3, 12):
        plan = allocator.cheapest(spread, state.steps)
        degrees = [level.degree for level in plan.levels]
        used = [id(level.sample) for level in plan.levels if level.sample]
        assert degrees == sorted(set(degrees)) and degrees[-1] <= 0.8 * plan.steps
        assert len(used) == len(set(used))


def test_a_colouring_that_has_disappointed_is_not_begun_again():
    # With 101 colours on rows of 100 points, diagonal neighbours share a colour.
    state = piloted(Bare(gallery.poisson((100, 100), shift=0.01).Q))
    sample = take(state.enclosure, Coloured(state.backend, (0,), 104), 5, 2)
    allocator = Allocator(replace(state, samples=(sample,)))
    degrees = allocator._degrees.tolist()
    own = 0, degrees.index(10)
    seen = min(way.variance[own] for way in allocator._sources if way.sample) * sample.probes.size
    for way in allocator._sources:
        if way.sample is None and way.colours <= 104:
            assert way.colours * way.variance[own] >= seen
