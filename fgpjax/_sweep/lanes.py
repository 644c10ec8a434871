"""`vmap` with the batch on the last axis, for tiny models on a CPU.

`jax.vmap` moves the batch to the front, which leaves inner loops of three to ten elements: too short for
vector instructions. This walks the same jaxpr with the batch kept last, so every inner loop runs across
scenarios. A primitive with no rule here goes through `jax.vmap`, so any function gives the same results.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .._compile import UNEVEN, compute_once
from .._numbers import Array
from .refill import run_refilled

_ELEMENTWISE = frozenset((
    "add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "select_n", "convert_element_type",
    "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "floor", "ceil", "round", "copy",
    "sqrt", "square", "integer_pow", "pow", "exp", "expm1", "log", "log1p", "tanh", "stop_gradient",
))  # fmt: skip
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_MOST_TERMS = 32  # sums up to this long are written out, since XLA does not vectorise across a reduction
_WINDOW = 152  # lanes of an uneven loop; not a power of two, whose strides collide in the cache


class _Value(NamedTuple):
    array: Array
    batched: bool


def map_lanes(function: Callable[[Any], Any], arguments: Any) -> Any:
    """`jax.vmap(function)(arguments)`. The result is not differentiable."""
    leaves = jax.tree.leaves(arguments)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    lanes = _Lanes(len(leaves[0]))
    results = lanes.run(closed, _batched(jnp.moveaxis(leaf, 0, -1) for leaf in leaves))
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.moveaxis(lanes.spread(v), -1, 0) for v in results])


def _batched(arrays: Any) -> list[_Value]:
    return [_Value(array, True) for array in arrays]


@dataclasses.dataclass(frozen=True)
class _Lanes:
    """Evaluates jaxprs on `count` lanes. With a `stride`, the next loop runs a window of them at a time."""

    count: int
    stride: int = 0

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """A value with a lane axis, broadcast to `shape` if one is given."""
        array = value.array if value.batched else jnp.asarray(value.array)[..., None]
        full = (*(array.shape[:-1] if shape is None else shape), self.count)
        return jnp.broadcast_to(compute_once(array) if array.shape != full and array.size > 1 else array, full)

    def run(self, closed: core.ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        known = dict(zip(closed.jaxpr.invars, inputs, strict=True))
        known |= {name: _Value(value, False) for name, value in zip(closed.jaxpr.constvars, closed.consts, strict=True)}

        def read(atoms: Any) -> list[_Value]:
            return [_Value(atom.val, False) if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

        for equation in closed.jaxpr.eqns:
            known |= dict(zip(equation.outvars, self.apply(equation, read(equation.invars)), strict=True))
        return read(closed.jaxpr.outvars)

    def apply(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        primitive, params = equation.primitive, equation.params

        def bind(*arrays: Array) -> list[Array]:
            results = primitive.bind(*arrays, **primitive.get_bind_params(params))
            return results if primitive.multiple_results else [results]

        if not any(operand.batched for operand in operands):
            return [_Value(result, False) for result in bind(*(operand.array for operand in operands))]
        if primitive.name in _CALLS:
            stride = int(params.get("name", "").partition(UNEVEN)[2] or 0)
            return _Lanes(self.count, stride).run(params[_CALLS[primitive.name]], operands)
        if primitive.name == "optimization_barrier":
            return [_Value(compute_once(operand.array), operand.batched) for operand in operands]
        if primitive.name == "scan":
            return self.scan(operands, params)
        results = self.loop(operands, params) if primitive.name == "while" else self.rule(equation, operands, bind)
        if results is None:
            axes = [-1 if operand.batched else None for operand in operands]
            results = jax.vmap(bind, in_axes=axes, out_axes=-1)(*(operand.array for operand in operands))
        return _batched(results)

    def rule(self, equation: Any, operands: list[_Value], bind: Callable[..., list]) -> list[Array] | None:
        name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
        first, full = operands[0].array, (*result.shape, self.count)
        if name in _ELEMENTWISE:
            return bind(*(self.spread(operand, result.shape) for operand in operands))
        if name == "broadcast_in_dim":
            first = compute_once(first) if first.size < math.prod(full) else first
            return [lax.broadcast_in_dim(first, full, (*params["broadcast_dimensions"], len(full) - 1))]
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [first.reshape(full)]
        if name == "concatenate":
            return bind(*map(self.spread, operands))
        if name in _REDUCTIONS:
            axes = params["axes"]
            if len(axes) != 1 or not 0 < first.shape[axes[0]] <= _MOST_TERMS:
                return compute_once(bind(first))
            return [compute_once(functools.reduce(_REDUCTIONS[name], _slices(first, axes[0])))]
        if name == "dot_general":
            return self.dot(operands, params["dimension_numbers"], result.dtype)
        if name == "dynamic_slice" and not any(index.batched for index in operands[1:]):
            starts = [index.array for index in operands[1:]]
            return [lax.dynamic_slice(first, (*starts, jnp.zeros_like(starts[0])), full, allow_negative_indices=False)]
        if name == "dynamic_update_slice" and not any(index.batched for index in operands[2:]) and result.shape:
            starts = [index.array for index in operands[2:]]
            return bind(self.spread(operands[0]), self.spread(operands[1]), *starts, jnp.zeros_like(starts[0]))
        if name == "gather" and not operands[1].batched and params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            (places,) = bind(np.arange(first.size // self.count).reshape(first.shape[:-1]), operands[1].array)
            return [first.reshape(-1, self.count)[places]]
        return None

    def dot(self, operands: list[_Value], dimensions: Any, dtype: Any) -> list[Array] | None:
        inner, (shared, _) = dimensions
        if len(inner[0]) != 1 or shared or not 0 < operands[0].array.shape[inner[0][0]] <= _MOST_TERMS:
            return None
        sides = [compute_once(value.array) if value.batched else self.spread(value) for value in operands]
        left, right = (_slices(side.astype(dtype), axes[0]) for side, axes in zip(sides, inner, strict=True))
        before, after = left[0].ndim - 1, right[0].ndim - 1
        terms = [
            lax.expand_dims(a, range(before, before + after)) * lax.expand_dims(b, range(before))
            for a, b in zip(left, right, strict=True)
        ]
        return [compute_once(functools.reduce(lax.add, terms))]

    def scan(self, operands: list[_Value], params: dict[str, Any]) -> list[_Value]:
        first, last, body = params["num_consts"], params["num_consts"] + params["num_carry"], params["jaxpr"]
        constants, sequences = operands[:first], operands[last:]
        batched = _varying(body.jaxpr, [operand.batched for operand in operands], first, last)

        def match(values: list[_Value]) -> list[Array]:
            pairs = zip(values, batched, strict=True)
            return [compute_once(self.spread(value)) if flag else value.array for value, flag in pairs]

        def step(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
            current = [_Value(item, sequence.batched) for item, sequence in zip(items, sequences, strict=True)]
            results = _Lanes(self.count).run(body, [*constants, *map(_Value, carry, batched), *current])
            return match(results[: len(batched)]), [self.spread(value) for value in results[len(batched) :]]

        arrays = [sequence.array for sequence in sequences]
        carry, stacked = lax.scan(
            step, match(operands[first:last]), arrays, params["length"], params["reverse"], params["unroll"]
        )
        return [*map(_Value, carry, batched), *_batched(stacked)]

    def loop(self, operands: list[_Value], params: dict[str, Any]) -> list[Array]:
        split, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        constants, carry = operands[:first], [self.spread(value) for value in operands[first:]]
        lanes = _Lanes(min(self.count, _WINDOW) if self.stride else self.count)

        def going(lanes: _Lanes, constants: list[_Value], carry: list[Array]) -> Array:
            return lanes.spread(lanes.run(params["cond_jaxpr"], [*constants[:split], *_batched(carry)])[0])

        def advance(constants: list[_Value], carry: list[Array], active: Array) -> tuple[list[Array], Array]:
            results = lanes.run(params["body_jaxpr"], [*constants[split:], *_batched(carry)])
            carry = [jnp.where(active, lanes.spread(new), old) for new, old in zip(results, carry, strict=True)]
            return carry, going(lanes, constants, carry)

        def run(constants: list[_Value], carry: list[Array], active: Array) -> tuple[list[Array], Array]:
            if lanes.count < self.count and self.stride == 1:
                return advance(constants, carry, active)
            return lax.while_loop(
                lambda state: jnp.any(state[2]) & ((lanes.count == self.count) | (state[0] < self.stride)),
                lambda state: (state[0] + 1, *advance(constants, *state[1:])),
                (0, carry, active),
            )[1:]

        active = going(_Lanes(self.count), constants, carry)
        if lanes.count < self.count:
            own = [value.array for value in constants if value.batched]

            def run_window(own: list[Array], carry: list[Array], active: Array) -> tuple[list[Array], Array]:
                mine = iter(own)
                return run([_Value(next(mine), True) if c.batched else c for c in constants], carry, active)

            return run_refilled(run_window, own, carry, active, lanes.count)
        return run(constants, carry, active)[0]


def _slices(array: Array, axis: int) -> list[Array]:
    return [lax.index_in_dim(array, index, axis, keepdims=False) for index in range(array.shape[axis])]


def _varying(body: core.Jaxpr, batched: list[bool], first: int, last: int) -> list[bool]:
    """Which of a scan's carries come to differ between lanes. A counter does not, so slices by it stay cheap."""
    while True:
        varying = {variable for variable, flag in zip(body.invars, batched, strict=True) if flag}
        for equation in body.eqns:
            if any(isinstance(atom, core.Var) and atom in varying for atom in equation.invars):
                varying.update(equation.outvars)
        carried = [
            old or (isinstance(new, core.Var) and new in varying)
            for old, new in zip(batched[first:last], body.outvars, strict=False)
        ]
        if carried == batched[first:last]:
            return carried
        batched = [*batched[:first], *carried, *batched[last:]]
