"""The open nodes of a search, in a fixed number of slots."""

from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Flag, PerLevel, Scalar
from .._base.backend import xp
from .._base.indexing import at
from .._base.trees import pytree, replace, take
from .nodes import Node, Space
from .pseudocosts import Branch
from .ties import beats, best_index

_EMPTY = -1  # the age of a free slot

# Slots: enough for a deep dive. Under `vmap` every one costs time, so small searches get few.
_FEWEST = 32
_FEWEST_WITH_INTEGERS = 256  # each of which may be split many times
_MOST = 2048


class Open(NamedTuple):
    """A node that has yet to be worked on."""

    node: Node
    bound: PerLevel
    branch: Branch | None  # in a search for whole numbers


@pytree
class Pool:
    entries: Open  # each with a leading axis of slots
    age: jax.Array  # [slots]: when each was added

    @staticmethod
    def empty(space: Space, like: Open) -> "Pool":
        fewest = _FEWEST_WITH_INTEGERS if len(space.integers) else _FEWEST
        slots = int(np.clip(space.size**2, fewest, _MOST))
        entries = jax.tree.map(lambda leaf: xp.zeros((slots, *leaf.shape), leaf.dtype), like)
        return Pool(entries, xp.full(slots, _EMPTY, xp.int32))

    @property
    def bounds(self) -> jax.Array:
        """`[slots, levels]`."""
        return self.entries.bound

    @property
    def is_crowded(self) -> Flag:
        return 2 * xp.sum(self.is_used) > len(self.age)

    @property
    def is_used(self) -> jax.Array:
        return self.age != _EMPTY

    def pruned(self, best: PerLevel, ties: PerLevel) -> "Pool":
        """Without the nodes that cannot beat the best plan."""
        return replace(self, age=xp.where(beats(self.bounds, best, ties), self.age, _EMPTY))

    def push(self, entry: Open, age: Scalar, is_wanted: Flag) -> tuple["Pool", Flag]:
        """Add a node if it is wanted. Also say whether it found no room."""
        slot = xp.argmin(self.age)
        here = (slot == np.arange(len(self.age))) & ~self.is_used & is_wanted
        fits = xp.any(here)

        def put(stored: jax.Array, new: jax.Array) -> jax.Array:
            if len(stored) <= _FEWEST_WITH_INTEGERS:  # rewriting them all is faster than a batch's scatter
                return xp.where(xp.expand_dims(here, tuple(range(1, stored.ndim))), new, stored)
            return at(stored)[slot].set(xp.where(fits, new, stored[slot]))

        return Pool(jax.tree.map(put, self.entries, entry), xp.where(here, age, self.age)), is_wanted & ~fits

    def pop(self, is_wanted: Flag, ties: PerLevel) -> tuple["Pool", Open, Flag]:
        """Take the node with the best bound or, while the pool is crowded, the newest, which keeps it from growing.

        Also say whether there was one.
        """
        slot = xp.where(self.is_crowded, xp.argmax(self.age), best_index(self.bounds, self.is_used, ties))
        age = xp.where(is_wanted & (slot == np.arange(len(self.age))), _EMPTY, self.age)
        return replace(self, age=age), take(self.entries, slot), is_wanted & xp.any(self.is_used)
