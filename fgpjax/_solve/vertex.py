"""What the shortcut leaves for the derivative: its last basis."""

import jax

from .._base.arrays import Flag, PerCurve, PerVariable
from .._base.backend import xp
from .._base.trees import pytree, replace, static
from .._formulation.stages import Stage, Stages
from .._solver.pivoting.basis import Basis
from .._solver.pivoting.motion import Rungs


@pytree
class Vertex:
    basis: Basis
    is_used: Flag  # the shortcut's plan is the answer
    is_regular: bool | None = static(default=None)  # it is used, and the plan moves with it. None if not yet known.


def rungs_of(stages: Stages) -> Rungs:
    """The levels, as the ladder saw them."""
    objectives = jax.tree_util.Partial(_with_gains, stages.gains, stages.curve_gains)
    return Rungs(stages.problem(xp.int32(0), stages.root), objectives)


def _with_gains(gain: PerVariable, curve_gain: PerCurve, problem: Stage) -> Stage:
    return replace(problem, functions=replace(problem.functions, gain=gain, curve_gain=curve_gain))
