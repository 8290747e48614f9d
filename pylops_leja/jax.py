"""log det Q for JAX to differentiate. It needs the ``jax`` extra."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ._autodiff import core
from ._autodiff.curve import Table
from ._operators.curve import Curve
from ._runtime.docstrings import public
from ._runtime.estimate import Estimate

try:
    import jax
    import jax.numpy as jnp
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("pylops_leja.jax needs JAX: install the extra [jax]") from error

__all__ = ["as_function", "logdet", "logdet_grad"]

Matvec = Callable[[Any, jax.Array], jax.Array]
Arrays = Sequence[jax.Array]

_NOT_CONCRETE = (
    "pylops_leja.jax.logdet cannot run under jit, vmap, scan or checkpoint, and has no second "
    "derivative. It decides on the host how many products to take, and a callback that runs JAX "
    "can deadlock. Call it, and its jax.grad, outside of those: it compiles matvec by itself. For "
    "one parameter, as_function(logdet_curve(...)) works under all of them"
)
_TRACEABLE = "JAX must be able to trace it, which some of PyLops' operators do not allow."
#: So many compiled programs are kept. An optimiser's loop needs two for each determinant.
_KEPT_PROGRAMS = 32
_programs: dict[bytes, Callable[..., Any]] = {}


@public(__name__)
def logdet(
    matvec: Matvec,
    params: Any,
    dims: int | tuple[int, ...],
    *,
    dtype: Any = None,
    full_output: bool = False,
    **options: Any,
) -> Any:
    """Estimate log det Q, where Q v = matvec(params, v), so that JAX can differentiate it.

    It works under ``jax.grad``, ``jax.vjp`` and ``jax.jvp``, but not under ``jax.jit`` or
    ``jax.vmap``. It compiles `matvec` by itself.

    Parameters
    ----------
    matvec : callable
        ``matvec(params, v)`` is Q v in JAX's operations, for a Hermitian positive definite Q.
    params : pytree
        The parameters. Arrays that `matvec` reads from elsewhere are differentiated too.
    dims : int or tuple of int
        The shape of `v`, which is the grid of the unknowns. If `matvec` refuses that shape, it gets
        flat vectors.
    dtype : data-type, optional
        The type of `v`. The default is what `matvec` returns for the real type of `params`.
    full_output : bool
        Also return the `Estimate`, which has the error bar. Pass ``has_aux=True`` to ``jax.grad``.
    %(autodiff_options)s

    Returns
    -------
    value : jax.Array
        A scalar.
    estimate : Estimate
        Only with `full_output`.

    Raises
    ------
    %(refusals)s
    TypeError
        If it is called under ``jax.jit``, ``jax.vmap``, ``scan`` or ``checkpoint``, or is
        differentiated twice.

    Warns
    -----
    ConvergenceWarning
        If a tolerance is missed, or if the gradient may be biased or is mostly scatter.

    See Also
    --------
    logdet_grad : The same gradient, with its error bars.
    as_function : A log-determinant in one parameter, which works under ``jax.jit``.

    References
    ----------
    Gardner, Pleiss, Bindel, Weinberger and Wilson (2018), "GPyTorch: blackbox matrix-matrix
    Gaussian process inference with GPU acceleration".

    Examples
    --------
    >>> import jax
    >>> import jax.numpy as jnp
    >>> from pylops_leja.jax import logdet
    >>> def matvec(weights, v):
    ...     return weights * v - jnp.roll(v, 1) - jnp.roll(v, -1)
    >>> value, gradient = jax.value_and_grad(logdet, argnums=1)(matvec, jnp.full(500, 2.5), 500)
    >>> print(f"{value:.1f}, {gradient[0]:.3f}")
    346.6, 0.667
    """
    traced = _trace(matvec, params, dims, dtype)
    estimates: list[Estimate] = []

    def evaluate(arrays: Arrays, wanted: Sequence[int]) -> tuple[jax.Array, list[Estimate]]:
        # Under a transformation, each call of a compiled program would take milliseconds.
        with jax.core.eval_context():
            estimate, gradients = _estimate(traced, arrays, wanted, options)
        estimates.append(estimate)
        return jnp.asarray(estimate.value, jnp.finfo(traced.dtype).dtype), gradients

    @jax.custom_jvp
    def function(arrays: Arrays) -> jax.Array:
        return evaluate(arrays, ())[0]

    def with_slope(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[jax.Array, jax.Array]:
        (arrays,), (changes,) = primals, tangents
        is_fixed = [isinstance(x, jax.custom_derivatives.SymbolicZero) for x in changes]
        wanted = [i for i in range(len(arrays)) if not is_fixed[i]]
        value, gradients = evaluate(arrays, wanted)
        slope = jnp.zeros_like(value)
        for i, gradient in zip(wanted, gradients, strict=True):
            terms = jnp.asarray(gradient.value, changes[i].dtype) * changes[i]
            slope += terms.real.sum().astype(value.dtype)
        return value, slope

    function.defjvp(with_slope, symbolic_zeros=True)
    value = function(traced.arrays)
    return (value, estimates[0]) if full_output else value


@public(__name__)
def logdet_grad(
    matvec: Matvec, params: Any, dims: int | tuple[int, ...], *, dtype: Any = None, **options: Any
) -> Any:
    """Return the gradient that ``jax.grad`` gives for `logdet`, with an error bar for each entry.

    Parameters
    ----------
    matvec : callable
        ``matvec(params, v)`` is Q v in JAX's operations, for a Hermitian positive definite Q.
    params : pytree
        The parameters.
    dims : int or tuple of int
        The shape of `v`, which is the grid of the unknowns. If `matvec` refuses that shape, it gets
        flat vectors.
    dtype : data-type, optional
        The type of `v`. The default is what `matvec` returns for the real type of `params`.
    %(autodiff_options)s

    Returns
    -------
    pytree
        `params` with an `Estimate` for each floating-point array, whose `value` and `error` have
        its shape. Any other leaf becomes None.

    Raises
    ------
    %(refusals)s
    TypeError
        If it is called under ``jax.jit``, ``jax.vmap``, ``scan`` or ``checkpoint``.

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
    >>> import jax.numpy as jnp
    >>> from pylops_leja.jax import logdet_grad
    >>> r = logdet_grad(lambda w, v: w * v, jnp.array([1.0, 2.0, 4.0]), 3)
    >>> r.value.round(3), r.error.shape
    (array([1.  , 0.5 , 0.25]), (3,))
    """
    traced = _trace(matvec, params, dims, dtype)
    leaves, tree = jax.tree.flatten(params)
    wanted = range(sum(map(_is_parameter, leaves)))
    gradients = iter(_estimate(traced, traced.arrays, wanted, options)[1])
    return jax.tree.unflatten(tree, [next(gradients) if _is_parameter(x) else None for x in leaves])


def as_function(curve: Curve) -> Callable[[Any], jax.Array]:
    """Return ``t -> curve(t).value`` in JAX's own operations.

    It works under ``jax.jit``, ``jax.vmap`` and derivatives of any order, and so in a sampler.

    Parameters
    ----------
    curve : Curve
        A result of `logdet_curve`.

    Returns
    -------
    callable
        It takes a number or an array, and gives NaN outside the curve's range.

    See Also
    --------
    logdet : A log-determinant in any number of parameters.

    References
    ----------
    Clenshaw (1955), "A note on the summation of Chebyshev series".

    Examples
    --------
    >>> import jax
    >>> from pylops_leja import gallery, logdet_curve
    >>> from pylops_leja.jax import as_function
    >>> curve = logdet_curve(gallery.lattice((20, 20)), (-0.24, 0.24), atol=1e-3, rng=0)
    >>> print(f"{jax.jit(jax.grad(as_function(curve)))(0.1):.1f}")
    -166.6
    """
    table = Table.of(curve)

    @jax.jit
    def function(t: Any) -> jax.Array:
        if jnp.iscomplexobj(t):
            raise TypeError("t must be real")
        t = jnp.asarray(t, jnp.promote_types(jnp.result_type(t, 1.0), jnp.float32))
        return table.at(t, jnp, partial(jnp.asarray, dtype=t.dtype))

    return function


class _Traced(NamedTuple):
    """matvec as a pure function ``product(arrays, v)`` of all the arrays that it reads."""

    product: Callable[[Arrays, jax.Array], jax.Array]
    #: The parameters, and then the arrays that matvec has closed over.
    arrays: Arrays
    grid: core.Shape
    shape: core.Shape
    dtype: np.dtype


def _is_parameter(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic | float | complex)
    return is_array and bool(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact))


def _trace(matvec: Matvec, params: Any, dims: Any, dtype: Any) -> _Traced:
    grid = core.grid_of(dims)
    # A function that is already under jit would copy the arrays that it reads into the program.
    if isinstance(matvec, jax.stages.Wrapped):
        matvec = getattr(matvec, "__wrapped__", matvec)
    leaves, tree = jax.tree.flatten(params)
    own = [jnp.asarray(leaf) for leaf in leaves if _is_parameter(leaf)]

    def explicit(arrays: Arrays, v: jax.Array) -> jax.Array:
        ahead = iter(arrays)
        filled = jax.tree.unflatten(tree, [next(ahead) if _is_parameter(x) else x for x in leaves])
        image = jnp.asarray(matvec(filled, v))
        core.check_image(image, v.shape, image.dtype.name)
        return image.reshape(v.shape)

    def attempt(shape: core.Shape, dtype: Any) -> Any:
        return jax.make_jaxpr(explicit)(own, jax.ShapeDtypeStruct(shape, dtype))

    first = jax.dtypes.canonicalize_dtype(dtype or jnp.finfo(jnp.result_type(*own, 1.0)).dtype)
    closed = core.on_grid_or_flat(partial(attempt, dtype=first), grid, _TRACEABLE)
    (image,) = closed.out_avals
    if dtype is None and image.dtype != first:
        closed = attempt(image.shape, image.dtype)
    program = closed.jaxpr
    count = len(own)

    def product(arrays: Arrays, v: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(program, arrays[count:], *arrays[:count], v)[0]

    arrays = [*own, *map(jnp.asarray, closed.consts)]
    return _Traced(product, arrays, grid, image.shape, np.dtype(closed.in_avals[-1].dtype))


def _estimate(
    traced: _Traced, arrays: Arrays, wanted: Sequence[int], options: dict[str, Any]
) -> tuple[Estimate, list[Estimate]]:
    """Return the value at `arrays`, and the gradient in those of them that are `wanted`."""
    if any(isinstance(x, jax.core.Tracer) for x in arrays):
        raise TypeError(_NOT_CONCRETE)
    products = jax.vmap(traced.product, in_axes=(None, 0))
    stack = jax.ShapeDtypeStruct((1, *traced.shape), traced.dtype)
    forward = _compiled(products, arrays, stack)
    backward = partial(_gradients, products, wanted)
    compiled_backward = _compiled(backward, arrays, stack, stack) if wanted else backward
    function = core.Function(
        traced.shape,
        traced.dtype,
        lambda v: np.asarray(forward(arrays, v)),
        lambda u, v: jax.device_get(compiled_backward(arrays, u, v)),
        [(arrays[i].shape, np.dtype(arrays[i].dtype)) for i in wanted],
    )
    return core.estimate(function, traced.grid, options)


def _gradients(
    products: Callable[..., jax.Array],
    wanted: Sequence[int],
    arrays: Arrays,
    u: jax.Array,
    v: jax.Array,
) -> Arrays:
    def form(varied: dict[int, jax.Array]) -> jax.Array:
        images = products([varied.get(i, x) for i, x in enumerate(arrays)], v)
        return (u.conj() * images).real.sum()

    gradients = jax.grad(form)({i: arrays[i] for i in wanted})
    return [gradients[i] for i in wanted]


def _compiled(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """Return ``jax.jit(function)``, or an earlier one for the same program, which is compiled.

    JAX's own cache goes by the function's identity. It would miss for a new lambda, and hit for an
    old function that reads a global which has changed. The text of the program does neither, but
    it does not tell which Python function a callback runs.
    """
    jitted: Any = jax.jit(function, keep_unused=True)
    text = jitted.lower(*example).as_text()
    if "callback" in text:
        return jitted
    key = hashlib.sha256(text.encode()).digest()
    jitted = _programs[key] = _programs.pop(key, jitted)
    for old in list(_programs)[:-_KEPT_PROGRAMS]:
        _programs.pop(old, None)
    return jitted
