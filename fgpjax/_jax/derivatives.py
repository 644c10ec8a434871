"""Tools that change a value's derivatives and leave the value alone."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir

from .._base.arrays import finite_or_zero
from .._base.backend import is_numpy, stop_gradient, xp
from .jaxprs import Value, primitives
from .precision import working_precision
from .tracing import is_tracer

T = TypeVar("T")


def gate(keep: Array, tree: T) -> T:
    """The identity, with zero derivatives where `keep` is false. Not even a NaN gets through."""

    def select(leaf: Array) -> Array:
        return xp.where(keep, leaf, stop_gradient(leaf)) if xp.issubdtype(leaf.dtype, xp.floating) else leaf

    return tree if is_numpy() else jax.tree.map(select, tree)


def with_slope_of(value: Array, source: Array) -> Array:
    """`value`, moving as `source` moves."""
    finite = finite_or_zero(source)
    return stop_gradient(value) + (finite - stop_gradient(finite))


def frozen(tree: T) -> T:
    """`stop_gradient` that leaves known numbers as they are, in 64 bits."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_tracer(leaf) else leaf, tree)


# Derivative rules that hold at every order.

Moving = dict[int, jax.Array]  # the tangents that are not zero, by their leaves' places in a pytree
_FlatRule = Callable[[jax.Array, list[jax.Array], Moving], jax.Array]


def push_forward(function: Callable[[T], jax.Array], inputs: T, moving: Moving) -> jax.Array:
    """The tangent of a function's result. Zero tangents are left out, as one could meet an infinite slope."""
    leaves, structure = jax.tree.flatten(inputs)

    def partial(changed: Moving) -> jax.Array:
        return function(jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(partial, ({i: leaves[i] for i in moving},), (moving,))[1]


def with_rule(rule: Callable[[jax.Array, T, Moving], jax.Array], value: jax.Array, inputs: T) -> jax.Array:
    """`value`, declared a function of `inputs` whose tangent is `rule(value, inputs, moving)`, at every order.

    `jax.custom_jvp` would do, but reverse mode through a `scan` inlines it, and second derivatives come out wrong.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def flat_rule(value: jax.Array, leaves: list[jax.Array], moving: Moving) -> jax.Array:
        return rule(value, jax.tree.unflatten(structure, leaves), moving)

    return _ruled.bind(value, *leaves, rule=flat_rule)


def _jvp(primals: Sequence[Value], tangents: Sequence[Value], *, rule: _FlatRule) -> tuple[jax.Array, jax.Array]:
    value = _ruled.bind(*primals, rule=rule)
    moving = {i: tangent for i, tangent in enumerate(tangents[1:]) if not isinstance(tangent, ad.Zero)}
    moving = {i: tangent for i, tangent in moving.items() if jnp.issubdtype(tangent.dtype, jnp.floating)}
    with working_precision():
        return value, rule(value, list(primals[1:]), moving) if moving else jnp.zeros_like(value)


def _batch(operands: Sequence[Value], axes: Sequence[int | None], *, rule: _FlatRule) -> tuple[jax.Array, int]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    value = jnp.broadcast_to(operands[0], (size, *operands[0].shape)) if axes[0] is None else operands[0]
    axis = axes[0] or 0
    leaf_axes = list(axes[1:])

    def batched_rule(value: jax.Array, leaves: list[jax.Array], moving: Moving) -> jax.Array:
        return jax.vmap(rule, (axis, leaf_axes, {i: leaf_axes[i] for i in moving}), axis)(value, leaves, moving)

    return _ruled.bind(value, *operands[1:], rule=batched_rule), axis


_ruled = core.Primitive("fgpjax_with_rule")
_ruled.def_impl(lambda value, *_, rule: value)
_ruled.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_ruled, lambda _, value, *inputs, rule: [value])
ad.primitive_jvps[_ruled] = _jvp
batching.primitive_batchers[_ruled] = _batch


# Both modes of differentiation for a function that JAX gives only one.
# A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. A solve needs both, and to second order.
# Functions here take and return lists of arrays.


Arrays = list[jax.Array]
ArrayFunction = Callable[[Arrays], Arrays]

ONE_WAY = frozenset(("custom_vjp_call", "while"))
_COLUMNS_AT_ONCE = 256  # of a Jacobian, which bounds the memory of a reverse mode made from forward ones


def push(function: ArrayFunction, points: Arrays, directions: Arrays) -> Arrays:
    """The results' tangents. Where there is no forward mode, they come from transposing the reverse one."""
    if "custom_vjp_call" not in primitives(jax.make_jaxpr(function)(points)):
        return jax.jvp(function, (points,), (directions,))[1]
    results, pullback = jax.vjp(function, points)
    zeros = [jnp.zeros_like(result) for result in results]
    return pull(lambda cotangents: pullback(cotangents)[0], zeros, directions)


def pull(function: ArrayFunction, points: Arrays, cotangents: Arrays) -> Arrays:
    """The arguments' cotangents. Where there is no reverse mode, they cost one forward pass per element."""

    def by_reverse_mode(points: Arrays, cotangents: Arrays) -> Arrays:
        return jax.vjp(function, points)[1](cotangents)[0]

    try:
        return jax.jit(by_reverse_mode)(points, cotangents)
    except ValueError:
        return _by_columns(function, points, cotangents)


def _by_columns(function: ArrayFunction, points: Arrays, cotangents: Arrays) -> Arrays:
    flat, unravel = ravel_pytree(points)

    def weighted_column(index: jax.Array) -> jax.Array:
        direction = unravel(jax.nn.one_hot(index, len(flat), dtype=flat.dtype))
        tangents = jax.jvp(function, (points,), (direction,))[1]
        return ravel_pytree(tangents)[0] @ ravel_pytree(cotangents)[0]

    gradient = lax.map(weighted_column, jnp.arange(len(flat)), batch_size=_COLUMNS_AT_ONCE)
    return unravel(gradient.astype(flat.dtype))
