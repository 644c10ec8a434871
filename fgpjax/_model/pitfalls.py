"""Notice a function that no longer reads what it did when it was made. Its data is read only once it is in a model.

Functions that were made in a loop may all see the last value of one of its variables, or one refilled array.
"""

import ast
import contextlib
import functools
import inspect
import itertools
import linecache
import re
import traceback
import types
import zlib
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.messages import warn
from .._jax.tracing import is_traced_lookup, is_tracer

_LOOPS = ast.For, ast.While, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp
_MOST_SAMPLED = 16_384  # of an array's elements, since every function may read one large array


class _Outer(NamedTuple):
    """A variable that a function reads from around it."""

    home: object  # its cell, or its module's globals
    value: object


class _Closure(NamedTuple):
    """A function, with what it saw of the variables around it when it was traced."""

    owner: str
    function: Callable[..., object]
    outer: dict[str, _Outer]


class LoopWatch:
    """Compares each of a model's functions with the first that came from the same line."""

    def __init__(self) -> None:
        self.first: dict[types.CodeType, _Closure] = {}
        self.reported: set[types.CodeType] = set()

    def see(self, function: Callable[..., object], owner: str) -> None:
        function = inspect.unwrap(function.func if isinstance(function, functools.partial) else function)
        if not isinstance(function, types.FunctionType) or function.__code__ in self.reported:
            return
        new = _Closure(owner, function, _outer_variables(function))
        old = self.first.setdefault(function.__code__, new)
        stale = _stale_variables(old, new) if old.function is not function else []
        if stale:
            self.reported.add(function.__code__)
            name = stale[0]
            warn(
                f"{old.owner} and {owner} have functions made in one loop, which all see the last value of `{name}`. "
                f"Give each its own, as in `lambda x, {name}={name}: ...`."
            )


def remember_data(part: object, expression: object) -> None:
    """Note what a new goal's or constraint's function reads. It is no field, so it is not part of the pytree."""
    if callable(expression):
        vars(part)["_data"] = _fingerprints(expression)


def notice_changed_data(part: object, function: Callable[..., object], owner: str) -> None:
    before = vars(part).get("_data", {})
    now = _fingerprints(function) if before else {}
    for key, digest in now.items():
        if before.get(key, digest) != digest:
            warn(
                f"{owner} has a function that reads `{key.name}`, which has changed since that was stated, and is "
                f"read as it is now. To keep the earlier numbers, give it a copy: `{key.name}={key.name}.copy()`."
            )


class _Data(NamedTuple):
    """One array, list or table, for as long as it is only changed in place."""

    name: str
    identity: int
    length: int


def _fingerprints(function: Callable[..., object]) -> dict[_Data, int]:
    read: dict[str, object] = {}
    if isinstance(function, functools.partial):
        read = {f"argument_{number}": each for number, each in enumerate(function.args, start=1)} | function.keywords
        function = function.func
    if isinstance(function, types.FunctionType):
        code = function.__code__
        read |= {name: outer.value for name, outer in _outer_variables(function).items()}
        read |= zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False)
        read |= function.__kwdefaults__ or {}
    samples = {name: _sample(value) for name, value in read.items()}
    return {
        _Data(name, id(read[name]), len(sample)): zlib.crc32(sample.tobytes())
        for name, sample in samples.items()
        if sample.dtype.kind in "fiub" and len(sample)
    }


def _sample(value: Any) -> np.ndarray:  # noqa: ANN401 (anything that a function reads)
    """Evenly spaced elements of what could be changed in place, and none of anything else."""
    if isinstance(value, dict | list):
        items = itertools.islice(value.values() if isinstance(value, dict) else value, _MOST_SAMPLED)
        return np.array(list(itertools.takewhile(lambda item: isinstance(item, int | float), items)))
    if hasattr(type(value), "iloc"):
        value = value.iloc[:: 1 + value.size // _MOST_SAMPLED].to_numpy()
    if not isinstance(value, np.ndarray):
        return np.zeros(0)
    return np.asarray(value).flat[:: 1 + value.size // _MOST_SAMPLED]


def _outer_variables(function: types.FunctionType) -> dict[str, _Outer]:
    scope = function.__globals__
    found = {name: _Outer(scope, scope[name]) for name in _names(function.__code__) if name in scope}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            found[name] = _Outer(cell, cell.cell_contents)
    return found


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _stale_variables(old: _Closure, new: _Closure) -> list[str]:
    """The loop's variables that two functions from one line saw alike."""
    shared = {
        name
        for name, (home, value) in new.outer.items()
        if name in old.outer and old.outer[name].home is home and old.outer[name].value is value
    }
    if not shared:
        return []
    are_twins = len(shared) == len(new.outer) and _default_ids(old.function) == _default_ids(new.function)
    loops = _enclosing_loops(new.function.__code__)
    if loops is None:  # with no source, all that shows is that the two are the same function of the same data
        data = [name for name in shared if not _is_code(new.outer[name].value)]
        return sorted(data) if are_twins else []
    # Functions that differ may rightly share an outer loop's variable: that loop may build one model a turn.
    return sorted(shared & set().union(*(loops if are_twins else loops[-1:])))


def _is_code(value: object) -> bool:
    return callable(value) or inspect.ismodule(value)


def _default_ids(function: Callable[..., object]) -> list[int]:
    return [id(value) for value in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())]


@functools.lru_cache(maxsize=256)
def _enclosing_loops(code: types.CodeType) -> list[set[str]] | None:
    """The names that each loop around a function assigns, outermost first, or None if there is no source."""
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename)))
    except SyntaxError:
        return None

    def holds_function(loop: ast.AST) -> bool:
        functions = (node for node in ast.walk(loop) if isinstance(node, ast.Lambda | ast.FunctionDef))
        return any(_first_line(node) == code.co_firstlineno for node in functions)

    def assigned(loop: ast.AST) -> set[str]:
        return {node.id for node in ast.walk(loop) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}

    if not holds_function(tree):  # other code may go by the same name, such as `<string>`
        return None
    return [assigned(node) for node in ast.walk(tree) if isinstance(node, _LOOPS) and holds_function(node)]


def _first_line(function: ast.Lambda | ast.FunctionDef) -> int:
    return min(node.lineno for node in (function, *getattr(function, "decorator_list", ())))


# What to write instead, when a function fails on JAX's stand-in numbers. Each answer is two lines.


_NAMES_A_TABLE = re.compile(r"<class 'pandas|'Series'|'DataFrame'")

_FOR_PANDAS = (
    "a Series or DataFrame cannot do arithmetic with the variables or with a swept number.\n"
    "Write `series[labels].to_numpy()` in a function, in the variable's order, or `fgp.labelled(series)` in `build`."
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
