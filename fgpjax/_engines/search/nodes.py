"""What the search branches on: whole numbers, the positions of non-convex curves, and choices.

A node is an interval for each of them, in that order. Whole numbers are in the user's units, and a
choice's interval is a range of its options.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._base.arrays import Flag, PerLevel, PerVariable, Scalar
from ..._base.backend import stop_gradient, xp
from ..._base.indexing import at
from ..._base.trees import pytree, replace, take
from ..._problem.curves import Curves
from ..._problem.levels import Region, Stages
from ..._problem.record import Switches
from ..._problem.stage import Box, Congruence, Interval, Result

Node = Interval


class Space:
    """The search space of some stages.

    Attributes:
        integers: the variables that are whole numbers.
        curves: those that are the positions of searched curves.
        variables: both.
        options: how many each choice has.
        discrete: per interval, whether it takes whole values only.
        switches: the problem's, with their values scaled.
    """

    def __init__(self, stages: Stages) -> None:
        problem = stages.problem
        curved = stages.functions.curved_variables if problem.relaxes_curves else slice(0)
        self.stages = stages
        self.integers = np.flatnonzero(problem.integer)
        self.curves = np.arange(problem.width)[curved]
        self.variables = np.concatenate([self.integers, self.curves])
        self.options = problem.options
        self.discrete = np.repeat([True, False, True], [len(self.integers), len(self.curves), len(self.options)])
        self.size = len(self.discrete)
        self.origin = stages.scaling.origin[self.variables]
        self.scale = stages.scale[self.variables]
        self.congruence = self._congruence()
        self.root = self._root()
        self.switches = [self._scaled(switches) for switches in problem.switches]

    def _congruence(self) -> Congruence:
        plain = Congruence.plain(self.discrete)
        presolved = self.stages.problem.presolved.congruence
        if presolved is None:
            return plain
        first = len(self.integers)
        return jax.tree.map(lambda own, rest: xp.append(own[self.integers], rest[first:]), presolved, plain)

    def _root(self) -> Node:
        problem = self.stages.problem
        box = stop_gradient(problem.presolved.box)
        implied = problem.presolved.implied
        lower = xp.where(problem.integer, xp.maximum(box.lower, implied.lower), box.lower)
        upper = xp.where(problem.integer, xp.minimum(box.upper, implied.upper), box.upper)
        lower = xp.append(lower[self.variables], 0.0 * self.options)
        upper = xp.append(upper[self.variables], self.options - 1.0)
        return self.congruence.inward(Node(lower, upper))

    def _scaled(self, switches: Switches) -> Switches:
        scaling = self.stages.scaling
        index = switches.index
        if switches.on_row:
            return replace(switches, value=(-self.stages.shift[index] + switches.value) * scaling.row_scale[index])
        return replace(switches, value=(-scaling.origin[index] + switches.value) / scaling.scale[index])

    def located(self, point: PerVariable) -> Array:
        """The searched variables of a scaled point, in the user's units."""
        return self.origin + point[self.variables] * self.scale

    def open_integers(self, node: Node) -> Array:
        """Per interval, whether it is a whole number that is not yet fixed."""
        return (node.lower < node.upper) & (np.arange(self.size) < len(self.integers))

    def choices_in(self, node: Node) -> Interval:
        count = len(self.variables)
        return Interval(node.lower[count:], node.upper[count:])

    def restrict(self, region: Region, node: Node) -> Region:
        """A region with a node's intervals, and the bounds that its settled choices switch on."""
        box = self._with_intervals(region.box, node)
        for switches in self.switches:
            box = _switched(box, switches, self.choices_in(node))
        return Region(box, region.pins)

    def _with_intervals(self, box: Box, node: Node) -> Box:
        count = len(self.variables)
        source = np.full(len(box.lower), count)
        source[self.variables] = np.arange(count)
        lower = xp.append((node.lower[:count] - self.origin) / self.scale, -xp.inf)[source]
        upper = xp.append((node.upper[:count] - self.origin) / self.scale, xp.inf)[source]
        is_whole = self.stages.problem.integer
        lower = xp.where((lower > box.lower) | is_whole, lower, box.lower)
        upper = xp.where((upper < box.upper) | is_whole, upper, box.upper)
        return replace(box, lower=lower, upper=upper)

    def relaxation(self, box: Box) -> Curves | None:
        """The curves' envelopes over a box."""
        if not self.stages.problem.relaxes_curves:
            return None
        functions = self.stages.functions
        lower = functions.positions(box.lower)
        upper = xp.maximum(lower, functions.positions(box.upper))
        return functions.curves.relaxed(lower, upper, under=functions.subtracts_curves)

    def tighten(self, node: Node, result: Result, room: Scalar) -> Node:
        """Cut off values at which a variable's reduced gradient alone costs more than `room`."""
        reduced = xp.pad(result.reduced_gradient[self.variables] / self.scale, (0, len(self.options)))
        at = xp.pad(self.located(result.point), (0, len(self.options)))
        reach = xp.where(xp.abs(reduced) > 0, room / xp.abs(reduced), xp.inf)
        lower = xp.where(reduced < 0, xp.maximum(node.lower, at - reach), node.lower)
        upper = xp.where(reduced > 0, xp.minimum(node.upper, at + reach), node.upper)
        return self.congruence.inward(Node(lower, upper))


def _switched(box: Box, switches: Switches, choices: Interval) -> Box:
    is_on = (choices.lower[switches.choice] == switches.option) & (choices.upper[switches.choice] == switches.option)
    field = ("row_" if switches.on_row else "") + ("upper" if switches.is_upper else "lower")
    bounds = getattr(box, field)
    old = bounds[switches.index]
    is_tighter = switches.value < old if switches.is_upper else switches.value > old
    return replace(box, **{field: at(bounds)[switches.index].set(xp.where(is_on & is_tighter, switches.value, old))})


# Compare vectors of level values, first level first, where a difference within `optimality_tol` is none.


def lead(values: Array, rival: PerLevel, optimality_tol: PerLevel) -> Array:
    """`values - rival` at the first level where they do not tie, and 0 at every other, along the last axis."""
    difference = xp.where(values == rival, 0, values - rival)
    differs = xp.abs(difference) > optimality_tol
    levels = xp.arange(differs.shape[-1])
    first = xp.min(xp.where(differs, levels, len(levels)), axis=-1, keepdims=True)
    return xp.where(levels == first, difference, 0)


def beats(values: Array, rival: PerLevel, optimality_tol: PerLevel) -> Array:
    """Whether `values` is the better by more than the tolerance."""
    return xp.any(lead(values, rival, optimality_tol) > 0, axis=-1)


def best_index(values: Array, eligible: Array, optimality_tol: PerLevel) -> Scalar:
    """The first of the eligible rows of `[candidates, levels]` that ties with the best at every level."""
    for column, level_tol in zip(values.T, optimality_tol, strict=True):
        top = xp.max(xp.where(eligible, column, -xp.inf))
        eligible = eligible & (column >= top - level_tol)
    return xp.argmax(eligible)


NO_INTEGER = -1


class Branch(NamedTuple):
    """How a node came from its parent."""

    integer: Scalar  # which whole number was split, or NO_INTEGER
    distance: Scalar  # from the parent's value of it to the node's interval: negative for the lower child
    depth: Scalar  # the level at which it was split
    bound: Scalar  # the parent's, on that level

    @staticmethod
    def none() -> "Branch":
        return Branch(xp.int32(NO_INTEGER), xp.ones(()), xp.int32(0), xp.zeros(()))


# The open nodes of a search, in a fixed number of slots.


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
    def is_crowded(self) -> Flag:
        return 2 * xp.sum(self.is_used) > len(self.age)

    @property
    def is_used(self) -> jax.Array:
        return self.age != _EMPTY

    def pruned(self, best: PerLevel, optimality_tol: PerLevel) -> "Pool":
        """Without the nodes that cannot beat the best plan."""
        return replace(self, age=xp.where(beats(self.entries.bound, best, optimality_tol), self.age, _EMPTY))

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

    def pop(self, is_wanted: Flag, optimality_tol: PerLevel) -> tuple["Pool", Open, Flag]:
        """Take the node with the best bound or, while the pool is crowded, the newest, which keeps it from growing.

        Also say whether there was one.
        """
        best = best_index(self.entries.bound, self.is_used, optimality_tol)
        slot = xp.where(self.is_crowded, xp.argmax(self.age), best)
        age = xp.where(is_wanted & (slot == np.arange(len(self.age))), _EMPTY, self.age)
        return replace(self, age=age), take(self.entries, slot), is_wanted & xp.any(self.is_used)
