"""Catch an index past the end of an array. JAX would quietly use the last element in its place."""

from typing import Any

import numpy as np
from jax import lax

from .program import Program, Step

# The steps with which `jax.numpy` turns an index into a start.
_INDEX_ARITHMETIC: dict[str, Any] = {
    "lt": lambda _, a, b: a < b,
    "add": lambda _, a, b: a + b,
    "select_n": lambda _, which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda _, value: value,
    "broadcast_in_dim": lambda step, value: np.resize(value, step.results[0].shape),
}


def check_indices(program: Program, constants: tuple) -> None:
    """Raise IndexError for a known index that is out of range."""
    known = [
        None if not isinstance(value, np.ndarray) or value.dtype.kind not in "iub" else value for value in constants
    ]
    program.interpret([None] * program.arguments + known, _follow)


def _follow(step: Step, operands: list[Any]) -> list[Any]:
    name, params = step.primitive.name, step.params
    starts: Any = ()
    if name == "dynamic_slice":
        starts = enumerate(operands[1:])
    elif name == "gather" and operands[1] is not None and params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        starts = zip(params["dimension_numbers"].start_index_map, np.moveaxis(operands[1], -1, 0), strict=True)
    for axis, start in starts:
        length = step.types[0].shape[axis]
        if start is not None and np.any((start < 0) | (start > length - params["slice_sizes"][axis])):
            raise IndexError(f"an index is out of range for an axis of length {length}")
    if name in _INDEX_ARITHMETIC and all(o is not None for o in operands) and step.results[0].dtype.kind in "iub":
        return [_INDEX_ARITHMETIC[name](step, *operands)]
    return [None] * len(step.results)
