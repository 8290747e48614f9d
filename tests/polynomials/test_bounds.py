"""Every bound on truncation, against the true error of its polynomial over the whole interval."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pylops_leja._error.bracket import QuadratureBracket
from pylops_leja._functions import as_function
from pylops_leja._functions.series import coefficients, tails
from pylops_leja._inputs.entrance import as_backend
from pylops_leja._krylov.inverse_root import InverseRoot
from pylops_leja._krylov.solver import Solver, explored
from pylops_leja._polynomials.newton import Interpolant, Interval
from pylops_leja._polynomials.points import basis_bounds, leja_points
from pylops_leja._spectrum.placement import placed
from pylops_leja._spectrum.ritz import lanczos

SEEDED = settings(max_examples=30, derandomize=True, deadline=None, database=None)
#: The share of max|f| that is left to rounding, which no bound on truncation covers.
ROUNDING = 1e-11

intervals = st.builds(
    lambda low, condition: Interval(10.0**low, 10.0 ** (low + condition)),
    st.floats(-3, 3),
    st.floats(0.05, 4.5),
)
degrees = st.integers(0, 250)
tolerances = st.floats(-8, -1.1).map(lambda digits: 10.0**digits)


def points(interval, count=6001):
    """Return points that crowd towards both ends, with the ends among them."""
    share = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    return np.clip(interval.low + (interval.high - interval.low) * share, *interval)


def function(name, interval):
    width = interval.high - interval.low
    own = {
        "bump": lambda x: 1 / (1 + (100 * (x - interval.centre) / width) ** 2),
        "cusp": lambda x: np.abs(x - interval.low - width / 3) ** 1.5,
        "ripple": lambda x: np.cos(80 * x / width),
        "boundary layer": lambda x: np.exp(-1e9 * (x - interval.low) / width),
    }
    return as_function(own.get(name, name))


def errors(polynomial, f, x):
    values = f.row(x)
    return np.maximum(np.abs(polynomial(x) - values) - ROUNDING * np.abs(values).max(), 0)


def diagonal_backend(x):
    """Return an operator on which a product with ones shows a polynomial at all of x."""
    return as_backend(sp.diags_array(x, format="csr"))


def test_the_newton_basis():
    xi, omega = points(Interval(-2, 2), 40_001), 1.0
    for point, bound in zip(leja_points(1000), basis_bounds(1000), strict=True):
        assert np.abs(omega).max() <= bound < np.inf
        omega = omega * (xi - point)


@pytest.mark.parametrize(
    "name", ["log", "inv", "sqrt", "invsqrt", -2.5, 3.3, "bump", "cusp", "ripple", "boundary layer"]
)
@SEEDED
@given(intervals, degrees)
def test_the_absolute_error_of_a_fit(name, interval, degree):
    assume(degree > 0 or name not in ("log", "inv"))  # Their bounds begin at the first degree.
    f = function(name, interval)
    fit = f.fit(interval, degree, interval.low, -1.0, False)
    worst = errors(fit.polynomial, f, points(interval)).max()
    assert worst <= fit.error < np.inf
    assert worst <= fit.polynomial.errors[-1] < np.inf


@pytest.mark.parametrize("name", ["inv", "invsqrt", "sqrt"])
@SEEDED
@given(intervals, degrees)
def test_the_relative_error_of_a_fit(name, interval, degree):
    f, x = function(name, interval), points(interval)
    fit = f.fit(interval, degree, interval.low, -1.0, True)
    assert (errors(fit.polynomial, f, x) / f.row(x)).max() <= fit.error < np.inf


@pytest.mark.parametrize("name", ["log", "inv"])
@SEEDED
@given(intervals, st.integers(1, 40), st.floats(1, 30))
def test_the_remainder_of_each_partial_sum_down_to_the_floor(name, interval, degree, depth):
    f, floor = function(name, interval), interval.low / depth
    whole = f.fit(interval, degree, floor, -1.0, False).polynomial
    assert np.isfinite(whole.remainders[1:]).all()
    x = points(Interval(floor, interval.high), 501)
    xi, omega = (x - interval.centre) / interval.gamma, 1.0
    for j in range(1, degree + 1):
        omega = omega * (xi - leja_points(j)[-1])
        partial = Interpolant(interval, whole.coefficients[: j + 1], whole.remainders[: j + 1])
        assert (errors(partial, f, x) <= (1 + 1e-9) * whole.remainders[j] * np.abs(omega)).all()


@pytest.mark.parametrize("name", ["log", "bump", "cusp", "ripple"])
@SEEDED
@given(intervals, st.integers(1, 250))
def test_the_tail_of_a_chebyshev_series(name, interval, terms):
    f, x = function(name, interval), points(interval)
    series = coefficients(f.row, interval, terms)
    truncated = np.polynomial.Chebyshev(series[:terms], domain=interval)
    # The series ends where its coefficients are lost in rounding, and aliasing moves the others.
    assert errors(truncated, f, x).max() <= 1.01 * tails(series)[terms] < np.inf


@pytest.mark.parametrize("method", ["leja", "cg"])
@pytest.mark.parametrize("relative", [False, True])
@SEEDED
@given(intervals, tolerances, st.sampled_from([5, 40, 10_000]))
def test_the_errors_of_a_solver(method, relative, interval, tol, most):
    x = points(interval, 301)
    backend = diagonal_backend(x)
    enclosure, jacobi = explored(backend, lanczos(backend), None)
    solver = Solver(enclosure, jacobi, tol / interval.low, None, most, method, relative)
    solution, lengths, _ = solver(np.ones((301, 1)))
    error = np.maximum(np.abs(solution[:, 0] - 1 / x) - ROUNDING / interval.low, 0)
    assert np.linalg.norm(error) <= lengths[0] < np.inf
    bounds = solver.entry_errors(lengths).at(1 / x)
    assert (error <= bounds).all()
    # A relative error of 1 leaves the true entries unbounded. A solver that aims at the entries has
    # one only if its degree is cut short.
    unbounded = (most < 10_000 or not relative) and solver.entry_errors(lengths).relative >= 1
    assert np.isfinite(bounds).all() != unbounded


@SEEDED
@given(intervals, tolerances, st.sampled_from([8, 10_000]))
def test_the_error_of_an_inverse_root(interval, tol, most):
    x = points(interval, 301)
    root = InverseRoot(diagonal_backend(x), tol, 20, most)
    for _ in range(2):  # The second vector may get a polynomial.
        error = np.sqrt(x) * root(np.ones((301, 1)))[:, 0] - 1
        assert np.abs(error).max() <= max(root.error, tol) < np.inf


@pytest.mark.parametrize("name", ["log", "inv", "sqrt", -1.5, "bump", "ripple"])
@SEEDED
@given(intervals, st.integers(2, 40), st.integers(0, 99))
def test_the_bracket_of_quadrature(name, interval, steps, seed):
    x = np.random.default_rng(seed).choice(points(interval), 200)
    enclosure, f = placed(diagonal_backend(x), function(name, interval))
    enclosure = enclosure.loose()
    xi = (x - enclosure.interval.centre) / enclosure.interval.gamma
    moments = np.polynomial.chebyshev.chebvander(xi / 2, 2 * steps).sum(axis=0)
    parts = QuadratureBracket.from_moments(enclosure, moments, np.inf, 0.95).parts(f)
    assert np.isfinite(parts.below + parts.above + parts.rounding).all()
    excess = f.row(x).sum() - parts.value[0]
    assert -(parts.below + parts.rounding)[0] <= excess <= (parts.above + parts.rounding)[0]
