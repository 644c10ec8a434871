"""Read a traced program as a piecewise-affine function: whether it is affine, its kinks, and its monotonicity.

A step that is not listed here counts as nonlinear.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from . import jaxprs
from .jaxprs import Value
from .precision import working_precision
from .program import Program, Step, trace
from .tracing import eagerly, or_else

# Affine in all their operands together. An index or a condition that depends on x has already
# passed through a primitive that is not listed.
_LINEAR = frozenset((
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum", "select_n", "copy",
    "reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice", "concatenate", "pad", "split",
    "stack", "unstack", "tile", "gather", "dynamic_slice", "dynamic_update_slice", "scatter-add",
    "convert_element_type",
))  # fmt: skip

# For each product, how many of its operands are indices. They stand between its two factors.
PRODUCTS = {"mul": 0, "dot_general": 0, "conv_general_dilated": 0, "bcoo_dot_general": 1, "bcsr_dot_general": 2}

CONSTANT, AFFINE, NONLINEAR = range(3)


@functools.lru_cache(maxsize=1024)
def is_affine(program: Program) -> bool:
    """Whether the outputs are affine in the arguments, whatever the constants are.

    With effects they may not be: a Ref carries values from one step to another unseen, and a callback can vary.
    """
    degrees = [AFFINE] * program.arguments + [CONSTANT] * program.constants
    return not program.has_effects and max(program.interpret(degrees, _degrees, lambda _: CONSTANT)) <= AFFINE


def is_real(step: Step) -> bool:
    """Whether a step's results are real numbers. A whole-number result is rounded, which is not linear."""
    return all(jnp.issubdtype(result.dtype, jnp.floating) for result in step.results)


def is_linear(step: Step) -> bool:
    """Whether a step with real results is affine in all its operands together."""
    if step.name == "scatter":  # `.at[].apply` is one too, with a function of its own
        return step.params.get("update_jaxpr") is None
    return step.name in _LINEAR or (step.name == "integer_pow" and step.params.get("y") == 1)


def degree_of(step: Step, operands: list[int]) -> int:
    """The degree of a step's results, from its operands'."""
    highest = max(operands, default=CONSTANT)
    if highest == CONSTANT:
        return CONSTANT
    if not is_real(step):
        return NONLINEAR
    if step.name in PRODUCTS:
        return min(sum(operands), NONLINEAR)
    is_proportional = is_linear(step) or (step.name == "div" and operands[1] == CONSTANT)
    return highest if is_proportional else NONLINEAR


def _degrees(step: Step, operands: list[int]) -> list[int]:
    return [degree_of(step, operands)] * len(step.results)


# Find the kinks of a program: `abs`, `maximum`, `minimum`, `max`, `min`, `relu` and `clip` of affine terms.
# Each is the largest of a few terms, or minus that. A kink is taken only if the outputs move in proportion to it, so
# that with a variable in its place the program is no more nonlinear than its other steps make it.


Largest: TypeAlias = Callable[[jax.Array], jax.Array]  # stands for the maximum along the last axis

_KINKS = frozenset(("abs", "max", "min", "reduce_max", "reduce_min", "clamp"))


class Kinks(NamedTuple):
    steps: frozenset[int]  # by number
    are_all: bool  # nothing else is nonlinear


class _Known(NamedTuple):
    """What is known of a value."""

    degree: int  # with every kink that is taken as a variable
    kinks: int = 0  # one bit for each step whose kink it moves with


@functools.lru_cache(maxsize=1024)
def find_kinks(program: Program) -> Kinks:
    if program.has_effects or program.in_mesh:
        return Kinks(frozenset(), are_all=False)
    refused = 0
    while True:  # a kink that is refused is nonlinear, which may rule out others
        outputs, spoilt = _survey(program, refused)
        if not spoilt:
            break
        refused |= spoilt
    taken = _union(outputs)
    steps = frozenset(number for number in range(taken.bit_length()) if taken >> number & 1)
    return Kinks(steps, are_all=all(output.degree <= AFFINE for output in outputs))


def _survey(program: Program, refused: int) -> tuple[list[_Known], int]:
    """What is known of the outputs, and which kinks pass through a nonlinear step on the way."""
    numbers = itertools.count()
    spoilt = 0

    def apply(step: Step, operands: list[_Known]) -> list[_Known]:
        nonlocal spoilt
        own = 1 << next(numbers)
        kinks = _union(operands)
        degrees = [operand.degree for operand in operands]
        if max(degrees, default=CONSTANT) == AFFINE and is_kink(step) and not own & refused:
            return [_Known(AFFINE, kinks | own)]
        if degree_of(step, [min(degree, AFFINE) for degree in degrees]) == NONLINEAR:
            spoilt |= kinks
        return [_Known(degree_of(step, degrees), kinks)] * len(step.results)

    inputs = [_Known(AFFINE)] * program.arguments + [_Known(CONSTANT)] * program.constants
    outputs = program.interpret(inputs, apply, lambda _: _Known(CONSTANT))
    return outputs, spoilt


def _union(values: list[_Known]) -> int:
    return functools.reduce(operator.or_, (value.kinks for value in values), 0)


def is_kink(step: Step) -> bool:
    is_empty = any(0 in kind.shape for kind in step.types)
    return (step.name in _KINKS or _is_relu(step)) and is_real(step) and not is_empty


def _is_relu(step: Step) -> bool:
    """JAX's own. Any other function with a rule for its derivative keeps that rule."""
    if step.name != "custom_jvp_call" or len(step.operands) != 1:
        return False
    inner = list(jaxprs.equations(step.params["call_jaxpr"]))
    if [each.primitive.name for each in inner] != ["jit", "max"] or inner[0].params["name"] != "relu":
        return False
    return getattr(inner[1].invars[1], "val", None) == 0


def run_with(program: Program, largest: Largest, constants: Sequence[Value], *arguments: Value) -> list[jax.Array]:
    """Run a program with every kink put in terms of `largest`, which is called for them in a fixed order."""
    taken = find_kinks(program).steps
    numbers = itertools.count()

    def apply(step: Step, operands: list[Value]) -> list[jax.Array]:
        if next(numbers) not in taken:
            return step.run(*operands)
        (result,) = step.results
        return [by_largest(step, operands, largest).reshape(result.shape).astype(result.dtype)]

    return program.interpret([*arguments, *program.typed(constants)], apply)


def by_largest(step: Step, operands: list[Value], largest: Largest) -> jax.Array:
    def least(terms: jax.Array) -> jax.Array:
        return -largest(-terms)

    match step.name, operands:
        case "abs", [value]:
            return largest(_paired(value, -value))
        case "max", [left, right]:
            return largest(_paired(left, right))
        case "min", [left, right]:
            return least(_paired(left, right))
        case "clamp", [lower, value, upper]:
            return least(_paired(largest(_paired(value, lower)), upper))
        case "reduce_max", [values]:
            return largest(_on_last_axis(values, step.params["axes"]))
        case "reduce_min", [values]:
            return least(_on_last_axis(values, step.params["axes"]))
        case _:  # relu
            return largest(_paired(operands[0], 0.0))


def _paired(left: Value, right: Value) -> jax.Array:
    return jnp.stack(jnp.broadcast_arrays(left, right), axis=-1)


def _on_last_axis(values: jax.Array, axes: Sequence[int]) -> jax.Array:
    moved = jnp.moveaxis(values, tuple(axes), tuple(range(-len(axes), 0)))
    return moved.reshape(-1, math.prod(values.shape[axis] for axis in axes))


# Which way a function's values can move with each of its arguments, at any point and for any traced constant.
# As in `sparsity`, the derivative is run so that nothing can cancel, but on two rails: one gathers what reaches a
# value with a positive sign, and the other what reaches it with a negative one.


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
    traced = trace(derivative, *vectors)

    def totals(direction: jax.Array) -> jax.Array:
        inputs = [None, None, _Rails(direction, jnp.zeros(count)), *traced.known_constants]
        (rails,) = traced.program.interpret(inputs, _on_rails)
        return jnp.stack([jnp.sum(rail) for rail in rails])

    with working_precision(), eagerly():
        _, pullback = jax.vjp(totals, jnp.ones(count))
        return Signs(*(np.asarray(pullback(rail)[0]) != 0 for rail in np.eye(2)))


def _on_rails(step: Step, operands: list[Value]) -> list[Value]:
    """None stands for a value that is unknown and does not depend on the direction."""
    moving = [operand for operand in operands if isinstance(operand, _Rails)]
    if not moving:
        return step.run_if_known(operands)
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
        indices = [known_index(step, operand) for operand in operands[1:-1]]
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
    return _as_rails(operand, kind)[rail] if jnp.issubdtype(kind.dtype, jnp.floating) else known_index(step, operand)


def known_index(step: Step, operand: Value) -> Value:
    if operand is None:
        raise NotImplementedError(f"An index of {step.name} is not known.")
    return operand
