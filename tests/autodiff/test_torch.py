from functools import partial

import numpy as np
import pylops
import pytest
from autodiff_problems import Case, check, gauss_newton, kernel
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from truth import dense_logdet, holds

import pylops_leja as leja

torch = pytest.importorskip("torch")

from pylops_leja.torch import as_function, logdet, logdet_grad  # noqa: E402


def chain(xp, array, dims=(20, 22)):
    """A weighted deblurring in PyLops' operators, which have no rule for batches."""
    dtype = array(0.0).detach().numpy().dtype
    blur = pylops.Smoothing2D((3, 3), dims, dtype=dtype)
    slope = pylops.FirstDerivative(dims, axis=1, kind="forward", dtype=dtype)

    def matvec(params, v):
        precision, weights = params
        G, GH, D, DH = map(pylops.TorchOperator, (blur, blur.H, slope, slope.H))
        image = precision * GH(G(v.ravel())) + DH(weights.ravel() * D(v.ravel()))
        return image.to(v.dtype) + v.ravel() / 10

    def dense(params):
        precision, weights = params
        G, D, identity = map(array, (blur.todense(), slope.todense(), np.eye(blur.shape[0])))
        return precision * G.T @ G + D.T @ (weights.reshape(-1, 1) * D) + identity / 10, 0.0

    return Case(matvec, (array(5.0), array(1 + np.random.default_rng(0).random(dims))), dims, dense)


def ring(weights, v):
    """On a long ring with the weight 2.5, log det Q = n log 2, and its slope is 2 n / 3."""
    return weights * v - v.roll(1) - v.roll(-1)


def variable(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "problem, options", [(kernel, {"method": "leja"}), (chain, {}), (gauss_newton, {})]
)
def test_value_and_gradient_agree_with_slogdet(problem, options, dtype):
    case = problem(torch, partial(torch.tensor, dtype=torch.float64))
    matrix, offset = case.dense([x.requires_grad_() for x in case.params])
    truth = torch.linalg.slogdet(matrix)[1] + offset
    true_gradient = torch.autograd.grad(truth, case.params)

    matvec, params, dims, _ = problem(torch, partial(torch.tensor, dtype=dtype))
    bars = logdet_grad(matvec, params, dims, rng=0, **options)
    params = [x.requires_grad_() for x in params]
    value, estimate = logdet(matvec, params, dims, full_output=True, rng=0, **options)
    (2 * value).backward()
    check(estimate, bars, truth.item(), true_gradient)
    assert value.dtype == dtype and bars[0].matvecs <= 4 * estimate.matvecs
    for found, expected in zip(params, bars, strict=True):
        assert_allclose(found.grad, 2 * expected.value, rtol=1e-6)


def test_every_path_to_a_leaf_counts_once():
    a = variable(1.25)
    cases = [
        (lambda p, v: ring(p[0] + p[1], v), (a, 1 * a)),
        (lambda p, v: ring(p[0] + p[1], v), (a, a)),
        (lambda p, v: ring(p + a, v), 1 * a),
        (lambda p, v: ring(2 * a, v), iter([a])),
        (lambda p, v: ring(2 * a, v), None),
    ]
    for matvec, params in cases:
        (slope,) = torch.autograd.grad(logdet(matvec, params, 300), a)
        assert_allclose(slope, 400)


def test_hooks_and_computed_tensors_are_right_or_refused():
    a = variable(1.25)
    a.register_hook(lambda gradient: gradient / 10)
    computed = 2 * a
    computed.retain_grad()
    logdet(lambda p, v: ring(p[0] / 2 + p[1], v), (computed, a), 300).backward()
    assert_allclose([computed.grad, a.grad], [100, 40])
    for outside in a, 2 * variable(1.25):
        with pytest.raises(TypeError, match="pass that tensor in params"):
            logdet(lambda _, v, outside=outside: outside * v, None, 3)


def test_a_matvec_that_uses_autograd_or_no_parameter():
    def hessian(x, v):
        (slope,) = torch.autograd.grad((x**4).sum() / 12, x, create_graph=True)
        return torch.autograd.grad(slope, x, v, create_graph=True)[0]

    x = variable(np.linspace(1, 2, 20))
    logdet(hessian, x, 20).backward()
    assert_allclose(x.grad, 2 / x.detach())
    with torch.no_grad():
        assert not logdet_grad(lambda _, v: 2 * v, torch.ones(2), 20).value.any()


def test_a_module_as_the_parameters():
    layer = torch.nn.Linear(7, 3, bias=False)

    def matvec(layer, v):
        return layer(v) @ layer.weight + v

    logdet(matvec, layer, 7).backward()
    W = layer.weight.detach()
    expected = 2 * W @ torch.linalg.inv(W.T @ W + torch.eye(7))
    assert_allclose(layer.weight.grad, expected, atol=1e-5)
    assert_allclose(logdet_grad(matvec, layer, 7)["weight"].value, expected, atol=1e-5)


def test_complex_parameters_follow_the_convention_of_torch():
    def matrix(z):
        upper = z * torch.ones(5).diag(1)
        return 3 * torch.eye(6) + upper + upper.mH

    z = torch.tensor(0.5 - 0.7j, requires_grad=True)
    (found,) = torch.autograd.grad(logdet(lambda z, v: matrix(z) @ v, z, 6), z)
    assert_allclose(found, torch.autograd.grad(torch.linalg.slogdet(matrix(z))[1], z)[0], rtol=1e-5)


def test_no_gradient_is_computed_unless_one_is_wanted():
    def matvec(w, v):
        calls.append(torch.is_grad_enabled())
        return ring(w, v)

    for mode in torch.no_grad, torch.inference_mode:
        calls = []
        with mode():
            assert_allclose(logdet(matvec, variable(2.5), 300), 300 * np.log(2))
        assert calls and not any(calls)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_cannot_be_done_says_what_to_do():
    function = partial(logdet, ring, dims=3)
    for transform in (
        torch.func.grad,
        torch.vmap,
        lambda f: partial(torch.jit.trace, lambda w: f(w)),
    ):
        with pytest.raises(TypeError, match=r"backward\(\).*as_function"):
            transform(function)(torch.full((3,), 2.5))
    w = variable(2.5)
    with pytest.raises(TypeError, match="second derivative"):
        torch.autograd.grad(function(w), w, create_graph=True)
    forward = torch.autograd.forward_ad
    with forward.dual_level(), pytest.raises(NotImplementedError):
        function(forward.make_dual(torch.tensor(2.5), torch.tensor(1.0)))
    with pytest.raises(TypeError, match="must return a tensor"):
        logdet(lambda _, v: v.numpy(), None, 3)


def test_it_runs_inside_a_compiled_function():
    w = variable(2.5)
    torch.compile(lambda w: 3 * logdet(ring, w, 300), backend="eager")(w).backward()
    assert_allclose(w.grad, 600)


def test_a_curve_works_under_grad_and_vmap():
    curve = leja.logdet_curve(leja.gallery.lattice((20, 20)), (-0.24, 0.24), method="leja", rng=0)
    function = as_function(curve)
    t = np.linspace(-0.24, 0.24, 9)
    for dtype, tolerance in (torch.float64, 1e-9), (torch.float32, 1e-3):
        both = torch.vmap(torch.func.grad_and_value(function))
        slopes, values = both(torch.tensor(t, dtype=dtype))
        assert values.dtype == dtype
        assert_allclose(values, curve(t).value, atol=tolerance)
        assert_allclose(slopes, curve.derivative(t).value, atol=100 * tolerance)
    assert function(0.25).isnan() and abs(function(0)) < 1e-5
    assert_allclose(function(0.1), curve(0.1).value)


@pytest.mark.filterwarnings("ignore:Sparse:UserWarning")
def test_the_ordinary_functions_take_the_objects_of_torch():
    Q = leja.gallery.gmrf((4, 5), 0.25).Q
    full = torch.tensor(Q.toarray(), dtype=torch.float32)
    layouts = full.to_sparse(), full.to_sparse(1), full.to_sparse_csr(), full.to_sparse_bsr(2)
    for matrix in full, *layouts:
        assert holds(leja.logdet(matrix, atol=torch.tensor(1e-6)), dense_logdet(Q))
    operator = LinearOperator(Q.shape, lambda v: full @ torch.from_numpy(v), dtype=np.float32)
    assert holds(leja.logdet(operator), dense_logdet(Q))
    generators = [torch.Generator().manual_seed(seed) for seed in (1, 1, 2)]
    values = [leja.logdet(Q, n_probes=4, rng=rng).value for rng in generators]
    assert values[0] == values[1] != values[2]
    with pytest.raises(TypeError, match=r"pylops_leja\.torch"):
        leja.logdet(full.requires_grad_())
