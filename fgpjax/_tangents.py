"""Small tools for writing derivative rules."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ._numbers import Array
from ._precision import working_precision

T = TypeVar("T")
Moving = dict[int, Array]  # the tangents that are not zero, by their leaves' places in a pytree


def push_forward(function: Callable[[T], Any], inputs: T, moving: Moving) -> Any:
    """The tangent of a function's result. Zero tangents are left out, as one could meet an infinite slope."""
    leaves, structure = jax.tree.flatten(inputs)

    def partial(changed: Moving) -> Any:
        return function(jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(partial, ({i: leaves[i] for i in moving},), (moving,))[1]


def with_rule(rule: Callable[[Array, T, Moving], Array], value: Array, inputs: T) -> Array:
    """`value`, declared a function of `inputs` whose tangent is `rule(value, inputs, moving)`, at every order.

    `jax.custom_jvp` would do, but reverse mode through a `scan` inlines it, and second derivatives come out wrong.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def flat_rule(value: Array, leaves: list[Array], moving: Moving) -> Array:
        return rule(value, jax.tree.unflatten(structure, leaves), moving)

    return _ruled.bind(value, *leaves, rule=flat_rule)


def _jvp(primals: Any, tangents: Any, *, rule: Any) -> tuple[Array, Any]:
    value = _ruled.bind(*primals, rule=rule)
    moving = {i: tangent for i, tangent in enumerate(tangents[1:]) if not isinstance(tangent, ad.Zero)}
    moving = {i: tangent for i, tangent in moving.items() if jnp.issubdtype(tangent.dtype, jnp.floating)}
    with working_precision():
        return value, rule(value, list(primals[1:]), moving) if moving else jnp.zeros_like(value)


def _batch(operands: Any, axes: Any, *, rule: Any) -> tuple[Array, int]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    value = jnp.broadcast_to(operands[0], (size, *operands[0].shape)) if axes[0] is None else operands[0]
    axis, leaf_axes = axes[0] or 0, list(axes[1:])

    def batched_rule(value: Array, leaves: list[Array], moving: Moving) -> Array:
        return jax.vmap(rule, (axis, leaf_axes, {i: leaf_axes[i] for i in moving}), axis)(value, leaves, moving)

    return _ruled.bind(value, *operands[1:], rule=batched_rule), axis


_ruled = core.Primitive("fgpjax_with_rule")
_ruled.def_impl(lambda value, *_, rule: value)
_ruled.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_ruled, lambda _, value, *inputs, rule: [value])
ad.primitive_jvps[_ruled] = _jvp
batching.primitive_batchers[_ruled] = _batch


def gate(keep: Array, tree: T) -> T:
    """The identity, with zero derivatives where `keep` is false. Not even a NaN gets through."""

    def select(leaf: Array) -> Array:
        return jnp.where(keep, leaf, lax.stop_gradient(leaf)) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(select, tree)


def with_slope_of(value: Array, source: Array) -> Array:
    """`value`, moving as `source` moves."""
    finite = jnp.where(jnp.isfinite(source), source, 0)
    return lax.stop_gradient(value) + (finite - lax.stop_gradient(finite))


def frozen(tree: T) -> T:
    """`stop_gradient` that leaves known numbers as they are, in 64 bits."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)
