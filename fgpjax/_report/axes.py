"""What the plots share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from .._base.messages import optional
from .._base.status import Status
from .._model.model import Legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

GoalNames: TypeAlias = str | Iterable[str] | None
Dashes: TypeAlias = Literal["-", "--", "-.", ":"]

_DASHES: tuple[Dashes, ...] = "-", "--", "-.", ":"
_LONGEST_NAME = 40


def axes_or_new(ax: "Axes | None", size: tuple[float, float] | None = None) -> "Axes":
    if ax is not None:
        return ax
    _, new = optional("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")
    return new


def dashes(number: int) -> Dashes:
    """Goals often share a curve, and must stay visible on top of each other."""
    return _DASHES[number % len(_DASHES)]


def plain(name: str) -> str:
    """A name that matplotlib neither typesets as mathematics nor hides from a legend."""
    escaped = name.replace("$", r"\$")
    return f" {escaped}" if name.startswith("_") else escaped


def with_thousands(axis: "Axis") -> None:
    """Ticks in the user's own units, with no offset and no power of ten to overlook."""
    axis.set_major_formatter(lambda tick, _: f"{round(tick, 12) + 0.0:,.12g}")


def legend_beside(ax: "Axes") -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def chosen_goals(legend: Legend, goals: GoalNames) -> np.ndarray:
    """The flat places of the named goals, or of all."""
    if goals is None:
        return np.arange(len(legend.goal_names))
    names = [goals] if isinstance(goals, str) else goals
    return np.hstack([legend.goal_places(name) for name in names])


def shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return plain(name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}")


def shades(status: np.ndarray) -> list[tuple[np.ndarray, str, str]]:
    """The scenarios that have no plan, for either reason, with a colour and a label."""
    is_infeasible = status == Status.INFEASIBLE
    has_failed = ~is_infeasible & (status != Status.SOLVED)
    return [(is_infeasible, "#d9d9d9", "infeasible"), (has_failed, "#f6c9c0", "not solved")]
