"""Refuse, when a model is built, a function whose derivatives JAX could not give to the solver."""

import functools

import jax
import numpy as np

from .modes import ONE_WAY
from .precision import working_precision
from .program import Program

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
