"""Random numbers as the user's own call would draw them.

Functions are traced in 64 bits, where `jax.random` defaults to float64 and int64, and so draws other numbers from
the same key. For a user in 32 bits, a function that draws is traced in 32 bits as well, and each sampler of that
trace takes the place of its twin. Everything around the samplers keeps its 64 bits.
"""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np

from . import jaxprs
from .jaxprs import Atom, Equation, Jaxpr
from .precision import outermost_float

_JAX_FOLDER = str(Path(jax.__file__).parent)
_MISMATCH = (
    "its random numbers cannot be drawn in 64 bits as they are in 32. Give each call of `jax.random` a `dtype`, "
    "or draw the numbers outside the function."
)


def with_users_draws(wide: Jaxpr, trace: Callable[[], Jaxpr]) -> Jaxpr:
    """A jaxpr that was traced in 64 bits, with the samplers of the user's mode. `trace` traces it again."""
    wide_draws = _draws(wide)
    if not wide_draws or outermost_float() == np.float64:
        return wide
    try:
        with jax.enable_x64(False), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about float64 types that this trace truncates
            narrow_draws = _draws(trace())
    except TypeError as error:
        raise ValueError(_MISMATCH) from error
    if list(map(_outline, wide_draws)) != list(map(_outline, narrow_draws)):
        raise ValueError(_MISMATCH)
    twins = iter(narrow_draws)
    return jaxprs.rewritten(wide, lambda equation: _swapped(equation, next(twins)) if _is_draw(equation) else None)


def _draws(jaxpr: Jaxpr) -> list[Equation]:
    return list(filter(_is_draw, jaxprs.equations(jaxpr, stop=_is_draw)))


def _is_draw(equation: Equation) -> bool:
    """Whether an equation makes a key from a seed, takes raw bits from a key, or is a sampler of JAX's own."""
    if equation.primitive.name != "jit":
        return equation.primitive.name in ("random_seed", "random_bits")
    takes_key = any(jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key) for atom in equation.invars)
    source = jaxprs.opened(equation.params["jaxpr"]).debug_info.func_filename or ""
    return takes_key and source.startswith(_JAX_FOLDER)


def _outline(equation: Equation) -> tuple:
    """What twins have in common."""
    shapes = [atom.aval.shape for atom in (*equation.invars, *equation.outvars)]
    return equation.primitive, equation.params.get("name"), equation.params.get("bit_width"), shapes


def _bit_widths(equation: Equation) -> list[int]:
    inner = jaxprs.equations(equation.params["jaxpr"])
    return [each.params["bit_width"] for each in inner if each.primitive.name == "random_bits"]


def _swapped(wide: Equation, narrow: Equation) -> Equation:
    """An equation with the types of `wide`, that draws as `narrow` does."""
    is_shuffle = wide.params.get("name") == "_shuffle" and _bit_widths(wide) == _bit_widths(narrow)
    if is_shuffle or wide.primitive.name == "random_bits":  # the same in both modes, and what is shuffled stays whole
        return wide

    def converted(values: Sequence[jax.Array], like: Sequence[Atom]) -> list:
        pairs = zip(values, like, strict=True)
        return [value if value.dtype == atom.aval.dtype else value.astype(atom.aval.dtype) for value, atom in pairs]

    def draw(*operands: jax.Array) -> list:
        return converted(jaxprs.run(narrow, *converted(operands, narrow.invars)), wide.outvars)

    (call,) = jax.make_jaxpr(jax.jit(draw))(*(atom.aval for atom in wide.invars)).eqns
    return call.replace(invars=wide.invars, outvars=wide.outvars)
