"""Run a function in 64 bits from inside a 32-bit JAX program.

The solver's penalties need float64, and users should not have to change a global setting. A bare
`with jax.enable_x64()` is not enough: `jit`, `vmap` and `grad` rework a traced function after the block
has closed, and truncate its types. So the function is sealed in a primitive whose every rule reopens
the block, and only 32-bit values cross the seal.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ._compile import is_staging
from ._numbers import Array


@contextlib.contextmanager
def working_precision() -> Iterator[None]:
    """The settings, local to this thread and block, that the package's numerical code assumes."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def user_float() -> np.dtype:
    """The float type of the caller's program."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def cast(tree: Any, dtype: Any) -> Any:
    """Convert every floating leaf."""
    return jax.tree.map(lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)


def to_bits(value: Array) -> Array:
    """Hide float64 values in pairs of 32-bit integers, which any program can carry unchanged."""
    return lax.bitcast_convert_type(value, jnp.uint32)


def from_bits(bits: Array) -> Array:
    """Undo `to_bits`."""
    return lax.bitcast_convert_type(bits, jnp.float64)


def call_wide(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in working precision. It must return types that the caller's mode can hold."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    if user_float() == np.float64 or not (any(traced) or is_staging()):
        with working_precision():
            return function(*arguments)

    def with_known_leaves(*unknown: Array) -> Any:
        rest = iter(unknown)
        merged = [next(rest) if flag else leaf for leaf, flag in zip(leaves, traced, strict=True)]
        return function(*jax.tree.unflatten(structure, merged))

    return _sealed(with_known_leaves, *(leaf for leaf, flag in zip(leaves, traced, strict=True) if flag))


_wide = core.Primitive("fgpjax_wide")
_wide.multiple_results = True


def _sealed(function: Callable[..., Any], *operands: Array) -> Any:
    with working_precision():
        shapes = [jax.ShapeDtypeStruct(np.shape(a), a.dtype) for a in operands]
        body, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    return jax.tree.unflatten(jax.tree.structure(results), _wide.bind(*operands, body=body))


def _run(*operands: Array, body: core.ClosedJaxpr) -> list[Array]:
    with working_precision():
        return core.jaxpr_as_fun(body)(*operands)


def _lower(context: Any, *operands: Any, body: core.ClosedJaxpr) -> Any:
    with working_precision():
        return mlir.lower_fun(core.jaxpr_as_fun(body))(context, *operands)


def _batch(operands: list[Array], axes: list[int | None], *, body: core.ClosedJaxpr) -> tuple[list, list]:
    results = _sealed(jax.vmap(core.jaxpr_as_fun(body), in_axes=tuple(axes)), *operands)
    return results, [0] * len(results)


def _partial(body: core.ClosedJaxpr, chosen: list[bool], values: Any, kept: list[bool]) -> Callable[..., list]:
    """`body` as a function of the chosen operands, the rest held at `values`, returning the kept results."""

    def function(*free: Array) -> list:
        rest = iter(free)
        results = core.jaxpr_as_fun(body)(*(next(rest) if c else v for c, v in zip(chosen, values, strict=True)))
        return _select(results, kept)

    return function


def _select(items: Any, flags: list[bool]) -> list:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def _jvp(primals: Any, tangents: Any, *, body: core.ClosedJaxpr) -> tuple[list, list]:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    real = [bool(jnp.issubdtype(aval.dtype, jnp.floating)) for aval in body.out_avals]

    def pushforward(*operands: Array) -> list:
        points, directions = operands[: len(moving)], operands[len(moving) :]
        return jax.jvp(_partial(body, moving, points, real), _select(points, moving), list(directions))[1]

    slopes = iter(_sealed(pushforward, *map(jnp.asarray, (*primals, *_select(tangents, moving)))))
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in body.out_avals]
    return _wide.bind(*primals, body=body), [next(slopes) if r else zero for r, zero in zip(real, zeros, strict=True)]


def _transpose(cotangents: Any, *operands: Any, body: core.ClosedJaxpr) -> list:
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    given = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    known = _select(operands, [not flag for flag in linear])

    def pullback(*inputs: Array) -> Any:
        rest = iter(inputs[: len(known)])
        points = [
            jnp.zeros(a.shape, a.dtype) if flag else next(rest) for a, flag in zip(body.in_avals, linear, strict=True)
        ]
        return jax.vjp(_partial(body, linear, points, given), *_select(points, linear))[1](list(inputs[len(known) :]))

    results = iter(_sealed(pullback, *map(jnp.asarray, (*known, *_select(cotangents, given)))))
    return [next(results) if flag else None for flag in linear]


_wide.def_impl(_run)
_wide.def_abstract_eval(lambda *_, body: body.out_avals)
mlir.register_lowering(_wide, _lower)
batching.primitive_batchers[_wide] = _batch
ad.primitive_jvps[_wide] = _jvp
ad.primitive_transposes[_wide] = _transpose
