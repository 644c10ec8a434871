"""What keeps a problem from being proved, and which of the user's goals and constraints it lies in."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import PerVariable
from .._base.backend import xp
from .._base.status import Obstacle
from .._jax.atoms import Atom
from .._model.atoms.decomposition import sums_ratios
from .._model.expressions import FlatExpression, Function, Placed
from .._model.structure import NO_TRUE_VALUE
from .atom_terms import summed_ratios
from .reformulation import Reformulation


class Obstruction(NamedTuple):
    obstacle: Obstacle
    owner: int  # among the user's goals and then constraints


def known_obstruction(whole: Reformulation) -> Obstruction | None:
    """The first that no number can remove."""
    table = whole.table
    structure = table.structure
    for each, own in zip(table.smooth_expressions, table.slices, strict=True):
        if not each.is_affine:
            owner = int(whole.value_owners[own.start])
            return Obstruction(_why_opaque(whole, each, owner), owner)
    if len(owners := summed_ratios(whole.lifting, whole.scheme)):
        return Obstruction(Obstacle.RATIOS, int(owners[0]))
    if whole.problem.provable:
        return None
    curved = whole.lifting.curved_families
    unknown = [family for family in curved if table.curves[family].shape is None]
    families = unknown or [family for family in curved if not structure.concave[family]] or curved
    return Obstruction(Obstacle.MEMBERSHIP, int(structure.members(families[0])[0]))


def _why_opaque(whole: Reformulation, expression: FlatExpression, owner: int) -> Obstacle:
    table = whole.table
    if _sums_ratios(expression, len(table.lower)):
        return Obstacle.RATIOS
    if owner >= len(table.target):
        return Obstacle.EXPRESSION
    helpers = table.structure.helpers
    has_true_value = helpers is not None and helpers.true_values[owner] != NO_TRUE_VALUE
    return Obstacle.METHOD if has_true_value or whole.lifting.is_fully_credited[owner] else Obstacle.EXPRESSION


def _sums_ratios(expression: FlatExpression, width: int) -> bool:
    if isinstance(expression, Placed):
        return _sums_ratios(expression.inner, expression.columns.shape[0])
    return isinstance(expression, Function) and sums_ratios(expression, width)


def obstruction(whole: Reformulation, point: PerVariable) -> Array | None:
    """An `Obstruction` as a pair of numbers, with the traced ones taken into account. None if there can be none."""
    known = known_obstruction(whole)
    atoms = whole.table.structure.atoms
    numbers = whole.table.atom_numbers
    last = np.array(known or (Obstacle.NONE, -1), np.int32)
    if atoms is None or numbers is None or not len(atoms.kinds):
        return known and xp.asarray(last)
    is_denominator = atoms.kinds == Atom.DENOMINATOR
    pairs = np.stack([np.where(is_denominator, Obstacle.DENOMINATOR, Obstacle.CURVATURE), atoms.owners], axis=1)
    is_in_goal = np.isin(atoms.variables, atoms.divisors)
    is_fault = (numbers.convexity == 0) | (numbers.floors < 0) | (is_in_goal & (numbers.floors == 0))
    is_fault = is_fault | (is_denominator & (numbers.floors == 0) & (point[atoms.variables] <= 0))
    return xp.asarray(np.vstack([pairs, last]), np.int32)[xp.argmax(xp.append(is_fault, True))]
