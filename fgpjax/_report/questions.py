"""Explanations, alternatives and breakpoints, as reports and as frames."""

from typing import TYPE_CHECKING

import numpy as np

from .._analysis.alternatives import Alternatives
from .._analysis.explain import Explanation
from .._base.messages import optional
from .._base.showing import as_frame
from .._model.labels import Axis
from .._model.naming import flat_names
from .._model.numbers import numbers_text
from .._sweep.breakpoints import Breakpoints
from .frames import records_frame, solution_columns
from .grid import Column, Grid, Sections
from .reports import sections
from .tables import Records

if TYPE_CHECKING:
    import pandas as pd

_NO_MEND = "No change was found that would meet its target. Keep less, or see if its weight or its curve earns nothing."
_UNPROVED = " This rests on local or unfinished solves."
_MOST_IN_A_STRETCH = 8  # variables


@sections.register
def _of_explanation(explanation: Explanation) -> Sections:
    if explanation.goal is not None:
        return _of_goal(explanation)
    if explanation.feasible:
        return ["The model is feasible."]
    head = f"The model is infeasible. These requirements cannot all hold{explanation._given}."
    conflict: Sections = [head + _UNPROVED * (not explanation.certified), _conflict(explanation)]
    if any(each.kind == "method" for each in explanation.conflict):
        return [*conflict, "The model has a plan under other methods. Loosen what this one requires."]
    if not explanation.relaxation:
        return [*conflict, "No change was found that mends it. Keep less, or loosen the ordering or the bounds."]
    return [*conflict, "The least change that mends the model:", _relaxation(explanation)]


def _of_goal(explanation: Explanation) -> Sections:
    goal = f"Goal {explanation.goal!r}"
    shortfall = explanation.shortfall or 0.0
    head = f"{goal} has no target." if np.isnan(shortfall) else f"{goal} is {numbers_text(shortfall)} from its target."
    if not shortfall:
        return [f"{goal} meets its target."]
    if not explanation.conflict:
        return [f"{head} No rule holds it back, so the method does: see its weight, or what the method requires."]
    head = f"{head} These together hold it back{explanation._given}.{_UNPROVED * (not explanation.certified)}"
    if np.isnan(shortfall):
        return [head, _conflict(explanation)]
    if not explanation.relaxation:
        return [head, _conflict(explanation), _NO_MEND]
    return [head, _conflict(explanation), "The least change that would meet its target:", _relaxation(explanation)]


def _conflict(explanation: Explanation) -> Grid:
    conflict = explanation.conflict
    return Grid({"kind": [each.kind for each in conflict], "requirement": [each.text for each in conflict]})


def _relaxation(explanation: Explanation) -> Grid:
    return Grid({field: [getattr(each, field) for each in explanation.relaxation] for field in ("name", "old", "new")})


@as_frame.register(Explanation)
def _explanation_frame(explanation: Explanation) -> "pd.DataFrame":
    rows: dict[str, dict] = {each.name: {"kind": each.kind, "text": each.text} for each in explanation.conflict}
    for each in explanation.relaxation:
        rows.setdefault(each.name, {}).update(old=each.old, new=each.new)
    pandas = optional("pandas", "pandas")
    return pandas.DataFrame(list(rows.values()), pandas.Index(list(rows), name="name"), ["kind", "text", "old", "new"])


def alternative_records(alternatives: Alternatives) -> Records:
    places = alternatives._places
    names = flat_names(alternatives.solution._legend.variables)
    lowest, highest = alternatives._ends + 0.0
    columns = {"value": alternatives.solution._exact("x")[places], "lowest": lowest, "highest": highest}
    return Records((Axis(tuple(names[place] for place in places), ("variable",)),), columns)


@sections.register
def _of_alternatives(alternatives: Alternatives) -> Sections:
    doubt = _UNPROVED * (not alternatives.certified)
    if alternatives.unique:
        return [f"All the best plans agree in these {len(alternatives._places):,} variables.{doubt}"]
    records = alternative_records(alternatives)
    free = np.flatnonzero(records.columns["lowest"] != records.columns["highest"])
    names: Column = [records.axes[0].texts[place] for place in free]
    head = f"{len(free):,} of {len(alternatives._places):,} variables differ among the best plans.{doubt}"
    return [head, Grid([("variable", names), *((name, column[free]) for name, column in records.columns.items())])]


@as_frame.register(Alternatives)
def _alternatives_frame(alternatives: Alternatives) -> "pd.DataFrame":
    return records_frame(alternative_records(alternatives))


@sections.register
def _of_breakpoints(study: Breakpoints) -> Sections:
    low, high = study.interval
    count = len(study.at)
    interval = f"{study.parameter} from {numbers_text(low)} to {numbers_text(high)}"
    head = f"{count:,} breakpoint{'s' * (count != 1)} of {interval}."
    changes = Grid(
        [(study.parameter, [f"{value:,.7g}" for value in study.at]), ("change", list(map(str, study.changes)))]
    )

    between = study.between
    plans = np.where(np.asarray(between.ok)[:, None], between._exact("x"), np.nan)
    names = flat_names(between._legend.variables)
    shown = np.sort(np.argsort(-np.ptp(np.nan_to_num(plans), axis=0), kind="stable")[:_MOST_IN_A_STRETCH])
    stretches: list[tuple[str, Column]] = [
        ("from", np.append(low, study.at)),
        ("to", np.append(study.at, high)),
        ("status", [state[0] for state in study.binding]),
        *((names[place], plans[:, place]) for place in shown),
    ]
    caption = "The plan in the middle of each stretch" + ", by the variables that move most" * (len(shown) < len(names))
    return [head, *([changes] if count else []), f"{caption}:", Grid(stretches, heads=2)]


@as_frame.register(Breakpoints)
def _breakpoints_frame(study: Breakpoints) -> "pd.DataFrame":
    columns = solution_columns(study.between)
    own = {
        "from": np.append(study.interval[0], study.at),
        "to": np.append(study.at, study.interval[1]),
        "change": np.array(["", *map(str, study.changes)], object),
        "binding": np.array([", ".join(state[1:]) for state in study.binding], object),
    }
    count = len(columns)
    for name, column in own.items():
        columns.add([name], column, "stretch")
    names = list(columns)
    return optional("pandas", "pandas").DataFrame(dict(columns), columns=names[count:] + names[:count])
