"""The last checks on a finished solve, in terms that do not depend on how well it was scaled."""

import jax
import jax.numpy as jnp
import numpy as np

from ._formulation.stages import Stages
from ._numbers import Array
from ._search.ranking import lead
from ._search.tree import Findings

_KEPT = 1e-6  # the share by which a level's value, a goal's position or a constraint may be off at the end
_KEPT_BY_POLISH = 1e-3  # a later level moves with the root of the search's tolerance on an earlier one


def level_optima(stages: Stages, points: Array) -> Array:
    """Each level's value at the point where it was solved."""
    return jnp.diagonal(jax.vmap(stages.values)(points))


def plan_holds(stages: Stages, point: Array, optima: Array, leeway: float) -> Array:
    """Whether the final point keeps every level's value, every credited position and every constraint."""
    allowed = max(_KEPT, 1e3 * stages.settings.tolerance, 1e3 * leeway)
    given_up = 0 if stages.slack is None else stages.slack / stages.unit
    levels_hold = stages.values(point) >= optima - given_up - allowed * jnp.maximum(1, jnp.abs(optima))

    lifting, box, values = stages.lifting, stages.assembly.box, stages.functions.rows(point)
    nearest = jnp.clip(values, box.row_lower, box.row_upper)
    miss, sides = jnp.abs(values - nearest), len(lifting.side_goal)
    spans = lifting.side_span * stages.assembly.row_scale[:sides]
    goals_hold = stages.table.structure.crisp[lifting.side_goal] | (miss[:sides] <= allowed * spans)

    # A far-off target can make the variables' scales, and so the tolerance, far larger than the plan.
    size = jnp.maximum(jnp.abs(nearest), stages.functions.jacobian(point).map(jnp.abs).times(jnp.abs(point)))
    rows_hold = ((nearest == 0) | (miss <= 10 * allowed * size))[sides : sides + len(stages.table.constraint_lower)]
    return jnp.all(levels_hold) & jnp.all(goals_hold) & jnp.all(rows_hold)


def proof_gap(stages: Stages, findings: Findings, optima: Array) -> Array:
    """How much better any plan might be, on the first level that is not proved, in the objective's units."""
    bound, found = findings.bound.reshape(-1), findings.plan.values.reshape(-1)
    allowed = np.where(np.arange(stages.levels) == 0, _KEPT, _KEPT_BY_POLISH) * jnp.maximum(1, jnp.abs(found))
    unproved = (lead(bound, found) > 0) | (optima < found - allowed)
    top, reached = (stages.method._level_values(stages.table, each * stages.unit) for each in (bound, optima))
    gap = jnp.maximum((top - reached)[jnp.argmax(unproved)], np.finfo(np.float32).tiny)
    return jnp.where(jnp.any(unproved), gap, 0)
