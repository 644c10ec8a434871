"""What a node's locks hide from its later levels, where there are whole numbers.

A lock keeps only the exact optima of a level's relaxation. But the best whole plans may lie a tie below those, and
so off the locked face: if a whole step costs an earlier level 1e-9, the lock forbids a step that a later level needs.
Each lock has a price on the level that made it and a price on this one, and their ratio bounds the gain.
"""

from jax import Array

from .._base.arrays import Scalar
from .._base.backend import xp
from .._formulation.stages import Stages
from .._solver.problem import Box, Result

_ROOM = 2.0  # ties of an earlier level: one from the relaxation to the best plan, and one from that to its equals
_SLIGHT = 1e3  # ties of this level. Every lock leaks a few, by moves that are too small to be anyone's choice.


def with_locks_of(prices: Array, result: Result, tie: Scalar) -> Array:
    """`[variables + rows]`: the prices of a node's locks, in ties, with those of one more level."""
    forces = xp.append(-result.reduced_gradient, result.multipliers)
    return xp.where((prices == 0) & (xp.abs(forces) > result.noise), forces / tie, prices)


def leak(stages: Stages, box: Box, prices: Array, gains: Array, tie: Scalar) -> Scalar:
    """The most that a level can gain by plans that tie on earlier ones and break their locks, or 0 if that is slight.

    `box` is the node's, without locks. `gains` is how fast the level gains as each variable and row rises. A row
    is locked only to the solver's tolerance, so a gain on either side counts.
    """
    is_whole = xp.pad(stages.problem.integer, (0, len(box.row_lower)))
    is_open = xp.append(box.lower < box.upper, box.row_lower < box.row_upper)
    step = xp.pad(1 / stages.scale, (0, len(box.row_lower)))
    is_too_dear = is_whole & (xp.abs(prices) * step > _ROOM)
    may_break = is_open & (prices != 0) & ~is_too_dear
    most = _ROOM * xp.max(xp.where(may_break, xp.abs(gains / prices), 0))
    return xp.where(xp.any(is_open & is_whole) & (most > _SLIGHT * tie), most, 0)
