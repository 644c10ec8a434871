"""Results as paragraphs and tables, for a terminal or a notebook."""

import functools
import html
from collections.abc import Collection

import numpy as np

from .._analysis.compare import Comparison
from .._analysis.payoff import Payoff
from .._base.showing import Shown, as_html, as_text
from .._base.status import Status
from .._hedge.result import Hedge
from .._jax.tracing import is_traced
from .._model.labels import Axis, label_rows, label_text
from .._model.naming import Names, flat_names
from .._model.numbers import numbers_text
from .._solve.solution import Solution
from .grid import Column, Grid, Sections, blank_where
from .tables import NO_PLAN, Labelled, constraint_records, goal_limits, level_names, plans

# Rounding is hidden.
_DECIMALS = 6  # of an achievement
_MOST_EQUALITIES = 5  # which are listed among the constraints that bind

_FOR_A_PROOF = "For a proof, allow more nodes or time. On a large model, `solver=fgp.Highs()` is the stronger search."
_TOO_FEW_DIGITS = "For a proof, allow more steps or time, or give the goals and constraints units of like sizes."
_NO_BOUND = "No bound on the objective was found. Allow more steps or nodes, or bound the variables."


@as_text.register(Shown)
def _text(result: Shown) -> str:
    return "\n\n".join(part if isinstance(part, str) else part.text() for part in sections(result))


@as_html.register(Shown)
def _html(result: Shown) -> str:
    parts = (f"<p>{html.escape(part)}</p>" if isinstance(part, str) else part.html() for part in sections(result))
    return f"<div>{''.join(parts)}</div>"


@functools.singledispatch
def sections(result: Shown) -> Sections:
    return [repr(result)]


@sections.register
def _of_solution(solution: Solution) -> Sections:
    if is_traced(solution) or solution.achievement.ndim != np.ndim(solution.status) + 1:
        return [repr(solution)]
    if np.ndim(solution.status):
        return scenarios_sections(solution)
    caption = [] if solution._is_scored else [NO_PLAN]
    tables = [*plan_sections(solution), _goals(solution), *binding_sections(solution)]
    head = headline(solution, f"Objective: {numbers_text(solution._exact('objective'))}")
    return [*scenario_caption(solution), head, *violation_sections(solution), *caption, *tables]


def headline(result: Solution | Hedge, objective: str = "") -> str:
    """`objective` is told only if there is a plan."""
    if isinstance(result, Solution) and result._violations is not None and result._is_scored:
        return (
            f"{'The plan keeps every hard rule' if result.ok else 'BROKEN. The plan breaks a hard rule'}. {objective}"
        )
    if not result.ok:
        proof = " (proved)" if result.certified else ""
        return f"{Status(int(result.status)).name}{proof}. {result._trouble()}"
    if result.certified:
        return f"SOLVED (proved optimal). {objective}"
    gap = float(result.gap)
    if np.isinf(gap):
        return f"SOLVED (a local optimum). {objective}\n{result._obstacle() or _NO_BOUND}"
    advice = _FOR_A_PROOF if isinstance(result, Hedge) or result.nodes else _TOO_FEW_DIGITS
    return f"SOLVED (not proved optimal, gap {numbers_text(gap)}). {objective}\n{advice}"


def violation_sections(solution: Solution) -> Sections:
    rules = solution.violations
    columns: dict[str, Column] = {
        "broken rule": [each.name for each in rules],
        "requirement": [each.text for each in rules],
        "value": [each.value for each in rules],
    }
    return [Grid(columns)] if rules else []


def scenario_caption(solution: Solution) -> Sections:
    """Which of a sweep's this is."""
    if solution._label is None:
        return []
    cells = {name: np.asarray(value) for name, value in (solution.scenarios or {}).items() if not np.ndim(value)}
    texts = [f"{name} = {numbers_text(cell) if cell.dtype.kind in 'fiub' else cell}" for name, cell in cells.items()]
    return [f"Scenario {label_text(solution._label.index[0])}{': ' if texts else ''}{', '.join(texts)}"]


def _goals(solution: Solution) -> Grid:
    is_open = solution._legend.is_open
    columns: dict[str, Column] = {
        "goal": solution.goal_names,
        "level": solution._legend.goal_priorities,
        "value": solution._exact("value"),
    }
    if solution._limits is not None:
        lower, target, upper = goal_limits(solution)
        columns["target"] = blank_where(is_open, target)
        columns["limit"] = blank_where(is_open, list(map(_limits_text, lower, upper)))
    columns["achievement"] = blank_where(is_open, np.round(solution._exact("achievement"), _DECIMALS))
    return Grid(columns, _MOST_ROWS)


def _limits_text(lower: float, upper: float) -> str:
    return " to ".join(numbers_text(limit) for limit in (lower, upper) if not np.isnan(limit)) or "crisp"


def binding_sections(solution: Solution) -> Sections:
    """Equalities always bind, so they come last, and many are only counted. A rule of logic has no bound to bind on."""
    records = constraint_records(solution)
    lower, value, upper = (records.columns[name] for name in ("lower", "value", "upper"))
    legend = solution._legend
    rows = np.flatnonzero(records.columns["binding"] & ~legend.is_logic_row)
    is_equality = lower[rows] == upper[rows]
    count = int(is_equality.sum())
    note: Sections = [f"{count:,} equalities hold as well."] if count > _MOST_EQUALITIES else []
    rows = rows[~is_equality] if note else rows[np.argsort(is_equality, kind="stable")]
    if not len(rows):
        return note
    is_high = upper - value < value - lower
    columns: dict[str, Column] = {
        "binding constraint": [records.axes[-1].values[row] for row in rows],
        "side": np.select([lower == upper, is_high], ["equal", "upper"], "lower")[rows],
        "bound": np.where(is_high, upper, lower)[rows],
    }
    return [Grid(columns), *note]


def scenarios_sections(solution: Solution) -> Sections:
    counts = ", ".join(f"{count:,} {name}" for name, count in solution.summary().items())
    if solution._traded is not None and set(solution.scenarios or ()) == set(solution._traded):
        return _of_frontier(solution)
    head = f"{np.size(solution.status):,} scenarios: {counts or 'none'}. {int(np.sum(solution.certified)):,} certified."
    if np.size(solution.status) and (obstacle := solution._obstacle(int(np.argmin(solution.certified)))):
        head = f"{head}\nIn the first that is not: {obstacle}"
    return [head, *_spread_tables(solution)] if np.any(solution.ok) else [head]


def _of_frontier(solution: Solution) -> Sections:
    count = np.size(solution.status)
    head = f"{count:,} efficient plan{'s' * (count != 1)}, {int(np.sum(solution.certified)):,} of them proved so."
    values = [(name, solution._exact("value")[:, solution.goal_names.index(name)]) for name in solution._traded or ()]
    return [head, Grid([("plan", np.arange(count)), *values], heads=1)]


def _spread_tables(solution: Solution, probabilities: np.ndarray | None = None) -> list[Grid]:
    """How the goals do over the scenarios that are solved."""
    ok = np.asarray(solution.ok)
    is_open = solution._legend.is_open
    achievement = np.round(solution._exact("achievement")[ok], _DECIMALS)
    middle = "mean" if probabilities is None else "expected"

    def table(word: str, numbers: np.ndarray, is_shown: np.ndarray) -> Grid:
        numbers = numbers[:, is_shown]
        spread = {"lowest": numbers.min(0), middle: np.average(numbers, 0, probabilities), "highest": numbers.max(0)}
        names = np.array(solution.goal_names, object)[is_shown]
        levels = solution._legend.goal_priorities[is_shown]
        return Grid({"goal": names, "level": levels} | {f"{name} {word}": each for name, each in spread.items()})

    kinds = [("achievement", achievement, ~is_open), ("value", solution._exact("value")[ok], is_open)]
    return [table(word, numbers, goals) for word, numbers, goals in kinds if goals.any()]


@sections.register
def _of_payoff(payoff: Payoff) -> Sections:
    table = np.vstack([payoff.values, payoff.best, payoff.worst])
    columns = dict(zip(payoff.goal_names, table.T, strict=True))
    head = "Each goal's value when one goal is optimised alone."
    return [head, Grid({"": [*payoff.goal_names, "best", "worst"], **columns})]


@sections.register
def _of_comparison(comparison: Comparison) -> Sections:
    legend = next(iter(comparison.solutions.values()))._legend
    columns: dict[str, Column] = {"": ["status", "objective", *legend.goal_names, *flat_names(legend.variables)]}
    for label, solution in comparison.solutions.items():
        values = np.where(solution.ok, solution._exact("value"), np.nan)
        columns[label] = [
            Status(int(solution.status)).name,
            numbers_text(solution._exact("objective")),
            *np.where(legend.is_open, values, np.round(solution._exact("achievement"), _DECIMALS)),
            *np.where(solution.ok, solution._exact("x"), np.nan),
        ]
    caption = ["A goal with no target shows its value, and any other its achievement."] if legend.is_open.any() else []
    return [Grid(columns), *caption]


# A plan as a report shows it: lists in one table, an array of more axes as a grid, and yes/no choices by name.


_NEGLIGIBLE_VALUE = 1e-12  # of the plan's largest
_MOST_ROWS = 200
_MOST_COLUMNS = 60


def plan_sections(solution: Solution, only: Collection[str] | None = None, title: str = "variable") -> Sections:
    """`only` names the arrays and the single elements to show."""
    legend = solution._legend
    arrays = list(plans(solution, even_if_failed=True).values())
    least = _NEGLIGIBLE_VALUE * max(np.max(np.abs(array.values), initial=0) for array in arrays)
    listed: dict[str, float] = {}
    others: Sections = []
    for number, (names, array) in enumerate(zip(legend.variables, arrays, strict=True)):
        array = array._replace(values=np.where(np.abs(array.values) < least, 0, array.values))
        is_yes_no = legend.yes_no and legend.yes_no[number] and np.isin(array.values, (0, 1)).all()
        if only is not None and names.stem not in only:
            listed |= {name: value for name, value in zip(names, np.ravel(array.values), strict=True) if name in only}
        elif is_yes_no and names.shape and len(names):
            others.append(_chosen(names, array))
        elif len(names.shape) > 1 and len(names):
            others.append(_grid(names, array))
        else:
            listed |= dict(zip(names, np.ravel(array.values), strict=True))
    table = Grid([(title, list(listed)), ("value", list(listed.values()))], _MOST_ROWS)
    return [table, *others] if listed else others


def _chosen(names: Names, array: Labelled) -> str | Grid:
    *down, across = array.axes
    rows = array.values.reshape(-1, len(across))
    if not down:
        return f"{names.stem}, {int(rows.sum()):,} of {len(across):,} chosen: {_listed(across, rows[0])}"
    return Grid([*_heads(names, tuple(down)), ("chosen", [_listed(across, row) for row in rows])], _MOST_ROWS)


def _listed(axis: Axis, flags: np.ndarray) -> str:
    chosen = [axis.texts[place] for place in np.flatnonzero(flags)]
    more = [f"and {len(chosen) - _MOST_ROWS:,} more"] if len(chosen) > _MOST_ROWS else []
    return ("; " if len(axis.names) > 1 else ", ").join(chosen[:_MOST_ROWS] + more) or "none"


def _grid(names: Names, array: Labelled) -> Grid:
    *down, across = array.axes
    heads = _heads(names, tuple(down))
    columns: list[tuple[str, Column]] = list(zip(across.texts, array.values.reshape(-1, len(across)).T, strict=True))
    if len(columns) > _MOST_COLUMNS:
        half = _MOST_COLUMNS // 2
        columns[half:-half] = [(f"({len(columns) - _MOST_COLUMNS:,} more)", ["..."] * len(columns[0][1]))]
    return Grid(heads + columns, _MOST_ROWS, heads=len(heads))


def _heads(names: Names, axes: tuple[Axis, ...]) -> list[tuple[str, Column]]:
    """A column for each level of the rows' labels. The variable's name stands over the first."""
    titles = [names.stem, *level_names(axes)[1:]]
    levels = zip(*label_rows(axes), strict=True)
    return [(title, list(map(label_text, labels))) for title, labels in zip(titles, levels, strict=True)]


# A hedged plan as a report shows it.


_NEGLIGIBLE = 1e-7  # of a level's objective: a smaller difference from it is the solver's error

_HOW_TO_COMPARE = "For what foresight would add, and what planning for the mean would lose, pass `compare=True`."


@sections.register
def _of_hedge(result: Hedge) -> Sections:
    if is_traced(result) or np.ndim(result.status):
        return [repr(result)]
    count = len(result.probabilities)
    if not result.ok:
        return [headline(result)]
    probabilities = np.asarray(result.probabilities, np.float64)
    objective = result._mean_of(result.scenarios._exact("objective"))
    what = "Expected objective over"
    if result.confidence is not None:
        what = f"Mean objective in the worst {numbers_text(100 * (1 - result.confidence))}% of"
    summary = f"{what} {count:,} scenario{'s' * (count > 1)}: {numbers_text(objective)}"
    return [
        headline(result, summary),
        *plan_sections(result.scenarios[0], only=result.shared, title="shared variable"),
        *_spread_tables(result.scenarios, probabilities),
        *_comparisons(result, objective),
    ]


def _comparisons(result: Hedge, objective: np.ndarray) -> Sections:
    if result.foresight_gain is None or result.mean_plan_loss is None:
        return [_HOW_TO_COMPARE]

    def shown(differences: np.ndarray) -> np.ndarray:
        return np.where(np.abs(differences) < _NEGLIGIBLE * np.abs(objective), 0, differences)

    columns = {
        "level": 1 + np.arange(len(objective)),
        "expected objective" if result.confidence is None else "mean in the worst": objective,
        "perfect foresight would add": shown(result.foresight_gain),
        "planning for the mean would lose": shown(result.mean_plan_loss),
    }
    return [Grid(columns), *([result._of_the_mean] if result._of_the_mean else [])]
