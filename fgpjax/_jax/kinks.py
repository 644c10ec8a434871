"""Find the kinks of a program: `abs`, `maximum`, `minimum`, `max`, `min`, `relu` and `clip` of affine terms.

Each is the largest of a few terms, or minus that. A kink is taken only if the outputs move in proportion to it, so
that with a variable in its place the program is no more nonlinear than its other steps make it.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from . import jaxprs
from .affinity import AFFINE, CONSTANT, NONLINEAR, degree_of, is_real
from .jaxprs import Value
from .program import Program, Step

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
        if max(degrees, default=CONSTANT) == AFFINE and _is_kink(step) and not own & refused:
            return [_Known(AFFINE, kinks | own)]
        if degree_of(step, [min(degree, AFFINE) for degree in degrees]) == NONLINEAR:
            spoilt |= kinks
        return [_Known(degree_of(step, degrees), kinks)] * len(step.results)

    inputs = [_Known(AFFINE)] * program.arguments + [_Known(CONSTANT)] * program.constants
    outputs = program.interpret(inputs, apply, lambda _: _Known(CONSTANT))
    return outputs, spoilt


def _union(values: list[_Known]) -> int:
    return functools.reduce(operator.or_, (value.kinks for value in values), 0)


def _is_kink(step: Step) -> bool:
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
        return [_by_largest(step, operands, largest).reshape(result.shape).astype(result.dtype)]

    return program.interpret([*arguments, *program.typed(constants)], apply)


def _by_largest(step: Step, operands: list[Value], largest: Largest) -> jax.Array:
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
