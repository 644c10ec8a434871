"""jaxopt's L-BFGS-B as an inner solver. Only this module imports jaxopt, and only on request.

A quasi-Newton method cannot reach the default tolerance at high penalties, so a Newton step follows it.
"""

import warnings

from ..._base.arrays import PerVariable, Scalar
from ..._base.backend import xp
from ..._base.trees import choose
from ..._jax.dispatch import runs_in_jax
from ..._problem.matrices import Matrix
from ..._problem.stage import Stage
from .subproblem import Position, Subproblem, locate

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt says that it is no longer maintained
    import jaxopt

_ITERATIONS = 30  # per Newton step
_TOLERANCE = 1e-8  # about the best that it can reach
_WORTHWHILE = 1e-10  # a smaller gain would only trade the Newton steps' precision for rounding


@runs_in_jax
def minimise_by_lbfgsb(
    stage: Stage, subproblem: Subproblem, position: Position, gradient: PerVariable
) -> tuple[Position, Matrix, PerVariable]:
    """Lower the subproblem. Return the new position, with the rows' Jacobian and the gradient there."""
    box = stage.box
    functions = stage.functions

    def rise_and_gradient(point: PerVariable) -> tuple[Scalar, PerVariable]:
        trial = locate(stage, xp.clip(point, box.lower, box.upper))
        slope = functions.gradient(trial.point) + subproblem.proximal * (trial.point - subproblem.centre)
        slope = slope + functions.jacobian(trial.point).transposed_times(subproblem.estimate(trial))
        return subproblem.change(stage, position, trial).rise, slope

    solver = jaxopt.LBFGSB(
        rise_and_gradient, value_and_grad=True, maxiter=_ITERATIONS, tol=_TOLERANCE, implicit_diff=False, unroll=False
    )
    point = xp.clip(solver.run(position.point, bounds=(box.lower, box.upper)).params, box.lower, box.upper)
    rise, slope = rise_and_gradient(point)
    position, gradient = choose(rise < -_WORTHWHILE, (locate(stage, point), slope), (position, gradient))
    return position, functions.jacobian(position.point), gradient
