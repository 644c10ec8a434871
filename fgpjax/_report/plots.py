"""Pictures of one model."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._analysis.sensitivity import Sensitivity
from .._jax.precision import working_precision
from .._model.model import Model
from .._model.table import Table, tabulate
from .._solve.solution import Solution
from .axes import GoalNames, axes_or_new, chosen_goals, dashes, legend_beside, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POSITIONS = np.linspace(-0.15, 1.15, 261)  # a little past both ends, to show the flat parts

_MOST_BARS = 15
_GROUP_HEIGHT = 0.8  # of the distance between parameters
_NO_EFFECT = 1e-9  # which the solver's error can explain


class _Curve(NamedTuple):
    along: np.ndarray
    height: np.ndarray
    mark: float  # where the solution is, or NaN


def plot_memberships(
    model: Model, solution: Solution | None = None, *, goals: GoalNames = None, ax: "Axes | None" = None
) -> "Axes":
    """The memberships, with the solution marked. One goal is drawn in its own units, several by position.

    Args:
        model: the model.
        solution: its solution, if that is to be marked.
        goals: the names of the goals to draw. The default is all but the crisp ones.
        ax: where to draw. The default is a new figure.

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
    ax = axes_or_new(ax)
    is_alone = len(chosen) == 1
    degrees = _degrees(table)
    for number, goal in enumerate(chosen):
        value = np.nan if solution is None or not solution.ok else float(solution.value[goal])
        curve = _out_to_mark(_curve(table, goal, degrees[:, goal], value, in_own_units=is_alone))
        (line,) = ax.plot(curve.along, curve.height, dashes(number), label=plain(names[goal]))
        if solution is not None and np.isfinite(curve.mark):
            ax.plot(curve.mark, float(solution.achievement[goal]), "o", color=line.get_color(), markersize=8, zorder=3)
    ax.set_xlabel(plain(names[chosen[0]]) if is_alone else "position (0 at the limit, 1 at the target)")
    ax.set_ylabel("achievement")
    if not is_alone:
        legend_beside(ax)
    return ax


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


def plot_sensitivity(sensitivity: Sensitivity, *, goals: GoalNames = None, ax: "Axes | None" = None) -> "Axes":
    """Bars of the change in each achievement per 1% rise in a parameter, for the parameters that matter most.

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
    effects = np.asarray(sensitivity.slopes)[chosen] * np.where(np.isfinite(values), np.abs(values), 0) / 100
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
    ax.set_xlabel(f"change in achievement per 1% rise{warning}")
    if len(moving):
        legend_beside(ax)
    return ax
