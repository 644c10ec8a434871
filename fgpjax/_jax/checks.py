"""Checks of a user's function when a model is built: indices out of range, and derivatives that JAX cannot give.

For a known index past the end of an array, JAX would quietly use the last element.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import PyTree
from . import jaxprs
from .derivatives import ONE_WAY
from .jaxprs import CUSTOM_DERIVATIVES, Value
from .piecewise_affine import is_real
from .precision import working_precision
from .program import Program, Step, Traced, trace
from .sparsity import nonzero_slopes
from .tracing import eagerly, or_else

_LOOKUPS = frozenset(("gather", "dynamic_slice"))
_WRAPPERS = CUSTOM_DERIVATIVES | {"remat2"}
_MOST_UNROLLED = 2_000  # steps: longer loops would take seconds to write out, and go unchecked


def check_indices(function: Callable[[jax.Array], PyTree], traced: Traced, width: int) -> None:
    """Raise IndexError if an index that is out of range reaches the values of a traced function of one vector."""

    def overrun_length() -> int | None:
        if not 0 < _hidden_steps(traced.program) <= _MOST_UNROLLED:
            return _overrun_length(traced, width)
        with jax.disable_jit():  # which writes loops out
            unrolled = trace(function, jax.ShapeDtypeStruct((width,), np.float64), inline=_WRAPPERS)
        return _overrun_length(unrolled, width)

    if traced.program.primitives & _LOOKUPS:
        length = or_else(overrun_length, lambda: None, "checking indices")
        if length is not None:
            raise IndexError(f"an index is out of range for an axis of length {length}")


def _hidden_steps(program: Program) -> int:
    """How many steps there would be in the program's loops and wrappers if written out, or 0 if none has a lookup."""

    def count(name: str, params: dict[str, Any]) -> int:
        inner = [each for jaxpr in jaxprs.inner_jaxprs(params) for each in jaxprs.opened(jaxpr).eqns]
        repeats = params["length"] if name == "scan" else 1
        return 1 + repeats * sum(count(each.primitive.name, each.params) for each in inner)

    hiding = [step for step in program.steps if step.name in _WRAPPERS or step.name == "scan"]
    bodies = [jaxpr for step in hiding for jaxpr in jaxprs.inner_jaxprs(step.params)]
    if not any(jaxprs.primitives(body) & _LOOKUPS for body in bodies):
        return 0
    return sum(count(step.name, step.params) for step in hiding)


def _overrun_length(traced: Traced, width: int) -> int | None:
    """The length of an axis that is overrun, if any is."""
    overruns: dict[int, np.ndarray] = {}  # by the step's `id`: which of its results come from out of range
    lengths = []
    program, constants, _ = traced
    indices = [index for step in program.steps if step.name in _LOOKUPS for index in step.operands[1:]]
    needed = program.steps_behind(indices)

    def follow(step: Step, operands: list[Value]) -> list[Value]:
        if step.name in _LOOKUPS and all(index is not None for index in operands[1:]):
            for length, outside in _out_of_range(step, operands[1:]):
                overruns[id(step)] = outside | overruns.get(id(step), False)
                lengths.append(length)
        return step.run_if_known(operands) if id(step) in needed else [None] * len(step.results)

    with working_precision(), eagerly():
        program.interpret([None, *traced.known_constants], follow)
    return lengths[0] if overruns and not _are_masked(program, constants, width, overruns) else None


def _out_of_range(step: Step, indices: list[Value]) -> list[tuple[int, np.ndarray]]:
    """For each axis that a lookup overruns, its length and a mask that broadcasts to the result."""
    shape = step.types[0].shape
    sizes = step.params["slice_sizes"]
    if step.name == "dynamic_slice":
        starts = dict(enumerate(map(np.asarray, indices)))
    elif step.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:  # any other mode is the user's choice
        dimensions = step.params["dimension_numbers"]
        per_axis = [np.expand_dims(start, dimensions.offset_dims) for start in np.moveaxis(indices[0], -1, 0)]
        starts = dict(zip(dimensions.start_index_map, per_axis, strict=True))
    else:
        return []
    masks = {axis: (start < 0) | (start > shape[axis] - sizes[axis]) for axis, start in starts.items()}
    return [(shape[axis], mask) for axis, mask in masks.items() if mask.any()]


def _are_masked(program: Program, constants: tuple, width: int, overruns: dict[int, np.ndarray]) -> bool:
    """Whether no value can move with what was read out of range, as when a known `where` drops it."""
    if not all(is_real(step) for step in program.steps if id(step) in overruns):
        return False

    def disturbed(inputs: jax.Array) -> jax.Array:
        x = lax.stop_gradient(inputs[:width])
        error = inputs[width]

        def apply(step: Step, operands: list[Value]) -> list[Value]:
            results = step.run(*operands)
            if id(step) not in overruns:
                return results
            return [jnp.where(overruns[id(step)], error.astype(result.dtype), result) for result in results]

        return program.interpret([x, *constants], apply)[0]

    with working_precision():
        size = math.prod(jax.eval_shape(disturbed, np.zeros(width + 1)).shape)
    places = nonzero_slopes(disturbed, size, width + 1)
    return places is not None and not len(places[0])


# Refuse, when a model is built, a function whose derivatives JAX could not give to the solver.


_DOUBTFUL = ONE_WAY | {"pure_callback", "io_callback", "ffi_call"}


def check_twice_differentiable(program: Program, constants: tuple, width: int) -> None:
    """Raise ValueError if a program of one vector has no second derivative that JAX can work out."""
    if program.primitives & _DOUBTFUL or program.in_mesh:
        _check(program, tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in constants), width)


@functools.lru_cache(maxsize=256)
def _check(program: Program, constants: tuple, width: int) -> None:
    def bend(constants: tuple, x: jax.Array) -> jax.Array:
        slope = jax.grad(lambda at: program.for_solver(constants, at)[0].sum())
        return jax.jvp(slope, (x,), (x,))[1]

    try:
        with working_precision():
            jax.eval_shape(bend, constants, jax.ShapeDtypeStruct((width,), np.float64))
    except Exception as error:  # JAX's errors about sharding have no public class
        if not program.primitives & _DOUBTFUL:
            raise ValueError(
                "its expression uses an array that is split between devices, and one model is solved whole on each. "
                "Gather the array first, with `jax.reshard(array, jax.P())`."
            ) from error
        steps = ", ".join(sorted(program.primitives & _DOUBTFUL))
        raise ValueError(
            f"JAX cannot differentiate its expression twice, because of its {steps}. "
            f"Give that part a `jax.custom_jvp` that is written in JAX. {type(error).__name__}: {error}"
        ) from error
