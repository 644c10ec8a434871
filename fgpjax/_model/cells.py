"""What to tell someone whose table holds text where numbers are needed."""

import re
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

# A kind of text, and the option of `pandas.read_csv` that reads it as a number.
_MENDS = (
    (r"[-+]?[1-9]\d{0,2},\d{3}", '`thousands=","` (or `decimal=","`, if that is a decimal comma)'),
    (r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", '`thousands=","`'),
    (r"[-+]?\d{1,3}(\.\d{3})+,\d*", '`thousands=".", decimal=","`'),
    (r"[-+]?\d{1,3}(\.\d{3}){2,}", '`thousands="."`'),
    (r"[-+]?\d*,\d+", '`decimal=","`'),
    (r"[-+]?\d{1,3}( \d{3})+(\.\d*)?", '`thousands=" "`'),
    (r"[-+]?[\d.]+\s*%", '`converters={{{name!r}: lambda cell: float(cell.strip(" %")) / 100}}`'),
    (r"(?i)y|n|yes|no|true|false", "`true_values=[...]` and `false_values=[...]`"),
    (r"\D*", "`na_values=[{cell!r}]` if it stands for an empty cell"),
    (r".*", "`converters={{{name!r}: ...}}`, giving a function from such text to a number"),
)


def text_error(name: str, cells: np.ndarray, index: "pd.Index | None", *, is_argument: bool) -> ValueError:
    """The error for a column that is not numbers. `index` labels the rows, if anything does."""
    if cells.dtype.kind in "mM":
        return ValueError(
            f"Scenario column {name!r} holds dates or durations, which have no unit as numbers. "
            "Divide a duration by its unit, such as `np.timedelta64(1, 'h')`." + _as_label(name, is_argument)
        )
    flat = cells.reshape(-1).tolist()
    texts = [place for place, cell in enumerate(flat) if isinstance(cell, str)]
    place = next((place for place, cell in enumerate(flat) if not _is_number(cell)), texts[0] if texts else 0)
    row = place * len(cells) // max(1, len(flat)) if cells.ndim else 0
    cell = flat[place] if flat else ""
    label = row if index is None else index[row : row + 1].tolist()[0]
    found = f"Scenario column {name!r} holds text or other things that are not numbers: row {label!r} has {cell!r}."
    if not is_argument:
        return ValueError(found + _as_label(name, is_argument))
    return ValueError(f"{found} {_mend(cell, name)}")


def text_in_table(table: "pd.Series | pd.DataFrame") -> str | None:
    """The first cell of a table that is not a number, and the mend."""
    for name, column in [(table.name, table)] if table.ndim == 1 else table.items():
        for label, cell in column[column.notna()].items():
            if not _is_number(cell):
                where = f"row {label!r}" if name is None else f"row {label!r} of column {name!r}"
                return f"{where} has {cell!r}. {_mend(cell, name)}"
    return None


def _mend(cell: object, name: object) -> str:
    if _is_number(cell) or not isinstance(cell, str):
        return "Convert the column to real numbers, as with `.astype(float)`."
    mend = next(mend for pattern, mend in _MENDS if re.fullmatch(pattern, cell.strip(), re.DOTALL))
    return f"Mend it, or give `read_csv` the option {mend.format(name=name, cell=cell)}."


def _as_label(name: str, is_argument: bool) -> str:
    """A column that `build` takes must never be moved to the index, where it would not be passed."""
    return (
        ""
        if is_argument
        else f" If it labels the rows, use `set_index({name!r})` or `keep=[{name!r}]`. Otherwise drop it."
    )


def _is_number(cell: object) -> bool:
    try:
        float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True
