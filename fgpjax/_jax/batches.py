"""Under the user's `vmap`, run a function as a sweep would, in the way that suits the platform.

`vmap` makes every scenario of a loop wait for the slowest, and turns a branch into both its sides. An accelerator
gains more than it loses by that. A CPU does not, so there they run in turn or, if tiny, in small blocks.
The platform is known only when a program is lowered, so until then the function waits in a primitive.
Its derivatives run in the same way, and a reverse pass stores only its arguments.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .._base.arrays import PyTree
from .._base.trees import take
from . import calls
from .calls import merge, select
from .derivatives import Arrays
from .jaxprs import Jaxpr, Kind, Value
from .precision import working_precision

T = TypeVar("T")


class Lanes(NamedTuple):
    """How many scenarios run side by side."""

    on_cpu: int
    elsewhere: int | None = None  # or all


class _Layout(NamedTuple):
    is_batched: tuple[bool, ...]  # per operand. If any is, so is every result.
    lanes: Lanes
    arguments: int  # how many operands are the function's own. Any after those are tangents or cotangents.


def call_batchable(function: Callable[..., T], *arguments: PyTree, lanes: Lanes) -> T:
    """`function(*arguments)`."""
    body, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if body.effects or any(isinstance(constant, jax.core.Tracer) for constant in body.consts):
        return function(*arguments)
    operands = jax.tree.leaves(arguments)
    leaves = _each.bind(*operands, body=body, layout=_Layout((False,) * len(operands), lanes, len(operands)))
    return jax.tree.unflatten(jax.tree.structure(results), leaves)


def _call(function: Callable[..., Arrays], operands: Sequence[Value], layout: _Layout) -> Arrays:
    """Of a function of one scenario."""
    pairs = zip(map(jax.typeof, operands), layout.is_batched, strict=True)
    shapes = [jax.ShapeDtypeStruct(kind.shape[flag:], kind.dtype, weak_type=kind.weak_type) for kind, flag in pairs]
    return _each.bind(*operands, body=jax.make_jaxpr(function)(*shapes), layout=layout)


def in_blocks(rows: T, most_lanes: int) -> T:
    """With the leading axis split into blocks of equal size. The last is filled up with copies of the last row."""
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count // most_lanes)
    lanes = -(-count // blocks)
    if blocks * lanes > count:
        rows = take(rows, np.minimum(np.arange(blocks * lanes), count - 1))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks, lanes, *leaf.shape[1:]), rows)


def out_of_blocks(blocks: T, count: int) -> T:
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:])[:count], blocks)


def _run(*operands: Value, body: Jaxpr, layout: _Layout, on_cpu: bool = False) -> Arrays:
    def one(row: Arrays) -> Arrays:
        return core.jaxpr_as_fun(body)(*merge(layout.is_batched, row, operands))

    rows = select(operands, layout.is_batched)
    lanes = layout.lanes.on_cpu if on_cpu else layout.lanes.elsewhere
    with working_precision():
        if not rows:
            return one(rows)
        if lanes is None or not len(rows[0]):
            return jax.vmap(one)(rows)
        if lanes == 1:
            return lax.map(one, rows)
        return out_of_blocks(lax.map(jax.vmap(one), in_blocks(rows, lanes)), len(rows[0]))


def _types(*operands: Kind, body: Jaxpr, layout: _Layout) -> list[Kind]:
    rows = select(operands, layout.is_batched)
    batch = rows[0].shape[:1] if rows else ()
    return [jax.core.ShapedArray((*batch, *kind.shape), kind.dtype) for kind in body.out_avals]


def _lower(context: mlir.LoweringRuleContext, *operands: Value, on_cpu: bool, **params: Value) -> Value:
    with working_precision():
        return mlir.lower_fun(functools.partial(_run, on_cpu=on_cpu, **params))(context, *operands)


def _batch(operands: Arrays, axes: list[int | None], *, body: Jaxpr, layout: _Layout) -> tuple[Arrays, list[int]]:
    """A further `vmap` is merged with any that there was, into one axis."""
    is_batched = layout.is_batched
    if all(axis is None for axis in axes[: layout.arguments]):
        return _over_directions(operands, axes, body, layout)
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    leading = [
        jnp.asarray(each)[None] if axis is None else jnp.moveaxis(each, axis, 0)
        for each, axis in zip(operands, axes, strict=True)
    ]
    rows = select(leading, is_batched)
    batch = size, rows[0].shape[1] if rows else 1

    def merged(operand: jax.Array, was_batched: bool) -> jax.Array:
        operand = operand if was_batched else operand[:, None]
        own = operand.shape[2:]
        return jnp.broadcast_to(operand, (*batch, *own)).reshape(batch[0] * batch[1], *own)

    now_batched = tuple(flag or axis is not None for flag, axis in zip(is_batched, axes, strict=True))
    inputs = [
        merged(each, was) if now else operand
        for operand, each, was, now in zip(operands, leading, is_batched, now_batched, strict=True)
    ]
    results = _each.bind(*inputs, body=body, layout=layout._replace(is_batched=now_batched))
    shape = batch if rows else batch[:1]
    return [result.reshape(*shape, *result.shape[1:]) for result in results], [0] * len(results)


def _over_directions(
    operands: Arrays, axes: list[int | None], body: Jaxpr, layout: _Layout
) -> tuple[Arrays, list[int]]:
    """The columns of a Jacobian stay within each scenario, where they share a factorisation."""
    with working_precision():
        moved = [
            operand if axis is None else jnp.moveaxis(operand, axis, int(flag))
            for operand, axis, flag in zip(operands, axes, layout.is_batched, strict=True)
        ]
        function = jax.vmap(core.jaxpr_as_fun(body), tuple(None if axis is None else 0 for axis in axes))
        results = _call(function, moved, layout)
    return results, [int(any(layout.is_batched))] * len(results)


def _jvp(primals: Sequence[Value], tangents: Sequence[Value], *, body: Jaxpr, layout: _Layout) -> tuple[Arrays, list]:
    is_batched = (*layout.is_batched, *select(layout.is_batched, calls.are_given(tangents)))
    with working_precision():
        results = _each.bind(*primals, body=body, layout=layout)
        slopes = _call(*calls.pushforward(body, primals, tangents), layout._replace(is_batched=is_batched))
    return results, calls.all_tangents(results, slopes)


def _transpose(cotangents: Sequence[Value], *operands: Value, body: Jaxpr, layout: _Layout) -> list:
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    known = [not flag for flag in linear]
    has_batch = any(layout.is_batched)
    is_batched = (*select(layout.is_batched, known), *[has_batch] * sum(calls.are_given(cotangents)))
    with working_precision():
        results = _call(*calls.pullback(body, operands, cotangents), layout._replace(is_batched=is_batched))
        pairs = zip(results, select(layout.is_batched, linear), strict=True)
        totals = [jnp.sum(result, axis=0) if has_batch and not flag else result for result, flag in pairs]
    return merge(linear, totals, [None] * len(linear))


_each = core.Primitive("fgpjax_each")
_each.multiple_results = True
_each.def_impl(_run)
_each.def_abstract_eval(_types)
mlir.register_lowering(_each, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_each, functools.partial(_lower, on_cpu=True), platform="cpu")
batching.primitive_batchers[_each] = _batch
ad.primitive_jvps[_each] = _jvp
ad.primitive_transposes[_each] = _transpose
