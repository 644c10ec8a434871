"""Lift each goal to variables of its own, so that nothing is optimised through a clip.

A smooth goal gets one variable in [0, 1], its credited position, and a row that keeps it at or under
the true position. A piecewise goal gets one per segment. A crisp goal's is minus its shortfall.
A method then adds its own variables, rows and objectives.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._model.memberships import Linear, Piecewise
from .._model.table import Table
from .._numbers import Array
from .forms import ABSENT, OVER, PLAIN, Forms

NO_EXPRESSION = -1
OPTIONS = 3  # the most that a choice has


@dataclasses.dataclass(frozen=True)
class Rows:
    """`lower <= sign * expression(x) + forms <= upper`, in the user's units."""

    expression: np.ndarray
    sign: np.ndarray
    forms: Forms
    lower: Array
    upper: Array


@dataclasses.dataclass(frozen=True)
class Switches:
    """Bounds that apply once their choice has settled on their option."""

    choice: np.ndarray
    option: np.ndarray
    index: np.ndarray  # of a row, or of a lifted variable
    on_row: bool
    is_upper: bool
    value: Array


class Lifting:
    """The lifted programme under construction. Variables are numbered from 0, the curved ones first."""

    def __init__(self, table: Table) -> None:
        self.table, self.structure = table, table.structure
        self.lower: list[Array] = []
        self.upper: list[Array] = []
        self.rows: list[Rows] = []
        self.switches: list[Switches] = []
        self.options: list[int] = []  # how many each choice has
        self.objectives: list[Forms] = []
        self._ordered = np.zeros(len(table.target), bool)
        kinds = [isinstance(curve, Linear | Piecewise) for curve in table.curves]
        self.curved_families = [family for family, straight in enumerate(kinds) if not straight]
        self._lift_goals(np.argsort(kinds, kind="stable"))
        self._link_goals()
        count, first = len(table.constraint_lower), len(table.target)
        bounds = table.constraint_lower, table.constraint_upper
        self.rows.append(Rows(first + np.arange(count), np.ones(count), Forms.nothing(count), *bounds))
        self._order_segments(~np.array(self.structure.concave)[self.structure.family])

    @property
    def size(self) -> int:
        return sum(map(len, self.lower))

    def goals_at(self, level: int) -> np.ndarray:
        return np.flatnonzero(self.structure.level == level)

    def weighted_sum(self, goals: np.ndarray | slice = slice(None)) -> Forms:
        """The sum of weight times degree."""
        return (self.degree * self.table.weight)[np.arange(len(self.degree))[goals]].sum()

    @property
    def rank(self) -> Forms:
        """Something in [0, 1] that orders the goals as their degrees do: the position, which is linear, if it can."""
        return self.position if self.structure.one_curve else self.degree

    def variables(self, count: int, lower: Any = 0.0, upper: Any = 1.0) -> Forms:
        """Add variables."""
        first = self.size
        self.lower.append(jnp.full(count, lower, float))
        self.upper.append(jnp.full(count, upper, float))
        return Forms.of(first + np.arange(count))

    def require(self, forms: Forms, at_least: Any = 0.0) -> None:
        """Add the rows `forms >= at_least`."""
        count = len(forms)
        bounds = jnp.full(count, at_least, float), jnp.full(count, jnp.inf)
        self.rows.append(Rows(np.full(count, NO_EXPRESSION), np.zeros(count), forms, *bounds))

    def maximise(self, objective: Forms) -> None:
        """Add a level."""
        self.objectives.append(objective)

    def credit_fully(self, goals: np.ndarray) -> None:
        """Stop these goals from under-reporting: each is fully achieved, or its position is the true one."""
        chosen = np.isin(np.arange(len(self.degree)), goals)
        choice = self._choices(chosen, 1 + np.bincount(self.side_goal))
        self._switch_pieces(choice, chosen, 0, is_upper=False)
        rows = np.flatnonzero(chosen[self.side_goal])
        second = (self.side_sign < 0) & self.structure.guards_below[self.side_goal]
        self.switches.append(
            Switches(choice[self.side_goal[rows]], 1 + second[rows], rows, True, True, self.side_bound[rows])
        )
        self._order_segments(chosen)

    def _lift_goals(self, families: np.ndarray) -> None:
        table, positions, degrees, order = self.table, [], [], []
        for family in families:
            curve, goals = table.curves[family], self.structure.members(family)
            floor = jnp.zeros(len(goals))
            if self.structure.has_minimum:
                minimum = table.minimum[goals]  # an inverse can be infinitely steep at 0
                floor = jnp.where(minimum > 0, curve.inverse(jnp.where(minimum > 0, minimum, 0.5)), 0)
            if isinstance(curve, Piecewise):
                widths, shape = jnp.diff(curve.positions), (len(goals), len(curve.positions) - 1)
                filled = jnp.clip((floor[:, None] - curve.positions[:-1]) / widths, 0, 1)
                pieces = self.variables(filled.size, filled.reshape(-1)).variables.reshape(shape)
                positions.append(Forms(pieces, np.full(shape, PLAIN), jnp.broadcast_to(widths, shape)))
                degrees.append(
                    dataclasses.replace(positions[-1], coefficients=jnp.broadcast_to(jnp.diff(curve.degrees), shape))
                )
            else:
                crisp = self.structure.crisp[goals]  # any minimum on a crisp goal means that it must be met
                lower = jnp.where(crisp, jnp.where(floor > 0, 0, -jnp.inf), jnp.minimum(floor, 1))
                positions.append(self.variables(len(goals), lower, np.where(crisp, 0.0, 1.0)))
                side = PLAIN if isinstance(curve, Linear) else OVER
                degrees.append(dataclasses.replace(positions[-1], sides=np.full((len(goals), 1), side)))
            order.append(goals)
        back = np.argsort(np.concatenate(order))
        self.position, self.degree = Forms.stack(positions)[back], Forms.stack(degrees)[back]

    def _link_goals(self) -> None:
        """The first rows: one for each side of each goal."""
        table, structure = self.table, self.structure
        goal, above = np.nonzero(np.stack([structure.guards_below, structure.guards_above], axis=1))
        self.side_goal, self.side_sign = goal, 1.0 - 2 * above
        self.side_bound = jnp.where(above, -table.upper_limit[goal], table.lower_limit[goal])
        self.side_span = jnp.where(structure.crisp[goal], 1, self.side_sign * table.target[goal] - self.side_bound)
        soft = structure.soft[goal]
        bounds = jnp.where(soft, -jnp.inf, self.side_bound), jnp.full(len(goal), jnp.inf)
        self.rows.append(Rows(goal, self.side_sign, -(self.position[goal] * self.side_span), *bounds))
        if soft.any():  # either the rows hold, or the goal scores nothing
            choice, rows = self._choices(structure.soft, 2), np.flatnonzero(soft)
            self.switches.append(
                Switches(choice[goal[rows]], np.zeros_like(rows), rows, True, False, self.side_bound[rows])
            )
            self._switch_pieces(choice, structure.soft, 1, is_upper=True)

    def _order_segments(self, goals: np.ndarray) -> None:
        """Make piecewise goals fill each segment before the next, as only concave ones do of themselves."""
        pieces = self.position.variables[goals & ~self._ordered]
        self._ordered |= goals
        earlier, later = pieces[:, :-1][pieces[:, 1:] != ABSENT], pieces[:, 1:][pieces[:, 1:] != ABSENT]
        if len(later):
            self.require(Forms.of(earlier) - Forms.of(later))
            choice, zeros = self._choices(np.ones(len(later), bool), 2), np.zeros_like(later)
            self.switches.append(Switches(choice, zeros, earlier, False, False, np.ones(len(later))))
            self.switches.append(Switches(choice, zeros + 1, later, False, True, np.zeros(len(later))))

    def _choices(self, chosen: np.ndarray, options: Any) -> np.ndarray:
        """Add a choice for each true entry, and return its number there."""
        numbers = len(self.options) + np.cumsum(chosen) - 1
        self.options += list(np.broadcast_to(options, chosen.shape)[chosen])
        return numbers

    def _switch_pieces(self, choice: np.ndarray, goals: np.ndarray, option: int, *, is_upper: bool) -> None:
        """Under an option, empty (by the upper bound) or fill all of each goal's variables."""
        goal, slot = np.nonzero(goals[:, None] & (self.position.variables != ABSENT))
        pieces, value = self.position.variables[goal, slot], np.full(len(goal), 0.0 if is_upper else 1.0)
        self.switches.append(Switches(choice[goal], np.full_like(goal, option), pieces, False, is_upper, value))
