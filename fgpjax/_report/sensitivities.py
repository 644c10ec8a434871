"""A sensitivity's ranges, kinks, reduced costs and coefficients: as records, as frames, and as a report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._analysis.auxiliary import coefficients_of
from .._analysis.sensitivity import Sensitivity
from .._base.showing import as_table
from .._jax.tracing import is_traced
from .._model.labels import Axis
from .._model.naming import flat_names
from .frames import parameter_columns, records_frame, slope_columns
from .grid import Column, Grid, Sections
from .reports import headline, sections
from .tables import Records

if TYPE_CHECKING:
    import pandas as pd

_NEGLIGIBLE_SLOPE = 1e-9  # over the parameter's size
_MOST_ROWS = 40  # of each table in a report


def slope_records(report: Sensitivity, columns: Sequence[int], *, with_ranges: bool) -> Records:
    """Of some parameters."""
    own = {name: column[columns] for name, column in parameter_columns(report).items()}
    if with_ranges:
        ranges = report._known_ranges()
        own["low"], own["high"] = np.reshape([ranges.of_parameter(column) for column in columns], (-1, 2)).T
        own["kink"] = np.array([ranges.has_kink(column) for column in columns], bool)
    slopes = {name: _cleaned(column[columns], own["value"]) for name, column in slope_columns(report).items()}
    return Records((Axis(tuple(report.parameters[column] for column in columns), ("parameter",)),), own | slopes)


def _cleaned(slopes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(slopes) < _NEGLIGIBLE_SLOPE / np.maximum(np.abs(values), 1), 0, slopes)


def side_records(report: Sensitivity, columns: Sequence[int]) -> Records:
    """Of some parameters, on both their sides."""
    sides = [side for column in columns for side in report._known_ranges().sides(column)]
    names = list(slope_columns(report))
    slopes = np.reshape([side.slopes for side in sides], (len(columns), 2, len(names)))
    slopes = _cleaned(slopes, parameter_columns(report)["value"][columns, None, None])
    levels_first = np.roll(slopes, -len(report.solution.goal_names), axis=2)
    notes = ["no plan" if np.isnan(side.slopes).all() else "after a jump" * side.jumps for side in sides]
    axes = (
        Axis(tuple(report.parameters[column] for column in columns), ("parameter",)),
        Axis(("below", "above"), ("side",)),
    )
    own = dict(zip(names, np.moveaxis(levels_first, 2, 0), strict=True))
    return Records(axes, own | {"note": np.array(notes, object).reshape(-1, 2)})


def reduced_cost_records(report: Sensitivity) -> Records:
    """A reduced cost is the price of the bound that a variable is on. A whole number has none."""
    if np.ndim(report.kink):
        raise ValueError(
            "Reduced costs are those of one solution. Pick a scenario first, as in `result[0].sensitivity`."
        )
    names = flat_names(report.solution._legend.variables)
    columns = {name: column for column, name in enumerate(report.parameters)}  # a variable's come last
    values = parameter_columns(report)["value"]
    prices = np.asarray(report.shadow_prices, float)
    costs = np.zeros((len(prices), len(names)))
    for place, name in enumerate(names):
        own = [columns[each] for each in (f"{name}.lower", f"{name}.upper") if each in columns]
        if len(own) == 2 and values[own[0]] == values[own[1]]:  # which move together
            own.pop()
        costs[:, place] = _cleaned(prices[:, own], values[own]).sum(axis=1)
    if report._ranges is not None:
        costs[:, report._ranges.is_discrete] = np.nan
    by_level = {f"reduced_cost_{level + 1}": row for level, row in enumerate(costs)}
    return Records((Axis(names, ("variable",)),), {"value": report.solution._exact("x")} | by_level)


def linear_terms(report: Sensitivity) -> list[tuple[int, int, float]]:
    """Each coefficient of a linear goal that is not 0, after its goal and its variable."""
    table = report._known_ranges().inputs.table
    rows = ((goal, coefficients_of(table, goal)) for goal in range(len(table.target)))
    return [(goal, int(place), row[place]) for goal, row in rows if row is not None for place in np.flatnonzero(row)]


def coefficient_records(report: Sensitivity, terms: list[tuple[int, int, float]]) -> Records:
    ranges = report._known_ranges()
    legend = report.solution._legend
    variables = flat_names(legend.variables)
    labels = tuple((legend.goal_names[goal], variables[place]) for goal, place, _ in terms)
    low, high = np.reshape([ranges.of_coefficient(goal, place) for goal, place, _ in terms], (-1, 2)).T
    columns = {"value": np.array([value for *_, value in terms]), "low": low, "high": high}
    return Records((Axis(labels, ("goal", "variable")),), columns)


@as_table.register(Sensitivity)
def _table(report: Sensitivity, name: str, *arguments: int | str | None) -> "pd.DataFrame":
    match name, *arguments:
        case ("ranges",):
            return records_frame(slope_records(report, report._known_ranges().listed, with_ranges=True))
        case "sides", int(column):
            return records_frame(side_records(report, [column])).droplevel("parameter")
        case "coefficients", None:
            return records_frame(coefficient_records(report, linear_terms(report)))
        case "coefficients", goal:
            return records_frame(coefficient_records(report, _terms_of(report, str(goal)))).droplevel("goal")
    return records_frame(reduced_cost_records(report))


def _terms_of(report: Sensitivity, name: str) -> list[tuple[int, int, float]]:
    goal = report.solution._legend.single_goal(name)
    if (row := coefficients_of(report._known_ranges().inputs.table, goal)) is None:
        raise ValueError(f"Goal {name!r} is not linear, or its coefficients are uncertain, so they have no ranges.")
    return [(goal, place, value) for place, value in enumerate(row)]


@sections.register
def _of_sensitivity(report: Sensitivity) -> Sections:
    kink = report.kink
    if is_traced(report):
        return [repr(report)]
    if np.ndim(kink):
        return [f"Sensitivities of {np.size(kink):,} scenarios, {np.sum(kink):,} at a kink. See to_frame()."]
    if not report.solution.ok:
        return [headline(report.solution)]
    ranges = report._ranges
    listed = np.arange(len(report.parameters)) if ranges is None else np.array(ranges.listed, int)
    shown = _weightiest(report, listed)
    with_ranges = ranges is not None and ranges.are_quick
    records = slope_records(report, shown, with_ranges=with_ranges)
    is_at_kink = records.columns.pop("kink", np.zeros(len(shown), bool))

    head = "Slopes of each level's objective (price) and each achievement (d), per unit of a parameter."
    if report.solution._legend.is_open.any():
        head += " For a goal with no target, d is the slope of its value."
    if with_ranges:
        head += " They hold from low to high."
    elif ranges is not None:
        head += " For how far they hold, ask `range(name)`, which takes some dozens of solves."
    parts: Sections = [head, Grid.of(records), *_left_out(len(listed) - len(shown), "parameters", "to_frame")]
    if is_at_kink.any():
        kinks = np.array(shown)[is_at_kink].tolist()
        parts += [
            "These parameters are at a kink, with other slopes on each side:",
            Grid.of(side_records(report, kinks)),
        ]
    elif kink:
        parts += ["The solution sits at a kink: some slopes hold on one side at most. See `kinks()` and `sides(name)`."]
    return parts + _reduced_costs(report) + (_coefficients(report) if ranges and ranges.is_linear_programme else [])


def _weightiest(report: Sensitivity, listed: np.ndarray) -> list[int]:
    """The parameters to show, in their order. Those with a price count most, unless they are equalities or 0."""
    values = np.abs(parameter_columns(report)["value"])
    has_price = np.any(_cleaned(np.asarray(report.shadow_prices), values) != 0, axis=0)
    is_equality = np.zeros_like(has_price) if report._ranges is None else np.roll(report._ranges.repeats_a_bound, -1)
    merits = np.stack([np.asarray(report.binding), has_price, ~is_equality, has_price & (values > 0) & ~is_equality])
    return np.sort(listed[np.lexsort(~merits[:, listed])[:_MOST_ROWS]]).tolist()


def _left_out(count: int, what: str, method: str) -> Sections:
    return [f"`{method}()` has {count:,} more {what}."] if count > 0 else []


def _reduced_costs(report: Sensitivity) -> Sections:
    records = reduced_cost_records(report)
    _, *costs = records.columns.values()
    rows = np.flatnonzero(np.nan_to_num(costs).any(axis=0))
    names: Column = [records.axes[0].texts[row] for row in rows]
    table = Grid([("variable", names), *((name, column[rows]) for name, column in records.columns.items())])
    return ["What each level gains per unit, if a variable is moved up with its bound:", table] if len(rows) else []


def _coefficients(report: Sensitivity) -> Sections:
    terms = linear_terms(report)
    if not terms:
        return []
    table = Grid.of(coefficient_records(report, terms[:_MOST_ROWS]))
    head = "With a goal's coefficient from low to high, the plan stays, or only shifts to hold the goal's value:"
    return [head, table, *_left_out(len(terms) - _MOST_ROWS, "coefficients", "coefficients")]
