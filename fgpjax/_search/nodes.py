"""What the search branches on: whole numbers, the positions of non-convex curves, and choices.

A node is an interval for each of them, in that order. Whole numbers are in the user's units, and a
choice's interval is a range of its options.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.arrays import PerVariable, Scalar
from .._base.backend import stop_gradient, xp
from .._base.indexing import at
from .._base.trees import replace
from .._formulation.curves import Curves
from .._formulation.record import Switches
from .._formulation.stages import Region, Stages
from .._solver.problem import Box, Interval, Lattice, Result

Node = Interval


class ScaledSwitches(NamedTuple):
    """Some switches, as they act on a stage's box."""

    switches: Switches
    field: str  # of the box
    value: Array


class Space:
    """The search space of some stages.

    Attributes:
        integers: the variables that are whole numbers.
        curves: those that are the positions of searched curves.
        variables: both.
        options: how many each choice has.
        discrete: per interval, whether it takes whole values only.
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
        self.origin = stages.frame.origin[self.variables]
        self.scale = stages.scale[self.variables]
        self.lattice = self._lattice()
        self.root = self._root()
        self.switches = [self._scaled(switches) for switches in problem.switches]

    def _lattice(self) -> Lattice:
        plain = Lattice.plain(self.discrete)
        presolved = self.stages.problem.presolved.lattice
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
        return self.lattice.inward(Node(lower, upper))

    def _scaled(self, switches: Switches) -> ScaledSwitches:
        stages = self.stages
        frame = stages.frame
        side = "upper" if switches.is_upper else "lower"
        index = switches.index
        if switches.on_row:
            return ScaledSwitches(
                switches, f"row_{side}", (-stages.shift[index] + switches.value) * frame.row_scale[index]
            )
        return ScaledSwitches(switches, side, (-frame.origin[index] + switches.value) / frame.scale[index])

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
        for group in self.switches:
            box = _switched(box, group, self.choices_in(node))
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
        return self.lattice.inward(Node(lower, upper))


def _switched(box: Box, group: ScaledSwitches, choices: Interval) -> Box:
    switches = group.switches
    is_on = (choices.lower[switches.choice] == switches.option) & (choices.upper[switches.choice] == switches.option)
    bounds = getattr(box, group.field)
    old = bounds[switches.index]
    is_tighter = group.value < old if switches.is_upper else group.value > old
    return replace(box, **{group.field: at(bounds)[switches.index].set(xp.where(is_on & is_tighter, group.value, old))})
