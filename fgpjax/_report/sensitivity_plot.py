"""The picture of a sensitivity."""

from typing import TYPE_CHECKING

import numpy as np

from .._analysis.sensitivity import Sensitivity
from .axes import GoalNames, axes_or_new, chosen_goals, legend_beside, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
