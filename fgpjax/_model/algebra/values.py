"""A formula with its arrangement, two of them side by side, and the checks that nothing is missing or lost."""

import enum
from typing import NamedTuple

import numpy as np

from ..._jax.tracing import is_traced
from ..alignment import listed
from .arrangement import Aligned, Arrangement, align, warn_of_outer_product
from .formula import Formula, known


class Values(NamedTuple):
    """A formula's values, in the flat order of their arrangement."""

    formula: Formula
    arrangement: Arrangement


class Operation(enum.Enum):
    """What two sides are aligned for."""

    SUM = enum.auto()  # or a comparison: every value of each side must count
    FACTOR = enum.auto()  # a combination that a sparse side lacks is 0, so the other side may have values to spare
    PRODUCT = enum.auto()  # as a factor, and two sides with variables may be an outer product, as in a quadratic form


def aligned(one: Values, other: Values, *, broadcast: bool = False) -> Aligned:
    """A side with variables decides the order of the axes and the labels."""
    if other.formula.terms and not one.formula.terms:
        return aligned(other, one, broadcast=broadcast).swapped
    sides = align(one.arrangement, other.arrangement, second_is_data=not other.formula.terms)
    return sides.broadcast() if broadcast else sides


def side_by_side(one: Values, other: Values, operation: Operation) -> tuple[Formula, Formula, Arrangement]:
    """Both formulas, value for value."""
    if other.formula.terms and not one.formula.terms:
        others, own, arrangement = side_by_side(other, one, operation)
        return own, others, arrangement
    sides = aligned(one, other)
    if not (operation is Operation.PRODUCT and other.formula.terms):
        warn_of_outer_product(sides)
    if operation is Operation.SUM:
        _refuse_lost_values(one, sides.first)
        _refuse_lost_values(other, sides.second)
    first, second = sides.broadcast()
    arrangement = first.renumbered
    own, others = one.formula.picked(first.rows), other.formula.picked(second.rows)
    for formula in (own, others):
        _refuse_nan(formula, arrangement)
    return own, others, arrangement


def _refuse_lost_values(side: Values, kept: Arrangement) -> None:
    """A MultiIndex on the other side may lack some of its labels. Only a 0 or a NaN may stand there."""
    formula = side.formula
    is_lost = np.ones(formula.size, bool)
    is_lost[kept.rows] = False
    counts = (np.nan_to_num(known(formula.constant)) != 0) | is_traced(formula.constant)
    for _, entries in formula.terms if is_lost.any() else ():
        counts[entries.rows] = True
    if (is_lost := is_lost & counts).any():
        raise ValueError(
            f"The MultiIndex on one side has no place for the other side's value{_at(is_lost, side.arrangement)}. "
            "Pick the labels that count with `.sel` or `.loc`, or give the sparse side them all with `.unstack`."
        )


def _refuse_nan(formula: Formula, arrangement: Arrangement) -> None:
    if (is_nan := np.isnan(known(formula.constant)) & ~formula.is_missing).any():
        raise ValueError(
            f"An operand of an expression has NaN{_at(is_nan, arrangement)}. "
            "Fill it in, as with `.fillna(0)`, or drop it."
        )


def complete(values: Values) -> Values:
    """Refuse values of which one is missing."""
    if (is_missing := values.formula.is_missing).any():
        raise ValueError(
            f"The expression has no value{_at(is_missing, values.arrangement)}, as past the end of a `shift` or a "
            "`rolling` window, or outside a `where`. Give that step its `fill_value`, `min_periods` or `other`, or "
            "follow it with `.fillna(0)` or `.dropna(axis)`."
        )
    return values


def _at(flags: np.ndarray, arrangement: Arrangement) -> str:
    """The first few labels that are flagged."""
    labels = [arrangement.label_at(row) for row in np.flatnonzero(flags)[:3].tolist()]
    return f" at {listed(labels)}" if arrangement.places.ndim else ""
