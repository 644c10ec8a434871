"""How the package's functions are compiled, kept and run."""

import collections
import contextlib
import contextvars
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import lax

from .._base.collector import collector_paused
from .interpreter import interpreted
from .jaxprs import Equation, equations
from .one_kernel import as_one_kernel, can_be_one_kernel
from .precision import working_precision
from .stepping import Stepper, Watcher
from .threads import on_one_thread
from .tracing import is_staging, is_traced, log_fallback, or_else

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

_HASTY_OPTIONS = {
    "xla_backend_optimization_level": 0,  # compiles four times sooner, and runs five times slower
    "xla_cpu_parallel_codegen_split_count": 1,  # unoptimised, splitting costs more than further cores save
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
    options = _CPU_OPTIONS | _HASTY_OPTIONS
    if are_known(options):
        return options
    return {name: value for name, value in options.items() if are_known({name: value})}


def options_for(
    function: Callable[..., object], *arguments: object, is_brief: bool = False, is_one_kernel: bool = False
) -> dict[str, Any]:
    """The options that suit one program. One that `is_brief` would never earn back the time to optimise it."""
    options = {name: value for name, value in compiler_options().items() if is_brief or name not in _HASTY_OPTIONS}
    if _PASSES_OPTION not in options:
        return options
    steps = list(equations(jax.jit(function).trace(*arguments).jaxpr))
    skipped = ["cse_barrier_expander"]  # lets `compute_once` take effect
    if is_one_kernel:
        skipped = ["small-while-loop-hoisting"]
    elif _HOISTING_BREAKS_BARRIERS:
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


class _Version(NamedTuple):
    """A function, jitted in one way."""

    jitted: jax.stages.Wrapped
    is_one_kernel: bool = False  # which returns a further value

    def __call__(self, *arguments: object) -> Any:  # noqa: ANN401 (the function's own)
        result = self.jitted(*arguments)
        return result[0] if self.is_one_kernel else result

    def compiles_for(self, *arguments: object) -> bool:
        try:
            self.jitted.lower(*arguments).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True


def tuned_jit(
    function: Callable[..., T],
    out_shardings: jax.sharding.Sharding | None = None,
    *,
    is_brief: bool = False,
    has_tiny_steps: bool = False,
) -> Callable[..., T]:
    """`jax.jit` with the options above, or without them once XLA has failed to compile the function with them."""
    settings: dict[str, Any] = {} if out_shardings is None else {"out_shardings": out_shardings}
    versions: dict[str, _Version] = {}

    def tuned(*arguments: object) -> _Version:
        is_one_kernel = has_tiny_steps and can_be_one_kernel(function, *arguments)
        options = options_for(function, *arguments, is_brief=is_brief, is_one_kernel=is_one_kernel)
        if is_one_kernel:
            return _Version(jax.jit(as_one_kernel(function), compiler_options=options), is_one_kernel)
        return _Version(jax.jit(function, compiler_options=options, **settings))

    def call(*arguments: object) -> T:
        if "plain" in versions:
            return versions["plain"](*arguments)
        if "tuned" not in versions:
            versions.setdefault("tuned", tuned(*arguments))
        try:
            return versions["tuned"](*arguments)
        except jax.errors.JaxRuntimeError:
            if versions["tuned"].compiles_for(*arguments):
                raise  # it failed as it ran, and would again
            log_fallback("compiling")
        return versions.setdefault("plain", _Version(jax.jit(function, **settings)))(*arguments)

    def call_in_haste(*arguments: object) -> T:
        with contextlib.nullcontext() if versions else collector_paused():
            return call(*arguments)

    return call_in_haste if is_brief else call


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


_watcher: contextvars.ContextVar[Watcher | None] = contextvars.ContextVar("watcher", default=None)


@contextlib.contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    """A block in which `compiled` functions hand their pauses to a watcher: see `stepping`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def _stepped(function: Callable[..., T], arguments: tuple) -> Callable[..., T]:
    def in_steps() -> Callable[..., T]:
        stepper = Stepper(function, arguments, tuned_jit)
        return lambda *arguments: stepper(cast(Watcher, _watcher.get()), *arguments)

    return or_else(in_steps, lambda: tuned_jit(function), "watching a search")


def _in_numpy(function: Callable[..., T], arguments: tuple) -> Callable[..., T]:
    with collector_paused():
        return or_else(lambda: interpreted(function, *arguments), lambda: tuned_jit(function), "running in NumPy")


def run_in_numpy(function: Callable[..., T], *arguments: object) -> T:
    """A JAX function of known numbers, for code on the host. The function keys what is kept."""
    leaves, structure = jax.tree.flatten(arguments)
    key = function, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with working_precision():
        return jax.tree.map(np.asarray, keep(key, lambda: _in_numpy(function, arguments))(*arguments))


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, with every keyword static, and with the options above where JAX allows: outside any transformation.

    Three keywords are not passed on: `is_brief`, as for `options_for`, `in_numpy`, which compiles nothing there, and
    `may_factorise`, without which LAPACK need not be loaded and held to one thread.
    """

    @functools.wraps(function)
    def call(
        *arguments: object,
        is_brief: bool = False,
        in_numpy: bool = False,
        may_factorise: bool = True,
        **static: Hashable,
    ) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        is_outermost = not (is_staging() or is_traced(leaves))
        is_watched = _watcher.get() is not None

        def make() -> Callable[..., T]:
            bound = functools.partial(function, **static)
            if not is_outermost:
                return jax.jit(bound)
            if in_numpy:
                return _in_numpy(bound, arguments)
            if is_watched:
                return _stepped(bound, arguments)
            return tuned_jit(bound, is_brief=is_brief, has_tiny_steps=is_brief)

        key = function, structure, shapes, tuple(static.items()), is_outermost, is_brief, in_numpy, is_watched
        run = keep(key, make)
        return on_one_thread(run, *arguments) if may_factorise and not in_numpy else run(*arguments)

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


@jax.custom_batching.custom_vmap
def _any(flag: jax.Array) -> jax.Array:
    return flag


_any.def_vmap(lambda size, is_batched, flags: (_any(flags.any()), False))


@jax.jit  # named, for `lanes` to find
def any_in_batch(flag: jax.Array) -> jax.Array:
    """The flag or, under `vmap`, whether any scenario's is set. A `cond` on it stays a `cond`."""
    return _any(flag)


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
        return lax.while_loop(condition, body, state)

    run.__name__ = name
    return jax.jit(run)(state)
