"""Pictures of a model's goals, and of their sensitivities."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._analysis.sensitivity import Sensitivity
from .._base.messages import optional
from .._base.status import Status
from .._jax.precision import working_precision
from .._model.model import Model
from .._model.numbers import numbers_text
from .._model.table import Table, tabulate
from .._solve.solution import Solution
from .axes import GoalNames, axes_or_new, chosen_goals, dashes, legend_beside, plain, with_thousands

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POSITIONS = np.linspace(-0.15, 1.15, 261)  # a little past both ends, to show the flat parts

# Inches.
_PANEL = 2.7, 1.9
_BARS_WIDTH = 7.0
_PER_BAR = 0.22
_AROUND_BARS = 1.1

_BETWEEN_LEVELS = 0.6  # bars
_LONGEST_NAME = 40


class _Curve(NamedTuple):
    along: np.ndarray
    height: np.ndarray
    mark: float  # where the solution is, or NaN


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
    if not solution.ok:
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
    ax.set_yticks(places, [_shortened(legend.goal_names[goal]) for goal in chosen])
    ax.set_xticks(np.linspace(0, 1, 5))
    ax.set(xlabel="achievement", xlim=(0, 1.12), ylim=(places[-1] + 0.8, -0.8))
    ax.spines[["top", "right"]].set_visible(False)
    legend_beside(ax)
    return ax


def _shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return plain(name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}")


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
        value = np.nan if solution is None or not solution.ok else solution._exact("value")[goal]
        curve = _out_to_mark(_curve(table, goal, degrees[:, goal], value, in_own_units=not are_together))
        (line,) = panel.plot(curve.along, curve.height, dashes(number * are_together), label=plain(names[goal]))
        if solution is not None and np.isfinite(curve.mark):
            height = float(solution.achievement[goal])
            panel.plot(curve.mark, height, "o", color=line.get_color(), markersize=8, zorder=3)
        if not are_together:
            panel.set_xlabel(_shortened(names[goal]))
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


def _curve(table: Table, goal: int, degrees: np.ndarray, value: float, *, in_own_units: bool) -> _Curve:
    target = float(table.target[goal])
    limits = [float(limit) for limit in (table.lower_limit[goal], table.upper_limit[goal]) if limit != target]
    if not in_own_units:
        return _Curve(_POSITIONS, degrees, min((value - limit) / (target - limit) for limit in limits))
    is_shown = (_POSITIONS <= 1) | (len(limits) == 1)
    along = np.concatenate([limit + _POSITIONS[is_shown] * (target - limit) for limit in limits])
    order = np.argsort(along)
    return _Curve(along[order], np.tile(degrees[is_shown], len(limits))[order], value)


def _out_to_mark(curve: _Curve) -> _Curve:
    """The curve with its flat ends carried out to the mark."""
    if not np.isfinite(curve.mark):
        return curve
    along = np.r_[min(curve.mark, curve.along[0]), curve.along, max(curve.mark, curve.along[-1])]
    return _Curve(along, np.pad(curve.height, 1, mode="edge"), curve.mark)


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
