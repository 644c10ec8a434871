"""What the search branches on: whole numbers, the positions of non-convex curves, and choices.

A node is an interval for each of them, in that order. Whole numbers are in the user's units, and a
choice's interval is a range of its options.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._formulation.curves import Curves
from .._formulation.forms import OVER, UNDER
from .._formulation.lifting import OPTIONS
from .._formulation.stages import Region, Stages
from .._numbers import Array
from .._solver.problem import Box, Problem, Result
from .._trees import choose, pytree, replace

_HOLDS = 1e-8  # a scaled violation that the solver's own error can explain
_WHOLE = 1e-8, 1e-4  # a whole number may be off by the first, times its scale if that is larger, up to the second
_BESIDE = 1e-4  # a curve is cut this far from the point; an envelope twice as wide is exact to within a tie
_SMALL_TREE = 6  # intervals; with so few, the extra cuts cost more than they save
_LEAST_SHARE = 0.01  # of a curve's interval, for the smaller child


@pytree
class Node:
    lower: Array
    upper: Array


@pytree
class Flaws:
    """How a relaxation's solution falls short of being a plan."""

    feasible: Array  # it is a plan, though the relaxation may overrate it
    urgency: Array  # per interval: how much it needs splitting, or 0
    split: Array  # per interval: the top of the lower child
    go_up: Array  # per interval: whether the upper child is the more promising
    settled: Node  # the nearest whole numbers and options


class Space:
    """The search space of some stages."""

    def __init__(self, stages: Stages) -> None:
        self.stages, functions, lifting = stages, stages.functions, stages.lifting
        self.integers = np.flatnonzero(stages.table.structure.integer)
        self.curves = np.arange(len(stages.scale))[functions.curved_variables if stages.relaxes_curves else slice(0)]
        self.variables = np.concatenate([self.integers, self.curves])
        self.options = np.array(lifting.options, int)
        self.discrete = np.repeat([True, False, True], [len(self.integers), len(self.curves), len(self.options)])
        self.beside = _BESIDE if stages.levels > 1 and len(self.discrete) > _SMALL_TREE else 0.0
        self.scale = stages.scale[self.variables]
        box = stages.root.box
        lower, upper = jax.lax.stop_gradient((box.lower[self.variables], box.upper[self.variables]))
        self.root = self.rounded(
            jnp.append(lower * self.scale, 0.0 * self.options), jnp.append(upper * self.scale, self.options - 1.0)
        )

    def rounded(self, lower: Array, upper: Array) -> Node:
        """A node whose discrete intervals have whole ends."""
        return Node(
            jnp.where(self.discrete, jnp.ceil(lower - 1e-9 * jnp.maximum(1, jnp.minimum(jnp.abs(lower), 1e6))), lower),
            jnp.where(self.discrete, jnp.floor(upper + 1e-9 * jnp.maximum(1, jnp.minimum(jnp.abs(upper), 1e6))), upper),
        )

    def _switched_bounds(self) -> list[tuple]:
        """Each group of switches, with the bounds that it acts on, where, and its scaled values."""
        assembly, groups = self.stages.assembly, []
        for switches in self.stages.lifting.switches:
            field = ("row_" if switches.on_row else "") + ("upper" if switches.is_upper else "lower")
            index, value = switches.index, switches.value
            if switches.on_row:
                value = (value - assembly.offset[index]) * assembly.row_scale[index]
            groups.append(
                (switches, field, index if switches.on_row else index + assembly.functions.first_lifted, value)
            )
        return groups

    def restrict(self, region: Region, node: Node) -> Region:
        """A region with a node's intervals, and the bounds that its settled choices switch on."""
        box, count = region.box, len(self.variables)
        source = np.full(len(box.lower), count)
        source[self.variables] = np.arange(count)
        lower = jnp.append(node.lower[:count] / self.scale, -jnp.inf)[source]
        upper = jnp.append(node.upper[:count] / self.scale, jnp.inf)[source]
        whole = np.isin(np.arange(len(source)), self.integers)
        lower = jnp.where(whole | (lower > box.lower), lower, box.lower)
        upper = jnp.where(whole | (upper < box.upper), upper, box.upper)
        box = replace(box, lower=lower, upper=upper)
        for switches, field, index, value in self._switched_bounds():
            on = (node.lower[count + switches.choice] == switches.option) & (
                node.upper[count + switches.choice] == switches.option
            )
            old = getattr(box, field)
            tighter = on & (value < old[index] if switches.is_upper else value > old[index])
            box = replace(box, **{field: old.at[index].set(jnp.where(tighter, value, old[index]))})
        return Region(box, region.pins)

    def relaxation(self, box: Box) -> Curves | None:
        """The curves' envelopes over a box."""
        functions = self.stages.functions
        if not self.stages.relaxes_curves:
            return None
        lower, upper = box.lower[functions.curved_variables], box.upper[functions.curved_variables]
        return functions.curves.relaxed(lower, jnp.maximum(lower, upper), under=functions.subtracts_curves)

    def inspect(self, node: Node, problem: Problem, point: Array, gains: Array, tolerance: Array) -> Flaws:
        """Find a point's flaws. `gains` weighs the curves, and overrating by `tolerance` in all is no flaw."""
        lower, upper, whole, count = node.lower, node.upper, len(self.integers), len(self.variables)
        at = point[self.variables] * self.scale
        nearest = jnp.round(at[:whole])
        off = jnp.abs(at[:whole] - nearest)
        off = jnp.where(off > jnp.clip(_WHOLE[0] * self.scale[:whole], *_WHOLE), off, 0)

        exact = replace(problem.functions, curves=self.stages.functions.curves)
        values = exact.rows(point)
        overrated, rows_hold = jnp.zeros(0), jnp.array(True)
        if len(self.curves):
            short = problem.functions.rows(point) - values > _HOLDS
            broken = short & (values < problem.box.row_lower - _HOLDS)
            rows_hold = ~jnp.any(broken)
            weights = replace(exact, curve_gain=gains).curve_weights(-1.0 * broken)
            true = exact.curve(point, OVER, 0)
            errors = [weights[s] * (true - problem.functions.curve(point, s, 0)) for s in (OVER, UNDER) if s in weights]
            overrated = sum(errors, jnp.zeros(()))
            overrated = jnp.where((jnp.sum(overrated) > tolerance) | ~rows_hold, overrated, 0)
        # A cut through the point would leave it in both children, and a later level would be searched in each.
        low, high = lower[whole:count], upper[whole:count]
        margin, beside = _LEAST_SHARE * (high - low), jnp.minimum(self.beside, (high - low) / 4)
        cut = jnp.clip(
            at[whole:] + jnp.where(2 * at[whole:] > low + high, -beside, beside), low + margin, high - margin
        )

        option, violation = self._best_options(node, point, values)
        urgency = jnp.concatenate(
            [
                jnp.where(off > 0, 1 + off, 0),
                overrated / (1 + overrated),
                jnp.where(violation > _HOLDS, 2 + violation, 0),
            ]
        )
        settled = jnp.concatenate([nearest, at[whole:], option])
        return Flaws(
            feasible=rows_hold & jnp.all(off == 0) & jnp.all(violation <= _HOLDS),
            urgency=jnp.where(lower < upper, urgency, 0),
            split=jnp.concatenate([jnp.floor(at[:whole]), cut, lower[count:]]),
            go_up=jnp.concatenate([nearest > at[:whole], at[whole:] >= cut, option > lower[count:]]),
            settled=Node(
                jnp.where(self.discrete, settled, self.root.lower), jnp.where(self.discrete, settled, self.root.upper)
            ),
        )

    def _best_options(self, node: Node, point: Array, values: Array) -> tuple[Array, Array]:
        """For each choice, the open option that the point breaks least, and by how much."""
        violations = jnp.zeros((len(self.options), OPTIONS))
        for switches, _, index, value in self._switched_bounds():
            excess = (values if switches.on_row else point)[index] - value
            violations = violations.at[switches.choice, switches.option].max(excess if switches.is_upper else -excess)
        options, count = np.arange(OPTIONS), len(self.variables)
        is_open = (node.lower[count:, None] <= options) & (options <= node.upper[count:, None])
        violations = jnp.where(is_open, violations, jnp.inf)
        return jnp.argmin(violations, axis=1).astype(float), jnp.min(violations, axis=1)

    def tighten(self, node: Node, result: Result, room: Array) -> Node:
        """Cut off values at which a variable's reduced gradient alone costs more than `room`."""
        reduced = jnp.pad(result.reduced_gradient[self.variables] / self.scale, (0, len(self.options)))
        at = jnp.pad(result.point[self.variables] * self.scale, (0, len(self.options)))
        reach = jnp.where(jnp.abs(reduced) > 0, room / jnp.abs(reduced), jnp.inf)
        lower = jnp.where(reduced < 0, jnp.maximum(node.lower, at - reach), node.lower)
        return self.rounded(lower, jnp.where(reduced > 0, jnp.minimum(node.upper, at + reach), node.upper))

    def children(self, node: Node, flaws: Flaws) -> tuple[Node, Node]:
        """Split the most urgent interval. The more promising child comes first."""
        chosen = np.arange(len(self.discrete)) == jnp.argmax(flaws.urgency)
        down = Node(node.lower, jnp.where(chosen, jnp.minimum(flaws.split, node.upper), node.upper))
        up = Node(jnp.where(chosen, jnp.maximum(flaws.split + self.discrete, node.lower), node.lower), node.upper)
        go_up = jnp.any(chosen & flaws.go_up)
        return choose(go_up, (up, down), (down, up))
