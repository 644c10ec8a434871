"""A model's targets, limits and bounds, as one vector with names."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax import Array

from .._base.arrays import Numbers
from .._base.backend import xp
from .._base.indexing import at
from .._base.trees import ByValue, replace
from .._jax.tracing import is_traced
from .._model.goals import RowBounds
from .._model.model import Model
from .._model.naming import Names, flat_names
from .._model.numbers import spread
from .._model.table import Table
from .._model.variables import Variable, list_variables

_GOAL_FIELDS = "target", "lower_limit", "upper_limit"
_CONSTRAINT_FIELDS = "constraint_lower", "constraint_upper"
_VARIABLE_FIELDS = "lower", "upper"
_FIELDS = _GOAL_FIELDS + _CONSTRAINT_FIELDS + _VARIABLE_FIELDS
_SIDES = "lower", "upper"


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters(ByValue):
    """Their places in the table's fields laid end to end, and their names."""

    places: np.ndarray
    names: tuple[str, ...]

    def values_in(self, table: Table) -> Array:
        return xp.concatenate([getattr(table, field) for field in _FIELDS])[self.places]

    def of_owners(self, table: Table, by_expression: Array, by_variable: Array) -> Array:
        """For each parameter, the entry of its goal, constraint or variable."""
        by_goal, by_constraint = xp.split(by_expression, [len(table.target)])
        parts = [by_goal] * len(_GOAL_FIELDS) + [by_constraint] * len(_SIDES) + [by_variable] * len(_SIDES)
        return xp.concatenate(parts)[self.places]

    def room(self, table: Table) -> tuple[Array, Array]:
        """How far each can fall and rise before it meets its goal's or its rule's other numbers."""

        def gap(lower: Array, upper: Array) -> Array:
            return xp.where(lower == upper, xp.inf, upper - lower)

        below = gap(table.lower_limit, table.target)
        above = gap(table.target, table.upper_limit)
        rows = gap(table.constraint_lower, table.constraint_upper)
        variables = gap(table.lower, table.upper)
        falls = [below, below + xp.inf, above, rows + xp.inf, rows, variables + xp.inf, variables]
        rises = [above, below, above + xp.inf, rows, rows + xp.inf, variables, variables + xp.inf]
        return xp.concatenate(falls)[self.places], xp.concatenate(rises)[self.places]

    def repeats_a_bound(self, table: Table) -> Array:
        """Which are the upper bound of an equality, and so repeat its lower bound."""
        flags = {field: np.zeros(len(getattr(table, field)), bool) for field in _FIELDS}
        for lower, upper in (_CONSTRAINT_FIELDS, _VARIABLE_FIELDS):
            flags[upper] = getattr(table, lower) == getattr(table, upper)
        return xp.concatenate(list(flags.values()))[self.places]

    def shifted(self, table: Table, shifts: Numbers) -> Table:
        """The table with them moved. An equality's bounds move together, and an absent limit with its target."""
        ends = np.cumsum([len(getattr(table, field)) for field in _FIELDS])
        flat = at(xp.zeros(ends[-1]))[self.places].set(shifts)
        moves = dict(zip(_FIELDS, xp.split(flat, ends[:-1]), strict=True))
        for limit in ("lower_limit", "upper_limit"):
            moves[limit] = moves[limit] + xp.where(getattr(table, limit) == table.target, moves["target"], 0)
        for lower, upper in (_CONSTRAINT_FIELDS, _VARIABLE_FIELDS):
            is_equality = getattr(table, lower) == getattr(table, upper)
            both = moves[lower] + moves[upper]
            for side in (lower, upper):
                moves[side] = xp.where(is_equality, both, moves[side])
        return replace(table, **{field: getattr(table, field) + move for field, move in moves.items()})


def list_parameters(model: Model) -> Parameters:
    """Every target and limit, and every bound that may be finite, but for those of whole numbers and of logic."""
    legend = model._legend
    names = [f"{name}.target" for name in legend.goal_names]
    for side in _SIDES:
        goals = zip(legend.goal_names, legend.goal_kinds, strict=True)
        names += [f"{name}.{side}_limit" if kind == "about" else f"{name}.limit" for name, kind in goals]
    for blocks in (legend.constraints, legend.variables):
        names += [f"{name}.{side}" for side in _SIDES for name in flat_names(blocks)]

    variables = list_variables(model.variables).variables
    is_discrete = np.concatenate([variable._is_whole | variable._may_be_off.reshape(-1) for variable in variables])
    bounds = [each._bounds for each in model.constraints]
    sizes = [len(block) for block in legend.goals]
    has_limit = [np.repeat([getattr(goal, side) is not None for goal in model.goals], sizes) for side in _SIDES]
    groups = [  # for each field, which of its numbers are kept
        [~legend.is_open, *has_limit],
        [_may_be_finite(bounds, legend.constraints, side) & ~legend.is_logic_row for side in _SIDES],
        [_may_be_finite(variables, legend.variables, side) & ~is_discrete for side in _SIDES],
    ]
    places: list[int] = []
    first = 0
    for is_kept in map(np.array, groups):
        numbers = first + np.arange(is_kept.size).reshape(is_kept.shape)
        places += [*numbers.T[is_kept.T]]  # in a report, each owner's numbers stand together
        first = first + is_kept.size
    return Parameters(np.array(places, int), tuple(names[place] for place in places))


def _may_be_finite(owners: Sequence[RowBounds | Variable], blocks: tuple[Names, ...], side: str) -> np.ndarray:
    flags = [np.zeros(0, bool)]
    for owner, names in zip(owners, blocks, strict=True):
        bound = getattr(owner, side)
        flags.append(np.asarray(spread(is_traced(bound) or np.isfinite(bound), names.shape)))
    return np.concatenate(flags)
