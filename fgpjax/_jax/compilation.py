"""How the package's functions are compiled, kept and run."""

import collections
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from .._base import backend
from .._base.batch import Batch
from .._base.loops import while_loop
from .jaxprs import Equation, equations
from .threads import on_one_thread, one_lapack_thread
from .tracing import is_staging, is_traced, log_fallback

T = TypeVar("T")

# Before JAX 0.12, XLA ends the process if it hoists a tiny loop into one kernel and finds a barrier inside. So there
# a program keeps either the barriers of `compute_once` or the hoisting, without which a long scatter is ten times
# slower. Hoisting is worth more to a program that has a loop of this many turns.
_HOISTING_BREAKS_BARRIERS = jax.__version_info__ < (0, 12)
_LONG_LOOP = 500

# XLA splits every reduction in two, which costs a kernel. Only a sum of this many terms needs that for its accuracy.
_LONG_SUM = 2_500

_PASSES_OPTION = "xla_disable_hlo_passes"

# XLA's CPU defaults suit large arrays, and a solve is hundreds of tiny ones. None of these changes a result
# beyond rounding.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # halves the time to compile, where XLA still has it
    "xla_cpu_experimental_ynn_fusion_type": "",  # the library's start-up outweighs a small product
    "xla_cpu_prefer_vector_width": 512,
    _PASSES_OPTION: "",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # the cores go to chunks of scenarios instead
    "xla_cpu_multi_thread_eigen": False,
}

# A model takes two of these, with some 40 MiB and 400 of the 65,530 memory maps that Linux allows a process.
MOST_COMPILED = 48


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the options that this jaxlib knows, on a CPU."""

    def are_known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(compiler_options=options)
        except Exception:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    options = _CPU_OPTIONS
    if are_known(options):
        return options
    return {name: value for name, value in options.items() if are_known({name: value})}


def options_for(function: Callable[..., object], *arguments: object) -> dict[str, Any]:
    """The options that suit one program."""
    options = compiler_options()
    if _PASSES_OPTION not in options:
        return options
    steps = list(equations(jax.jit(function).trace(*arguments).jaxpr))
    skipped = ["cse_barrier_expander"]  # lets `compute_once` take effect
    if _HOISTING_BREAKS_BARRIERS:
        has_long_loop = any(_turns(step) >= _LONG_LOOP for step in steps)
        skipped = [] if has_long_loop else [*skipped, "small-while-loop-hoisting"]
    if all(_terms(step) < _LONG_SUM for step in steps):
        skipped.append("tree_reduction_rewriter")
    return options | {_PASSES_OPTION: ",".join(skipped)}


def _terms(equation: Equation) -> int:
    """How many terms each of an equation's sums has, or 0 if it is no sum."""
    if equation.primitive.name != "reduce_sum":
        return 0
    return math.prod(equation.invars[0].aval.shape[axis] for axis in equation.params["axes"])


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
    versions: dict[str, jax.stages.Wrapped] = {}

    def call(*arguments: object) -> T:
        if "plain" in versions:
            return versions["plain"](*arguments)
        if "tuned" not in versions:
            options = options_for(function, *arguments)
            versions.setdefault("tuned", jax.jit(function, compiler_options=options, **settings))
        try:
            return versions["tuned"](*arguments)
        except jax.errors.JaxRuntimeError:
            if _compiles(versions["tuned"], arguments):
                raise  # it failed as it ran, and would again
            log_fallback("compiling")
        return versions.setdefault("plain", jax.jit(function, **settings))(*arguments)

    return call


def _compiles(jitted: jax.stages.Wrapped, arguments: tuple) -> bool:
    try:
        jitted.lower(*arguments).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_kept_lock = threading.Lock()


def keep(key: Hashable, make: Callable[[], T]) -> T:
    """The jitted function for a key, made if it is not among those most recently used.

    JAX frees a function's compiled code along with the function, so `make` must jit a new one.
    """
    with _kept_lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
    made = make()  # outside the lock, as it may trace a function that keeps others
    with _kept_lock:
        made = _kept.setdefault(key, made)
        while len(_kept) > MOST_COMPILED:
            _kept.popitem(last=False)
        return made


def signature(arguments: object) -> tuple:
    """All that a compilation depends on."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, with every keyword static, and with the options above where JAX allows: outside any transformation.

    The keyword `in_numpy` is not passed on. With it the function runs in that backend, and nothing is compiled.
    """

    @functools.wraps(function)
    def call(*arguments: object, in_numpy: bool = False, **static: Hashable) -> T:
        if in_numpy:
            with backend.in_numpy(), one_lapack_thread(for_jax=False):
                return function(*jax.tree.map(on_host, arguments), **static)
        is_outermost = not (is_staging() or is_traced(arguments))

        def make() -> Callable[..., T]:
            bound = functools.partial(function, **static)
            return tuned_jit(bound) if is_outermost else jax.jit(bound)

        run = keep((function, signature(arguments), tuple(static.items()), is_outermost), make)
        with backend.in_jax():
            return on_one_thread(run, *arguments)

    return call


def on_host(leaf: Any) -> Any:  # noqa: ANN401 (any leaf)
    """A known array as NumPy's. A random key stays JAX's, as NumPy has no such type."""
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended)
    return leaf if is_key or isinstance(leaf, Batch) else np.asarray(leaf)


def compute_once(values: T) -> T:
    """Stop XLA from working these values out again in each of their uses."""
    return values if backend.is_numpy() else lax.optimization_barrier(values)


@jax.custom_batching.custom_vmap
def _any(flag: jax.Array) -> jax.Array:
    return flag


_any.def_vmap(lambda size, is_batched, flags: (_any(flags.any()), False))


@jax.jit  # named, for `lanes` to find
def _any_in_batch(flag: jax.Array) -> jax.Array:
    return _any(flag)


def any_in_batch(flag: jax.Array) -> jax.Array:
    """The flag or, under `vmap`, whether any scenario's is set. A `cond` on it stays a `cond`."""
    return flag if backend.is_numpy() else _any_in_batch(flag)


UNEVEN = "uneven_loop_"
LAGGING = "lagging_loop"


def uneven_loop(condition: Callable[[T], jax.Array], body: Callable[[T], T], state: T, stride: int) -> T:
    """A `while_loop` whose length differs between scenarios, named so that a sweep can refill its finished lanes.

    A refill is worth its cost every `stride` turns.
    """
    return _named_loop(f"{UNEVEN}{stride}", condition, body, state)


def lagging_loop(condition: Callable[[T], jax.Array], body: Callable[[T], T], state: T) -> T:
    """A `while_loop` too short to refill. A sweep may end it early for a few scenarios, if it then runs those again."""
    return _named_loop(LAGGING, condition, body, state)


def _named_loop(name: str, condition: Callable[[T], jax.Array], body: Callable[[T], T], state: T) -> T:
    def run(state: T) -> T:
        return while_loop(condition, body, state)

    run.__name__ = name
    return run(state) if backend.is_numpy() else jax.jit(run)(state)
