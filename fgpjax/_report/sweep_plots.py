"""Pictures of a sweep."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.messages import optional
from .._base.status import Status
from .._solve.solution import Solution
from .axes import GoalNames, axes_or_new, chosen_goals, dashes, legend_beside, plain, with_thousands
from .tables import goal_records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 25  # scenarios, past which a line is drawn without them
_ON_FLOOR = 1e-5


class _Shade(NamedTuple):
    """Scenarios that have no plan."""

    mask: np.ndarray
    colour: str
    label: str


def plot_sweep(solution: Solution, parameter: str, *, goals: GoalNames = None, ax: "Axes | None" = None) -> "Axes":
    """Achievements against one swept parameter, with infeasible and failed ranges shaded.

    Goals with no target are left out or, if no others are chosen, shown by their values.

    Args:
        solution: the result of `sweep`.
        parameter: the column to put along the axis. No two scenarios may share a value of it.
        goals: the names of the goals to draw. The default is all.
        ax: where to draw. The default is a new figure.

    Examples:
        >>> def build(wood, target):
        ...     tables = fgp.at_least([1, 0], target, 2, name="tables")
        ...     chairs = fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")
        ...     return fgp.Model(fgp.Variable(2), [tables, chairs], [fgp.Constraint([1, 1], upper=wood)])
        >>> fgp.plot_sweep(fgp.sweep(build, fgp.grid(wood=[6.0, 10.0, 14.0], target=[8.0])), "wood").get_xlabel()
        'wood'
    """
    values = _column(solution, parameter)
    order = np.argsort(values)[: np.sum(~np.isnan(values))]
    values = values[order]
    if len(np.unique(values)) < len(values) or not len(values):
        raise ValueError(
            f"The scenarios must each have their own {parameter!r}. Pick one slice first, as in "
            "`result[result.scenarios['rate'] == 1]`, or use `plot_map`."
        )
    ax = axes_or_new(ax)
    chosen = chosen_goals(solution._legend, goals)
    has_target = ~solution._legend.is_open[chosen]
    shown = "achievement" if has_target.any() else "value"
    heights = np.where(np.asarray(solution.ok)[:, None], solution._exact(shown), np.nan)[order]
    marker = "o" if len(values) <= _MOST_MARKERS else None
    for number, goal in enumerate(chosen[has_target] if has_target.any() else chosen):
        ax.plot(
            values, heights[:, goal], linestyle=dashes(number), marker=marker, label=plain(solution.goal_names[goal])
        )

    edges = _edges(values)
    for shade in _shades(np.asarray(solution.status)[order]):
        runs = np.flatnonzero(np.diff(np.r_[False, shade.mask, False])).reshape(-1, 2)
        for run, (first, last) in enumerate(runs):
            ax.axvspan(edges[first], edges[last], color=shade.colour, linewidth=0, label=None if run else shade.label)
    ax.set(xlabel=plain(parameter), ylabel=shown, ylim=(-0.04, 1.04) if has_target.any() else None)
    legend_beside(ax)
    return ax


def plot_tradeoff(frontier: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The second goal's achievement against the first's. A second goal that has no limit shows its value.

    Args:
        frontier: the result of `tradeoff`.
        ax: where to draw. The default is a new figure.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.plot_tradeoff(fgp.tradeoff(model, "tables", "chairs", points=3)).get_xlabel()
        'achievement of tables'
    """
    if getattr(frontier, "_traded", None) is None or np.ndim(frontier.status) != 1:
        raise ValueError("plot_tradeoff draws the result of `tradeoff`.")
    first, second = map(frontier.goal_names.index, frontier._traded or ())
    columns = goal_records(frontier).columns
    shown = "value" if np.isnan(columns["limit"][:, second]).all() else "achievement"
    along = columns["achievement"][:, first]
    is_continuous = np.allclose(along, _column(frontier, "floor"), atol=_ON_FLOOR)  # or a line would invent plans
    ax = axes_or_new(ax)
    ax.plot(along, np.where(frontier.ok, columns[shown][:, second], np.nan), "o-" if is_continuous else "o")
    names = frontier.goal_names
    ax.set(xlabel=f"achievement of {plain(names[first])}", ylabel=f"{shown} of {plain(names[second])}")
    if shown == "value":
        with_thousands(ax.yaxis)
    return ax


def plot_map(solution: Solution, x: str, y: str, goal: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """One goal's achievement, or else the first objective, over a grid of two swept parameters.

    Args:
        solution: the result of `sweep`.
        x: the column to put across.
        y: the column to put upward. No two scenarios may share both values.
        goal: the name of a single goal. One with no target shows its value.
        ax: where to draw. The default is a new figure.

    Examples:
        >>> def build(wood, target):
        ...     tables = fgp.at_least([1, 0], target, 2, name="tables")
        ...     chairs = fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")
        ...     return fgp.Model(fgp.Variable(2), [tables, chairs], [fgp.Constraint([1, 1], upper=wood)])
        >>> result = fgp.sweep(build, fgp.grid(wood=[6.0, 10.0, 14.0], target=[4.0, 8.0]))
        >>> fgp.plot_map(result, "wood", "target", "chairs").get_ylabel()
        'target'
    """
    cells = _Cells(solution, x, y)
    is_open = goal is not None and solution._legend.is_open[solution._legend.goal_index(goal)].any()
    field = "value" if is_open else "achievement"
    shown = np.asarray(solution.objective[:, 0] if goal is None else getattr(solution[goal], field))
    if shown.ndim > 1:
        raise ValueError(f"Goal {goal!r} has several elements. Name one of them.")
    ax = axes_or_new(ax)
    mesh = ax.pcolormesh(*cells.edges, cells.filled(np.where(solution.ok, shown, np.nan)))
    ax.figure.colorbar(mesh, ax=ax, label="objective" if goal is None else f"{field} of {plain(goal)}")
    keys = []
    for shade in _shades(np.asarray(solution.status)):
        if shade.mask[cells.is_placed].any():
            colours = optional("matplotlib.colors", "plot").ListedColormap([shade.colour])
            ax.pcolormesh(*cells.edges, cells.filled(np.where(shade.mask, 1, np.nan)), cmap=colours)
            patches = optional("matplotlib.patches", "plot")
            keys.append(patches.Patch(facecolor=shade.colour, edgecolor="grey", label=shade.label))
    if keys:
        ax.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    ax.set(xlabel=plain(x), ylabel=plain(y))
    return ax


class _Cells:
    """Where each scenario is on a map."""

    def __init__(self, solution: Solution, x: str, y: str) -> None:
        first = _column(solution, x)
        second = _column(solution, y)
        self.is_placed = ~np.isnan(first + second)
        across, self.column = np.unique(first[self.is_placed], return_inverse=True)
        up, self.row = np.unique(second[self.is_placed], return_inverse=True)
        if len(np.unique(self.row * len(across) + self.column)) < len(self.row) or not len(self.row):
            raise ValueError(
                f"The scenarios must each have their own pair of {x!r} and {y!r}. Pick one slice of the sweep first."
            )
        self.shape = len(up), len(across)
        self.edges = _edges(across), _edges(up)

    def filled(self, values: np.ndarray) -> np.ndarray:
        cells = np.full(self.shape, np.nan)
        cells[self.row, self.column] = values[self.is_placed]
        return cells


def _shades(status: np.ndarray) -> list[_Shade]:
    is_infeasible = status == Status.INFEASIBLE
    has_failed = ~is_infeasible & (status != Status.SOLVED)
    return [_Shade(is_infeasible, "#d9d9d9", "infeasible"), _Shade(has_failed, "#f6c9c0", "not solved")]


def _column(solution: Solution, name: str) -> np.ndarray:
    columns = {key: value for key, value in (solution.scenarios or {}).items() if _is_numbers(value)}
    if name not in columns:
        raise ValueError(
            f"{name!r} is not a swept number. Give the result of `sweep`, and one of its columns {list(columns)}."
        )
    return np.asarray(columns[name], float)


def _is_numbers(column: Numbers) -> bool:
    return column.ndim == 1 and column.dtype.kind in "fiub"


def _edges(values: np.ndarray) -> np.ndarray:
    """The borders of cells around sorted values."""
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5]) * (abs(values[0]) or 1) / 10
    return np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
