"""The two halves of a solve: find the plan, then work out every result from it, with derivatives attached."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Flag, PerGoal, PerLevel, Scalar
from .._base.status import Status
from .._base.trees import pytree, replace
from .._formulation.programme import Programme
from .._jax.tangents import gate, with_slope_of
from .._model.table import Table
from .._solver.settings import AugmentedLagrangian, PivotsAlone
from .inputs import Inputs
from .levels import Guess
from .refinement import Outcome
from .replay import with_derivatives
from .solution import Answer
from .starts import solve_programme

# A value within this many allowances of a target or a limit is on it: the solver cannot tell the sides apart.
_ON_EDGE = 10.0


@pytree
class Found:
    """An outcome, with what the results need of it."""

    x: jax.Array  # [the user's variables]
    credited: PerLevel  # each level's value in the lifted programme
    allowances: PerGoal  # the miss that counts as none
    broken: Scalar  # as in `Answer`
    outcome: Outcome
    is_pending: Flag  # as in `Answer`


class _Scores(NamedTuple):
    achievement: PerGoal
    shortfall: PerGoal


def find(inputs: Inputs, solver: AugmentedLagrangian, guess: Guess | None = None) -> Found:
    """Solve, with no derivatives. The inputs are in float64."""
    table, scheme = lax.stop_gradient(inputs)
    table = replace(table, curves=tuple(curve._prepared() for curve in table.curves))
    programme = Programme(table, scheme, solver)
    outcome = solve_programme(programme, guess)
    point = outcome.attempt.evidence.point
    is_broken = outcome.verdict.broken_row == np.arange(programme.height)
    return Found(
        x=point[: programme.count],
        credited=programme.values(point),
        allowances=outcome.allowance[programme.expression_rows[: len(inputs.table.target)]],
        broken=jnp.max(jnp.where(is_broken, programme.lifting.row_expression, -1)).astype(np.int32),
        outcome=outcome,
        is_pending=outcome.is_open(solver) & isinstance(solver, PivotsAlone),
    )


def measure(inputs: Inputs, solver: AugmentedLagrangian, found: Found) -> Answer:
    """The results, as differentiable functions of the inputs. Those of a failed solve have no slope."""
    attempt = found.outcome.attempt
    verdict = found.outcome.verdict
    ok = verdict.status == Status.SOLVED
    table, scheme = inputs = gate(ok, inputs)
    x, credited = with_derivatives(found.x, found.credited, inputs, solver, attempt)
    value = table.values(x)[: len(table.target)]
    scores = _score(table, value, _ON_EDGE * found.allowances)
    objective = scheme._objective(
        table, jnp.where(table.structure.crisp, -scores.shortfall, scores.achievement), credited
    )

    def shown_if(is_shown: Flag, numbers: jax.Array) -> jax.Array:
        return jnp.where(is_shown, gate(ok, numbers), jnp.nan)

    is_valid = verdict.status != Status.INVALID_INPUT
    return Answer(
        x=shown_if(is_valid, x),
        achievement=shown_if(ok, scores.achievement),
        value=shown_if(is_valid, value),
        shortfall=shown_if(is_valid, scores.shortfall),
        objective=shown_if(ok, objective),
        status=verdict.status,
        certified=verdict.certified,
        gap=verdict.gap,
        steps=attempt.steps,
        nodes=attempt.nodes,
        broken=found.broken,
        is_pending=found.is_pending,
    )


def _score(table: Table, value: PerGoal, edge: PerGoal) -> _Scores:
    """A goal that is within `edge` of its target or its limit has no slope."""
    structure = table.structure
    under = jnp.where(structure.guards_below, table.target - value, -jnp.inf)
    over = jnp.where(structure.guards_above, value - table.target, -jnp.inf)
    is_under = under > over
    miss = jnp.where(is_under, under, over)
    span = jnp.where(is_under, table.target - table.lower_limit, table.upper_limit - table.target)
    span = jnp.where(structure.crisp, 1, span)

    is_met = miss <= edge
    is_at_limit = span - miss <= edge
    position = 1 - miss / span
    position = jnp.where(is_met | is_at_limit, lax.stop_gradient(position), position)
    degree = table.degrees(position)
    return _Scores(
        achievement=jnp.where(structure.crisp, is_met, degree),
        shortfall=with_slope_of(jnp.maximum(miss, 0), jnp.where(is_met, 0, miss)),
    )
