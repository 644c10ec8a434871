"""Pictures of goals, sensitivities and sweeps. Each draws on a matplotlib `Axes`, or a new one, and returns it."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from .._analysis.sensitivity import Sensitivity
from .._base.messages import optional
from .._base.status import Status
from .._jax.precision import working_precision
from .._model.model import Model
from .._model.numbers import numbers_text
from .._model.table import Table
from .._model.tabulation import tabulate
from .._solve.solution import Solution
from .axes import GoalNames, axes_or_new, chosen_goals, dashes, legend_beside, plain, shades, shortened, with_thousands
from .exploring_plots import plot_frontier
from .tables import goal_records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POSITIONS = np.linspace(-0.15, 1.15, 261)  # a little past both ends, to show the flat parts

# Inches.
_PANEL = 2.7, 1.9
_BARS_WIDTH = 7.0
_PER_BAR = 0.22
_AROUND_BARS = 1.1

_BETWEEN_LEVELS = 0.6  # bars


def plot_achievements(solution: Solution, *, goals: GoalNames = None, ax: "Axes | None" = None) -> "Axes":
    """A bar for each goal's achievement, level by level. A goal with no target shows its value instead.

    Args:
        solution: one solved model's.
        goals: the names of the goals to draw. The default is all.
        ax: where to draw. The default is a new figure, as tall as the goals need.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> solution = fgp.solve(fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")]))
        >>> [float(bar.get_width()) for bar in fgp.plot_achievements(solution).patches]
        [1.0, 0.25]
    """
    _require_one(solution, "plot_achievements")
    if not solution._is_scored:
        raise ValueError(f"The solution is {Status(int(solution.status)).name}, so it has no achievements to plot.")
    legend = solution._legend
    chosen = chosen_goals(legend, goals)
    chosen = chosen[np.argsort(legend.goal_priorities[chosen], kind="stable")]
    levels, ranks = np.unique(legend.goal_priorities[chosen], return_inverse=True)
    places = np.arange(len(chosen)) + _BETWEEN_LEVELS * ranks
    achievement = solution._exact("achievement")[chosen]
    notes = [
        f"value {numbers_text(value)}" if math.isnan(degree) else f"{degree:.2f}"
        for degree, value in zip(achievement, solution._exact("value")[chosen], strict=True)
    ]

    ax = axes_or_new(ax, size=(_BARS_WIDTH, _AROUND_BARS + _PER_BAR * max(places[-1] + 1, len(levels) + 2)))
    for rank, level in enumerate(levels):
        own = np.flatnonzero(ranks == rank)
        bars = ax.barh(places[own], np.nan_to_num(achievement[own]), label=f"level {level}")
        ax.bar_label(bars, [notes[each] for each in own], padding=3, fontsize="small")
    ax.set_yticks(places, [shortened(legend.goal_names[goal]) for goal in chosen])
    ax.set_xticks(np.linspace(0, 1, 5))
    ax.set(xlabel="achievement", xlim=(0, 1.12), ylim=(places[-1] + 0.8, -0.8))
    ax.spines[["top", "right"]].set_visible(False)
    legend_beside(ax)
    return ax


def _require_one(solution: Solution, plot: str) -> None:
    if np.ndim(solution.status):
        raise ValueError(f"{plot} draws one solution. Pick a scenario first, as in `result[0]`.")


def plot_memberships(
    model: Model, solution: Solution | None = None, *, goals: GoalNames = None, ax: "Axes | None" = None
) -> "Axes":
    """The memberships, with the solution marked. Each goal has a panel, in its own units.

    Args:
        model: the model.
        solution: its solution, if that is to be marked.
        goals: the names of the goals to draw. The default is all that have a limit.
        ax: where to draw them all, by position if there are several. The default is a new figure.

    Returns:
        `ax`, or else the first panel. Its `figure` has them all.

    Examples:
        >>> profit = fgp.at_least([3, 1], 24, 10, membership=fgp.Exponential(-1.0), name="profit")
        >>> fgp.plot_memberships(fgp.Model(fgp.Variable(2), [profit])).get_xlabel()
        'profit'
    """
    table = tabulate(model)
    names = model._legend.goal_names
    chosen = [goal for goal in chosen_goals(model._legend, goals) if not table.structure.crisp[goal]]
    if not chosen:
        raise ValueError("Crisp goals have no membership to plot. Choose a goal that has a limit.")
    if solution is not None:
        _require_one(solution, "plot_memberships")
    are_together = ax is not None and len(chosen) > 1
    panels = [axes_or_new(ax)] * len(chosen) if are_together or len(chosen) == 1 else _panels(len(chosen))
    degrees = _degrees(table)
    for number, (goal, panel) in enumerate(zip(chosen, panels, strict=True)):
        value = np.nan if solution is None or not solution._is_scored else solution._exact("value")[goal]
        along, height, mark = _curve(table, goal, degrees[:, goal], value, in_own_units=not are_together)
        (line,) = panel.plot(along, height, dashes(number * are_together), label=plain(names[goal]))
        if solution is not None and np.isfinite(mark):
            panel.plot(mark, float(solution.achievement[goal]), "o", color=line.get_color(), markersize=8, zorder=3)
        if not are_together:
            panel.set_xlabel(shortened(names[goal]))
            with_thousands(panel.xaxis)
    if are_together:
        panels[0].set_xlabel("position (0 at the limit, 1 at the target)")
        legend_beside(panels[0])
    panels[0].set_ylabel("achievement")
    return panels[0]


def _panels(count: int) -> list["Axes"]:
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = _PANEL[0] * columns, _PANEL[1] * rows + 0.3
    _, grid = optional("matplotlib.pyplot", "plot").subplots(
        rows, columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for panel in grid[:, 0]:
        panel.set_ylabel("achievement")
    for panel in grid.flat[:count]:
        panel.locator_params("x", nbins=3)
    return list(grid.flat[:count])


def _degrees(table: Table) -> np.ndarray:
    """`[positions, goals]`."""
    with working_precision():
        positions = jnp.asarray(_POSITIONS)[:, None] * jnp.ones(len(table.target))
        return np.asarray(jax.vmap(table.degrees)(positions))


def _curve(
    table: Table, goal: int, degrees: np.ndarray, value: float, *, in_own_units: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Points along a membership, their heights, and where to mark `value` among them, or NaN."""
    target = float(table.target[goal])
    limits = [float(limit) for limit in (table.lower_limit[goal], table.upper_limit[goal]) if limit != target]
    if in_own_units:
        is_shown = (_POSITIONS <= 1) | (len(limits) == 1)
        along = np.concatenate([limit + _POSITIONS[is_shown] * (target - limit) for limit in limits])
        degrees = np.tile(degrees[is_shown], len(limits))[np.argsort(along)]
        along = np.sort(along)
        mark = value
    else:
        along = _POSITIONS
        mark = min((value - limit) / (target - limit) for limit in limits)
    if not np.isfinite(mark):
        return along, degrees, mark
    out_to_mark = np.r_[min(mark, along[0]), along, max(mark, along[-1])]  # the ends are flat
    return out_to_mark, np.pad(degrees, 1, mode="edge"), mark


# The picture of a sensitivity.


_MOST_BARS = 15
_GROUP_HEIGHT = 0.8  # of the distance between parameters
_NO_EFFECT = 1e-9  # which the solver's error can explain


def plot_sensitivity(sensitivity: Sensitivity, *, goals: GoalNames = None, ax: "Axes | None" = None) -> "Axes":
    """Bars of the change in each achievement per 1% rise in a parameter, for the parameters that matter most.

    A goal with no target shows the change in its value: as a share of that, if it stands beside achievements.

    Args:
        sensitivity: that of one solved model.
        goals: the names of the goals to draw. The default is all.
        ax: where to draw. The default is a new figure.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.plot_sensitivity(fgp.sensitivity(model)).get_yticklabels()[0].get_text()
        'wood.upper'
    """
    solution = sensitivity.solution
    if np.ndim(solution.status) or not solution.ok:
        raise ValueError("plot_sensitivity needs the sensitivity of one solved model.")
    chosen = chosen_goals(solution._legend, goals)
    values = np.asarray(sensitivity.values)
    effects = np.nan_to_num(sensitivity.slopes)[chosen] * np.where(np.isfinite(values), np.abs(values), 0) / 100
    is_open = solution._legend.is_open[chosen]
    quantity = "value" if is_open.all() else "achievement"
    if is_open.any() and not is_open.all():
        sizes = np.abs(solution._exact("value")[chosen])
        effects = effects / np.where(is_open & (sizes > 0), sizes, 1)[:, None]
        quantity = "achievement, or relative change in value,"
    strength = np.abs(effects).max(axis=0)
    shown = np.argsort(-strength, kind="stable")[: min(_MOST_BARS, int(np.sum(strength > _NO_EFFECT)))]
    moving = np.flatnonzero(np.abs(effects).max(axis=1) > _NO_EFFECT)

    ax = axes_or_new(ax)
    height = _GROUP_HEIGHT / max(1, len(moving))
    for number, goal in enumerate(moving):
        places = np.arange(len(shown)) + (number + 0.5) * height - _GROUP_HEIGHT / 2
        ax.barh(places, effects[goal, shown], height, label=plain(solution.goal_names[chosen[goal]]))
    ax.set_yticks(range(len(shown)), [plain(sensitivity.parameters[index]) for index in shown])
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color="black", linewidth=0.8)
    warning = " (at a kink: one side only)" if sensitivity.kink else ""
    ax.set_xlabel(f"change in {quantity} per 1% rise{warning}")
    if len(moving):
        legend_beside(ax)
    return ax


# Pictures of a sweep.


_MOST_MARKERS = 25  # scenarios, past which a line is drawn without them
_ON_FLOOR = 1e-5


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
        label = plain(solution.goal_names[goal])
        ax.plot(values, heights[:, goal], linestyle=dashes(number), marker=marker, label=label)

    edges = _edges(values)
    for mask, colour, label in shades(np.asarray(solution.status)[order]):
        runs = np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2)
        for run, (first, last) in enumerate(runs):
            ax.axvspan(edges[first], edges[last], color=colour, linewidth=0, label=None if run else label)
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
    if "floor" not in (frontier.scenarios or {}):
        return plot_frontier(frontier, ax=ax)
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
    for mask, colour, label in shades(np.asarray(solution.status)):
        if mask[cells.is_placed].any():
            colours = optional("matplotlib.colors", "plot").ListedColormap([colour])
            ax.pcolormesh(*cells.edges, cells.filled(np.where(mask, 1, np.nan)), cmap=colours)
            patches = optional("matplotlib.patches", "plot")
            keys.append(patches.Patch(facecolor=colour, edgecolor="grey", label=label))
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


def _column(solution: Solution, name: str) -> np.ndarray:
    swept = solution.scenarios or {}
    columns = {key: column for key, column in swept.items() if column.ndim == 1 and column.dtype.kind in "fiub"}
    if name not in columns:
        raise ValueError(
            f"{name!r} is not a swept number. Give the result of `sweep`, and one of its columns {list(columns)}."
        )
    return np.asarray(columns[name], float)


def _edges(values: np.ndarray) -> np.ndarray:
    """The borders of cells around sorted values."""
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5]) * (abs(values[0]) or 1) / 10
    return np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
