"""The open nodes of a search, in a fixed number of slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Flag, PerLevel, Scalar
from .._base.trees import choose, pytree, replace, take
from .nodes import Node, Space
from .ties import beats, best_index

_EMPTY = -1  # the age of a free slot

# Slots: enough for a deep dive. Under `vmap` every one costs time, so small searches get few.
_FEWEST = 32
_FEWEST_WITH_INTEGERS = 256  # each of which may be split many times
_MOST = 2048


class Taken(NamedTuple):
    node: Node
    bound: PerLevel
    exists: Flag


@pytree
class Pool:
    nodes: Node  # [slots, intervals]
    bounds: jax.Array  # [slots, levels]
    age: jax.Array  # [slots]: when each was added

    @staticmethod
    def empty(space: Space, levels: int) -> "Pool":
        fewest = _FEWEST_WITH_INTEGERS if len(space.integers) else _FEWEST
        slots = int(np.clip(space.size**2, fewest, _MOST))
        ends = jnp.zeros((slots, space.size))
        return Pool(Node(ends, ends), jnp.zeros((slots, levels)), jnp.full(slots, _EMPTY, jnp.int32))

    @property
    def is_used(self) -> jax.Array:
        return self.age != _EMPTY

    def pruned(self, best: PerLevel, ties: PerLevel) -> "Pool":
        """Without the nodes that cannot beat the best plan."""
        return replace(self, age=jnp.where(beats(self.bounds, best, ties), self.age, _EMPTY))

    def push(self, node: Node, bound: PerLevel, age: Scalar, is_wanted: Flag) -> tuple["Pool", Flag]:
        """Add a node if it is wanted. Also say whether it found no room."""
        here = (jnp.argmin(self.age) == np.arange(len(self.age))) & ~self.is_used & is_wanted
        nodes, bounds = choose(here[:, None], (node, bound), (self.nodes, self.bounds))
        return Pool(nodes, bounds, jnp.where(here, age, self.age)), is_wanted & ~jnp.any(here)

    def pop(self, is_wanted: Flag, ties: PerLevel) -> tuple["Pool", Taken]:
        """Take the node with the best bound or, while the pool is crowded, the newest, which keeps it from growing."""
        is_crowded = 2 * jnp.sum(self.is_used) > len(self.age)
        slot = jnp.where(is_crowded, jnp.argmax(self.age), best_index(self.bounds, self.is_used, ties))
        age = jnp.where(is_wanted & (slot == np.arange(len(self.age))), _EMPTY, self.age)
        taken = Taken(take(self.nodes, slot), self.bounds[slot], exists=is_wanted & jnp.any(self.is_used))
        return replace(self, age=age), taken
