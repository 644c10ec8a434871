"""Derivative rules that hold at every order."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .jaxprs import Value
from .precision import working_precision

T = TypeVar("T")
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
