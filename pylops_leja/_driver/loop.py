"""The one loop: advance the cheapest method, until one has met the tolerance or none is left.

A method that works from products has spent S modelled seconds, and forecasts that L are left. An
exact method of cost E takes over as soon as

    E < max(1.2 L, S + L).

The count of products is also watched while a piece of work is under way, with L = 0. So however
wrong the forecasts are, S stays near E, and the whole near 2 E. This is the break-even rule of the
ski rental problem (Karlin, Manasse, Rudolph and Sleator, 1988). The time of an operator's call is
not known, so a small operator is also written out once it has been called as often as that takes.

A method that fails gives itself up. Its failure may say little about Q: a factorisation may not fit
in memory, and products may be too coarse for the least eigenvalues.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._runtime.budget import OutOfBudget, Rounds, finish
from .._runtime.errors import NoRoute
from .result import NOTHING, Result, advice
from .system import System

#: An exact method may cost this many times the forecast of another, and still be taken. Forecasts
#: fall short more often than not, and the exact result is the better one.
_PREFER_EXACT = 1.2
#: A later exact method must save so many seconds on an earlier one, since its price may take calls.
_LEAST_SAVING = 0.1
#: Where no other method can reach the tolerance, an exact one may take up to so many seconds.
_LAST_RESORT = 300.0


class Method:
    """A way to a result in rounds of work, which may end with None to give itself up.

    `names` are the values of the `method` keyword that select it. `first` is its forecast before it
    has begun. If that is infinite, it runs only after the methods before it have ended.
    """

    exact = False

    def __init__(
        self, names: Sequence[str], begin: Callable[[], Rounds[Result | None]], first: float
    ) -> None:
        self.names = names
        self._begin = begin
        self._first = first
        self.restart()

    def restart(self) -> None:
        """Forget the work so far, and free its memory."""
        self._rounds: Rounds[Result | None] | None = None
        self._left = self._first
        self._result: Result | None = None
        self.finished = False

    def forecast(self, bound: float = math.inf) -> float:
        """Return the cost that is left. Above `bound` seconds, any higher figure will do."""
        return self._left

    def advance(self) -> None:
        """Do one piece of work."""
        self._rounds = self._rounds or self._begin()
        try:
            self._left = next(self._rounds)
        except StopIteration as end:
            self._result = end.value
            self.finished = True

    def result(self) -> Result | None:
        """Return the result, once the method has finished."""
        return self._result

    def overturns(self, refusal: Exception) -> bool:
        """Whether this method may succeed where another has refused Q or f with this error."""
        return False


class StandIn(Method):
    """A reserve for another method. If that gives itself up, this competes by its own forecast."""

    def __init__(
        self, other: Method, names: Sequence[str], begin: Callable[[], Rounds[Result]], first: float
    ) -> None:
        super().__init__(names, begin, first)
        self._other = other

    def forecast(self, bound: float = math.inf) -> float:
        has_given_up = self._other.finished and self._other.result() is None
        return self._left if has_given_up or self._rounds else math.inf


class ExactMethod(Method):
    """A factorisation in one piece. Its forecast may take an analysis, which `bound` limits."""

    exact = True

    def __init__(
        self,
        name: str,
        compute: Callable[[], Result | None],
        forecast: Callable[[float], float],
        overturns: Callable[[Exception], bool],
    ) -> None:
        super().__init__([name], partial(in_one_piece, compute), 0.0)
        self._forecast = forecast
        self._overturns = overturns

    def forecast(self, bound: float = math.inf) -> float:
        return self._forecast(bound)

    def overturns(self, refusal: Exception) -> bool:
        return self._overturns(refusal)


def in_one_piece(compute: Callable[[], Result | None]) -> Rounds[Result | None]:
    """Return work that makes no forecast as rounds."""
    yield from ()
    return compute()


class _Overtaken(Exception):
    """The products so far have cost as much as an exact method would."""


def run(system: System, methods: Sequence[Method]) -> Result:
    """Return the best result of those methods that the options admit."""
    return finish(competition(system, methods))


def competition(system: System, methods: Sequence[Method], start: int = 0) -> Rounds[Result]:
    """Do what `run` does in rounds, so that it can be a method of another system.

    `start` is the count of products that were spent on something else.
    """
    live = _admitted(system, methods)
    is_forced = not system.options.chooses_method
    results: list[Result] = []
    refusal: Exception | None = None

    def cheapest(count: int, with_forecasts: bool = True) -> tuple[Method | None, float]:
        """Return the method to advance, if any, and its forecast. A tie goes to the first."""
        others = [method for method in live if not method.exact]
        if is_forced and not others:
            return live[0], 0.0
        leader = min(others, key=lambda method: method.forecast(), default=None)
        left = leader.forecast() if leader else math.inf
        left = left if with_forecasts else 0.0
        if math.isinf(left) or count - start > system.exact.most_calls:
            left = _LAST_RESORT
        bound = max(_PREFER_EXACT * left, (count - start) * system.backend.seconds + left)
        for method in live:
            if method.exact and bound > 0 and (seconds := method.forecast(bound)) < bound:
                leader = method
                left = seconds
                bound = seconds - _LEAST_SAVING
        return leader, left

    def watch(count: int) -> None:
        method = cheapest(count, with_forecasts=False)[0]
        if method and method.exact:
            raise _Overtaken

    while live:
        method, cost = cheapest(system.budget.count)
        if method is None:
            break
        yield cost
        try:
            if method.exact:
                for other in live:
                    other.restart()
                system.budget.label(f"exact route: {method.names[0]}")
            with system.budget.watched(None if method.exact else watch):
                method.advance()
        except (_Overtaken, NoRoute):
            method.restart()
        except OutOfBudget:
            live.remove(method)
        except MemoryError:
            if is_forced or not method.exact:
                raise
            live.remove(method)
        except ValueError as error:
            if system.relax(error):
                method.restart()
                continue
            refusal = error
            results.clear()
            live = [other for other in live if other is not method and other.overturns(error)]
        else:
            if not method.finished:
                continue
            live.remove(method)
            if result := method.result():
                results.append(result)
                if (
                    method.exact
                    or not result.request.free
                    or result.request.satisfied(result.parts)
                ):
                    break
        finally:
            if method.exact:
                system.budget.label("")
    if refusal and not results:
        raise refusal
    return _best(system, methods, results)


def _admitted(system: System, methods: Sequence[Method]) -> list[Method]:
    options = system.options
    if options.method != "auto":
        return [method for method in methods if options.method in method.names]
    return [method for method in methods if options.chooses_method or not method.exact]


def _best(system: System, methods: Sequence[Method], results: list[Result]) -> Result:
    """Return the result with the least error, or an empty one, with the record of the whole run."""
    name = "leja" if system.options.method == "auto" else system.options.method
    nothing = Result(name, NOTHING, system.request, "budget")
    best = min(results, key=lambda result: np.max(result.parts.error), default=nothing)
    offered = {name for method in methods for name in method.names} - {best.method}
    exact = next((name for name in ("cholesky", "lu") if name in offered), None)
    return replace(
        best,
        advice=best.advice or advice(best.limit, system.backend, exact),
        matvecs=system.budget.count,
        backend=system.backend.name,
    )
