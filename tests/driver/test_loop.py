"""The loop, on methods that only spend products and tell their forecasts."""

import math
from functools import partial

import numpy as np
import pytest
from truth import Bare

from pylops_leja._driver.keywords import check_keywords
from pylops_leja._driver.loop import ExactMethod, Method, StandIn, in_one_piece, run
from pylops_leja._driver.result import Result
from pylops_leja._driver.system import prepare
from pylops_leja._error.bar import ErrorParts
from pylops_leja._runtime.errors import SingularError


@pytest.fixture
def system(request):
    keywords = {"atol": 1.0, **getattr(request, "param", {})}
    options = check_keywords(keywords, methods=("leja", "slq", "cholesky"))
    with prepare(np.eye(3), options, None) as prepared:
        yield prepared


def iterative(system, name, pieces, error=0.5, first=0.0):
    """Return a method whose pieces are (forecast in products, products that are really spent)."""

    def rounds():
        for forecast, products in pieces:
            yield forecast * system.backend.seconds
            for _ in range(products):
                system.budget.add(1)
        if isinstance(error, Exception):
            raise error
        return Result(name, ErrorParts(1.0, error), system.request, "budget")

    return Method([name], rounds, first)


def exact(system, products, error=None, overturns=()):
    def compute():
        if error:
            raise error
        return Result("cholesky", ErrorParts(1.0), system.request)

    def forecast(bound):
        return products * system.backend.seconds

    return ExactMethod(
        "cholesky", compute, forecast, lambda refusal: isinstance(refusal, overturns)
    )


@pytest.mark.parametrize(("forecast", "winner"), [(800, "leja"), (900, "cholesky")])
def test_an_exact_method_wins_against_a_forecast_that_is_nearly_as_high(system, forecast, winner):
    methods = [iterative(system, "leja", [(forecast, forecast)]), exact(system, 1000)]
    assert run(system, methods).method == winner


@pytest.mark.parametrize("pieces", [[(1, 10**5)], [(10, 10)] * 10**4])
def test_false_forecasts_cost_no_more_than_the_exact_method(system, pieces):
    result = run(system, [iterative(system, "leja", pieces), exact(system, 1000)])
    assert result.method == "cholesky" and 980 <= result.matvecs <= 1100


def test_a_small_operator_is_written_out_after_as_many_calls_whatever_the_model_says():
    with prepare(Bare(np.eye(200)), check_keywords({"atol": 1.0}), None) as system:
        result = run(system, [iterative(system, "leja", [(1, 10**5)]), exact(system, 10**6)])
    assert result.method == "cholesky" and 200 <= result.matvecs <= 220


def test_the_method_with_the_least_forecast_advances(system):
    slow = iterative(system, "leja", [(50, 10), (500, 500)])
    fast = iterative(system, "slq", [(20, 20)], first=100 * system.backend.seconds)
    result = run(system, [slow, fast])
    assert (result.method, result.matvecs) == ("slq", 30)


@pytest.mark.parametrize(
    ("errors", "winner"), [((3, 2), "slq"), ((2, 3), "leja"), ((1, 0), "leja")]
)
def test_a_reserve_runs_after_a_miss_and_the_better_result_is_kept(system, errors, winner):
    first = iterative(system, "leja", [(10, 10)], errors[0])
    reserve = iterative(system, "slq", [(1, 1)], errors[1], first=math.inf)
    assert run(system, [first, reserve]).method == winner


def test_an_exact_method_without_memory_gives_way_and_the_other_begins_anew(system):
    methods = [iterative(system, "leja", [(1, 2000)]), exact(system, 1000, MemoryError())]
    assert run(system, methods).method == "leja"


def test_a_refusal_stands_unless_an_exact_method_may_overturn_it_and_fits(system):
    refusing = partial(iterative, system, "leja", [], SingularError("singular"))
    assert run(system, [refusing(), exact(system, 1e3, None, SingularError)]).method == "cholesky"
    for other in (exact(system, 1e3), exact(system, math.inf, None, SingularError)):
        with pytest.raises(SingularError):
            run(system, [refusing(), other])


@pytest.mark.parametrize("system", [{"method": "slq"}, {"method": "cholesky"}], indirect=True)
def test_a_named_method_runs_whatever_it_costs(system):
    methods = [iterative(system, name, [(1e9, 5)]) for name in ("leja", "slq")]
    assert run(system, [*methods, exact(system, math.inf)]).method == system.options.method


@pytest.mark.parametrize("system", [{"method": "slq", "max_matvecs": 10}], indirect=True)
def test_a_budget_that_ends_first_leaves_an_empty_result_under_the_name_of_the_method(system):
    def rounds():
        yield 0.0
        system.budget.require(11)

    result = run(system, [Method(["slq"], rounds, 0.0)])
    assert (
        result.method == "slq" and np.isnan(result.parts.value) and "max_matvecs" in result.advice
    )


@pytest.mark.parametrize(
    ("error", "products", "winner"),
    [(None, 1000, "slq"), (None, 5, "cholesky"), (0.5, 1000, "leja"), (2.0, 1000, "cholesky")],
)
def test_a_stand_in_competes_only_for_a_method_that_gave_up(system, error, products, winner):
    result = error and Result("leja", ErrorParts(1.0, error), system.request)
    leader = Method(["leja"], partial(in_one_piece, lambda: result), 0.0)
    second = Result("slq", ErrorParts(1.0, 0.5), system.request)
    begin = partial(in_one_piece, lambda: second)
    stand_in = StandIn(leader, ["slq"], begin, 100 * system.backend.seconds)
    assert run(system, [leader, stand_in, exact(system, products)]).method == winner


@pytest.mark.parametrize("system", [{"progress": True}], indirect=True)
def test_the_progress_bar_names_an_exact_method(system, capsys):
    run(system, [iterative(system, "leja", [(1, 1), (2000, 0)]), exact(system, 1000)])
    assert "exact route: cholesky" in capsys.readouterr().err
