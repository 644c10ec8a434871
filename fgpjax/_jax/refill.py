"""Keep the lanes of a batched loop busy. Arrays here have the scenarios on their last axis."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.trees import choose
from .compilation import compute_once

# From a window's constants, state and busy lanes, to its new state and the lanes that are still unfinished.
Advance = Callable[[list[Array], list[Array], Array], tuple[list[Array], Array]]


class _State(NamedTuple):
    own: list[Array]  # the window's constants
    carry: list[Array]
    places: Array  # [window]: each lane's place in the queue
    served: Array | int  # how many scenarios have been given a lane
    log: Array  # [scenarios + window, 1 + carried numbers]: each finished scenario's place and carry
    logged: Array | int


def run_refilled(advance: Advance, own: list[Array], carry: list[Array], active: Array, window: int) -> list[Array]:
    """Run a loop on a window of lanes, giving each lane that finishes the next scenario in the queue.

    `own` are each scenario's constants, `carry` its loop state, and `active` whether its loop runs at all.
    """
    count = len(active)
    inputs = _pack([*own, *carry])
    waiting = jnp.sum(active)
    ahead = jnp.cumsum(active)
    queue = _places_of(active)

    def load(places: Array) -> tuple[list[Array], list[Array]]:
        arrays = _unpack(inputs[queue[jnp.minimum(places, count - 1)]], like=[*own, *carry])
        return arrays[: len(own)], arrays[len(own) :]

    def turn(state: _State) -> _State:
        busy = state.places < waiting
        advanced, unfinished = advance(state.own, state.carry, busy)
        finished = busy & ~unfinished
        # Finished rows go to the end of a log. Scattering them to their own places would be far slower.
        entries = compute_once(_pack([state.places, *advanced]))[_places_of(finished)]
        log = lax.dynamic_update_slice_in_dim(state.log, entries, state.logged, 0)
        places = jnp.where(finished, state.served + jnp.cumsum(finished) - 1, state.places)
        own, carry = choose(finished, load(places), (state.own, advanced))
        return _State(own, carry, places, state.served + jnp.sum(finished), log, state.logged + jnp.sum(finished))

    places = jnp.arange(window)
    blank = jnp.zeros((count + window, 1 + sum(_sizes(carry))))
    start = _State(*load(places), places, served=window, log=blank, logged=0)
    log = lax.while_loop(lambda state: state.logged < waiting, turn, start).log

    logged_places = jnp.where(waiting > np.arange(count), log[:count, 0], count).astype(np.int32)
    order = jnp.zeros(count, np.int32).at[logged_places].set(np.arange(count, dtype=np.int32), mode="drop")
    return choose(active, _unpack(log[order[jnp.maximum(ahead - 1, 0)], 1:], like=carry), carry)


def _sizes(arrays: list[Array]) -> list[int]:
    """How many numbers each array has per scenario."""
    return [math.prod(array.shape[:-1]) for array in arrays]


def _pack(arrays: list[Array]) -> Array:
    """Each scenario as one row of a float64 table, which holds its integers and flags exactly."""
    return jnp.concatenate([compute_once(a).reshape(-1, a.shape[-1]).astype(np.float64) for a in arrays]).T


def _unpack(rows: Array, like: list[Array]) -> list[Array]:
    parts = jnp.split(compute_once(compute_once(rows).T), np.cumsum(_sizes(like))[:-1])
    return [part.reshape(*a.shape[:-1], len(rows)).astype(a.dtype) for part, a in zip(parts, like, strict=True)]


def _places_of(mask: Array) -> Array:
    """The places of a mask's true entries, in order, and then zeros."""
    size = len(mask)
    ranks = jnp.where(mask, jnp.cumsum(mask, dtype=np.int32) - 1, size)
    return jnp.zeros(size, np.int32).at[ranks].set(np.arange(size, dtype=np.int32), mode="drop")
