"""Write a table's uncertain coefficients with further variables and constraints. Neither shows in a result.

Every goal and constraint that results guards one side alone. The other side of a constraint is a further one, and an
`about` goal becomes an `at_least` goal on a helper that stays under both of its figures.
"""

import numpy as np
from jax import Array

from .._base.backend import xp
from .._base.trees import replace, take
from .._model.expressions import Expression, Placed, traced_expression
from .._model.kinks import Kinked
from .._model.structure import NO_TRUE_VALUE, Helpers
from .._model.table import Part, Table
from .._model.uncertain.guarded import Aims, Guarded
from .._model.uncertain.quantiles import ABOVE, BELOW
from .drafts import Cone, Draft, Workshop
from .figures import draft_figure


def with_helpers(table: Table, needs_true_value: np.ndarray | None) -> Table:
    """An equivalent table with no uncertain coefficients. Some goals may need their true values too."""
    if not (table.structure.may_cross or any(isinstance(each, Guarded) for each in table.expressions)):
        return table
    guarding = _Guarding(table)
    parts = [guarding.drafted(each, own) for each, own in zip(table.expressions, table.slices, strict=True)]
    guarding.keep_bounds_in_order()
    for each, own in zip(table.expressions, table.slices, strict=True):
        if isinstance(each, Guarded) and needs_true_value is not None and needs_true_value[own].any():
            guarding.add_true_values(each, own)
    return guarding.finished(parts)


class _Guarding:
    def __init__(self, table: Table) -> None:
        self.table = table
        self.goals = len(table.target)
        self.workshop = Workshop(len(table.lower), len(table.constraint_lower))
        self.is_split = np.zeros(self.goals + len(table.constraint_lower), bool)  # per value, as is the next
        self.may_be_underrated = np.zeros_like(self.is_split)
        self.true_values = np.full(self.goals, NO_TRUE_VALUE)
        self.functions: dict[int, Expression] = {}  # the true values, by their place among the hidden constraints

    def drafted(self, part: Part, own: slice) -> Draft | Expression | Kinked:
        if not isinstance(part, Guarded):
            return part
        width = self.workshop.width
        owners = np.arange(own.start, own.stop)
        figures = [draft_figure(self.workshop, self.table, part, side, owners) for side in part.stance.sides]
        self.is_split[own] = part.is_two_sided
        if part.is_two_sided and own.start < self.goals:
            figures = [self._under_both(figures[0], figures[1], owners, take(self.table.aims, own))]
        elif part.is_two_sided:
            self.workshop.require(figures[1], owners, upper=self.table.constraint_upper[owners - self.goals])
        self.may_be_underrated[own] = self.workshop.width > width
        return figures[0]

    def _under_both(self, low: Draft, high: Draft, owners: np.ndarray, aims: Aims) -> Draft:
        """The high figure is mirrored in the target, to where it would achieve as much on the low side."""
        least = self.workshop.variables(len(owners))
        for figure in (low, high.times(-_ratio(aims)).shifted(aims.centre * (1 + _ratio(aims)))):
            self.workshop.require(figure.plus_each(least, -1.0), owners, lower=0.0)
        return Draft.zeros(len(owners)).plus_each(least, 1.0)

    def keep_bounds_in_order(self) -> None:
        """A row with no variables holds just where a constraint's bounds do not cross."""
        crossing = np.array(self.table.structure.may_cross, int)
        if len(crossing):
            room = (self.table.constraint_upper - self.table.constraint_lower)[crossing]
            self.workshop.require(Draft.zeros(len(crossing)), self.goals + crossing, upper=room)

    def add_true_values(self, guarded: Guarded, own: slice) -> None:
        """They are not affine, so no proof is possible with them."""
        aims = take(self.table.aims, own)

        def true_value(x: Array) -> Array:
            if not guarded.is_two_sided:
                return guarded(x)
            mirrored = aims.centre + _ratio(aims) * (aims.centre - guarded.figure(x, ABOVE))
            return xp.minimum(guarded.figure(x, BELOW), mirrored)

        self.functions[len(self.workshop.hidden)] = traced_expression(true_value, len(self.table.lower))
        self.true_values[own] = self.workshop.require(Draft.zeros(guarded.size), np.arange(own.start, own.stop))

    def finished(self, parts: list[Draft | Expression | Kinked]) -> Table:
        table = self.table
        structure = table.structure
        hidden = self.workshop.hidden
        helpers = self._helpers()
        parts = parts + [self.functions.get(number, each.draft) for number, each in enumerate(hidden)]

        is_split_goal, is_split_row = np.split(self.is_split, [self.goals])
        may_cross = np.isin(np.arange(len(is_split_row)), structure.may_cross)
        crosses = may_cross & (table.constraint_lower > table.constraint_upper)
        own_lower = xp.where(crosses, table.constraint_upper, table.constraint_lower)
        own_upper = xp.where(is_split_row, xp.inf, table.constraint_upper)
        return replace(
            table,
            lower=xp.concatenate([table.lower, *self.workshop.lower]),
            upper=xp.append(table.upper, np.full(helpers.variables, np.inf)),
            start=xp.append(table.start, np.full(helpers.variables, np.nan)),
            upper_limit=xp.where(is_split_goal, table.target, table.upper_limit),
            constraint_lower=xp.concatenate([own_lower, *(each.lower for each in hidden)]),
            constraint_upper=xp.concatenate([own_upper, *(each.upper for each in hidden)]),
            expressions=tuple(map(self._widened, parts)),
            structure=replace(
                structure,
                integer=np.pad(structure.integer, (0, helpers.variables)),
                guards_above=structure.guards_above & ~is_split_goal,
                rounded=np.append(structure.rounded, structure.rounded[helpers.owners]),
                may_cross=(),
                helpers=helpers,
            ),
        )

    def _widened(self, part: Draft | Expression | Kinked) -> Expression | Kinked:
        count = len(self.table.lower)
        width = self.workshop.width
        if isinstance(part, Draft):
            return part.finished(width)
        if width == count:
            return part
        if not isinstance(part, Kinked):
            return Placed.at(part, np.arange(count), width)
        columns = np.append(np.arange(count), width + np.arange(len(part.kinks.options)))
        values, gaps = (Placed.at(each, columns, columns[-1] + 1) for each in (part.values, part.gaps))
        return Kinked(None, values, gaps, part.kinks)

    def _helpers(self) -> Helpers:
        workshop = self.workshop
        cones = Cone(*(_joined([getattr(each, field) for each in workshop.cones]) for field in Cone._fields))
        return Helpers(
            variables=workshop.width - len(self.table.lower),
            owners=_joined([each.owners for each in workshop.hidden]),
            **cones._asdict(),
            excesses=_joined(workshop.excesses),
            thresholds=_joined(workshop.thresholds),
            may_be_underrated=self.may_be_underrated[: self.goals],
            true_values=self.true_values,
        )


def _ratio(aims: Aims) -> Array:
    return aims.span_below / aims.span_above


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *parts])
