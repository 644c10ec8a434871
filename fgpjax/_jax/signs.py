"""Which way a function's values can move with each of its arguments, at any point and for any traced constant.

As in `dependence`, the derivative is run so that nothing can cancel, but on two rails: one gathers what reaches a
value with a positive sign, and the other what reaches it with a negative one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .affinity import PRODUCTS, is_linear
from .jaxprs import Value
from .precision import working_precision
from .program import Step, trace
from .tracing import eagerly, is_tracer, or_else


class Signs(NamedTuple):
    """Per argument, what a rise in it may do to some value."""

    may_raise: np.ndarray
    may_lower: np.ndarray


class _Rails(NamedTuple):
    """Neither is ever negative."""

    up: jax.Array
    down: jax.Array


def slope_signs(function: Callable[[jax.Array, jax.Array], jax.Array], width: int, count: int) -> Signs:
    """The signs of `function(x, arguments)` in its `count` arguments, for any `x` of `width` entries."""
    either = Signs(np.ones(count, bool), np.ones(count, bool))
    return or_else(lambda: _probe(function, width, count), lambda: either, "finding the signs of slopes")


def _probe(function: Callable[[jax.Array, jax.Array], jax.Array], width: int, count: int) -> Signs:
    def derivative(x: jax.Array, at: jax.Array, direction: jax.Array) -> jax.Array:
        return jax.jvp(lambda arguments: function(x, arguments), (at,), (direction,))[1]

    vectors = (jax.ShapeDtypeStruct((size,), np.float64) for size in (width, count, count))
    program, constants, _ = trace(derivative, *vectors)
    known = [None if is_tracer(constant) else constant for constant in constants]

    def totals(direction: jax.Array) -> jax.Array:
        (rails,) = program.interpret([None, None, _Rails(direction, jnp.zeros(count)), *known], _on_rails)
        return jnp.stack([jnp.sum(rail) for rail in rails])

    with working_precision(), eagerly():
        _, pullback = jax.vjp(totals, jnp.ones(count))
        return Signs(*(np.asarray(pullback(rail)[0]) != 0 for rail in np.eye(2)))


def _on_rails(step: Step, operands: list[Value]) -> list[Value]:
    """None stands for a value that is unknown and does not depend on the direction."""
    moving = [operand for operand in operands if isinstance(operand, _Rails)]
    if not moving:
        is_unknown = any(operand is None for operand in operands)
        return [None] * len(step.results) if is_unknown else step.run(*operands)
    if step.name == "neg":
        return [_Rails(moving[0].down, moving[0].up)]
    if step.name == "sub":
        left, right = (_as_rails(operand, kind) for operand, kind in zip(operands, step.types, strict=True))
        return [_Rails(left.up + right.down, left.down + right.up)]
    if step.name == "select_n" and operands[0] is None:
        return [jax.tree.map(lambda *rails: sum(rails), *moving)]
    if step.name == "div":
        return [_product(jnp.multiply, operands[0], _as_rails(operands[1], step.types[1]))]
    if step.name in PRODUCTS:
        left, right = (_as_rails(operands[place], step.types[place]) for place in (0, PRODUCTS[step.name] + 1))
        indices = [_index(step, operand) for operand in operands[1:-1]]
        return [_product(lambda a, b: step.run(a, *indices, b)[0], left, right)]
    if not is_linear(step):
        raise NotImplementedError(f"A slope passes through {step.name}.")
    on_each = [step.run(*(_on_rail(step, place, each, rail) for place, each in enumerate(operands))) for rail in (0, 1)]
    return [_Rails(up, down) for up, down in zip(*on_each, strict=True)]


def _as_rails(operand: Value, kind: jax.ShapeDtypeStruct) -> _Rails:
    """A known number is on the rail of its sign, and an unknown one on both."""
    if isinstance(operand, _Rails):
        return operand
    if operand is None:
        return _Rails(jnp.ones(kind.shape, kind.dtype), jnp.ones(kind.shape, kind.dtype))
    return _Rails(jnp.asarray(~np.less_equal(operand, 0), kind.dtype), jnp.asarray(np.less(operand, 0), kind.dtype))


def _product(times: Callable[[jax.Array, jax.Array], jax.Array], left: _Rails, right: _Rails) -> _Rails:
    same = times(left.up, right.up) + times(left.down, right.down)
    mixed = times(left.up, right.down) + times(left.down, right.up)
    return _Rails(same, mixed)


def _on_rail(step: Step, place: int, operand: Value, rail: int) -> Value:
    kind = step.types[place]
    return _as_rails(operand, kind)[rail] if jnp.issubdtype(kind.dtype, jnp.floating) else _index(step, operand)


def _index(step: Step, operand: Value) -> Value:
    if operand is None:
        raise NotImplementedError(f"An index of {step.name} is not known.")
    return operand
