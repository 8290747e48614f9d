"""The methods that suit each quantity, in the order in which they win a tie.

`run` takes those that the options admit, and lets them compete. A new method is one more entry.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backends import Backend
from .._driver.keywords import EXACT_METHODS, Options, survives_congruence
from .._driver.loop import Method, StandIn, run
from .._driver.request import MAX_STEPS, Request
from .._driver.result import Result
from .._driver.system import System, prepare
from .._error.bar import ErrorParts
from .._functions import Inverse, Logarithm, ScalarFunction
from .._inputs.outputs import Outputs
from .._inputs.splitting import is_damped
from .._preconditioners import unbeatable_seconds
from .._preconditioners.policy import starts_scaled
from .._preconditioners.scaling import for_inverse_trace
from .._runtime.budget import Rounds
from .._runtime.estimate import Estimate
from .._spectrum import SpectralEnclosure
from .._spectrum.placement import check_resolvable, placed
from . import costs, exact
from .exact_pairs import cholesky_pairs
from .forms.adaptive import TYPICAL_PROBES
from .forms.diagonal import polynomial_diagonal
from .forms.gradient import gradient_by_solves, inverse_trace_by_solves
from .forms.pairs import gradient_by_pairs
from .forms.quadrature import by_quadrature
from .forms.variances import variances_from_products
from .inverse import cholesky_diagonal, cholesky_traces
from .moments.adaptive import by_moments
from .moments.result import TraceProblem
from .pullback import Pairs, Pullback
from .structure import by_parts

#: Any estimate from products takes so many seconds of Python, whatever the size of Q.
_LEAST_SECONDS = 0.01
#: Hardly any estimate takes fewer products than this.
_LEAST_PRODUCTS = 100
#: An estimate by solves hardly takes less time than so many products in full blocks.
_LEAST_SOLVE_WORK = 1000
#: Looking for a preconditioner takes the time of some hundreds of products in blocks. So for tr Q⁻¹
#: it waits until moments are forecast to need this many.
_WORTH_SOLVES = 10_000
#: Their forecast also holds up to so many seconds of planning, which solves would take as well.
_PLANNING_OF_MOMENTS = 0.15
#: Without a tolerance of its own, a gradient in many parameters takes up to so many times the
#: products of the value. Both together then cost at most five values, as in reverse-mode
#: differentiation (Baur and Strassen, 1983).
_GRADIENT_OVER_VALUE = 4
#: It stops sooner only at an error below this share of itself. The default of `logdet_grad` alone
#: follows the norm of a derivative, which may be far above its trace.
_GRADIENT_SHARE = 0.05
#: An exact gradient in many parameters is taken if it costs up to so many seconds more than one
#: from probes. It saves the optimiser steps, and calls whose cost is not known.
_WORTH_EXACT = 1.0


def least_cost(system: System, work: float = _LEAST_PRODUCTS) -> float:
    """Return the forecast of a method that has not begun, and takes the time of `work` products."""
    return _LEAST_SECONDS + work * system.backend.seconds


def trace_method_names(f: ScalarFunction) -> tuple[str, ...]:
    if isinstance(f, Inverse):
        return "leja", "slq", "cg", "cholesky", "eigh"
    return (
        ("leja", "slq", "cholesky", "eigh") if isinstance(f, Logarithm) else ("leja", "slq", "eigh")
    )


def diagonal_method_names(f: ScalarFunction) -> tuple[str, ...]:
    return ("leja", "cg", "cholesky", "eigh") if isinstance(f, Inverse) else ("leja", "eigh")


def trace(Q: Any, options: Options, f: ScalarFunction) -> Result:
    """Return tr f(Q). A log-determinant is first split by Q's structure."""

    def whole(Q: Any, options: Options) -> Result:
        with prepare(Q, options, f) as system:
            return run(system, trace_methods(system))

    return by_parts(Q, options, whole) if isinstance(f, Logarithm) else whole(Q, options)


def trace_methods(system: System, first: float | None = None) -> list[Method]:
    """Return the methods for tr f(Q). `first` is the least that moments cost, if that is known."""
    options = system.options
    backend = system.backend
    first = first or least_cost(system)
    methods: list[Method] = []
    if isinstance(system.f, Logarithm):
        system.request = system.request.scaled_to(math.sqrt(backend.n))
        seconds = max(first, unbeatable_seconds(backend, system.request.atol or None))
        moments = partial(_logdet_by_moments, system)
        methods = [Method(["leja"], moments, seconds)]
        methods += [exact.cholesky_logdet(system)]
    elif isinstance(system.f, Inverse):
        methods = [*_inverse_trace_methods(system, first), cholesky_traces(system)]
    else:
        methods = [Method(["leja"], partial(_trace_by_moments, system), first)]
    # Moments magnify the noise of products as the cube of the degree. Lanczos does not.
    is_noisy = math.isfinite(backend.noise) and system.request.trace != "hutch++"
    if options.method == "slq" or (options.chooses_method and is_noisy):
        methods.append(Method(["slq"], partial(_by_quadrature, system), math.inf))
    # Any other structure has already split a log-determinant into parts.
    if isinstance(system.f, Logarithm) and options.method != "eigh" and not is_damped(system.Q):
        return methods
    has_factor = survives_congruence(system.f)
    return [*exact.eigen_methods(system, exact.trace_from_spectrum, False, has_factor), *methods]


def _inverse_trace_methods(system: System, first: float) -> list[Method]:
    """Solves take any preconditioner for 1/x, and moments only the scaling of a matrix."""
    options = system.options
    request = system.request
    insist = options.names_preconditioner or options.method == "cg"
    solves = partial(Method, ["leja", "cg"], partial(inverse_trace_by_solves, system, insist))
    moments = partial(Method, ["leja"], partial(_trace_by_moments, system))
    if insist:
        return [solves(first)]
    if options.preconditioner is None or request.frozen or request.trace == "hutch++":
        return [moments(first)]
    # Moments can be judged by their forecast only if no end must be searched for first.
    if SpectralEnclosure(system.backend).open_sides or not request.free:
        leader = solves(first)
        return [leader, StandIn(leader, ["leja"], partial(_trace_by_moments, system), first)]
    # Q is now a diagonally dominant matrix, whose ends stay known when it is scaled.
    is_as_given = system.nullspace is None and options.interval is None
    if is_as_given and starts_scaled(system.backend):
        moments = partial(Method, ["leja"], partial(_inverse_trace_by_moments, system))
    products = min(_WORTH_SOLVES, system.budget.spare)
    return [moments(first), solves(least_cost(system, products) + _PLANNING_OF_MOMENTS)]


def gradient_methods(system: System, directions: Sequence[Backend]) -> list[Method]:
    solves = partial(gradient_by_solves, system, directions)
    first = least_cost(system, _LEAST_SOLVE_WORK)
    return [Method(["leja", "cg"], solves, first), cholesky_traces(system, directions)]


def parameter_gradient(
    system: System, pullback: Pullback, request: Request, value: Result
) -> Result | None:
    """Return the gradient of the log-determinant that this system has just given as `value`.

    It has one number for each group of parameters, and the entries as its `detail`.
    """
    if not pullback.lengths:
        return None
    method = {"slq": "cg", "eigh": "cholesky"}.get(system.options.method, system.options.method)
    system.options = replace(system.options, method=method)
    if not request.stated:
        enough = _GRADIENT_OVER_VALUE * value.matvecs
        request = replace(request, enough=enough, ceiling=_GRADIENT_SHARE)
    if request.trace == "hutch++":
        request = replace(request, trace="auto")
    system.budget.renewed(request.max_matvecs)
    system.serve(request, Inverse())
    pairs = Pairs(system, pullback)
    # Where products have lost for the value, they would hardly do better with the harder 1/x.
    first = math.inf if value.method in EXACT_METHODS else _WORTH_EXACT + least_cost(system)
    solves = Method(["leja", "cg"], partial(gradient_by_pairs, system, pairs, value), first)
    return run(system, [solves, cholesky_pairs(system, pairs)])


def diagonal_methods(system: System, outputs: Outputs) -> list[Method]:
    """Return the methods for the diagonal of f(Q), or for 1/x that of A Q⁺ Aᴴ."""
    first = least_cost(system, _LEAST_SOLVE_WORK)
    has_factor = isinstance(system.f, Inverse)
    if outputs.F is None:
        eigen = exact.eigen_methods(system, exact.diagonal_from_spectrum, True, has_factor)
    else:
        summed = partial(exact.outputs_from_spectrum, outputs=outputs)
        eigen = exact.eigen_methods(system, summed, True, True, 2 * outputs.space(system.backend).n)
    if not has_factor:
        return [*eigen, Method(["leja"], partial(polynomial_diagonal, system), first)]
    products = Method(["leja", "cg"], partial(variances_from_products, system, outputs), first)
    return [*eigen, products, cholesky_diagonal(system, outputs)]


def diagonal(system: System, outputs: Outputs) -> Estimate:
    """Return those entries with their errors, in the user's units and shape."""
    result = run(system, diagonal_methods(system, outputs))
    summary = result.judged(subject="the RMS error is {:.3g}", may_vanish=not system.f.positive)
    entries = result.detail or result.parts

    def shaped(numbers: Any) -> np.ndarray:
        flat = np.broadcast_to(numbers, math.prod(outputs.shape))
        return system.given.layout.weight * flat.reshape(outputs.shape)

    return replace(summary, value=shaped(entries.value), error=shaped(entries.error))


def _logdet_by_moments(system: System) -> Rounds[Result]:
    selection = system.selection
    chosen = system.interval(system.f, selection.current)
    problem = TraceProblem(system.f, system.request, system.offset(system.f))
    return by_moments(
        problem, SpectralEnclosure(selection.current.backend).loose(chosen), selection
    )


def _trace_by_moments(system: System) -> Rounds[Result]:
    request = system.request
    enclosure, f = _enclosed(system.spectral)
    offset = system.spectral.offset(f)
    result = yield from by_moments(TraceProblem(f, request, offset), enclosure)
    # Where the bracket is wider than its middle is large, the Gauss value means more.
    is_wide = np.all(np.abs(result.parts.value) < 2 * result.parts.truncation)
    if is_wide and result.limit != "fixed work" and not request.degree:
        return replace(result, parts=result.detail.parts.plus(ErrorParts.constant(offset)))
    return result


def _inverse_trace_by_moments(system: System) -> Rounds[Result]:
    enclosure = SpectralEnclosure(for_inverse_trace(system.backend)).loose()
    result = yield from by_moments(TraceProblem(system.f, system.request), enclosure)
    return replace(result, preconditioner="jacobi")


def _by_quadrature(system: System) -> Rounds[Result]:
    request = system.request
    spatial = system.backend.spatial
    if not isinstance(system.f, Logarithm):
        enclosure, f = _enclosed(system.spectral)
        return (yield from by_quadrature(enclosure, f, request, system.spectral.offset(f), spatial))
    M, _ = yield from system.preconditioned(TYPICAL_PROBES)
    # The Lanczos process needs no interval, but one that was given is still tested.
    system.test_interval()
    offset = system.offset(system.f) + M.offset
    enclosure = SpectralEnclosure(M.backend)
    result = yield from by_quadrature(enclosure, system.f, request, offset, spatial)
    return replace(result, preconditioner=M.name)


def _enclosed(system: System) -> tuple[SpectralEnclosure, ScalarFunction]:
    """Return a loose enclosure for a trace without a preconditioner, and f with its domain."""
    enclosure, f = placed(system.backend, system.f)
    enclosure = enclosure.loose(system.interval(f))
    check_resolvable(f, enclosure.found and enclosure.found.ritz)
    if not enclosure.open_sides:
        return enclosure, f
    # Beside a pole only a confirmed end bounds the error, and one vector finds it cheapest.
    steps = costs.SEARCH_STEPS * (system.request.steps if system.request.degree else MAX_STEPS)
    return enclosure.searched(max(costs.LEAST_SEARCH, steps), any_end=True), f
