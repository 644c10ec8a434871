"""A solution's plan, goals and constraints as labelled NumPy arrays in 64 bits. Every other form is made from these."""

from typing import NamedTuple

import numpy as np

from .._jax.tracing import is_traced
from .._model.goals import WANT_LESS, WANT_MORE
from .._model.labels import Axis
from .._model.naming import flat_names
from .._solve.solution import Solution

NO_PLAN = "There is no plan to act on. These are the values at the point where the solver stopped."


class Labelled(NamedTuple):
    """An array, with a scenario axis first if it is a sweep's."""

    axes: tuple[Axis, ...]
    values: np.ndarray


class Records(NamedTuple):
    """Columns that each have the shape of the axes."""

    axes: tuple[Axis, ...]
    columns: dict[str, np.ndarray]


def scenario_axes(solution: Solution) -> tuple[Axis, ...]:
    """None for one solution, and one for each `vmap`."""
    if is_traced(solution):
        raise TypeError("A solution has no tables under jit, vmap or grad. Return it, and ask for them outside.")
    shape = np.shape(solution.status)
    index = None if solution._labels is None else solution._labels.index
    if len(shape) != 1:
        return tuple(Axis(range(length), (f"scenario_{number + 1}",)) for number, length in enumerate(shape))
    if index is None or len(index) != shape[0]:
        return (Axis(range(shape[0]), ("scenario",)),)
    if isinstance(index, np.ndarray):
        return (Axis(tuple(index.tolist()), ("scenario",)),)
    return (Axis.of(index.rename("scenario") if list(index.names) == [None] else index),)


def plans(solution: Solution, *, even_if_failed: bool = False) -> dict[str, Labelled]:
    """Each array of variables by its name. Where there is no plan, it is NaN."""
    outer = scenario_axes(solution)
    x = solution._exact("x") + 0.0  # which turns -0 into 0
    x = x if even_if_failed else np.where(solution._is_scored[..., None], x, np.nan)
    blocks = solution._legend.variables
    parts = np.split(x, np.cumsum([len(names) for names in blocks])[:-1], axis=-1)
    return {
        names.stem: Labelled(outer + names.every_axis, part.reshape(x.shape[:-1] + names.shape))
        for names, part in zip(blocks, parts, strict=True)
    }


def goal_records(solution: Solution) -> Records:
    """A two-sided goal's `limit` is that on the side of its target where its value lies."""
    axes = (*scenario_axes(solution), Axis(solution.goal_names, ("goal",)))
    legend = solution._legend
    value = solution._exact("value")
    lower, target, upper = goal_limits(solution)
    wants_more = np.isin(legend.goal_kinds, WANT_MORE)
    wants_less = np.isin(legend.goal_kinds, WANT_LESS)
    is_under = wants_more | (~wants_less & ~(value > target))
    miss = np.maximum(np.where(is_under, target - value, value - target), 0)
    columns = {
        "level": np.broadcast_to(legend.goal_priorities, value.shape),
        "value": value,
        "target": target,
        "limit": np.where(is_under, lower, upper),
        "achievement": solution._exact("achievement"),
        "shortfall": np.asarray(solution.shortfall, float) if solution._limits is None else miss,
    }
    return Records(axes, columns)


def goal_limits(solution: Solution) -> np.ndarray:
    """The lower limits, the targets and the upper limits, stacked. One that is absent, or was not stored, is NaN."""
    if solution._limits is None:
        return np.full((3, *np.shape(solution.value)), np.nan)
    lower, target, *rest = np.moveaxis(solution._exact("limits"), -1, 0)
    if rest:
        (upper,) = rest
    else:
        wants_less = np.isin(solution._legend.goal_kinds, WANT_LESS)
        upper = np.where(wants_less, lower, target)
        lower = np.where(wants_less, target, lower)
    lower, upper = (np.where(limit == target, np.nan, limit) for limit in (lower, upper))
    return np.stack([lower, np.where(solution._legend.is_open, np.nan, target), upper])


def constraint_records(solution: Solution) -> Records:
    """`slack` is the distance to the nearer bound, and is negative where a plan that is not solved breaks one."""
    names = flat_names(solution._legend.constraints)
    axes = (*scenario_axes(solution), Axis(names, ("constraint",)))
    shape = (*np.shape(solution.status), len(names))
    rows = np.full((*shape, 3), np.nan) if solution._rows is None else solution._exact("rows")
    lower, value, upper = np.moveaxis(rows, -1, 0)
    binding = np.zeros(shape, bool) if solution._binding is None else np.asarray(solution._binding)
    with np.errstate(invalid="ignore"):
        slack = np.where(binding, 0, np.minimum(value - lower, upper - value))
    return Records(axes, {"value": value, "lower": lower, "upper": upper, "slack": slack, "binding": binding})


def side_by_side(singles: dict[str, Labelled]) -> Labelled:
    """Single variables as one array."""
    outer = next(iter(singles.values())).axes
    values = np.stack([each.values for each in singles.values()], axis=-1)
    return Labelled((*outer, Axis(tuple(singles), ("variable",))), values)


def level_names(axes: tuple[Axis, ...]) -> list[str]:
    return ["" if name is None else str(name) for axis in axes for name in axis.names]
