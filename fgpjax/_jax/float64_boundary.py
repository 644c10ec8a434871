"""Run a function in 64 bits and with no mesh, from inside a JAX program that has 32 bits or a mesh.

The solver's penalties need float64, and users should not have to change a global setting. A bare
`with jax.enable_x64()` is not enough: `jit`, `vmap` and `grad` rework a traced function after the block
has closed, and truncate its types. So the function is wrapped in a primitive whose every rule reopens
the block, and only values of the caller's types cross that boundary.

The same boundary gives both modes of differentiation to a `one_way` function: see `derivatives`.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .._base.arrays import PyTree
from . import calls, meshes
from .calls import merge, select
from .derivatives import Arrays
from .jaxprs import Jaxpr, Kind, Value
from .precision import user_float, working_precision
from .threads import on_one_thread
from .tracing import is_staging, is_tracer

T = TypeVar("T")


def call_in_float64(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call `function` in working precision. It must return types that the caller's mode can hold."""
    arguments = jax.tree.map(meshes.unplaced, arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = [is_tracer(leaf) for leaf in leaves]
    needs_boundary = user_float() != np.float64 or meshes.has_mesh(select(leaves, traced))
    if not (needs_boundary and (any(traced) or is_staging())):
        with working_precision():
            return function(*arguments)

    def with_known_leaves(*unknown: jax.Array) -> T:
        return function(*jax.tree.unflatten(structure, merge(traced, unknown, leaves)))

    return behind_boundary(with_known_leaves, select(leaves, traced))


def behind_boundary(function: Callable[..., T], operands: Sequence[Value], *, one_way: bool = False) -> T:
    """`function(*operands)`, as one primitive."""
    with working_precision():
        shapes = [jax.ShapeDtypeStruct(np.shape(operand), operand.dtype) for operand in operands]
        body, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    leaves = _boundary.bind(*meshes.varying_alike(operands), body=body, one_way=one_way)
    return jax.tree.unflatten(jax.tree.structure(results), leaves)


def _run(*operands: Value, body: Jaxpr, one_way: bool) -> Arrays:
    with working_precision():
        return on_one_thread(core.jaxpr_as_fun(body), *map(meshes.unplaced, operands))


def _types(*operands: Kind, body: Jaxpr, one_way: bool) -> tuple[list, set]:
    # A Ref that is made and used up inside the body is no concern of the program around it.
    effects = {effect for effect in body.effects if "MutableArray" not in type(effect).__name__}
    return [meshes.placed(result, operands) for result in body.out_avals], effects


def _lower(context: mlir.LoweringRuleContext, *operands: Value, body: Jaxpr, one_way: bool) -> Value:
    inner = context.replace(avals_in=body.in_avals, avals_out=body.out_avals)
    with working_precision():
        results = mlir.lower_fun(core.jaxpr_as_fun(body))(inner, *operands)
    context.set_tokens_out(inner.tokens_out)
    return results


def _batch(operands: Arrays, axes: list[int | None], *, body: Jaxpr, one_way: bool) -> tuple[Arrays, list[int]]:
    results = behind_boundary(jax.vmap(core.jaxpr_as_fun(body), in_axes=tuple(axes)), operands, one_way=one_way)
    batch, axis = next((operand, axis) for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    return [meshes.split_as_batch(result, batch, axis) for result in results], [0] * len(results)


def _jvp(primals: Sequence[Value], tangents: Sequence[Value], *, body: Jaxpr, one_way: bool) -> tuple[Arrays, list]:
    results = _boundary.bind(*primals, body=body, one_way=one_way)
    slopes = behind_boundary(*calls.pushforward(body, primals, tangents, one_way=one_way), one_way=one_way)
    return results, calls.all_tangents(results, slopes)


def _transpose(cotangents: Sequence[Value], *operands: Value, body: Jaxpr, one_way: bool) -> list:
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    results = behind_boundary(*calls.pullback(body, operands, cotangents, one_way=one_way), one_way=one_way)
    pairs = zip(results, select(operands, linear), strict=True)
    typed = [meshes.split_like(result, operand.aval) for result, operand in pairs]
    return merge(linear, typed, [None] * len(linear))


_boundary = core.Primitive("fgpjax_float64_boundary")
_boundary.multiple_results = True
_boundary.def_impl(_run)
_boundary.def_effectful_abstract_eval(_types)
mlir.register_lowering(_boundary, _lower)
batching.primitive_batchers[_boundary] = _batch
ad.primitive_jvps[_boundary] = _jvp
ad.primitive_transposes[_boundary] = _transpose
