"""The Newton direction for small models, on one face of the box.

The projected gradient picks the face. Bounds are released only once little is left to gain within it, which stops
the method from zigzagging between faces (after Dostal's proportioning, 1997).
"""

from .._base.arrays import Flag, PerRow, PerVariable
from .._base.backend import xp
from . import newton
from .problem import Box, largest, projected
from .subproblem import Quadratic

# Bounds are released once the gradient within the face is under this share of the projected one.
_LEAVE_FACE = 0.5
_LEAVE_TRUSTED_FACE = 1e-4  # a face named by the multipliers is left only if there is nothing to gain on it

_CANCELLING = 100.0  # multipliers this many times the gradient that they cause


def face_direction(model: Quadratic, box: Box, trust: Flag) -> newton.Direction:
    """The Newton direction. With `trust`, every row that has a multiplier is aimed at its bound."""
    multipliers = model.subproblem.multipliers
    softness = 1 / model.subproblem.penalties
    estimate = model.pulls.net
    aimed = xp.where(multipliers > 0, model.pulls.at_upper, model.pulls.at_lower)
    is_named = trust & (multipliers != 0) & xp.isfinite(aimed)
    active = is_named | (estimate != 0) | (box.row_lower == box.row_upper)
    free = _free_variables(model, box, trust)

    solve = newton.factorise(model.jacobian, free, active, model.diagonal, softness, model.coupling)
    rest, moved = _split_gradient(model, free, active)
    direction = solve(-rest, (xp.where(is_named, estimate - aimed, 0) - moved) * softness).step
    return newton.Direction(-projected(-direction, model.position.point, box), solve, systems=xp.int32(1))


def _free_variables(model: Quadratic, box: Box, trust: Flag) -> PerVariable:
    point = model.position.point
    inside = (point > box.lower) & (point < box.upper)
    downhill = projected(model.gradient, point, box)
    share = xp.where(trust, _LEAVE_TRUSTED_FACE, _LEAVE_FACE)
    leaves = largest(xp.where(inside, model.gradient, 0)) < share * largest(downhill)
    return inside | (leaves & (downhill != 0))


def _split_gradient(model: Quadratic, free: PerVariable, active: PerRow) -> tuple[PerVariable, PerRow]:
    """The gradient as a part on the variables' side of the Newton system, and a part on the rows' side.

    The solve loses digits in proportion to the first. So move the penalties' share of the gradient to the rows'
    side if that is most of it, unless it is far larger and mostly cancels.
    """
    moved = xp.where(active, model.pulls.net - model.subproblem.multipliers, 0)
    rest = model.gradient - model.jacobian.transposed_times(moved)
    size = xp.sum(xp.where(free, model.gradient**2, 0))
    shrinks = xp.sum(xp.where(free, rest**2, 0)) < size
    helps = shrinks & (xp.sum(moved**2) < _CANCELLING**2 * size)
    return xp.where(helps, rest, model.gradient), xp.where(helps, moved, 0)
