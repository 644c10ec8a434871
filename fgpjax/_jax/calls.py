"""The derivative rules of a primitive that calls a traced body: each is another such call, of the body's derivative.

The transposed call works the body out again from its operands, so a reverse pass stores nothing else.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad

from . import derivatives
from .derivatives import Arrays
from .jaxprs import Jaxpr, Value


class Call(NamedTuple):
    function: Callable[..., Arrays]
    operands: Arrays


def select(items: Sequence[Value], flags: Sequence[bool]) -> list:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def merge(flags: Sequence[bool], chosen: Sequence[Value], others: Sequence[Value]) -> list:
    """`others`, with the flagged ones replaced by those that are `chosen`."""
    rest = iter(chosen)
    return [next(rest) if flag else other for flag, other in zip(flags, others, strict=True)]


def are_given(tangents: Sequence[Value]) -> list[bool]:
    return [not isinstance(tangent, ad.Zero) for tangent in tangents]


def pushforward(body: Jaxpr, primals: Sequence[Value], tangents: Sequence[Value], *, one_way: bool = False) -> Call:
    """From the operands and the tangents that are given, to those of the real results."""
    moving = are_given(tangents)
    real = [bool(jnp.issubdtype(result.dtype, jnp.floating)) for result in body.out_avals]

    def function(*operands: jax.Array) -> Arrays:
        points = operands[: len(moving)]
        directions = list(operands[len(moving) :])
        restricted = _restricted(body, moving, points, real)
        if one_way:
            return derivatives.push(restricted, select(points, moving), directions)
        return jax.jvp(restricted, (select(points, moving),), (directions,))[1]

    return Call(function, [jnp.asarray(operand) for operand in (*primals, *select(tangents, moving))])


def all_tangents(results: Arrays, of_real_ones: Arrays) -> list:
    real = [bool(jnp.issubdtype(result.dtype, jnp.floating)) for result in results]
    return merge(real, of_real_ones, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results])


def pullback(body: Jaxpr, operands: Sequence[Value], cotangents: Sequence[Value], *, one_way: bool = False) -> Call:
    """From the known operands and the cotangents that are given, to those of the other operands."""
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    known = [not flag for flag in linear]
    given = are_given(cotangents)

    def function(*inputs: jax.Array) -> Arrays:
        zeros = [jnp.zeros(operand.shape, operand.dtype) for operand in body.in_avals]
        points = merge(known, inputs[: sum(known)], zeros)
        weights = list(inputs[sum(known) :])
        restricted = _restricted(body, linear, points, given)
        if one_way:
            return derivatives.pull(restricted, select(points, linear), weights)
        return jax.linear_transpose(restricted, select(points, linear))(weights)[0]

    return Call(function, [jnp.asarray(each) for each in (*select(operands, known), *select(cotangents, given))])


def _restricted(body: Jaxpr, free: list[bool], held: Sequence[Value], kept: list[bool]) -> derivatives.ArrayFunction:
    """`body` as a function of its `free` operands, with the rest `held`, that returns the `kept` results."""
    return lambda values: select(core.jaxpr_as_fun(body)(*merge(free, values, held)), kept)
