"""The hooks by which a result is shown. Results only hold numbers: `_report` registers how each is drawn."""

import functools
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


@functools.singledispatch
def as_text(result: object) -> str:
    raise NotImplementedError(f"{type(result).__name__} has no report.")


@functools.singledispatch
def as_html(result: object) -> str:
    raise NotImplementedError(f"{type(result).__name__} has no report.")


@functools.singledispatch
def as_frame(result: object) -> "pd.DataFrame":
    raise NotImplementedError(f"{type(result).__name__} has no frame.")


class Shown:
    """Base of results that print as a report, in a terminal or a notebook."""

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
