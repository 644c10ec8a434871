"""Pictures of breakpoints, frontiers and alternatives. Each draws on a matplotlib `Axes`, and returns it."""

from typing import TYPE_CHECKING

import numpy as np

from .._analysis.alternatives import Alternatives
from .._model.goals import WANT_LESS
from .._model.numbers import numbers_text
from .._solve.solution import Solution
from .._sweep.breakpoints import Breakpoints
from .axes import GoalNames, axes_or_new, chosen_goals, dashes, legend_beside, plain, shades, shortened, with_thousands
from .questions import alternative_records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROOM_TO_MARK = 0.025  # of the interval: what a breakpoint needs to have its value written over the plot
_MOST_BARS = 40

# Inches.
_BARS_WIDTH = 7.0
_PER_BAR = 0.3
_AROUND_BARS = 1.0


def plot_breakpoints(study: Breakpoints, *, goals: GoalNames = None, ax: "Axes | None" = None) -> "Axes":
    """Achievements along the interval, with a line at each breakpoint, and the stretches that have no plan shaded.

    Goals with no target are left out or, if no others are chosen, shown by their values.

    Args:
        study: the result of `breakpoints`.
        goals: the names of the goals to draw. The default is all.
        ax: where to draw. The default is a new figure.

    Examples:
        >>> def build(wood):
        ...     goals = [fgp.at_least([1, 0], 8, 2, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2)]
        ...     return fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=wood, name="wood")])
        >>> fgp.plot_breakpoints(fgp.breakpoints(build, {"wood": (0, 20)})).get_xlabel()
        'wood'
    """
    if not isinstance(study, Breakpoints):
        raise ValueError("plot_breakpoints draws the result of `breakpoints`.")
    path = study.path
    assert path.scenarios is not None
    chosen = chosen_goals(path._legend, goals)
    has_target = ~path._legend.is_open[chosen]
    shown = "achievement" if has_target.any() else "value"
    heights = np.where(np.asarray(path.ok)[:, None], path._exact(shown), np.nan)

    ax = axes_or_new(ax)
    for number, goal in enumerate(chosen[has_target] if has_target.any() else chosen):
        ax.plot(path.scenarios[study.parameter], heights[:, goal], dashes(number), label=plain(path.goal_names[goal]))
    edges = [study.interval[0], *study.at, study.interval[1]]
    for mask, colour, label in shades(np.asarray(study.between.status)):
        for number, stretch in enumerate(np.flatnonzero(mask)):
            ax.axvspan(*edges[stretch : stretch + 2], color=colour, linewidth=0, label=None if number else label)
    for value in study.at:
        ax.axvline(value, color="grey", linewidth=0.6, zorder=1)
    marked = study.at[np.diff(study.at, append=np.inf) > _ROOM_TO_MARK * np.ptp(study.interval)]
    ax.secondary_xaxis("top").set_xticks(marked, list(map(numbers_text, marked)), rotation=90, fontsize="small")
    ax.set(xlabel=plain(study.parameter), xlim=study.interval, ylabel=shown)
    ax.set_ylim(*((-0.04, 1.04) if has_target.any() else ()))
    legend_beside(ax)
    return ax


def plot_frontier(frontier: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """A point for each plan, in the goals' own units. A third goal is its colour, and with more, each plan is a line.

    Args:
        frontier: the result of `frontier`, or of `tradeoff`.
        ax: where to draw. The default is a new figure.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.plot_frontier(fgp.frontier(model, points=3)).get_xlabel()
        'tables'
    """
    if getattr(frontier, "_traded", None) is None or np.ndim(frontier.status) != 1:
        raise ValueError("plot_frontier draws the result of `frontier`.")
    goals = list(map(frontier.goal_names.index, frontier._traded or ()))
    names = [shortened(frontier.goal_names[goal]) for goal in goals]
    values = frontier._exact("value")[np.asarray(frontier.ok)][:, goals]
    ax = axes_or_new(ax)
    if len(goals) > 3:
        _draw_parallel_axes(ax, names, values, np.isin(frontier._legend.goal_kinds[goals], WANT_LESS))
        return ax
    if len(goals) == 2:
        ax.plot(*values.T, "o")  # a line might invent plans
    else:
        colours = ax.figure.colorbar(ax.scatter(values[:, 0], values[:, 1], c=values[:, 2]), ax=ax, label=names[2])
        with_thousands(colours.ax.yaxis)
    ax.set(xlabel=names[0], ylabel=names[1])
    with_thousands(ax.xaxis)
    with_thousands(ax.yaxis)
    return ax


def _draw_parallel_axes(ax: "Axes", names: list[str], values: np.ndarray, wants_less: np.ndarray) -> None:
    """Each goal has its own upright scale, which falls upward if less is better."""
    bottom, top = np.where(wants_less, [values.max(0), values.min(0)], [values.min(0), values.max(0)])
    ax.plot(((values - bottom) / np.where(top == bottom, 1, top - bottom)).T, color="C0", alpha=0.6, linewidth=1)
    for place in range(len(names)):
        ax.axvline(place, 0.08, 0.92, color="black", linewidth=0.8)
        ax.text(place, -0.02, numbers_text(bottom[place]), ha="center", va="top", fontsize="small")
        ax.text(place, 1.02, numbers_text(top[place]), ha="center", va="bottom", fontsize="small")
    ax.set_xticks(range(len(names)), names)
    ax.set(yticks=[], ylim=(-0.1, 1.1))
    ax.spines[:].set_visible(False)


def plot_alternatives(alternatives: Alternatives, *, ax: "Axes | None" = None) -> "Axes":
    """A bar from each variable's lowest to its highest value, with the solution's own marked. An arrow has no end.

    Args:
        alternatives: the result of `alternatives`. Of over 40 variables, those that can move most are drawn.
        ax: where to draw. The default is a new figure.

    Examples:
        >>> model = fgp.Model(fgp.Variable(2), fgp.at_least([1, 1], 8, 0), fgp.Constraint([1, 2], upper=10))
        >>> [round(float(bar.get_width()), 6) for bar in fgp.plot_alternatives(fgp.alternatives(model)).patches]
        [4.0, 2.0]
    """
    if not isinstance(alternatives, Alternatives):
        raise ValueError("plot_alternatives draws the result of `alternatives`.")
    records = alternative_records(alternatives)
    value, lowest, highest = records.columns.values()
    shown = np.sort(np.argsort(lowest - highest, kind="stable")[:_MOST_BARS])
    value, ends = value[shown], np.stack([lowest[shown], highest[shown]])
    finite = np.append(value, ends[np.isfinite(ends)])
    margin = (np.ptp(finite) or np.abs(finite).max() or 1) / 5
    left, right = np.clip(ends, finite.min() - margin, finite.max() + margin)

    places = np.arange(len(shown))
    ax = axes_or_new(ax, size=(_BARS_WIDTH, _AROUND_BARS + _PER_BAR * max(len(shown), 3)))
    ax.use_sticky_edges = False
    ax.barh(places, right - left, 0.5, left, alpha=0.5, label="among the best plans")
    ax.plot(value, places, "ko", label="the solution")
    for end, drawn, arrow in zip(ends, (left, right), "<>", strict=True):
        ax.plot(drawn[np.isinf(end)], places[np.isinf(end)], f"C0{arrow}", markersize=12)
    ax.set_yticks(places, [shortened(records.axes[0].texts[place]) for place in shown])
    ax.yaxis.set_inverted(True)
    with_thousands(ax.xaxis)
    legend_beside(ax)
    return ax
