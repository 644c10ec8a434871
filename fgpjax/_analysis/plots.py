"""Pictures. Each function draws on a matplotlib `Axes`, a new one by default, and returns it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._display import optional
from .._model.model import Model
from .._model.table import tabulate
from .._precision import working_precision
from .._solution import Solution
from .._status import Status
from .sensitivity import Sensitivity

_INFEASIBLE, _FAILED = "#d9d9d9", "#f6c9c0"
_DASHES = "-", "--", "-.", ":"  # goals often share a curve, and must stay visible on top of each other
_MOST_BARS = 15


def _axes(ax: Any) -> Any:
    return optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def _plain(name: str) -> str:
    """A name that matplotlib neither typesets as mathematics nor hides from a legend."""
    return name.replace("$", r"\$").replace("_", " _", name.startswith("_"))


def _legend(ax: Any) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def _chosen(solution_or_model: Any, goals: Any) -> np.ndarray:
    legend = solution_or_model._legend
    everything = np.arange(len(legend.goal_names))
    if goals is None:
        return everything
    return np.hstack([everything[legend.goal_index(name)] for name in ([goals] if isinstance(goals, str) else goals)])


def _column(solution: Solution, name: str) -> np.ndarray:
    columns = {key: value for key, value in (solution.scenarios or {}).items() if np.ndim(value) == 1}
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


def plot_memberships(model: Model, solution: Solution | None = None, *, goals: Any = None, ax: Any = None) -> Any:
    """The memberships, with the solution marked. One goal is drawn in its own units, several by position."""
    table, names = tabulate(model), model._legend.goal_names
    chosen = [goal for goal in _chosen(model, goals) if not table.structure.crisp[goal]]
    if not chosen:
        raise ValueError("Crisp goals have no membership to plot. Choose a goal that has a limit.")
    ax, positions = _axes(ax), np.linspace(-0.15, 1.15, 261)
    with working_precision():
        at = jnp.asarray(positions)[:, None] * jnp.ones(len(names))
        degrees = np.asarray(jax.vmap(lambda row: table.by_family(lambda curve, z: curve(z), row))(at))
    for number, goal in enumerate(chosen):
        target = table.target[goal]
        limits = [limit for limit in (table.lower_limit[goal], table.upper_limit[goal]) if limit != target]
        along, height = positions, degrees[:, goal]
        value = np.nan if solution is None or not solution.ok else float(solution.value[goal])
        if len(chosen) == 1:
            shown = (positions <= 1) | (len(limits) == 1)
            along = np.concatenate([limit + positions[shown] * (target - limit) for limit in limits])
            along, height = np.sort(along), np.tile(height[shown], len(limits))[np.argsort(along)]
        else:
            value = min((value - limit) / (target - limit) for limit in limits)
        if np.isfinite(value):  # carry the flat ends out to the mark
            along, height = (
                np.r_[min(value, along[0]), along, max(value, along[-1])],
                np.r_[height[0], height, height[-1]],
            )
        (line,) = ax.plot(along, height, _DASHES[number % len(_DASHES)], label=_plain(names[goal]))
        if solution is not None and np.isfinite(value):
            ax.plot(value, float(solution.achievement[goal]), "o", color=line.get_color(), markersize=8, zorder=3)
    ax.set(
        xlabel=_plain(names[chosen[0]]) if len(chosen) == 1 else "position (0 at the limit, 1 at the target)",
        ylabel="achievement",
    )
    if len(chosen) > 1:
        _legend(ax)
    return ax


def plot_sweep(solution: Solution, parameter: str, *, goals: Any = None, ax: Any = None) -> Any:
    """Achievements against one swept parameter, with infeasible and failed ranges shaded."""
    values = _column(solution, parameter)
    order = np.argsort(values)[: np.sum(~np.isnan(values))]
    if len(np.unique(values[order])) < len(order) or not len(order):
        raise ValueError(
            f"The scenarios must each have their own {parameter!r}. Pick one slice first, as in "
            "`result[result.scenarios['rate'] == 1]`, or use `plot_map`."
        )
    ax, values, status = _axes(ax), values[order], np.asarray(solution.status)[order]
    for number, goal in enumerate(_chosen(solution, goals)):
        style = {"linestyle": _DASHES[number % len(_DASHES)], "marker": "o" if len(values) <= 25 else None}
        ax.plot(values, np.asarray(solution.achievement)[order, goal], label=_plain(solution.goal_names[goal]), **style)
    infeasible, edges = status == Status.INFEASIBLE, _edges(values)
    for mask, colour, label in (
        (infeasible, _INFEASIBLE, "infeasible"),
        (~infeasible & (status != Status.SOLVED), _FAILED, "not solved"),
    ):
        for run, (first, last) in enumerate(np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2)):
            ax.axvspan(edges[first], edges[last], color=colour, linewidth=0, label=None if run else label)
    ax.set(xlabel=_plain(parameter), ylabel="achievement", ylim=(-0.04, 1.04))
    _legend(ax)
    return ax


def plot_map(solution: Solution, x: str, y: str, goal: str | None = None, *, ax: Any = None) -> Any:
    """One goal's achievement, or else the first objective, over a grid of two swept parameters."""
    first, second = _column(solution, x), _column(solution, y)
    placed = ~np.isnan(first + second)
    (across, column), (up, row) = (np.unique(values[placed], return_inverse=True) for values in (first, second))
    if len(np.unique(row * len(across) + column)) < len(row) or not len(row):
        raise ValueError(
            f"The scenarios must each have their own pair of {x!r} and {y!r}. Pick one slice of the sweep first."
        )
    shown = np.asarray(solution.objective[:, 0] if goal is None else solution[goal].achievement)
    if shown.ndim > 1:
        raise ValueError(f"Goal {goal!r} has several elements. Name one of them.")
    ax, cells, status = _axes(ax), np.full((len(up), len(across)), np.nan), np.asarray(solution.status)
    cells[row, column] = shown[placed]
    mesh = ax.pcolormesh(_edges(across), _edges(up), cells)
    ax.figure.colorbar(mesh, ax=ax, label="objective" if goal is None else f"achievement of {_plain(goal)}")
    colors, patches, keys = optional("matplotlib.colors", "plot"), optional("matplotlib.patches", "plot"), []
    infeasible = status == Status.INFEASIBLE
    for mask, colour, label in (
        (infeasible, _INFEASIBLE, "infeasible"),
        (~infeasible & (status != Status.SOLVED), _FAILED, "not solved"),
    ):
        if mask[placed].any():
            shade = np.full_like(cells, np.nan)
            shade[row, column] = np.where(mask[placed], 1, np.nan)
            ax.pcolormesh(_edges(across), _edges(up), shade, cmap=colors.ListedColormap([colour]))
            keys.append(patches.Patch(facecolor=colour, edgecolor="grey", label=label))
    if keys:
        ax.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    ax.set(xlabel=_plain(x), ylabel=_plain(y))
    return ax


def plot_sensitivity(sensitivity: Sensitivity, *, goals: Any = None, ax: Any = None) -> Any:
    """Bars of the change in each achievement per 1% rise in a parameter, for the parameters that matter most."""
    solution = sensitivity.solution
    if np.ndim(solution.status) or not solution.ok:
        raise ValueError("plot_sensitivity needs the sensitivity of one solved model.")
    chosen, values = _chosen(solution, goals), np.asarray(sensitivity.values)
    effects = np.asarray(sensitivity.slopes)[chosen] * np.where(np.isfinite(values), np.abs(values), 0) / 100
    strength = np.abs(effects).max(axis=0)
    shown = np.argsort(-strength, kind="stable")[: min(_MOST_BARS, np.sum(strength > 1e-9))]
    moving = np.flatnonzero(np.abs(effects).max(axis=1) > 1e-9)
    ax, height = _axes(ax), 0.8 / max(1, len(moving))
    for number, goal in enumerate(moving):
        places = np.arange(len(shown)) + (number + 0.5) * height - 0.4
        ax.barh(places, effects[goal, shown], height, label=_plain(solution.goal_names[chosen[goal]]))
    ax.set_yticks(range(len(shown)), [_plain(sensitivity.parameters[index]) for index in shown])
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(xlabel="change in achievement per 1% rise" + " (at a kink: one side only)" * bool(sensitivity.kink))
    if len(moving):
        _legend(ax)
    return ax
