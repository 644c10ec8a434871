"""How `build` is given a scenario's cells: in types that cannot wrap, and with the labels of a table's row.

Python's whole numbers never wrap, and JAX's do. So a whole column comes in 64 signed bits and, if `build` multiplies
whole numbers or takes their powers, as real numbers. Either is given up for a column that `build` needs as it is,
as an index or a random key. Only tracing `build` tells which it needs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Numbers
from .._base.messages import warn
from .._jax.jaxprs import INVERTS_INTEGERS, MULTIPLIES_INTEGERS, RAISES_INTEGERS
from .._jax.program import Program, Traced, trace
from .._jax.tracing import is_traced
from .._model.labelled import Tagged
from .._model.labels import Axis
from .._model.model import Legend
from .._model.numbers import as_numbers

Types = dict[str, np.dtype]  # by column

_WHOLE = np.dtype(np.int64)
_REAL = np.dtype(np.float64)
_LARGEST_EXACT = 2**53  # as a real number


class CellTrace(NamedTuple):
    """`build`, traced on cells of some types. It returns a solve's inputs first."""

    types: Types
    cells: tuple[jax.ShapeDtypeStruct, ...]
    traced: Traced

    def does(self, step: str) -> bool:
        """Whether `build` has such a step, or one of its model's functions has."""
        inputs = self.traced.returns[0]
        return any(step in program.primitives for program in (self.traced.program, *inputs.table.programs))


def trace_on_cells(function: Callable[..., tuple], columns: dict[str, Numbers]) -> CellTrace:
    search = _TypeSearch(function, columns)
    return search.without_whole_products(search.widest())


class _TypeSearch:
    def __init__(self, function: Callable[..., tuple], columns: dict[str, Numbers]) -> None:
        self.function = function
        self.columns = columns

    def traced(self, types: Types) -> CellTrace:
        cells = tuple(jax.ShapeDtypeStruct(column.shape[1:], types[name]) for name, column in self.columns.items())
        return CellTrace(types, cells, trace(self.function, *cells))

    def tried(self, types: Types) -> CellTrace | None:
        """None if `build` does not take these types. Any other error of its own comes again with the columns' own."""
        try:
            return self.traced(types)
        except (TypeError, ValueError):
            return None

    def widest(self) -> CellTrace:
        """Yes and no come as 1 and 0, which add as Python's do, unless `build` needs them to be booleans."""
        wide = {name: _widened(column) for name, column in self.columns.items()}
        own = {name: _REAL if _is_real(column) else column.dtype for name, column in self.columns.items()}
        flags = [name for name, kind in own.items() if kind == np.bool_]

        def if_sound(attempt: CellTrace | None) -> CellTrace | None:
            """On a flag that has become a whole number, `~` would flip every bit."""
            has_whole_flags = attempt is not None and any(attempt.types[name] == _WHOLE for name in flags)
            return None if attempt is None or (has_whole_flags and attempt.does(INVERTS_INTEGERS)) else attempt

        if wide == own:
            return self._as_given_or_real(own)
        if found := if_sound(self.tried(wide)):
            self._notice_masks(found, flags)
            return found
        attempt = self.tried(wide | {name: own[name] for name in flags}) if flags else None
        if attempt is None:
            attempt = self.tried(own | {name: _WHOLE for name in flags}) if flags else None
            attempt = if_sound(attempt) or self._as_given_or_real(own)
            for name in [name for name in own if attempt.types[name] not in (wide[name], _REAL, np.bool_)]:
                attempt = self.tried(attempt.types | {name: wide[name]}) or attempt
        self._notice_booleans([name for name in flags if attempt.types[name] == np.bool_])
        return attempt

    def _as_given_or_real(self, own: Types) -> CellTrace:
        """JAX refuses some steps on whole numbers that Python takes, such as `n ** -1`."""
        real = {name: _REAL if kind.kind in "iu" else kind for name, kind in own.items()}
        try:
            return self.traced(own)
        except (TypeError, ValueError):
            if real == own or (attempt := self.tried(real)) is None:
                raise
        return attempt

    def _notice_masks(self, attempt: CellTrace, flags: list[str]) -> None:
        """An array of 1 and 0 that is an index picks the second and first elements, where NumPy's would be a mask."""
        for name in flags if attempt.does("gather") else ():
            try:
                if self.columns[name].ndim > 1:
                    self.traced(attempt.types | {name: np.dtype(bool)})
            except (TypeError, ValueError, IndexError) as error:
                if "boolean indices" in f"{error} {error.__cause__}":
                    warn(
                        f"`build` indexes with the yes/no column {name!r}, which then picks elements 1 and 0, and is "
                        "no mask. For a mask, use `jnp.where(column, values, 0)`."
                    )

    def _notice_booleans(self, flags: list[str]) -> None:
        if sum(math.prod(self.columns[name].shape[1:]) for name in flags) > 1:
            warn(
                f"`build` uses the yes/no columns {flags} as booleans, as with `~`, so `+` between them means "
                '"or". To count them, convert each with `1 * column`. To negate one, `jnp.logical_not` serves both.'
            )

    def without_whole_products(self, attempt: CellTrace) -> CellTrace:
        for name, column in self.columns.items():
            may_wrap = attempt.does(MULTIPLIES_INTEGERS) or attempt.does(RAISES_INTEGERS)
            if may_wrap and attempt.types[name] == _WHOLE and _is_within(column, _LARGEST_EXACT):
                attempt = self.tried(attempt.types | {name: _REAL}) or attempt
        whole = [name for name, kind in attempt.types.items() if kind.kind in "iu"]
        if whole and attempt.does(RAISES_INTEGERS):
            warn(
                f"`build` needs the columns {whole} as whole numbers, and takes a power of whole numbers, which JAX "
                "gets wrong if it is negative or huge. Make the base a real number, as in `2.0 ** -n`."
            )
        return attempt


def _is_real(column: Numbers) -> bool:
    return bool(jnp.issubdtype(column.dtype, np.floating))


def _widened(column: Numbers) -> np.dtype:
    is_too_large = column.dtype == np.uint64 and not _is_within(column, np.iinfo(_WHOLE).max)
    return _REAL if _is_real(column) or is_too_large else _WHOLE


def _is_within(column: Numbers, most: int) -> bool:
    return is_traced(column) or -most <= int(column.min(initial=0)) <= int(column.max(initial=0)) <= most


def as_table(cell: jax.Array, axes: tuple[Axis, ...]) -> Tagged:
    """What a table's row stands for where it is given whole. Every such use shows as one `copy` step."""
    return Tagged(as_numbers(jnp.copy(cell), "A scenario's row"), axes)


def notice_lost_labels(name: str, axes: tuple[Axis, ...], program: Program, place: int, legend: Legend) -> None:
    """Warn if a table's row, the program's argument at `place`, goes by position and is not in the model's order."""
    steps = [step.name for step in program.steps if place in step.operands]
    is_closed_over = place in program.outputs
    if [step for step in steps if step not in ("slice", "dynamic_slice")] == ["copy"] and not is_closed_over:
        return
    for axis in axes:
        if other := legend.in_another_order(axis):
            warn(
                f"Scenario column {name!r} has the labels of {other.what} in another order, and `build` computes with "
                "it, which goes by position. Put it in that order first, as with `table[labels]`."
            )
