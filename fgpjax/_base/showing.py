"""The hooks by which a result is shown. Results only hold numbers: `_report` registers how each is drawn."""

import functools
from typing import Any


def _hook(form: str) -> "functools._SingleDispatchCallable[Any]":
    @functools.singledispatch
    def hook(result: object, *arguments: object) -> Any:  # noqa: ANN401 (each hook has its own type)
        raise NotImplementedError(f"{type(result).__name__} has no {form}.")

    return hook


as_text = _hook("report")
as_html = _hook("report")
as_frame = _hook("frame")
as_table = _hook("such table")  # one of a result's further frames, by name
as_plan = _hook("plan")
as_goals = _hook("goals")
as_constraints = _hook("constraints")
as_dict = _hook("plain form")
as_workbook = _hook("workbook")
as_file = _hook("file")


class Shown:
    """Base of results that print as a report, in a terminal or a notebook."""

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
