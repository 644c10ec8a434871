"""Which backend runs a piece of work.

Known numbers start in NumPy, which answers at once. Compiled code is ten to a thousand times faster, but only after
some seconds. So work is compiled once the time in NumPy for its shape, past and upcoming, comes to the time to
compile. Times are estimated from counts and sizes, never measured, so a program with one thread runs alike every time.
That holds beside an accelerator too, for which compiling takes longer still.

The user's own functions are another matter: only JAX may run them, so they are compiled at their first use.
"""

import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable
from typing import Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._base.arrays import Flag, PyTree, Scalar
from .._base.backend import in_jax, is_numpy, xp
from .._base.batch import Batch
from .._base.loops import while_loop
from .._base.trees import Fixed
from . import jaxprs
from .compilation import compiled, on_host, signature
from .meshes import has_mesh
from .precision import working_precision
from .tracing import is_staging, is_traced, or_else

T = TypeVar("T")

_ENGINE_SECONDS = 3.0  # to compile one engine's loop
_ENTRIES_PER_STEP = 20_000  # of a matrix: with this many, a step's arithmetic takes as long as its calls to NumPy
# Between two calls Ctrl-C is seen, and XLA frees what it holds: on one core, some versions keep megabytes a turn.
_TURNS_PER_CALL = 32

_is_within_engine = contextvars.ContextVar("is_within_engine", default=False)


def starts_in_numpy(arguments: PyTree) -> bool:
    """Traced or sharded inputs take JAX."""
    if is_staging() or is_traced(arguments):
        return False
    placed = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return not has_mesh(placed)


@dataclasses.dataclass
class _Account:
    seconds: float = 0.0


@functools.lru_cache(maxsize=1024)
def _account(work: Hashable) -> _Account:
    return _Account()


def repays_compiling(work: Hashable, seconds: float, price: float) -> bool:
    """Add some seconds of NumPy to a kind of work's account. Say whether that has come to the price of compiling."""
    account = _account(work)
    account.seconds += seconds
    return account.seconds >= price


def size_factor(entries: int) -> float:
    """How many times longer NumPy takes on a matrix of this size than on a tiny one."""
    return 1 + entries / _ENTRIES_PER_STEP


def runs_in_jax(function: Callable[..., T]) -> Callable[..., T]:
    """For a function of pytrees that holds the user's code, or needs JAX's derivatives. NumPy calls it compiled."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> T:
        if not is_numpy():
            return function(*arguments)
        leaves = jax.tree.leaves(arguments)
        varies = tuple(isinstance(leaf, Batch) for leaf in leaves)
        with in_jax(), working_precision():
            if not any(varies):
                return jax.tree.map(on_host, _jitted(function, signature(arguments))(*arguments))
            data = [leaf.data if isinstance(leaf, Batch) else leaf for leaf in leaves]
            shared, stacks, layout = _jitted_for_batch(function, signature(arguments), varies)(data)
        structure, results_vary, places = layout.value
        stacks = list(map(on_host, stacks))
        own = (Batch(stacks[stack][row]) for stack, row in places)
        common = map(on_host, shared)
        return structure.unflatten(next(own if flag else common) for flag in results_vary)

    return call


@functools.lru_cache(maxsize=512)
def _jitted(function: Callable[..., T], shapes: Hashable) -> Callable[..., T]:
    """A new wrapper for each, so that its code is freed with it."""
    return jax.jit(functools.partial(function))


@functools.lru_cache(maxsize=64)
def _jitted_for_batch(function: Callable, shapes: tuple, varies: tuple[bool, ...]) -> Callable:
    """Over the last axis of the leaves that vary. A result that is the same in every scenario is given once."""
    structure, _ = shapes

    @jax.jit
    def run(data: list) -> tuple[list, list, Fixed]:
        one = [leaf[..., 0] if flag else leaf for leaf, flag in zip(data, varies, strict=True)]
        closed, results = jax.make_jaxpr(function, return_shape=True)(*structure.unflatten(one))
        results_vary = _moving_results(closed, varies)
        in_axes, out_axes = ([-1 if flag else None for flag in flags] for flags in (varies, results_vary))
        leaves = jax.vmap(core.jaxpr_as_fun(closed), in_axes, out_axes)(*data)
        shared = [leaf for leaf, flag in zip(leaves, results_vary, strict=True) if not flag]
        stacks, places = _stack_alike(itertools.compress(leaves, results_vary))
        return shared, stacks, Fixed((jax.tree.structure(results), tuple(results_vary), places))

    return run


def _stack_alike(arrays: Iterable[jax.Array]) -> tuple[list[jax.Array], tuple[tuple[int, int], ...]]:
    """One stack for each shape and type, and each array's stack and row.

    XLA compiles a kernel for each result, and a model has several for each goal. Stacked, slices of a column need none.
    """
    groups: dict[Hashable, list[jax.Array]] = {}
    places: dict[int, tuple[int, int]] = {}
    arrays = list(arrays)
    for array in {id(array): array for array in arrays}.values():
        kind = array.shape, array.dtype
        group = groups.setdefault(kind, [])
        places[id(array)] = list(groups).index(kind), len(group)
        group.append(array)
    return [jnp.stack(group) for group in groups.values()], tuple(places[id(array)] for array in arrays)


def _moving_results(closed: jaxprs.Jaxpr, varies: tuple[bool, ...]) -> list[bool]:
    every = [True] * len(closed.out_avals)
    return or_else(lambda: jaxprs.moving_outputs(closed, varies), lambda: every, "finding what scenarios share")


class Engine(Protocol[T]):
    """An iteration on a state, for one problem."""

    @property
    def recipe(self) -> Callable[[], "Engine[T]"]:
        """A `jax.tree_util.Partial` that makes this engine again, so that it can be passed to compiled code."""

    def init(self) -> T: ...

    def is_running(self, state: T) -> Flag: ...

    def step(self, state: T) -> T: ...

    def may_pause(self, state: T) -> Flag | bool:
        """Whether the state is fit to be reported, or to be stopped at."""

    def seconds(self, old: T, new: T) -> float:
        """About how long NumPy took to get from one state to another."""


class Runner(Generic[T]):
    """Runs an engine from the host, some turns at a time: in NumPy, until compiling its loop is repaid."""

    def __init__(self, engine: Engine[T]) -> None:
        self.engine = engine
        self.work = signature(engine.recipe)
        self.is_compiled = repays_compiling(self.work, 0.0, _ENGINE_SECONDS)

    def advance(self, state: T, turns: int) -> T:
        """In NumPy it is always by one turn, so that where compiling begins depends on no clock."""
        if not self.is_compiled:
            token = _is_within_engine.set(True)
            try:
                new = _take_turns(self.engine, state, xp.int32(1))
            finally:
                _is_within_engine.reset(token)
            self.is_compiled = repays_compiling(self.work, self.engine.seconds(state, new), _ENGINE_SECONDS)
            return new
        state = jax.tree.map(_in_loop_type, state)
        with in_jax():
            return jax.device_get(_compiled_turns(self.engine.recipe, state, np.int32(turns)))


def run_engine(engine: Engine[T]) -> T:
    """Step an engine from its first state to its last."""
    state = engine.init()
    if not is_numpy() or _is_within_engine.get():  # whose account has this work, and whose compiled loop would hold it
        return while_loop(engine.is_running, engine.step, state)
    runner = Runner(engine)
    while engine.is_running(state):
        state = runner.advance(state, _TURNS_PER_CALL)
    return state


def _take_turns(engine: Engine[T], state: T, turns: Scalar) -> T:
    """Some turns, and then as many as it takes to come to a pause."""

    def goes_on(carry: tuple[T, Scalar]) -> Flag:
        state, left = carry
        return engine.is_running(state) & ((left > 0) | ((turns > 0) & xp.logical_not(engine.may_pause(state))))

    def turn(carry: tuple[T, Scalar]) -> tuple[T, Scalar]:
        state, left = carry
        new = engine.step(state)
        return new if is_numpy() else jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, state), left - 1

    return while_loop(goes_on, turn, (state, turns))[0]


@compiled
def _compiled_turns(recipe: Callable[[], Engine[T]], state: T, turns: Scalar) -> T:
    return _take_turns(recipe(), state, turns)


def _in_loop_type(leaf: object) -> np.ndarray:
    """NumPy widens a count as it pleases, and a compiled loop needs the same type at every turn."""
    array = np.asarray(leaf)
    return array.astype(np.int32) if array.dtype.kind == "i" else array
