"""Keep the lanes of a batched loop busy. Arrays here have the scenarios on their last axis."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compile import compute_once
from .._numbers import Array

# From a window's constants, state and busy lanes, to its new state and the lanes that are still unfinished.
Advance = Callable[[list[Array], list[Array], Array], tuple[list[Array], Array]]


def run_refilled(advance: Advance, own: list[Array], carry: list[Array], active: Array, window: int) -> list[Array]:
    """Run a loop on a window of lanes, giving each lane that finishes the next scenario in the queue.

    `own` are each scenario's constants, `carry` its loop state, and `active` whether its loop runs at all.
    Each scenario's state is packed as one row of a float64 table, which holds its integers and flags exactly.
    """

    def pack(arrays: list[Array]) -> Array:
        return jnp.concatenate([compute_once(a).reshape(-1, a.shape[-1]).astype(np.float64) for a in arrays]).T

    def unpack(rows: Array, like: list[Array]) -> list[Array]:
        parts = jnp.split(compute_once(compute_once(rows).T), np.cumsum([a.size // count for a in like])[:-1])
        return [part.reshape(*a.shape[:-1], len(rows)).astype(a.dtype) for part, a in zip(parts, like, strict=True)]

    count = len(active)
    inputs, waiting, ahead = pack([*own, *carry]), jnp.sum(active), jnp.cumsum(active)
    queue = _nth(ahead, count)

    def load(places: Array) -> list[Array]:
        return unpack(inputs[queue[jnp.minimum(places, count - 1)]], [*own, *carry])

    def turn(state: tuple) -> tuple:
        current, places, served, log, logged = state
        busy = places < waiting
        new, unfinished = advance(current[: len(own)], current[len(own) :], busy)
        finished = busy & ~unfinished
        # Finished rows go to the end of a log. Scattering them to their own places would be far slower.
        log = lax.dynamic_update_slice_in_dim(
            log, compute_once(pack([places, *new]))[_nth(jnp.cumsum(finished), window)], logged, 0
        )
        places = jnp.where(finished, served + jnp.cumsum(finished) - 1, places)
        current = [jnp.where(finished, a, b) for a, b in zip(load(places), [*current[: len(own)], *new], strict=True)]
        return current, places, served + jnp.sum(finished), log, logged + jnp.sum(finished)

    places, blank = jnp.arange(window), jnp.zeros((count + window, 1 + sum(a.size // count for a in carry)))
    log = lax.while_loop(lambda state: state[4] < waiting, turn, (load(places), places, window, blank, 0))[3]
    order = jnp.argsort(jnp.where(np.arange(count) < waiting, log[:count, 0], count).astype(np.int32))
    results = unpack(log[order[jnp.maximum(ahead - 1, 0)], 1:], carry)
    return [jnp.where(active, new, old) for new, old in zip(results, carry, strict=True)]


def _nth(running_count: Array, size: int) -> Array:
    """The places of the true entries of a mask, in order, given its cumulative sum."""
    return jnp.minimum(jnp.searchsorted(running_count, np.arange(1, size + 1)), size - 1)
