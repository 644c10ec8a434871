"""What to write instead, when a function fails on JAX's stand-in numbers. Each answer is two lines."""

import re
import traceback
from types import FrameType

import jax

from .._jax.tracing import is_traced_lookup, is_tracer

_NAMES_A_TABLE = re.compile(r"<class 'pandas|'Series'|'DataFrame'")

_FOR_PANDAS = (
    "a Series or DataFrame cannot do arithmetic with the variables or with a swept number.\n"
    "Write `series[labels].to_numpy()`, in the variable's order, or give coefficients as a dict: `{'make': series}`."
)
_FOR_AN_INDEX = (
    "a list, dict or Series cannot be indexed by a swept value.\n"
    "Write `jnp.asarray(values)[index]`, with a column of whole numbers, or sweep the values themselves."
)
_FOR_PYTHON = (
    "the variables and swept numbers are traced once, as stand-ins, which NumPy, `float`, `int` and `if` cannot take.\n"
    "Use `jax.numpy` and `jnp.where`, `jnp.asarray(values)[index]` to look a value up, and `.to_numpy()` on a Series."
)


def advice_on(error: Exception) -> str | None:
    """For the usual slips with tables, lists and NumPy. The package's own errors need none."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if _package_of(frames[-1]) == "fgpjax":
        return None
    entry = next((frame for frame in frames if _package_of(frame) == "pandas"), None)
    if entry is not None and any(map(_holds_tracer, entry.f_locals.values())):
        return _FOR_AN_INDEX if entry.f_code.co_name == "__getitem__" else _FOR_PANDAS
    if isinstance(error, TypeError | IndexError) and _NAMES_A_TABLE.search(str(error)):
        return _FOR_PANDAS
    if is_traced_lookup(error):
        return _FOR_AN_INDEX
    is_conversion = isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError)
    return _FOR_PYTHON if is_conversion else None


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def _holds_tracer(value: object) -> bool:
    return any(map(is_tracer, value)) if isinstance(value, tuple) else is_tracer(value)
