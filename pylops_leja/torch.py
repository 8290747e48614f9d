"""log det Q for PyTorch to differentiate. It needs the ``torch`` extra."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ._autodiff import core
from ._autodiff.curve import Table
from ._operators.curve import Curve
from ._runtime.docstrings import public
from ._runtime.estimate import Estimate

try:
    import torch
    from torch.utils import _pytree as pytree
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "pylops_leja.torch needs PyTorch: install the extra [torch]"
    ) from error

__all__ = ["as_function", "logdet", "logdet_grad"]

T = TypeVar("T")
Matvec = Callable[[Any, torch.Tensor], torch.Tensor]
Tensors = Sequence[torch.Tensor]

_NOT_CONCRETE = (
    "pylops_leja.torch.logdet cannot run under the transforms of torch.func or under "
    "torch.jit.trace, since it decides on the host how many products to take. Use backward() or "
    "torch.autograd.grad. For one parameter, as_function(logdet_curve(...)) works under all of them"
)
_NOT_IN_PARAMS = (
    "matvec reads a tensor from outside params that was computed from others, or has a hook. Its "
    "gradient would be wrong: pass that tensor in params"
)


@torch.compiler.disable
@public(__name__)
def logdet(
    matvec: Matvec,
    params: Any,
    dims: int | tuple[int, ...],
    *,
    dtype: torch.dtype | None = None,
    full_output: bool = False,
    **options: Any,
) -> Any:
    """Estimate log det Q, where Q v = matvec(params, v), so that autograd can differentiate it.

    The gradient is computed at once if any tensor requires one. For the value alone, call it under
    ``torch.no_grad()``. There is no second derivative.

    Parameters
    ----------
    matvec : callable
        ``matvec(params, v)`` is Q v in PyTorch's operations, for a Hermitian positive definite Q.
    params : tensor, module, or tuples, lists and dicts of those
        The parameters, on the device that `v` should be on. Leaf tensors that `matvec` reads from
        elsewhere are differentiated too. One that was computed from them must be in `params`.
    dims : int or tuple of int
        The shape of `v`, which is the grid of the unknowns. If `matvec` refuses that shape, it gets
        flat vectors.
    dtype : torch.dtype, optional
        The type of `v`. The default is what `matvec` returns for the type of `params`.
    full_output : bool
        Also return the `Estimate`, which has the error bar.
    %(autodiff_options)s

    Returns
    -------
    value : torch.Tensor
        A scalar.
    estimate : Estimate
        Only with `full_output`.

    Raises
    ------
    %(refusals)s
    TypeError
        If it is called under ``torch.func`` or ``torch.jit.trace``, or if `matvec` reads a tensor
        from outside `params` that was computed from others or has a hook.

    Warns
    -----
    ConvergenceWarning
        If a tolerance is missed, or if the gradient may be biased or is mostly scatter.

    See Also
    --------
    logdet_grad : The same gradient, with its error bars.
    as_function : A log-determinant in one parameter, which works under ``torch.func``.

    References
    ----------
    Gardner, Pleiss, Bindel, Weinberger and Wilson (2018), "GPyTorch: blackbox matrix-matrix
    Gaussian process inference with GPU acceleration".

    Examples
    --------
    >>> import torch
    >>> from pylops_leja.torch import logdet
    >>> def matvec(weights, v):
    ...     return weights * v - v.roll(1) - v.roll(-1)
    >>> weights = torch.full((500,), 2.5, requires_grad=True)
    >>> value = logdet(matvec, weights, 500)
    >>> value.backward()
    >>> print(f"{value.item():.1f}, {weights.grad[0]:.3f}")
    346.6, 0.667
    """
    originals: dict[torch.Tensor, torch.Tensor] = {}

    def as_leaf(tensor: torch.Tensor) -> torch.Tensor:
        leaf = _plain_leaf(tensor) if tensor.requires_grad else tensor
        originals[leaf] = tensor
        return leaf

    product = _Product(
        matvec, pytree.tree_map_only(torch.Tensor, as_leaf, _listed(params)), dims, dtype
    )
    leaves = product.leaves()
    estimate, gradients = product.estimate(leaves, options)
    value = torch.tensor(estimate.value, dtype=product.dtype.to_real(), device=product.device)
    slopes = [_like(leaf, gradient.value) for leaf, gradient in zip(leaves, gradients, strict=True)]
    # The other tensors are passed too, so that forward-mode differentiation is refused for them.
    inputs = [originals.pop(leaf, leaf) for leaf in leaves]
    value = _KnownGradient.apply(value, slopes, *inputs, *originals.values())
    return (value, estimate) if full_output else value


@torch.inference_mode(False)
@torch.enable_grad()
@public(__name__)
def logdet_grad(
    matvec: Matvec,
    params: Any,
    dims: int | tuple[int, ...],
    *,
    dtype: torch.dtype | None = None,
    **options: Any,
) -> Any:
    """Return the gradient that autograd gives for `logdet`, with an error bar for each entry.

    Parameters
    ----------
    matvec : callable
        ``matvec(params, v)`` is Q v in PyTorch's operations, for a Hermitian positive definite Q.
    params : tensor, module, or tuples, lists and dicts of those
        The parameters, on the device that `v` should be on.
    dims : int or tuple of int
        The shape of `v`, which is the grid of the unknowns. If `matvec` refuses that shape, it gets
        flat vectors.
    dtype : torch.dtype, optional
        The type of `v`. The default is what `matvec` returns for the type of `params`.
    %(autodiff_options)s

    Returns
    -------
    Estimate, or tuples, lists and dicts of those
        `params` with an `Estimate` for each floating-point tensor, whose `value` and `error` have
        its shape. A module becomes a dict by the names of its parameters that require a gradient,
        and anything else None.

    Raises
    ------
    %(refusals)s
    TypeError
        If it is called under ``torch.func`` or ``torch.jit.trace``, or if `matvec` reads a tensor
        from outside `params` that was computed from others or has a hook.

    Warns
    -----
    ConvergenceWarning
        If a tolerance is missed, or if the gradient may be biased or is mostly scatter.

    See Also
    --------
    logdet : The value. With the same `rng` its gradient is this one.

    References
    ----------
    Gardner, Pleiss, Bindel, Weinberger and Wilson (2018), "GPyTorch: blackbox matrix-matrix
    Gaussian process inference with GPU acceleration".

    Examples
    --------
    >>> import torch
    >>> from pylops_leja.torch import logdet_grad
    >>> r = logdet_grad(lambda w, v: w * v, torch.tensor([1.0, 2.0, 4.0]), 3)
    >>> r.value.round(3), r.error.shape
    (array([1.  , 0.5 , 0.25]), (3,))
    """

    def as_leaf(tensor: torch.Tensor) -> torch.Tensor:
        return _plain_leaf(tensor) if _is_inexact(tensor) else tensor

    params = pytree.tree_map_only(torch.Tensor, as_leaf, _listed(params))
    tensors = _with_modules_opened(params)
    leaves = [x for x in pytree.tree_leaves(tensors) if torch.is_tensor(x) and x.requires_grad]
    product = _Product(matvec, params, dims, dtype)
    product.leaves()  # This refuses what the pairs would disturb.
    gradients = product.estimate(leaves, options)[1]
    found = {id(leaf): gradient for leaf, gradient in zip(leaves, gradients, strict=True)}
    return pytree.tree_map(lambda x: found.get(id(x)), tensors)


def as_function(curve: Curve) -> Callable[[Any], torch.Tensor]:
    """Return ``t -> curve(t).value`` in PyTorch's own operations.

    It works under ``torch.func``, ``torch.compile`` and derivatives of any order.

    Parameters
    ----------
    curve : Curve
        A result of `logdet_curve`.

    Returns
    -------
    callable
        It takes a number or a tensor on any device, and gives NaN outside the curve's range.

    See Also
    --------
    logdet : A log-determinant in any number of parameters.

    References
    ----------
    Clenshaw (1955), "A note on the summation of Chebyshev series".

    Examples
    --------
    >>> import torch
    >>> from pylops_leja import gallery, logdet_curve
    >>> from pylops_leja.torch import as_function
    >>> curve = logdet_curve(gallery.lattice((20, 20)), (-0.24, 0.24), atol=1e-3, rng=0)
    >>> print(f"{torch.func.grad(as_function(curve))(torch.tensor(0.1)):.1f}")
    -166.6
    """
    table = Table(*map(torch.from_numpy, Table.of(curve)))

    def function(t: Any) -> torch.Tensor:
        t = t if torch.is_tensor(t) else torch.tensor(np.asarray(t))
        if t.is_complex():
            raise TypeError("t must be real")
        t = t.to(torch.promote_types(t.dtype, torch.float32))
        return table.at(t, torch, lambda array: array.to(t.device, t.dtype))

    return function


class _Product:
    """matvec at one value of its parameters. Its `sample` is the image of one vector."""

    def __init__(self, matvec: Matvec, params: Any, dims: Any, dtype: torch.dtype | None) -> None:
        if torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
            raise TypeError(_NOT_CONCRETE)
        self._matvec = functools.partial(matvec, params)
        self._grid = core.grid_of(dims)
        leaves = pytree.tree_leaves(_with_modules_opened(params))
        tensors = [x for x in leaves if torch.is_tensor(x) and _is_inexact(x)]
        types = [x.dtype for x in tensors] or [torch.get_default_dtype()]
        self.dtype = dtype or functools.reduce(torch.promote_types, types)
        self.device = tensors[0].device if tensors else torch.get_default_device()
        advice = f"Its type was {self.dtype}: pass dtype= for another."
        self.sample = core.on_grid_or_flat(self._image_of_ones, self._grid, advice)
        self.dtype = dtype or self.sample.dtype
        self._is_batched = True

    def _image_of_ones(self, shape: core.Shape) -> torch.Tensor:
        image = self._matvec(torch.ones(shape, dtype=self.dtype, device=self.device))
        if not torch.is_tensor(image):
            raise TypeError(f"matvec must return a tensor, not {type(image).__name__}")
        core.check_image(image, shape, str(image.dtype).removeprefix("torch."))
        return image.reshape(shape)

    def leaves(self) -> list[torch.Tensor]:
        """Return the tensors that require a gradient, at the ends of matvec's graph.

        Each pair is pulled back through that whole graph. So no part of it may be shared with the
        caller's, which shows as a node that a second call meets again.
        """
        nodes = _graph(self.sample)
        leaves = [node.variable for node in nodes if hasattr(node, "variable")]
        again = set(_graph(self._image_of_ones(self.sample.shape))) if nodes else set()
        is_shared = any(node in again and not hasattr(node, "variable") for node in nodes)
        if is_shared or any(leaf._backward_hooks for leaf in leaves):
            raise TypeError(_NOT_IN_PARAMS)
        return leaves

    def _on_images(self, stack: np.ndarray, task: Callable[[torch.Tensor], T]) -> T:
        """Return ``task(images)``, for the images of a stack of vectors."""
        vectors = torch.from_numpy(stack).to(self.device)
        if self._is_batched and len(stack) > 1:
            try:
                return task(torch.vmap(self._matvec)(vectors.clone()).reshape(stack.shape))
            except Exception:  # Many functions have no rule for batches, as PyLops' do not.
                self._is_batched = False
        return task(torch.stack([self._matvec(v.clone()).reshape(v.shape) for v in vectors]))

    def estimate(self, leaves: Tensors, options: dict[str, Any]) -> tuple[Estimate, list[Estimate]]:
        def products(v: np.ndarray) -> np.ndarray:
            return self._on_images(v, lambda images: images.numpy(force=True))

        def pulled_back(u: np.ndarray, images: torch.Tensor) -> list[np.ndarray]:
            form = (torch.from_numpy(u).to(self.device).conj() * images).real.sum()
            # If no parameter is used, all gradients are zero.
            form = form if form.requires_grad else form.requires_grad_()
            found = torch.autograd.grad(form, leaves, materialize_grads=True)
            return [x.to_dense().numpy(force=True) for x in found]

        def gradients(u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
            return self._on_images(v, functools.partial(pulled_back, u))

        shape = tuple(self.sample.shape)
        parameters = [(tuple(x.shape), _numpy_type(x.dtype)) for x in leaves]
        function = core.Function(shape, _numpy_type(self.dtype), products, gradients, parameters)
        return core.estimate(function, self._grid, options)


class _KnownGradient(torch.autograd.Function):
    """A value, with its `slopes` in the first of its inputs."""

    @staticmethod
    def forward(ctx: Any, value: torch.Tensor, slopes: Tensors, *inputs: torch.Tensor) -> Any:
        ctx.slopes = slopes
        ctx.others = len(inputs) - len(slopes)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *outer: torch.Tensor) -> Any:
        if torch.is_grad_enabled():
            raise TypeError("pylops_leja.torch.logdet has no second derivative: drop create_graph")
        gradients = [outer[0].to(slope) * slope for slope in ctx.slopes]
        return None, None, *gradients, *[None] * ctx.others


def _graph(tensor: torch.Tensor) -> list[Any]:
    """Return the nodes of a result's graph."""
    nodes = [tensor.grad_fn] if tensor.grad_fn else []
    seen = {None, *nodes}
    for node in nodes:  # The list grows as it is read.
        for earlier, _ in node.next_functions:
            if earlier not in seen:
                seen.add(earlier)
                nodes.append(earlier)
    return nodes


def _plain_leaf(tensor: torch.Tensor) -> torch.Tensor:
    """Return a leaf with these values, at which a pair's backward pass ends without a hook."""
    is_plain = tensor.is_leaf and tensor.requires_grad and not tensor._backward_hooks
    return tensor if is_plain else tensor.detach().requires_grad_()


def _listed(params: Any) -> Any:
    """Return an iterator, such as that of a module's parameters, as a list."""
    return list(params) if hasattr(params, "__next__") else params


def _with_modules_opened(params: Any) -> Any:
    return pytree.tree_map_only(torch.nn.Module, lambda x: dict(x.named_parameters()), params)


def _is_inexact(tensor: torch.Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _like(tensor: torch.Tensor, values: np.ndarray) -> torch.Tensor:
    return torch.tensor(values, dtype=tensor.dtype, device=tensor.device)


def _numpy_type(dtype: torch.dtype) -> np.dtype:
    if dtype == torch.bfloat16:
        raise TypeError("a parameter in bfloat16 is too coarse: convert it to float32")
    return torch.empty(0, dtype=dtype).numpy().dtype
