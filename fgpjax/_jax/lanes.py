"""`vmap` with the batch on the last axis, for tiny models on a CPU.

`jax.vmap` moves the batch to the front, which leaves inner loops of three to ten elements: too short for
vector instructions. This walks the same jaxpr with the batch kept last, so every inner loop runs across
scenarios. A primitive with no rule here, or with a parameter that its rule does not know, goes through `jax.vmap`.
So does the user's own code, and so does the whole function if it has effects, or if the walk fails.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike

from . import jaxprs
from .compilation import LAGGING, UNEVEN, any_in_batch, compute_once
from .jaxprs import Atom, Kind
from .refill import run_refilled
from .tracing import or_else

A = TypeVar("A")
T = TypeVar("T")

_ELEMENTWISE = frozenset((
    "add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "select_n", "convert_element_type",
    "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "floor", "ceil", "round", "copy",
    "sqrt", "square", "integer_pow", "pow", "exp", "expm1", "log", "log1p", "tanh", "stop_gradient",
    "bitcast_convert_type",
))  # fmt: skip
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# The rules that stand in for a primitive, and the parameters that each knows to be handled or harmless.
_KNOWN_PARAMETERS = {
    "broadcast_in_dim": {"shape", "broadcast_dimensions", "sharding"},
    "squeeze": {"dimensions"},
    "reshape": {"new_sizes", "dimensions", "sharding"},
    "dot_general": {"dimension_numbers", "precision", "preferred_element_type", "out_sharding"},
    "dynamic_slice": {"slice_sizes"},
    "gather": {
        "dimension_numbers", "slice_sizes", "unique_indices", "indices_are_sorted", "mode", "fill_value",
        "out_sharding",
    },
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "while": {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"},
    **{name: {"axes", "out_sharding"} for name in _REDUCTIONS},
}  # fmt: skip
_MOST_TERMS = 32  # sums up to this long are written out, since XLA does not vectorise across a reduction
_WINDOW = 152  # lanes of an uneven loop; not a power of two, whose strides collide in the cache


class _Value(NamedTuple):
    array: Array
    batched: bool


class _Loop(NamedTuple):
    turns: Array | int
    carry: list[Array]
    active: Array


def map_lanes(function: Callable[[A], T], arguments: A, stragglers: ArrayLike = 0.0) -> T:
    """`jax.vmap(function)(arguments)`. The result is not differentiable.

    A `lagging_loop` ends early once the share of the lanes that are still in it is at most `stragglers`.
    """
    function = jax.jit(function)  # traced once, whichever way it is then run

    def lanes_last() -> T:
        return jax.jit(functools.partial(_map_lanes, function))(arguments, stragglers)

    return or_else(lanes_last, lambda: jax.vmap(function)(arguments), "running scenarios in lanes")


def _map_lanes(function: Callable[[A], T], arguments: A, stragglers: Array) -> T:
    leaves = jax.tree.leaves(arguments)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    if closed.effects:
        raise NotImplementedError("A refilled lane would repeat its effects.")
    lanes = _Lanes(len(leaves[0]), stragglers)
    results = lanes.run(closed, _batched(jnp.moveaxis(leaf, 0, -1) for leaf in leaves))
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.moveaxis(lanes.spread(v), -1, 0) for v in results])


def _batched(arrays: Iterable[Array]) -> list[_Value]:
    return [_Value(array, True) for array in arrays]


@dataclasses.dataclass(frozen=True)
class _Lanes:
    """Evaluates jaxprs on `count` lanes. With a `stride`, the next loop runs a window of them at a time."""

    count: int
    stragglers: Array
    stride: int = 0
    may_lag: bool = False  # the next loop may leave the stragglers behind

    def inner(self, count: int | None = None) -> "_Lanes":
        """For the body of a loop."""
        return _Lanes(count or self.count, self.stragglers)

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """A value with a lane axis, broadcast to `shape` if one is given."""
        array = value.array if value.batched else jnp.asarray(value.array)[..., None]
        full = (*(array.shape[:-1] if shape is None else shape), self.count)
        return jnp.broadcast_to(compute_once(array) if array.shape != full and array.size > 1 else array, full)

    def run(self, closed: core.ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        known = dict(zip(closed.jaxpr.invars, inputs, strict=True))
        known |= {name: _Value(value, False) for name, value in zip(closed.jaxpr.constvars, closed.consts, strict=True)}

        def read(atoms: Sequence[Atom]) -> list[_Value]:
            return [_Value(atom.val, False) if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

        for equation in closed.jaxpr.eqns:
            for variable, value in zip(equation.outvars, self.apply(equation, read(equation.invars)), strict=True):
                self.check(value, variable.aval)
                known[variable] = value
        return read(closed.jaxpr.outvars)

    def check(self, value: _Value, kind: Kind) -> None:
        """Refuse a result that does not have the type that JAX gave it."""
        shape = (*kind.shape, self.count) if value.batched else kind.shape
        if np.shape(value.array) != shape or jax.typeof(value.array).dtype != kind.dtype:
            raise TypeError(f"Expected {kind} in each lane, but made {jax.typeof(value.array)}.")

    def apply(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        primitive = equation.primitive
        params = equation.params
        bind = functools.partial(jaxprs.run, equation)

        if not any(operand.batched for operand in operands):
            return [_Value(result, False) for result in bind(*(operand.array for operand in operands))]
        if params.get("name") == "_any_in_batch":
            return [_Value(any_in_batch(operands[0].array.any()), False)]
        if jaxprs.is_users_code(equation):
            return _by_vmap(equation, operands)
        if primitive.name in _CALLS:
            name = params.get("name", "")
            stride = int(name.partition(UNEVEN)[2] or 0)
            lanes = _Lanes(self.count, self.stragglers, stride, may_lag=name == LAGGING)
            return lanes.run(params[_CALLS[primitive.name]], operands)
        if primitive.name == "optimization_barrier":
            return [_Value(compute_once(operand.array), operand.batched) for operand in operands]
        results = None
        if set(params) <= _KNOWN_PARAMETERS.get(primitive.name, set(params)):
            if primitive.name == "scan":
                return self.scan(equation, operands)
            results = self.loop(operands, params) if primitive.name == "while" else self.rule(equation, operands, bind)
        if results is None:
            axes = [-1 if operand.batched else None for operand in operands]
            results = jax.vmap(bind, in_axes=axes, out_axes=-1)(*(operand.array for operand in operands))
        return _batched(results)

    def rule(self, equation: jaxprs.Equation, operands: list[_Value], bind: Callable[..., list]) -> list[Array] | None:
        name = equation.primitive.name
        params = equation.params
        result = equation.outvars[0].aval
        first = operands[0].array
        full = (*result.shape, self.count)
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
            if not all(0 < first.shape[axis] <= _MOST_TERMS for axis in params["axes"]):
                return compute_once(bind(first))
            for axis in sorted(params["axes"], reverse=True):
                first = compute_once(functools.reduce(_REDUCTIONS[name], _slices(first, axis)))
            return [first]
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
        if name == "gather" and params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            return self.gather(operands, params, result.shape)
        return None

    def gather(self, operands: list[_Value], params: dict[str, Any], shape: tuple[int, ...]) -> list[Array] | None:
        """Whole slices along one short axis, by selects, since XLA does not vectorise a gather."""
        source, indices = map(self.spread, operands)
        axis = params["dimension_numbers"].start_index_map[0]
        others = tuple(each for each in range(source.ndim - 1) if each != axis)
        is_plain = params["dimension_numbers"] == lax.GatherDimensionNumbers(others, (axis,), (axis,))
        is_whole = all(params["slice_sizes"][each] == source.shape[each] for each in others)
        if not (is_plain and is_whole and indices.ndim == 3 and 0 < source.shape[axis] <= _MOST_TERMS):
            return None
        indices = lax.expand_dims(compute_once(indices[:, 0].astype(f"int{8 * source.dtype.itemsize}")), others)
        parts = jnp.split(compute_once(source), source.shape[axis], axis)
        return [compute_once(jnp.broadcast_to(_selected(parts, indices), (*shape, self.count)))]

    def dot(self, operands: list[_Value], dimensions: tuple, dtype: np.dtype) -> list[Array] | None:
        inner, (shared, _) = dimensions
        if len(inner[0]) != 1 or shared or not 0 < operands[0].array.shape[inner[0][0]] <= _MOST_TERMS:
            return None
        sides = [compute_once(value.array) if value.batched else self.spread(value) for value in operands]
        left, right = (_slices(side.astype(dtype), axes[0]) for side, axes in zip(sides, inner, strict=True))
        before = left[0].ndim - 1
        after = right[0].ndim - 1
        terms = [
            lax.expand_dims(a, range(before, before + after)) * lax.expand_dims(b, range(before))
            for a, b in zip(left, right, strict=True)
        ]
        return [compute_once(functools.reduce(lax.add, terms))]

    def scan(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        params = equation.params
        body = params["jaxpr"]
        first, last = jaxprs.carries_of_scan(equation)
        constants = operands[:first]
        sequences = operands[last:]
        batched = _varying(body.jaxpr, [operand.batched for operand in operands], first, last)

        def match(values: list[_Value]) -> list[Array]:
            pairs = zip(values, batched, strict=True)
            return [compute_once(self.spread(value)) if flag else value.array for value, flag in pairs]

        def step(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
            current = [_Value(item, sequence.batched) for item, sequence in zip(items, sequences, strict=True)]
            results = self.inner().run(body, [*constants, *map(_Value, carry, batched), *current])
            return match(results[: len(batched)]), [self.spread(value) for value in results[len(batched) :]]

        arrays = [sequence.array for sequence in sequences]
        carry, stacked = lax.scan(
            step, match(operands[first:last]), arrays, params["length"], params["reverse"], params["unroll"]
        )
        return [*map(_Value, carry, batched), *_batched(stacked)]

    def loop(self, operands: list[_Value], params: dict[str, Any]) -> list[Array]:
        """A `while_loop`, in which a lane that has finished keeps its carry."""
        split = params["cond_nconsts"]
        first = split + params["body_nconsts"]
        constants = operands[:first]
        carry = [self.spread(value) for value in operands[first:]]
        lanes = self.inner(min(self.count, _WINDOW) if self.stride else None)
        is_windowed = lanes.count < self.count

        def going(lanes: _Lanes, constants: list[_Value], carry: list[Array]) -> Array:
            (flag,) = lanes.run(params["cond_jaxpr"], [*constants[:split], *_batched(carry)])
            return lanes.spread(flag)

        def advance(constants: list[_Value], state: _Loop) -> _Loop:
            results = lanes.run(params["body_jaxpr"], [*constants[split:], *_batched(state.carry)])
            pairs = zip(results, state.carry, strict=True)
            carry = [jnp.where(state.active, lanes.spread(new), old) for new, old in pairs]
            carry, _ = compute_once((carry, state.carry))  # XLA would write in place, which LLVM cannot vectorise
            return _Loop(state.turns + 1, carry, going(lanes, constants, carry))

        def is_unfinished(state: _Loop) -> Array:
            if self.may_lag:
                return jnp.sum(state.active.astype(self.stragglers.dtype)) > self.stragglers * self.count
            return jnp.any(state.active) & ((not is_windowed) | (state.turns < self.stride))

        def run(constants: list[_Value], start: _Loop) -> _Loop:
            if is_windowed and self.stride == 1:
                return advance(constants, start)
            return lax.while_loop(is_unfinished, functools.partial(advance, constants), start)

        def run_window(own: list[Array], carry: list[Array], active: Array) -> tuple[list[Array], Array]:
            mine = iter(own)
            end = run(
                [_Value(next(mine), True) if each.batched else each for each in constants], _Loop(0, carry, active)
            )
            return end.carry, end.active

        active = going(self.inner(), constants, carry)
        if not is_windowed:
            return run(constants, _Loop(0, carry, active)).carry
        own = [value.array for value in constants if value.batched]
        return run_refilled(run_window, own, carry, active, lanes.count)


def _by_vmap(call: jaxprs.Equation, operands: list[_Value]) -> list[_Value]:
    """A result that is the same in every lane stays unbatched."""
    given = [operand.batched for operand in operands]
    batched = jaxprs.moving_outputs(call.params["jaxpr"], given)
    in_axes, out_axes = ([-1 if flag else None for flag in flags] for flags in (given, batched))
    results = jax.vmap(functools.partial(jaxprs.run, call), in_axes, out_axes)(*(each.array for each in operands))
    return list(map(_Value, results, batched))


def _selected(parts: list[Array], indices: Array) -> Array:
    """`parts[index]`, with one test for each bit. That is fastest if an index has as many bits as an element."""
    if len(parts) == 1:
        return parts[0]
    half = 1 << ((len(parts) - 1).bit_length() - 1)
    return jnp.where((indices & half) != 0, _selected(parts[half:], indices), _selected(parts[:half], indices))


def _slices(array: Array, axis: int) -> list[Array]:
    return [lax.index_in_dim(array, index, axis, keepdims=False) for index in range(array.shape[axis])]


def _varying(body: core.Jaxpr, batched: list[bool], first: int, last: int) -> list[bool]:
    """Which of a scan's carries come to differ between lanes. A counter does not, so slices by it stay cheap."""
    while True:
        moving = jaxprs.moving_outputs(body, batched)
        carried = [old or new for old, new in zip(batched[first:last], moving, strict=False)]
        if carried == batched[first:last]:
            return carried
        batched = [*batched[:first], *carried, *batched[last:]]
