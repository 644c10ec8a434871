"""JAX's loops and branches, which in the NumPy backend are Python's own."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import Flag, PyTree
from .backend import is_numpy, xp
from .batch import Batch, loop_in_batch
from .trees import choose

T = TypeVar("T")
U = TypeVar("U")

_STEPS_PER_TURN = 4  # a loop then ends with one and a half idle steps, on average


def while_loop(condition: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
    if not is_numpy():
        return lax.while_loop(condition, body, state)
    while not isinstance(goes_on := condition(state), Batch):
        if not goes_on:
            return state
        state = body(state)
    return loop_in_batch(condition, body, state, goes_on)


def loop_of_short_steps(condition: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
    """A `while_loop`. An accelerator stops for the host to read each condition, so there a turn is several steps."""
    if is_numpy():
        return while_loop(condition, body, state)
    step = jax.jit(body)

    def step_if_wanted(_: int, state: T) -> T:
        return choose(condition(state), step(state), state)

    several = functools.partial(lax.fori_loop, 0, _STEPS_PER_TURN, step_if_wanted)
    return lax.while_loop(condition, lambda state: lax.platform_dependent(state, cpu=step, default=several), state)


def fori_loop(first: int, end: int, body: Callable[[Any, T], T], state: T) -> T:
    if not is_numpy():
        return lax.fori_loop(first, end, body, state)
    for turn in np.arange(first, end):
        state = body(turn, state)
    return state


def scan(step: Callable[[T, Any], tuple[T, U]], state: T, items: PyTree = None, length: int = 0) -> tuple[T, U]:
    """There is at least one turn."""
    if not is_numpy():
        return lax.scan(step, state, items, length or None)
    outputs = []
    for item in _slices(items) or [None] * length:
        state, output = step(state, item)
        outputs.append(output)
    return state, _stacked(outputs)


def in_turn(function: Callable[[Any], T], items: PyTree) -> T:
    """`lax.map`."""
    return vmap(function)(items) if is_numpy() else lax.map(function, items)


def vmap(function: Callable[..., T], in_axes: Sequence[int | None] | None = None) -> Callable[..., T]:
    """Over leading axes. In NumPy it is a loop, so it is for a few slices, such as the levels."""
    if is_numpy():
        return functools.partial(_looped, function, in_axes)
    return jax.vmap(function, tuple(in_axes) if in_axes else 0)


def _looped(function: Callable[..., T], in_axes: Sequence[int | None] | None, *arguments: PyTree) -> T:
    """It is no closure: one that calls itself is a reference cycle, which would keep a batch's arrays alive."""
    axes = in_axes or [0] * len(arguments)
    pairs = list(zip(arguments, axes, strict=True))
    slices = _slices([None if axis is None else each for each, axis in pairs])
    if not slices:  # one of zeros gives the shapes
        blank = [each if axis is None else jax.tree.map(_one_of_zeros, each) for each, axis in pairs]
        return jax.tree.map(lambda leaf: leaf[:0], _looped(function, axes, *blank))
    rows = (zip(arguments, own, axes, strict=True) for own in slices)
    return _stacked([function(*(whole if axis is None else part for whole, part, axis in row)) for row in rows])


def _one_of_zeros(leaf: np.ndarray) -> np.ndarray:
    return np.zeros((1, *leaf.shape[1:]), leaf.dtype)


def _slices(tree: PyTree) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves) if Batch in map(type, leaves) else np.array(leaves), *trees)


def cond(is_first: Flag | bool, first: Callable[[], T], second: Callable[[], T]) -> T:
    """With a Python `bool`, the other branch is not even traced."""
    if is_numpy() or isinstance(is_first, bool):
        return first() if is_first else second()
    return lax.cond(is_first, first, second)


class _Pending(NamedTuple):
    is_wanted: Flag
    value: Any


def only_if(is_wanted: Flag, change: Callable[[T], T], value: T) -> T:
    """A `cond` that a batch skips too, unless some scenario wants it. `vmap` would turn a real one into a `where`.

    XLA may do in any case whatever part of the change does not depend on its argument.
    """

    def run(pending: _Pending) -> _Pending:
        return _Pending(xp.array(False), change(pending.value))

    return while_loop(lambda pending: pending.is_wanted, run, _Pending(is_wanted, value)).value


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that a program calls in several places, as by `placeholder` and then in a loop."""
    jitted = jax.jit(function)
    return functools.wraps(function)(lambda *arguments: (function if is_numpy() else jitted)(*arguments))


def placeholder(function: Callable[..., T], *arguments: PyTree) -> T | None:
    """What a loop carries until its first turn has called a function: zeros like its result, or None in NumPy."""
    return None if is_numpy() else jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


class _Ends(NamedTuple):
    near: Array
    far: Array


def bisect(is_short: Callable[[Array], Array], near: Array, far: Array, halvings: int) -> Array:
    """For each element, the first point on the way from `near` to `far` that is not short, or else `far`."""

    def halve(_: int, ends: _Ends) -> _Ends:
        middle = (ends.near + ends.far) / 2
        short = is_short(middle)
        return _Ends(xp.where(short, middle, ends.near), xp.where(short, ends.far, middle))

    return fori_loop(0, halvings, halve, _Ends(near, far)).far
