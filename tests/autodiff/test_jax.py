from functools import partial

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from autodiff_problems import Case, check, gauss_newton, kernel
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, splu
from truth import dense_logdet, holds

import pylops_leja as leja

jax = pytest.importorskip("jax")

import jax.numpy as jnp  # noqa: E402
from jax.experimental import sparse  # noqa: E402

from pylops_leja import jax as leja_jax  # noqa: E402
from pylops_leja.jax import as_function, logdet, logdet_grad  # noqa: E402


def chain(xp, array, dims=(20, 22)):
    """A deblurring in PyLops' operators, in the blur's taps and a weight at each pixel."""
    weights = array(1 + np.random.default_rng(0).random(dims))

    def matvec(params, v):
        taps, weights = params
        G = pylops.MatrixMult(
            sum(taps[k] * array(np.eye(dims[0], k=k)) for k in range(3)), dims[1:]
        )
        D = pylops.FirstDerivative(dims, axis=1, kind="forward", dtype=v.dtype)
        return (G.H @ G + D.H @ pylops.Diagonal(weights, dtype=v.dtype) @ D) @ v

    def dense(params):
        units = xp.eye(weights.size).reshape(-1, *dims)
        return jax.vmap(lambda v: matvec(params, v).ravel())(units), 0.0

    return Case(matvec, (array([1.0, 0.5, 0.2]), weights), dims, dense)


def ring(weights, v):
    """On a long ring with the weight 2.5, log det Q = n log 2, and its slope is 2 n / 3."""
    return weights * v - jnp.roll(v, 1) - jnp.roll(v, -1)


@pytest.mark.parametrize(
    "problem, options, method",
    [
        (kernel, {"method": "leja"}, "leja"),
        (chain, {}, "cholesky"),
        (gauss_newton, {}, "leja"),
    ],
    ids=["kernel", "chain", "gauss_newton"],
)
def test_value_and_gradient_agree_with_slogdet_in_both_precisions(problem, options, method):
    with jax.enable_x64():
        case = problem(jnp, partial(jnp.asarray, dtype=float))

        def dense(params):
            matrix, offset = case.dense(params)
            return jnp.linalg.slogdet(matrix)[1] + offset

        truth = jax.device_get(jax.jit(jax.value_and_grad(dense))(case.params))
    for dtype in np.float32, np.float64:
        with jax.enable_x64(dtype == np.float64):
            matvec, params, dims, _ = problem(jnp, partial(jnp.asarray, dtype=dtype))
            function = partial(logdet, matvec, dims=dims, full_output=True, rng=0, **options)
            (value, estimate), gradient = jax.value_and_grad(function, has_aux=True)(params)
            bars = logdet_grad(matvec, params, dims, rng=0, **options)
        check(estimate, bars, *truth)
        assert estimate.method == method
        assert value.dtype == dtype and float(value) == dtype(estimate.value)
        assert bars[0].matvecs <= 4 * estimate.matvecs
        for found, expected in zip(gradient, bars, strict=True):
            assert found.dtype == dtype
            assert_allclose(found, expected.value, rtol=1e-6)


def test_a_gradient_in_10000_parameters_takes_under_five_times_the_calls():
    dims = (100, 100)
    calls = []

    def matvec(weights, v):
        jax.debug.callback(lambda _: calls.append(1), v[0, 0])
        D = pylops.Gradient(dims, kind="forward", dtype=v.dtype)
        return D.H @ (D @ v) + weights * v

    def counted(function):
        calls.clear()
        result = function(weights)
        jax.effects_barrier()
        return result, len(calls)

    weights = jnp.asarray(0.1 + np.random.default_rng(0).random(dims))
    function = partial(logdet, matvec, dims=dims, rng=0)
    gradient, both = counted(jax.grad(function))
    assert 0 < both <= 5 * counted(function)[1]
    side = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(99, 100))
    Q = sp.kronsum(side.T @ side, side.T @ side) + sp.diags_array(np.ravel(weights).astype(float))
    some = np.arange(0, 10_000, 997)
    inverse = splu(Q.tocsc()).solve(sp.eye_array(10_000).tocsc()[:, some].toarray())
    assert_allclose(np.ravel(gradient)[some], inverse[some].diagonal(), rtol=1e-5)


def test_forward_mode_closures_and_any_pytree():
    assert_allclose(jax.jvp(lambda w: logdet(ring, w, 300), (2.5,), (3.0,))[1], 600, rtol=1e-5)
    closed = jax.grad(lambda w: logdet(lambda _, v: ring(w, v), None, 300))(2.5)
    assert_allclose(closed, 200, rtol=1e-5)
    params = {"w": 1.25, "times": 2, "name": "ring", "none": jnp.zeros(0), "unused": jnp.ones(2)}
    found = logdet_grad(lambda p, v: ring(p["w"] * p["times"], v), params, 300)
    assert holds(found["w"], 400) and found["times"] is found["name"] is None
    assert found["none"].value.size == 0 and not found["unused"].value.any()


@pytest.mark.parametrize("side", [20, 30, 40])
def test_the_bar_covers_a_long_sum_in_single_precision(side):
    def matvec(shift, v):
        return (4 + shift) * v - sum(jnp.roll(v, k, axis) for k in (1, -1) for axis in (0, 1))

    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    truth = np.sum(1 / (0.5 + waves[:, None] + waves))
    assert holds(logdet_grad(matvec, 0.5, (side, side), atol=0.01), truth, bars=1)


def test_complex_parameters_follow_the_convention_of_jax():
    def matrix(z):
        return 3 * jnp.eye(6) + z * jnp.eye(6, k=1) + z.conj() * jnp.eye(6, k=-1)

    z = jnp.complex64(0.5 - 0.7j)
    found = jax.grad(lambda z: logdet(lambda z, v: matrix(z) @ v, z, 6))(z)
    assert_allclose(found, jax.grad(lambda z: jnp.linalg.slogdet(matrix(z))[1])(z), rtol=1e-5)


def test_vectors_are_flat_if_matvec_refuses_the_grid():
    assert_allclose(logdet(lambda K, v: K @ v, 2 * jnp.eye(12), (3, 4)), 12 * np.log(2), rtol=1e-6)


def test_a_compiled_program_is_reused_only_for_the_same_function():
    @jax.jit
    def scaled(_, v):
        return factor * v

    for factor in 2.0, 3.0:
        assert_allclose(logdet(scaled, None, 4), 4 * np.log(factor), rtol=1e-6)
    for i in 0, 1:
        found = logdet(lambda p, v, i=i: p[i] * v, (2.0, 3.0), 4)
        assert_allclose(found, 4 * np.log(2 + i), rtol=1e-6)
    before = set(leja_jax._programs.values())
    logdet(lambda p, v: p[1] * v, (5.0, 7.0), 4)
    assert set(leja_jax._programs.values()) == before


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.hessian, jax.checkpoint])
def test_what_cannot_be_done_says_what_to_do(transform):
    with pytest.raises(TypeError, match=r"outside of those.*as_function"):
        transform(lambda w: logdet(ring, w, 3))(jnp.full(3, 2.5))


@pytest.mark.parametrize(
    "arguments, options, error, words",
    [
        ((ring, 1.5, 30), {}, leja.NotPositiveDefiniteError, "indefinite"),
        ((lambda _, v: v[1:], 1.0, 5), {}, ValueError, r"\(5,\) to one of \(4,\)"),
        ((ring, 2.5, (3, 0)), {}, ValueError, "shape of a vector"),
        ((ring, 2.5, 30), {"dtype": jnp.bfloat16}, TypeError, "bfloat16"),
        ((ring, 2.5, 30), {"grad_atol": -1}, ValueError, "grad_atol must"),
        ((ring, 2.5, 30), {"tolerance": 1}, TypeError, "tolerance"),
        ((lambda p, v: v + jnp.sqrt(p) * v, 0.0, 3), {}, FloatingPointError, "NaN or inf"),
    ],
)
def test_bad_input(arguments, options, error, words):
    with pytest.raises(error, match=words):
        logdet_grad(*arguments, **options)


def test_a_curve_works_under_jit_grad_and_vmap():
    curve = leja.logdet_curve(leja.gallery.lattice((20, 20)), (-0.24, 0.24), method="leja", rng=0)
    function = as_function(curve)
    t = np.linspace(-0.24, 0.24, 9)
    for double, tolerance in (True, 1e-9), (False, 1e-3):
        with jax.enable_x64(double):
            values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(t)
        assert_allclose(values, curve(t).value, atol=tolerance)
        assert_allclose(slopes, curve.derivative(t).value, atol=100 * tolerance)
    assert np.isnan(jax.value_and_grad(function)(0.25)).all()
    assert abs(function(0)) < 1e-5
    with pytest.raises(TypeError, match="real"):
        function(0.1j)


def test_the_ordinary_functions_take_the_objects_of_jax():
    Q = leja.gallery.gmrf((4, 5), 0.25).Q
    full = jnp.asarray(Q.toarray())
    padded = sparse.BCOO.fromdense(full, nse=200)
    for matrix in full, padded, sparse.BCSR.from_scipy_sparse(Q):
        assert holds(leja.logdet(matrix, atol=jnp.array(1e-6)), dense_logdet(Q))
    for key in jax.random.key, jax.random.PRNGKey:
        values = [leja.logdet(Q, n_probes=4, rng=key(seed)).value for seed in (1, 1, 2)]
        assert values[0] == values[1] != values[2]


@pytest.mark.parametrize(
    "call",
    [
        lambda w: leja.logdet(w * jnp.eye(3)),
        lambda w: leja.logdet(LinearOperator((3, 3), lambda v: w * v, dtype="f")),
        lambda w: leja.logdet(pylops.Diagonal(w * jnp.ones(3))),
        lambda w: leja.logdet_curve(np.eye(3), (0, 2))(w),
    ],
)
def test_a_tracer_in_an_ordinary_function_gets_advice(call):
    with pytest.raises(TypeError, match=r"pylops_leja\.jax"):
        jax.grad(lambda w: call(w).value)(1.0)
