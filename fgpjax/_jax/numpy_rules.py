"""JAX's primitives in NumPy.

A rule takes an equation, and returns a function of its operands, or None for a form that it does not know.
No function writes to an operand.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import lax

from .jaxprs import Equation

Function: TypeAlias = Callable[..., np.ndarray | list[np.ndarray]]

_UFUNCS: dict[str, Function] = {
    "add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "sign": np.sign, "max": np.maximum, "min": np.minimum, "rem": np.fmod, "floor": np.floor, "ceil": np.ceil,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert, "is_finite": np.isfinite,
    "sqrt": np.sqrt, "square": np.square, "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p,
    "shift_right_arithmetic": np.right_shift,
    "tanh": np.tanh, "atanh": np.arctanh, "sin": np.sin, "cos": np.cos, "atan": np.arctan, "pow": np.power,
    "cbrt": np.cbrt, "rsqrt": lambda x: 1 / np.sqrt(x), "logistic": lambda x: 1 / (1 + np.exp(-x)),
}  # fmt: skip
_REDUCTIONS = {
    "reduce_sum": np.add,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}
_SCATTERS = {"scatter": None, "scatter-add": np.add, "scatter-min": np.minimum, "scatter-max": np.maximum}

_MOST_FILLED = 4_000  # elements of a broadcast that is sooner written out than made a view


def rule_for(equation: Equation) -> Function | None:
    name = equation.primitive.name
    if name in _UFUNCS:
        keeps_type = (
            equation.params.get("out_dtype") is None and len({each.aval.dtype for each in equation.invars}) == 1
        )
        return _UFUNCS[name] if keeps_type else None
    if name in _REDUCTIONS:
        return _reduce(equation, _REDUCTIONS[name])
    if name in _SCATTERS:
        return _scatter(equation, _SCATTERS[name])
    rule = _RULES.get(name)
    return None if rule is None else rule(equation)


def _shape(equation: Equation) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _type(equation: Equation) -> np.dtype:
    return equation.outvars[0].aval.dtype


# Arithmetic


def _divide(equation: Equation) -> Function:
    return np.divide if _type(equation).kind == "f" else lambda a, b: (a - np.fmod(a, b)) // b


def _power(equation: Equation) -> Function:
    exponent = equation.params["y"]
    return lambda base: base**exponent


def _round(equation: Equation) -> Function | None:
    return np.rint if equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN else None


def _choose(flag: np.ndarray, no: np.ndarray, yes: np.ndarray) -> np.ndarray:
    return np.where(flag, yes, no)


def _choose_whole(flag: np.ndarray, no: np.ndarray, yes: np.ndarray) -> np.ndarray:
    return yes if flag else no


def _select(equation: Equation) -> Function | None:
    flags = equation.invars[0].aval
    if flags.dtype != bool or len(equation.invars) != 3:
        return None
    return _choose if flags.shape else _choose_whole


def _convert(equation: Equation) -> Function:
    dtype = _type(equation)
    return lambda array: array.astype(dtype, copy=False)


def _bitcast(equation: Equation) -> Function:
    dtype = _type(equation)
    shape = _shape(equation)
    return lambda array: np.ravel(array).view(dtype).reshape(shape)


def _reduce(equation: Equation, operation: np.ufunc) -> Function | None:
    reduce = functools.partial(operation.reduce, axis=tuple(equation.params["axes"]), dtype=_type(equation))
    if operation.identity is not None or equation.invars[0].aval.size:
        return reduce
    extreme_of_nothing = -np.inf if operation is np.maximum else np.inf
    return functools.partial(reduce, initial=extreme_of_nothing) if _type(equation).kind == "f" else None


def _cumsum(equation: Equation) -> Function | None:
    if equation.params["reverse"]:
        return None
    return functools.partial(np.cumsum, axis=equation.params["axis"], dtype=_type(equation))


def _dot(equation: Equation) -> Function | None:
    (left_inner, right_inner), (shared, _) = equation.params["dimension_numbers"]
    left, right = (atom.aval for atom in equation.invars)
    if not left.dtype == right.dtype == _type(equation):
        return None
    if not shared:
        is_plain = (tuple(left_inner), tuple(right_inner)) == ((left.ndim - 1,), (0,)) and right.ndim <= 2
        return np.dot if is_plain else functools.partial(np.tensordot, axes=(left_inner, right_inner))
    right_shared = equation.params["dimension_numbers"][1][1]
    same = dict(zip((*right_inner, *right_shared), (*left_inner, *shared), strict=True))
    left_axes = list(range(left.ndim))
    right_axes = [same.get(axis, left.ndim + axis) for axis in range(right.ndim)]
    own = [axis for axis in left_axes + right_axes if axis not in same.values()]
    return lambda a, b: np.einsum(a, left_axes, b, right_axes, [*shared, *own])


# Shapes


def _iota(equation: Equation) -> Function:
    shape = _shape(equation)
    return lambda: np.indices(shape, _type(equation))[equation.params["dimension"]]


def _broadcast(equation: Equation) -> Function:
    shape = _shape(equation)
    sizes = dict(zip(equation.params["broadcast_dimensions"], equation.invars[0].aval.shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if aligned == shape:
        return lambda array: array.reshape(shape)
    if equation.outvars[0].aval.size > _MOST_FILLED:
        return lambda array: np.broadcast_to(array.reshape(aligned), shape)

    def fill(array: np.ndarray) -> np.ndarray:
        filled = np.empty(shape, array.dtype)
        filled[...] = array.reshape(aligned)
        return filled

    return fill


def _reshape(equation: Equation) -> Function | None:
    shape = _shape(equation)
    is_transposed = equation.primitive.name == "reshape" and equation.params["dimensions"] is not None
    return None if is_transposed else lambda array: array.reshape(shape)


def _transpose(equation: Equation) -> Function:
    return functools.partial(np.transpose, axes=equation.params["permutation"])


def _reverse(equation: Equation) -> Function:
    return functools.partial(np.flip, axis=tuple(equation.params["dimensions"]))


def _tile(equation: Equation) -> Function:
    return functools.partial(np.tile, reps=equation.params["reps"])


def _concatenate(equation: Equation) -> Function:
    axis = equation.params["dimension"]
    return lambda *parts: np.concatenate(parts, axis)


def _stack(equation: Equation) -> Function:
    axis = equation.params["axis"]
    return lambda *parts: np.stack(parts, axis)


def _unstack(equation: Equation) -> Function:
    axis = equation.params["axis"]
    return lambda array: list(np.moveaxis(array, axis, 0))


def _split(equation: Equation) -> Function:
    ends = np.cumsum(equation.params["sizes"])[:-1]
    return functools.partial(np.split, indices_or_sections=ends, axis=equation.params["axis"])


def _pad(equation: Equation) -> Function | None:
    config = equation.params["padding_config"]
    if any(min(before, after) < 0 for before, after, _ in config):
        return None
    shape = _shape(equation)
    inside = tuple(slice(first, size - last, gap + 1) for (first, last, gap), size in zip(config, shape, strict=True))

    def pad(array: np.ndarray, filler: np.ndarray) -> np.ndarray:
        padded = np.full(shape, filler)
        padded[inside] = array
        return padded

    return pad


# Indexing


def _slice(equation: Equation) -> Function:
    params = equation.params
    strides = params["strides"] or [1] * len(params["start_indices"])
    window = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
    return lambda array: array[window]


def _window(whole: tuple[int, ...], sizes: tuple[int, ...], starts: tuple[np.ndarray, ...]) -> tuple[slice, ...]:
    """A window that is moved back inside the array, as XLA does."""
    firsts = [max(0, min(int(start), most - size)) for start, most, size in zip(starts, whole, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(equation: Equation) -> Function:
    sizes = _shape(equation)
    return lambda array, *starts: array[_window(array.shape, sizes, starts)]


def _dynamic_update(equation: Equation) -> Function:
    def update(array: np.ndarray, part: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        updated = np.array(array)
        updated[_window(array.shape, part.shape, starts)] = part
        return updated

    return update


def _gather(equation: Equation) -> Function | None:
    """Single places along some axes, and the whole of the others."""
    params = equation.params
    numbers = params["dimension_numbers"]
    whole = equation.invars[0].aval.shape
    sizes = params["slice_sizes"]
    others = [axis for axis in range(len(whole)) if sizes[axis] == whole[axis] != 1]
    indexed = [axis for axis in range(len(whole)) if axis not in others]
    is_plain = all(sizes[axis] == 1 and (axis in numbers.start_index_map or whole[axis] == 1) for axis in indexed)
    if not is_plain or numbers.operand_batching_dims or params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return None
    if len(whole) == 1 and numbers.collapsed_slice_dims:
        return lambda array, places: array.take(places[..., 0], mode="clip")
    batch = equation.invars[1].aval.shape[:-1]
    window = [size for axis, size in enumerate(sizes) if axis not in numbers.collapsed_slice_dims]

    def along(axis: int, places: np.ndarray) -> np.ndarray:
        if axis not in numbers.start_index_map:
            return np.zeros(batch, int)
        return np.minimum(np.maximum(places[..., numbers.start_index_map.index(axis)], 0), whole[axis] - 1)

    def gather(array: np.ndarray, places: np.ndarray) -> np.ndarray:
        picked = array.transpose(indexed + others)[tuple(along(axis, places) for axis in indexed)]
        return np.moveaxis(picked.reshape(*batch, *window), range(-len(window), 0), numbers.offset_dims)

    return gather if indexed else None


def _scatter(equation: Equation, operation: np.ufunc | None) -> Function | None:
    """The mirror of `_gather`. A place outside the array is dropped."""
    numbers = equation.params["dimension_numbers"]
    whole, _, given = (atom.aval.shape for atom in equation.invars)
    indexed = list(numbers.scatter_dims_to_operand_dims)
    others = [axis for axis in range(len(whole)) if axis not in indexed]
    window = [whole[axis] for axis in others]
    takes_whole_slices = window == [given[axis] for axis in numbers.update_window_dims]
    is_plain = sorted(indexed) == list(numbers.inserted_window_dims) and not numbers.operand_batching_dims
    if not (indexed and is_plain and takes_whole_slices) or equation.params["mode"] == lax.GatherScatterMode.CLIP:
        return None
    if len(whole) == 1:
        return functools.partial(_scatter_in_vector, operation)
    sizes = np.array(whole)[indexed]

    def scatter(array: np.ndarray, places: np.ndarray, updates: np.ndarray) -> np.ndarray:
        places = places.reshape(-1, len(indexed))
        updates = np.moveaxis(updates, numbers.update_window_dims, range(-len(others), 0))
        updates = updates.reshape(len(places), *window)
        is_inside = np.all((places >= 0) & (places < sizes), axis=1)
        result = np.array(array)
        _write(operation, result.transpose(indexed + others), tuple(places[is_inside].T), updates[is_inside])
        return result

    return scatter


def _scatter_in_vector(
    operation: np.ufunc | None, vector: np.ndarray, places: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    """Every product with a sparse matrix takes this way, so it makes few calls."""
    places = places.ravel().astype(np.intp)
    updates = updates.ravel()
    is_inside = places.view(np.uintp) < len(vector)  # a negative place reads as a huge one
    if np.count_nonzero(is_inside) < len(places):
        places = places[is_inside]
        updates = updates[is_inside]
    result = np.array(vector)
    _write(operation, result, places, updates)
    return result


def _write(
    operation: np.ufunc | None, array: np.ndarray, places: np.ndarray | tuple[np.ndarray, ...], updates: np.ndarray
) -> None:
    if operation is None:
        array[places] = updates
    else:
        operation.at(array, places, updates)


_RULES: dict[str, Callable[[Equation], Function | None]] = {
    "div": _divide,
    "integer_pow": _power,
    "round": _round,
    "select_n": _select,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "cumsum": _cumsum,
    "dot_general": _dot,
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "rev": _reverse,
    "tile": _tile,
    "concatenate": _concatenate,
    "stack": _stack,
    "unstack": _unstack,
    "split": _split,
    "pad": _pad,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
}
