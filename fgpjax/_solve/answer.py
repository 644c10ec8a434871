"""The second half of a solve: work out every result from the plan, with derivatives attached."""

from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Flag, PerGoal, Scalar
from .._base.backend import stop_gradient, xp
from .._base.status import Status
from .._base.trees import replace
from .._engines.settings import Solver
from .._jax.derivatives import gate, with_slope_of
from .._model.table import Table
from .derivatives import with_derivatives
from .driver import Found
from .inputs import Inputs
from .solution import Answer

# A value this many feasibility tolerances from a target or a limit is on it, for all that the solver can tell.
_ON_EDGE = 10.0


class _Scores(NamedTuple):
    achievement: PerGoal
    shortfall: PerGoal
    counted: PerGoal  # in an objective


def measure(inputs: Inputs, solver: Solver, found: Found, smoothing: Scalar | None = None) -> Answer:
    """The results, as differentiable functions of the inputs. Those of a failed solve have no slope."""
    ok = found.certificate.status == Status.SOLVED
    inputs = gate(ok, inputs)
    x, credited = with_derivatives(found, inputs, solver, smoothing)
    return gate(ok, measure_plainly(inputs, replace(found, x=x, credited=credited)))


def measure_plainly(inputs: Inputs, found: Found) -> Answer:
    """The same where no derivative can be asked for."""
    table, scheme = inputs
    certificate = found.certificate
    ok = certificate.status == Status.SOLVED
    value, row_value = xp.split(table.values(found.x), [len(table.target)])
    edge, row_edge = xp.split(_ON_EDGE * found.feasibility_tols, [len(table.target)])
    scores = score_goals(table, value, edge)
    slack = xp.minimum(row_value - table.constraint_lower, table.constraint_upper - row_value)
    objective = scheme._objective(table, scores.counted, found.credited)

    def shown_if(is_shown: Flag, numbers: jax.Array) -> jax.Array:
        return xp.where(is_shown, numbers, xp.nan)

    is_valid = certificate.status != Status.INVALID_INPUT
    rows = _side_by_side(table.constraint_lower, shown_if(is_valid, row_value), table.constraint_upper)
    return Answer(
        x=shown_if(is_valid, found.x),
        achievement=shown_if(ok, scores.achievement),
        value=shown_if(is_valid, value),
        shortfall=shown_if(is_valid, scores.shortfall),
        objective=shown_if(ok, objective),
        limits=_limits(table),
        rows=rows if len(rows) else None,  # JAX cannot map over an empty result in batches
        binding=ok & (slack <= row_edge) if len(rows) else None,
        status=certificate.status,
        certified=certificate.certified,
        gap=found.gap,
        steps=found.steps,
        nodes=found.nodes,
        broken=found.broken,
        is_pending=found.is_pending,
        obstruction=found.obstruction,
    )


def _limits(table: Table) -> jax.Array:
    """With no two-sided goal, one of each goal's limits would only repeat its target."""
    structure = table.structure
    if np.any(structure.guards_below & structure.guards_above):
        return _side_by_side(table.lower_limit, table.target, table.upper_limit)
    return _side_by_side(xp.where(structure.guards_below, table.lower_limit, table.upper_limit), table.target)


def _side_by_side(*columns: jax.Array) -> jax.Array:
    """For tables and reports, with no derivatives."""
    return stop_gradient(xp.stack(columns, axis=-1))


def score_goals(table: Table, value: PerGoal, edge: PerGoal) -> _Scores:
    """A goal that is within `edge` of its target or its limit has no slope."""
    structure = table.structure
    under = xp.where(structure.guards_below, table.target - value, -xp.inf)
    over = xp.where(structure.guards_above, value - table.target, -xp.inf)
    is_under = under > over
    miss = xp.where(is_under, under, over)
    span = xp.where(is_under, table.target - table.lower_limit, table.upper_limit - table.target)
    span = xp.where(structure.crisp, 1, span)

    is_met = miss <= edge
    is_at_limit = span - miss <= edge
    position = 1 - miss / span
    position = xp.where(is_met | is_at_limit, stop_gradient(position), position)
    degree = table.degrees(position)
    achievement = xp.where(structure.crisp, is_met, degree)
    shortfall = with_slope_of(xp.maximum(miss, 0), xp.where(is_met, 0, miss))
    counted = xp.where(structure.crisp, -shortfall * table.side_weight(is_under), achievement)
    if not structure.is_open.any():
        return _Scores(achievement, shortfall, counted)
    return _Scores(
        achievement=xp.where(structure.is_open, xp.nan, achievement),
        shortfall=xp.where(structure.is_open, xp.nan, shortfall),
        counted=xp.where(structure.is_open, -miss, counted),
    )
