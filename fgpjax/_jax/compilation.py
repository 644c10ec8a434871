"""How the package's functions are compiled, kept and run."""

import collections
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from .jaxprs import Equation, equations
from .threads import on_one_thread
from .tracing import is_staging, is_traced, log_fallback

T = TypeVar("T")

# Before JAX 0.12, XLA ends the process if it hoists a tiny loop into one kernel and finds a barrier inside. So there
# a program keeps either the barriers of `compute_once` or the hoisting, without which a long scatter is ten times
# slower. Hoisting is worth more to a program that has a loop of this many turns.
_HOISTING_BREAKS_BARRIERS = jax.__version_info__ < (0, 12)
_LONG_LOOP = 500

_SKIPPED_PASSES = ["cse_barrier_expander"]  # lets `compute_once` take effect
if _HOISTING_BREAKS_BARRIERS:
    _SKIPPED_PASSES.append("small-while-loop-hoisting")

# XLA's CPU defaults suit large arrays, and a solve is hundreds of tiny ones. None of these changes a result
# beyond rounding.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # halves the time to compile, where XLA still has it
    "xla_cpu_experimental_ynn_fusion_type": "",  # the library's start-up outweighs a small product
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # the cores go to chunks of scenarios instead
    "xla_cpu_multi_thread_eigen": False,
}

# A model takes two of these, with some 40 MiB and 400 of the 65,530 memory maps that Linux allows a process.
MOST_COMPILED = 48


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the options that this jaxlib knows, on a CPU."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(compiler_options={name: _CPU_OPTIONS[name]})
        except Exception:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _CPU_OPTIONS.items() if is_known(name)}


def options_for(function: Callable[..., object], *arguments: object) -> dict[str, Any]:
    """The options that suit one program."""
    options = dict(compiler_options())
    if options and _HOISTING_BREAKS_BARRIERS:
        program = jax.jit(function).trace(*arguments).jaxpr
        if any(_turns(equation) >= _LONG_LOOP for equation in equations(program)):
            options.pop("xla_disable_hlo_passes", None)
    return options


def _turns(equation: Equation) -> int:
    """The length of the loop that XLA makes of an equation, where it is known, or else 0."""
    name = equation.primitive.name
    if name == "scatter-add":
        indices = equation.invars[1].aval
        return math.prod(indices.shape[:-1])
    return equation.params["length"] if name == "scan" else 0


def tuned_jit(function: Callable[..., T], out_shardings: jax.sharding.Sharding | None = None) -> Callable[..., T]:
    """`jax.jit` with the options above, or without them once XLA has failed to compile the function with them."""
    settings: dict[str, Any] = {} if out_shardings is None else {"out_shardings": out_shardings}
    versions: dict[str, Callable[..., T]] = {}

    def call(*arguments: object) -> T:
        if "plain" in versions:
            return versions["plain"](*arguments)
        if "tuned" not in versions:
            options = options_for(function, *arguments)
            versions.setdefault("tuned", jax.jit(function, compiler_options=options, **settings))
        try:
            return versions["tuned"](*arguments)
        except jax.errors.JaxRuntimeError:
            log_fallback("compiling")
        return versions.setdefault("plain", jax.jit(function, **settings))(*arguments)

    return call


_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_kept_lock = threading.Lock()


def keep(key: Hashable, make: Callable[[], T]) -> T:
    """The jitted function for a key, made if it is not among those most recently used.

    JAX frees a function's compiled code along with the function, so `make` must jit a new one.
    """
    with _kept_lock:
        if key not in _kept:
            _kept[key] = make()
        _kept.move_to_end(key)
        while len(_kept) > MOST_COMPILED:
            _kept.popitem(last=False)
        return _kept[key]


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, with every keyword static, and with the options above where JAX allows: outside any transformation."""

    @functools.wraps(function)
    def call(*arguments: object, **static: Hashable) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        is_outermost = not (is_staging() or is_traced(leaves))

        def make() -> Callable[..., T]:
            return (tuned_jit if is_outermost else jax.jit)(functools.partial(function, **static))

        key = function, structure, shapes, tuple(static.items()), is_outermost
        return on_one_thread(keep(key, make), *arguments)

    return call


def compute_once(values: T) -> T:
    """Stop XLA from working these values out again in each of their uses."""
    return lax.optimization_barrier(values)


class _Pending(NamedTuple):
    is_wanted: jax.Array
    value: Any


def only_if(is_wanted: jax.Array, change: Callable[[T], T], value: T) -> T:
    """A `cond` that a batch skips too, unless some scenario wants it. `vmap` would turn a real one into a `where`.

    XLA may do in any case whatever part of the change does not depend on its argument.
    """

    def run(pending: _Pending) -> _Pending:
        return _Pending(jax.numpy.array(False), change(pending.value))

    return lax.while_loop(lambda pending: pending.is_wanted, run, _Pending(is_wanted, value)).value


UNEVEN = "uneven_loop_"


def uneven_loop(condition: Callable[[T], jax.Array], body: Callable[[T], T], state: T, stride: int) -> T:
    """A `while_loop` whose length differs between scenarios, named so that a sweep can refill its finished lanes.

    A refill is worth its cost every `stride` turns.
    """

    def run(state: T) -> T:
        return lax.while_loop(condition, body, state)

    run.__name__ = f"{UNEVEN}{stride}"
    return jax.jit(run)(state)
