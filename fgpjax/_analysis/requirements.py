"""A model's hard rules, one by one: what `explain` switches off and stretches."""

import dataclasses
import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.backend import in_numpy, xp
from .._jax.precision import working_precision
from .._model.alignment import listed
from .._model.model import Legend, Model
from .._model.naming import Names, flat_names, own_name
from .._model.numbers import numbers_text
from .._model.table import Table
from .._solve.inputs import NaturalSizes

_WORDS = "target", "limit", "lower_limit", "upper_limit", "minimum", "lower", "upper"
_LEAST_SIZE = 1e-3  # of its natural size: what a change to a bound of 0 is measured against


@dataclasses.dataclass(frozen=True)
class Requirement:
    """`kind` is `"limit"`, `"minimum"`, `"constraint"`, `"bound"`, `"ordering"`, `"method"` or `"goal"`."""

    kind: str
    name: str
    text: str


class Row(NamedTuple):
    """The requirement `sign * value >= sign * threshold`, on one of the table's expressions."""

    requirement: Requirement
    expression: int  # the variables follow the goals and the constraints
    sign: float
    threshold: float
    size: float
    field: str  # the table's, which has its number
    place: int


class Sense(NamedTuple):
    sign: float
    word: str
    relation: str


_LOWER = Sense(1.0, "lower", ">=")
_UPPER = Sense(-1.0, "upper", "<=")


def ordering(legend: Legend, first: int, second: int) -> Requirement:
    ahead = legend.goal_names[first]
    behind = legend.goal_names[second]
    return Requirement("ordering", f"{ahead} >= {behind}", f"{ahead} must stay ahead of {behind}")


def list_rows(
    table: Table, legend: Legend, sizes: NaturalSizes, credited_order: tuple, with_variables: bool
) -> Iterator[Row]:
    """Every requirement but the strict orderings."""
    goals = len(table.target)
    for goal in range(goals):
        for side in guarded_sides(table, goal):
            yield from _limit(table, legend, goal, side)
            yield from _minimum(table, legend, sizes, goal, goal, side)
    for goal, behind in credited_order:  # a goal must then reach the minimum of every goal behind it
        for side in guarded_sides(table, goal):
            yield from _minimum(table, legend, sizes, goal, behind, side)
    bounds = {_LOWER: table.constraint_lower, _UPPER: table.constraint_upper}
    is_logic = legend.is_logic_row
    for row in _bounds("constraint", legend.constraints, bounds, goals, sizes.values[goals:]):
        name = row.requirement.name  # a rule of logic has no bound of the user's to show
        yield (
            row._replace(requirement=Requirement("constraint", name, name.rpartition(".")[0]))
            if is_logic[row.place]
            else row
        )
    if with_variables:
        bounds = {_LOWER: table.lower, _UPPER: table.upper}
        yield from _bounds("bound", legend.variables, bounds, len(sizes.values), sizes.variables)


def guarded_sides(table: Table, goal: int) -> list[Sense]:
    guards = {_LOWER: table.structure.guards_below[goal], _UPPER: table.structure.guards_above[goal]}
    return [side for side, is_guarded in guards.items() if is_guarded]


def _limit_and_span(table: Table, goal: int, side: Sense) -> tuple[float, float]:
    limit = float((table.lower_limit if side is _LOWER else table.upper_limit)[goal])
    return limit, abs(float(table.target[goal]) - limit)


def _limit(table: Table, legend: Legend, goal: int, side: Sense) -> Iterator[Row]:
    limit, span = _limit_and_span(table, goal, side)
    if not span or table.structure.soft[goal]:
        return
    name = legend.goal_names[goal]
    word = f"{side.word}_limit" if len(guarded_sides(table, goal)) == 2 else "limit"
    requirement = Requirement("limit", f"{name}.{word}", f"{name} {side.relation} {numbers_text(limit)}")
    yield Row(requirement, goal, side.sign, limit, span, f"{side.word}_limit", goal)


def _minimum(table: Table, legend: Legend, sizes: NaturalSizes, goal: int, source: int, side: Sense) -> Iterator[Row]:
    """The row by which a goal reaches the minimum of the goal `source`."""
    degree = float(table.minimum[source])
    if not degree:
        return
    limit, span = _limit_and_span(table, goal, side)
    with working_precision(), in_numpy():
        positions = table.by_family(lambda curve, at: curve.inverse(at), xp.full(len(table.target), degree))
        threshold = limit + side.sign * span * float(positions[goal])
    text = f"{legend.goal_names[goal]} must achieve {numbers_text(degree)}"
    if source != goal:
        text = f"{text}, to stay ahead of {legend.goal_names[source]}, whose minimum binds every higher goal too"
    requirement = Requirement("minimum", f"{legend.goal_names[source]}.minimum", text)
    yield Row(requirement, goal, side.sign, threshold, span or float(sizes.values[goal]), "minimum", source)


def _bounds(
    kind: str, blocks: tuple[Names, ...], bounds: Mapping[Sense, Numbers], first: int, natural: Numbers
) -> Iterator[Row]:
    for index, name in enumerate(flat_names(blocks)):
        for side, values in bounds.items():
            bound = float(values[index])
            if np.isfinite(bound):
                requirement = Requirement(kind, f"{name}.{side.word}", f"{name} {side.relation} {numbers_text(bound)}")
                size = max(abs(bound), _LEAST_SIZE * float(natural[index]))
                field = side.word if kind == "bound" else f"constraint_{side.word}"
                yield Row(requirement, first + index, side.sign, bound, size, field, index)


def kept_names(model: Model, keep: str | Iterable[str]) -> set[str]:
    """The names of the numbers that the user will not relax, and those of rules of logic, which hold none."""
    legend = model._legend
    blocks = legend.goals + legend.constraints + legend.variables
    logic = [names.stem for names, is_logic in zip(legend.constraints, legend.is_logic, strict=False) if is_logic]
    kept: set[str] = set()
    for name in [*logic, *([keep] if isinstance(keep, str) else keep)]:
        owner, _, word = str(name).rpartition(".")
        readings = [(str(name), _WORDS), *([(owner, (word,))] if word in _WORDS else [])]
        found = {f"{element}.{each}" for own, words in readings for element in _elements(blocks, own) for each in words}
        if not found:
            close = difflib.get_close_matches(owner or word, flat_names(blocks))
            advice = f"Did you mean {listed(close)}?" if close else "A name is like 'wood' or 'wood.upper'."
            raise KeyError(f"`keep` names {name!r}, which the model lacks. {advice}")
        kept = kept | found
    return kept


def _elements(blocks: tuple[Names, ...], name: str) -> list[str]:
    """Those of a whole array, or the one that is named."""
    own = own_name(blocks, name)
    return [element for names in blocks for element in names if name == names.stem or element == own]
