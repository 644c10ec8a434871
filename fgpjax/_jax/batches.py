"""Under the user's `vmap`, run a function as a sweep would, in the way that suits the platform.

`vmap` makes every scenario of a loop wait for the slowest, and turns a branch into both its sides. An accelerator
gains more than it loses by that. A CPU does not, so there they run in turn or, if tiny, in small blocks.
The platform is known only when a program is lowered, so until then the function waits in a primitive.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from .._base.arrays import PyTree
from .._base.trees import take
from .derivatives import Arrays
from .jaxprs import Jaxpr, Kind, Value
from .precision import working_precision

T = TypeVar("T")


def call_batchable(function: Callable[..., T], *arguments: PyTree, lanes: int) -> T:
    """`function(*arguments)`, which is never differentiated. On a CPU, a batch runs `lanes` scenarios at a time."""
    body, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if body.effects or any(isinstance(constant, jax.core.Tracer) for constant in body.consts):
        return function(*arguments)
    operands = jax.tree.leaves(arguments)
    leaves = _each.bind(*operands, body=body, is_batched=(False,) * len(operands), lanes=lanes)
    return jax.tree.unflatten(jax.tree.structure(results), leaves)


def _rows(operands: Sequence[Value], is_batched: tuple[bool, ...]) -> Arrays:
    return [operand for operand, flag in zip(operands, is_batched, strict=True) if flag]


def _run(*operands: Value, body: Jaxpr, is_batched: tuple[bool, ...], lanes: int, on_cpu: bool = False) -> Arrays:
    def one(row: Arrays) -> Arrays:
        own = iter(row)
        pairs = zip(operands, is_batched, strict=True)
        return core.jaxpr_as_fun(body)(*(next(own) if flag else operand for operand, flag in pairs))

    rows = _rows(operands, is_batched)
    with working_precision():
        if not rows:
            return one(rows)
        if not (on_cpu and len(rows[0])):
            return jax.vmap(one)(rows)
        return lax.map(one, rows) if lanes == 1 else _in_blocks(one, rows, lanes)


def _in_blocks(function: Callable[[Arrays], Arrays], rows: Arrays, most_lanes: int) -> Arrays:
    """Blocks of equal size, the last of which is filled up with copies of the last row."""
    count = len(rows[0])
    blocks = -(-count // most_lanes)
    lanes = -(-count // blocks)
    places = np.minimum(np.arange(blocks * lanes), count - 1).reshape(blocks, lanes)
    results = lax.map(jax.vmap(function), take(rows, places))
    return [result.reshape(places.size, *result.shape[2:])[:count] for result in results]


def _types(*operands: Kind, body: Jaxpr, is_batched: tuple[bool, ...], lanes: int) -> list[Kind]:
    rows = _rows(operands, is_batched)
    batch = rows[0].shape[:1] if rows else ()
    return [jax.core.ShapedArray((*batch, *kind.shape), kind.dtype) for kind in body.out_avals]


def _lower(context: mlir.LoweringRuleContext, *operands: Value, on_cpu: bool, **params: Value) -> Value:
    with working_precision():
        return mlir.lower_fun(functools.partial(_run, on_cpu=on_cpu, **params))(context, *operands)


def _batch(
    operands: Arrays, axes: list[int | None], *, body: Jaxpr, is_batched: tuple[bool, ...], lanes: int
) -> tuple[Arrays, list[int]]:
    """A further `vmap` is merged with any that there was, into one axis."""
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    leading = [
        jnp.asarray(each)[None] if axis is None else jnp.moveaxis(each, axis, 0)
        for each, axis in zip(operands, axes, strict=True)
    ]
    rows = _rows(leading, is_batched)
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
    results = _each.bind(*inputs, body=body, is_batched=now_batched, lanes=lanes)
    shape = batch if rows else batch[:1]
    return [result.reshape(*shape, *result.shape[1:]) for result in results], [0] * len(results)


_each = core.Primitive("fgpjax_each")
_each.multiple_results = True
_each.def_impl(_run)
_each.def_abstract_eval(_types)
mlir.register_lowering(_each, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_each, functools.partial(_lower, on_cpu=True), platform="cpu")
batching.primitive_batchers[_each] = _batch
