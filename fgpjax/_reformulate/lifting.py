"""Lift each goal to variables of its own, so that nothing is optimised through a clip.

A smooth goal gets one variable in [0, 1], its credited position, and a row that keeps it at or under
the true position. A piecewise goal gets one per segment. A crisp goal's is minus its shortfall, and
that of a goal with no target is its value. A method then adds its own variables, rows and objectives.

What is not convex becomes a choice for the search: a few options, each of which switches some bounds on.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.backend import xp
from .._model.memberships import Linear, Membership, Piecewise
from .._model.structure import NO_TRUE_VALUE, Epigraph
from .._model.table import Table
from .._problem.curves import OVER
from .._problem.record import ABSENT, Switches
from .forms import PLAIN, Forms

NO_EXPRESSION = -1


@dataclasses.dataclass(frozen=True)
class Rows:
    """`lower <= sign * expression(x) + forms <= upper`, in the user's units."""

    expression: np.ndarray
    sign: np.ndarray
    forms: Forms
    lower: Numbers
    upper: Numbers


class Sides(NamedTuple):
    """The first rows, one for each side of each goal: `sign * value - span * position >= bound`."""

    goal: np.ndarray
    sign: np.ndarray
    bound: Array
    span: Array


class Lifting:
    """The lifted problem under construction. Variables are numbered from 0, the curved ones first."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.structure = table.structure
        self.lower: list[Numbers] = []
        self.upper: list[Numbers] = []
        self.rows: list[Rows] = []
        self.switches: list[Switches] = []
        self.options: list[int] = []  # how many each choice has
        self.objectives: list[Forms] = []
        self.reported: Forms | None = None  # for a result, in place of the objectives
        self.is_fully_credited = np.zeros(len(table.target), bool)
        self._ordered = np.zeros(len(table.target), bool)

        is_straight = [isinstance(curve, Linear | Piecewise) for curve in table.curves]
        self.curved_families = [family for family, straight in enumerate(is_straight) if not straight]
        self.position, self.degree = self._lift_goals(np.argsort(is_straight, kind="stable"))
        self.goal_variables = self.size
        self.in_users_units = self.position.variables[self.structure.crisp, 0]  # the variables that are no shares
        self.sides = _sides(table)
        self._link_goals()
        self._add_constraints()
        self._order_segments(~np.array(self.structure.concave)[self.structure.family])
        epigraph = self.structure.epigraph
        self.is_exact = np.zeros(0 if epigraph is None else len(epigraph.options), bool)  # per kink
        if epigraph is not None:
            self._close_a_gap(epigraph, epigraph.is_exact)

    @property
    def size(self) -> int:
        return sum(map(len, self.lower))

    @property
    def height(self) -> int:
        return sum(len(block.sign) for block in self.rows)

    @property
    def row_expression(self) -> np.ndarray:
        return np.concatenate([block.expression for block in self.rows])

    @property
    def constraint_rows(self) -> np.ndarray:
        """With the hidden ones last."""
        return len(self.sides.goal) + np.arange(len(self.table.constraint_lower))

    @property
    def users_constraint_rows(self) -> np.ndarray:
        return self.constraint_rows[: len(self.table.constraint_lower) - self.structure.hidden_constraints]

    @functools.cached_property
    def epigraph_rows(self) -> np.ndarray:
        epigraph = self.structure.epigraph
        return self.constraint_rows[:0] if epigraph is None else self.constraint_rows[-epigraph.gaps :]

    # What a method is written in

    def goals_at(self, level: int) -> np.ndarray:
        return np.flatnonzero(self.structure.level == level)

    def weighted_sum(self, goals: np.ndarray | slice = slice(None)) -> Forms:
        """The sum of weight times degree."""
        return (self.degree * self.table.weight)[np.arange(len(self.degree))[goals]].sum()

    @property
    def rank(self) -> Forms:
        """Something in [0, 1] that orders the goals as their degrees do: the position, which is linear, if it can."""
        return self.position if self.structure.one_curve else self.degree

    def variables(self, count: int, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> Forms:
        """Add variables."""
        first = self.size
        self.lower.append(xp.full(count, lower, float))
        self.upper.append(xp.full(count, upper, float))
        return Forms.of(first + np.arange(count))

    def amounts(self, count: int, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Forms:
        """Add variables in the user's own units, which take their scale from their rows."""
        added = self.variables(count, lower, upper)
        self.in_users_units = np.append(self.in_users_units, added.variables)
        return added

    def surpluses(self, goals: np.ndarray, upper: ArrayLike) -> Forms:
        """Add a variable for each of some goals, at or under its `Table.surpluses`."""
        surplus = self.amounts(len(goals), upper=upper)
        own, is_above = np.nonzero(np.stack([self.structure.guards_below, self.structure.guards_above], axis=1)[goals])
        sign = 1.0 - 2 * is_above
        targets = sign * self.table.target[goals[own]]
        self.rows.append(Rows(goals[own], sign, -surplus[own], targets, xp.full(len(own), xp.inf)))
        return surplus

    def require(self, forms: Forms, at_least: ArrayLike = 0.0) -> None:
        """Add the rows `forms >= at_least`."""
        count = len(forms)
        lower = xp.full(count, at_least, float)
        self.rows.append(Rows(np.full(count, NO_EXPRESSION), np.zeros(count), forms, lower, xp.full(count, xp.inf)))

    def maximise(self, objective: Forms) -> None:
        """Add a level."""
        self.objectives.append(objective)

    def credit_fully(self, goals: np.ndarray) -> None:
        """Stop these goals from under-reporting: each is fully achieved, or its position is one side's true one."""
        chosen = np.isin(np.arange(len(self.degree)), goals)
        self.is_fully_credited = self.is_fully_credited | chosen
        self._credit_fully(chosen)

    @property
    def lacks_true_value(self) -> np.ndarray:
        """Per goal: it is to be credited fully, which its helpers would undo."""
        helpers = self.structure.helpers
        is_doubtful = helpers is not None and helpers.may_be_underrated & (helpers.true_values == NO_TRUE_VALUE)
        return self.is_fully_credited & is_doubtful

    def _credit_fully(self, chosen: np.ndarray) -> None:
        sides = self.sides
        choice = self._choices(chosen, options=1 + np.bincount(sides.goal))
        self._switch_pieces(choice, chosen, option=0, is_upper=False)
        own = np.flatnonzero(chosen[sides.goal])
        is_second_side = (sides.sign < 0) & self.structure.guards_below[sides.goal]
        option = 1 + is_second_side[own]
        rows = self._with_true_values(own)
        self._switch(choice[sides.goal[own]], option, rows, sides.bound[own], on_row=True, is_upper=True)
        self._order_segments(chosen)
        if (epigraph := self.structure.epigraph) is not None:
            self._close_a_gap(epigraph, epigraph.any_owner(np.pad(chosen, (0, len(self.table.constraint_lower)))))

    # The goals' and the constraints' own part

    def _lift_goals(self, families: np.ndarray) -> tuple[Forms, Forms]:
        """The credited positions, and the degrees."""
        members = [self.structure.members(family) for family in families]
        lifted = []
        for family, goals in zip(families, members, strict=True):
            curve = self.table.curves[family]
            floor = self._least_positions(curve, goals)
            if isinstance(curve, Piecewise):
                lifted.append(self._lift_pieces(curve, floor))
            else:
                lifted.append(self._lift_smooth(curve, floor, goals))
        back = np.argsort(np.concatenate(members))
        positions, degrees = zip(*lifted, strict=True)
        return Forms.stack(positions)[back], Forms.stack(degrees)[back]

    def _least_positions(self, curve: Membership, goals: np.ndarray) -> Array:
        if not self.structure.has_minimum:
            return xp.zeros(len(goals))
        minimum = self.table.minimum[goals]
        away_from_zero = xp.where(minimum > 0, minimum, 0.5)  # an inverse can be infinitely steep at 0
        return xp.where(minimum > 0, curve.inverse(away_from_zero), 0)

    def _lift_pieces(self, curve: Piecewise, floor: Array) -> tuple[Forms, Forms]:
        widths = xp.diff(curve.positions)
        filled = xp.clip((floor[:, None] - curve.positions[..., :-1]) / widths, 0, 1)
        pieces = self.variables(filled.size, filled.reshape(-1)).variables.reshape(filled.shape)
        sides = np.full(filled.shape, PLAIN)
        position = Forms(pieces, sides, xp.broadcast_to(widths, filled.shape))
        return position, Forms(pieces, sides, xp.broadcast_to(xp.diff(curve.degrees), filled.shape))

    def _lift_smooth(self, curve: Membership, floor: Array, goals: np.ndarray) -> tuple[Forms, Forms]:
        is_crisp = self.structure.crisp[goals]
        least_if_crisp = xp.where(floor > 0, 0, -xp.inf)  # any minimum on a crisp goal means that it must be met
        lower = xp.where(is_crisp, least_if_crisp, xp.minimum(floor, 1))
        upper: Numbers = np.select([self.structure.is_open[goals], is_crisp], [np.inf, 0.0], 1.0)
        if self.table.ceiling is not None:
            upper = xp.where(is_crisp, self.table.ceiling[goals], upper)
        position = self.variables(len(floor), lower, upper)
        side = PLAIN if isinstance(curve, Linear) else OVER
        return position, dataclasses.replace(position, sides=np.full_like(position.sides, side))

    def _link_goals(self) -> None:
        """Keep each credited position under the true one. A soft goal may instead choose to score nothing."""
        sides = self.sides
        is_soft = self.structure.soft[sides.goal]
        credits = self.position[sides.goal] * sides.span
        lower = xp.where(is_soft, -xp.inf, sides.bound)
        self.rows.append(Rows(sides.goal, sides.sign, -credits, lower, xp.full(len(lower), xp.inf)))
        if not is_soft.any():
            return
        choice = self._choices(self.structure.soft, options=2)
        rows = np.flatnonzero(is_soft)
        self._switch(choice[sides.goal[rows]], 0, rows, sides.bound[rows], on_row=True, is_upper=False)
        self._switch_pieces(choice, self.structure.soft, option=1, is_upper=True)

    def _with_true_values(self, rows: np.ndarray) -> np.ndarray:
        """Some sides' rows or, where helpers could hide a better value, a new row that has the true one."""
        helpers = self.structure.helpers
        sides = self.sides
        if helpers is None:
            return rows
        has_true_value = helpers.true_values[sides.goal[rows]] != NO_TRUE_VALUE
        copied = rows[has_true_value]
        rows = np.where(has_true_value, self.height + np.cumsum(has_true_value) - 1, rows)
        expression = len(self.degree) + helpers.true_values[sides.goal[copied]]
        credits = self.position[sides.goal[copied]] * sides.span[copied]
        no_bound = xp.full(len(copied), xp.inf)
        self.rows.append(Rows(expression, sides.sign[copied], -credits, -no_bound, no_bound))
        return rows

    def _add_constraints(self) -> None:
        table = self.table
        count = len(table.constraint_lower)
        expression = len(table.target) + np.arange(count)
        nothing = Forms.nothing(count)
        self.rows.append(Rows(expression, np.ones(count), nothing, table.constraint_lower, table.constraint_upper))

    def _order_segments(self, goals: np.ndarray) -> None:
        """Make piecewise goals fill each segment before the next, as only concave ones do of themselves."""
        pieces = self.position.variables[goals & ~self._ordered]
        self._ordered = self._ordered | goals
        has_next = pieces[:, 1:] != ABSENT
        earlier = pieces[:, :-1][has_next]
        later = pieces[:, 1:][has_next]
        if not len(later):
            return
        self.require(Forms.of(earlier) - Forms.of(later))
        choice = self._choices(np.ones(len(later), bool), options=2)
        self._switch(choice, 0, earlier, np.ones(len(later)), on_row=False, is_upper=False)
        self._switch(choice, 1, later, np.zeros(len(later)), on_row=False, is_upper=True)

    def _close_a_gap(self, epigraph: Epigraph, kinks: np.ndarray) -> None:
        """Make some kinks exact: each is on one of its terms."""
        kinks = kinks & ~self.is_exact
        self.is_exact = self.is_exact | kinks
        if not kinks.any():
            return
        choice = self._choices(kinks, epigraph.options)
        gaps = np.flatnonzero(kinks[epigraph.kink_of_row])
        kink = epigraph.kink_of_row[gaps]
        option = gaps - np.searchsorted(epigraph.kink_of_row, kink)
        self._switch(choice[kink], option, self.epigraph_rows[gaps], np.zeros(len(gaps)), on_row=True, is_upper=True)

    def _choices(self, chosen: np.ndarray, options: np.ndarray | int) -> np.ndarray:
        """Add a choice for each true entry, and return its number there."""
        numbers = len(self.options) + np.cumsum(chosen) - 1
        self.options.extend(np.broadcast_to(options, chosen.shape)[chosen])
        return numbers

    def _switch_pieces(self, choice: np.ndarray, goals: np.ndarray, *, option: int, is_upper: bool) -> None:
        """Under an option, empty (by the upper bound) or fill all of each goal's variables."""
        goal, slot = np.nonzero(goals[:, None] & (self.position.variables != ABSENT))
        pieces = self.position.variables[goal, slot]
        value = np.full(len(goal), 0.0 if is_upper else 1.0)
        self._switch(choice[goal], option, pieces, value, on_row=False, is_upper=is_upper)

    def _switch(self, choice: np.ndarray, option: ArrayLike, index: np.ndarray, value: Numbers, **kind: bool) -> None:
        self.switches.append(Switches(choice, np.full(len(choice), option), index, value, **kind))


def _sides(table: Table) -> Sides:
    structure = table.structure
    goal, is_above = np.nonzero(np.stack([structure.guards_below, structure.guards_above], axis=1))
    sign = 1.0 - 2 * is_above
    bound = xp.where(is_above, -table.upper_limit[goal], table.lower_limit[goal])
    span = xp.where(structure.crisp[goal], 1, sign * table.target[goal] - bound)
    if table.side_weights is None:
        return Sides(goal, sign, bound, span)
    # A crisp goal's position is minus its weighted miss. A side that costs nothing has no bound, unless it must be met.
    weight = xp.where(is_above, table.side_weights[1][goal], table.side_weights[0][goal])
    is_free = (weight == 0) & (table.minimum[goal] == 0)
    return Sides(goal, sign, xp.where(is_free, -xp.inf, bound), span / xp.where(weight > 0, weight, 1))
