"""The targets, limits and bounds that a sensitivity is taken in."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.backend import xp
from .._base.indexing import at
from .._base.trees import ByValue, replace
from .._jax.tracing import is_traced
from .._model.goals import Constraint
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

    def shifted(self, table: Table, shifts: Array) -> Table:
        """The table with them moved. An equality's bounds move together, and an absent limit with its target."""
        ends = np.cumsum([len(getattr(table, field)) for field in _FIELDS])
        flat = at(xp.zeros(ends[-1]))[self.places].set(shifts)
        moves = dict(zip(_FIELDS, xp.split(flat, ends[:-1]), strict=True))
        for limit in ("lower_limit", "upper_limit"):
            moves[limit] = moves[limit] + xp.where(getattr(table, limit) == table.target, moves["target"], 0)
        for lower, upper in (_CONSTRAINT_FIELDS, _VARIABLE_FIELDS):
            is_equality = getattr(table, lower) == getattr(table, upper)
            both = moves[lower] + moves[upper]
            moves |= {side: xp.where(is_equality, both, moves[side]) for side in (lower, upper)}
        return replace(table, **{field: getattr(table, field) + move for field, move in moves.items()})


class _Field(NamedTuple):
    """One of the table's fields."""

    names: list[str]
    is_kept: np.ndarray


def list_parameters(model: Model) -> Parameters:
    """Every target and limit, and every bound that may be finite, but for those of whole numbers."""
    legend = model._legend
    variables = list_variables(model.variables).variables
    is_whole = np.concatenate([variable._is_whole for variable in variables])
    targets = _Field([f"{name}.target" for name in legend.goal_names], ~legend.is_open)
    of_variables = [_bounds(variables, legend.variables, side) for side in _SIDES]
    groups = [
        [targets, *(_limits(model, side) for side in _SIDES)],
        [_bounds(model.constraints, legend.constraints, side) for side in _SIDES],
        [field._replace(is_kept=field.is_kept & ~is_whole) for field in of_variables],
    ]
    names: list[str] = []
    places = []
    for fields in groups:  # in a report, each owner's numbers stand together
        is_kept = np.stack([field.is_kept for field in fields])
        numbers = len(names) + np.arange(is_kept.size).reshape(is_kept.shape)
        places.append(numbers.T[is_kept.T])
        names += [name for field in fields for name in field.names]
    flat = np.concatenate(places)
    return Parameters(flat, tuple(names[place] for place in flat))


def _limits(model: Model, side: str) -> _Field:
    legend = model._legend
    words = [f"{side}_limit" if kind == "about" else "limit" for kind in legend.goal_kinds]
    has_limit = [getattr(goal, side) is not None for goal in model.goals]
    return _Field(
        names=[f"{name}.{word}" for name, word in zip(legend.goal_names, words, strict=True)],
        is_kept=np.repeat(has_limit, [len(names) for names in legend.goals]),
    )


def _bounds(parts: Sequence[Constraint | Variable], blocks: tuple[Names, ...], side: str) -> _Field:
    is_kept = [np.zeros(0, bool)]
    for part, names in zip(parts, blocks, strict=True):
        bound = getattr(part._bounds if isinstance(part, Constraint) else part, side)
        is_kept.append(np.asarray(spread(is_traced(bound) or np.isfinite(bound), names.shape)))
    return _Field([f"{name}.{side}" for name in flat_names(blocks)], np.concatenate(is_kept))
