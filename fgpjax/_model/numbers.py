"""Users' numbers: NumPy arrays while they are known, tracers otherwise."""

import datetime
import math
import re
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import LARGEST_EXACT_IN_32_BITS, Numbers, PyTree
from .._base.trees import pytree, static
from .._jax.meshes import gathered
from .._jax.tracing import is_traced, is_tracer
from .alignment import Aligner
from .labelled import as_tagged, column_names, is_data_array, labels_of
from .labels import Axis

# Numbers in this range are shown whole, where six digits would need an exponent.
_WHOLE_FROM = 1e6
_WHOLE_BELOW = 1e12

_HOLDS_TIMES = (
    "holds dates or durations, which have no unit as numbers. "
    "Divide a duration by its unit, such as `np.timedelta64(1, 'h')`."
)

if TYPE_CHECKING:
    import pandas as pd


def as_numbers(value: object, what: str) -> Numbers:
    """Convert a scalar, list, array, Series or tracer. Known values stay in NumPy, so they keep their digits.

    They become float64, unless they arrived rounded to 32 bits: the certificate allows for that.
    """
    if (tagged := as_tagged(value)) is not None:
        return tagged.numbers
    if isinstance(value, list | tuple) and (axes := labels_of(value)):
        return _stacked(value, axes[1:], what)
    if (names := column_names(value)) is not None:
        columns = [as_numbers(value[name], f"column {name!r} of {what}") for name in names]  # type: ignore[index]
        return np.stack(columns, axis=1)
    if is_tracer(value) and jnp.issubdtype(value.dtype, jnp.floating):
        return gathered(value)
    value = _unboxed(without_dictionary(value.data if is_data_array(value) else value))  # type: ignore[attr-defined]
    if is_traced(value):
        return gathered(jnp.asarray(value, dtype=float))
    if _has_masked_cell(value):
        raise ValueError(f"{what} has a masked cell. Fill it in, as with `.filled(number)`, or drop it.")
    try:
        cells = np.asarray(value)
        if not _holds_times(cells):
            return _real_numbers(value, cells)
    except (TypeError, ValueError):
        if hasattr(value, "iloc") and (fault := text_in_table(value)):
            raise ValueError(f"{what} must hold real numbers, but {fault}") from None
        raise ValueError(f"{what} must be a real number or an array of them, but is {value!r}.") from None
    raise ValueError(f"{what} {_HOLDS_TIMES}")


def _stacked(tables: Sequence, axes: tuple[Axis, ...], what: str) -> Numbers:
    """A list of Series or DataFrames, each in the order of `axes`."""
    shape = tuple(map(len, axes))
    aligner = Aligner(shape, axes, from_table=True)
    parts = []
    for number, table in enumerate(tables):
        item = f"item {number} of {what}"
        part = aligner.align(as_numbers(table, item), labels_of(table), item)
        if [length for length in part.shape if length != 1] != [length for length in shape if length != 1]:
            raise ValueError(f"{item} has shape {part.shape}, but the others have shape {shape}.")
        parts.append(part.reshape(shape))
    return library_for(parts).stack(parts)


def without_dictionary(value: Any) -> Any:  # noqa: ANN401 (any array)
    """An Arrow dictionary array as a plain one. On the way to NumPy, its nulls would take other rows' values."""
    is_dictionary = hasattr(getattr(value, "type", None), "index_type")
    return value.cast(value.type.value_type) if is_dictionary else value


def _unboxed(value: object) -> object:
    """A Series or DataFrame that holds tracers, as lists of them."""
    cells = np.asarray(value) if hasattr(value, "iloc") else np.zeros(0)
    return cells.tolist() if cells.dtype == object and any(map(is_tracer, cells.flat)) else value


def _real_numbers(value: object, cells: np.ndarray) -> np.ndarray:
    if value is None or isinstance(value, str | bytes) or np.iscomplexobj(cells):
        raise TypeError
    if hasattr(value, "dims"):
        raise TypeError  # as xarray's `Variable`, whose names would be lost
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):  # pandas has its own marks for an empty cell
        value = value.to_numpy(dtype=np.float64, na_value=np.nan)
    numbers = np.array(value, dtype=np.float64)
    return numbers.astype(np.float32) if may_be_rounded(cells) else numbers


def _has_masked_cell(value: object) -> bool:
    return any(map(_has_masked_cell, value)) if isinstance(value, list | tuple) else np.ma.is_masked(value)


def _holds_times(cells: np.ndarray) -> bool:
    times = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    return cells.dtype.kind in "mM" or (cells.dtype == object and any(isinstance(cell, times) for cell in cells.flat))


def may_be_rounded(tree: PyTree) -> bool:
    """Whether some number arrived in 32 bits or fewer, and is not known to be a whole number that they hold exactly."""

    def is_coarse(leaf: object) -> bool:
        dtype = getattr(leaf, "dtype", None)
        if dtype is None or not jnp.issubdtype(dtype, jnp.floating) or dtype == np.float64:
            return False
        if is_tracer(leaf):
            return True
        finite = np.nan_to_num(np.asarray(leaf, np.float64), posinf=0, neginf=0)
        return not np.all((finite == np.round(finite)) & (np.abs(finite) <= LARGEST_EXACT_IN_32_BITS))

    return any(map(is_coarse, jax.tree.leaves(tree)))


def library_for(*numbers: object) -> ModuleType:
    """NumPy while all the numbers are known, and otherwise JAX's likeness of it."""
    return jnp if is_traced(numbers) else np


def spread(value: ArrayLike, shape: tuple[int, ...]) -> Numbers:
    """Broadcast to a shape and flatten."""
    if is_tracer(value):
        return jnp.broadcast_to(value, shape).reshape(-1)
    return np.ravel(value if np.shape(value) == shape else np.broadcast_to(value, shape))


@pytree
class Pieces:
    """Numbers and arrays that are yet to be joined. Doing it in a 32-bit program would round the known ones."""

    parts: tuple[Numbers, ...]

    def __len__(self) -> int:
        return sum(1 if getattr(part, "ndim", 1) == 0 else len(part) for part in self.parts)


def join(parts: Sequence[Numbers]) -> jax.Array:
    """Concatenate in NumPy if every part is known, and otherwise leave it for later. No parts give an empty vector.

    The result has the type that it will have in the solver, once `widen` has made it so.
    """
    if is_traced(parts):
        return cast(jax.Array, Pieces(tuple(parts)))
    return cast(jax.Array, np.concatenate(parts, dtype=np.float64) if parts else np.zeros(0))


@pytree
class Gapped:
    """A vector whose gaps are yet to be filled from another. Either may be in `Pieces`."""

    numbers: jax.Array
    filling: jax.Array
    is_gap: np.ndarray = static()


def fill(numbers: jax.Array, filling: jax.Array, is_gap: np.ndarray) -> jax.Array:
    """In NumPy if both vectors are known, and otherwise later, as with `join`."""
    if is_traced((numbers, filling)):
        return cast(jax.Array, Gapped(numbers, filling, is_gap))
    return cast(jax.Array, np.where(is_gap, filling, numbers))


def numbers_text(values: ArrayLike) -> str:
    """A few numbers on one line, as reports and messages show them."""

    def text(number: float) -> str:
        if math.isnan(number):
            return "-"
        return f"{number:,.0f}" if _WHOLE_FROM <= abs(number) < _WHOLE_BELOW else f"{number:,.6g}"

    return ", ".join(text(float(value) + 0.0) for value in np.ravel(values))


# What to tell someone whose table holds text where numbers are needed.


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
    # A column that `build` takes must never be moved to the index, where it would not be passed.
    as_label = f" If it labels the rows, use `set_index({name!r})` or `keep=[{name!r}]`. Otherwise drop it."
    if cells.dtype.kind in "mM":
        return ValueError(f"Scenario column {name!r} {_HOLDS_TIMES}{'' if is_argument else as_label}")
    flat = cells.reshape(-1).tolist()
    texts = [place for place, cell in enumerate(flat) if isinstance(cell, str)]
    place = next((place for place, cell in enumerate(flat) if not _is_number(cell)), texts[0] if texts else 0)
    row = place * len(cells) // max(1, len(flat)) if cells.ndim else 0
    cell = flat[place] if flat else ""
    label = row if index is None else index[row : row + 1].tolist()[0]
    found = f"Scenario column {name!r} holds text or other things that are not numbers: row {label!r} has {cell!r}."
    return ValueError(f"{found} {_mend(cell, name)}" if is_argument else found + as_label)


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


def _is_number(cell: object) -> bool:
    try:
        float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True
