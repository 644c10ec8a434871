"""The compiled heart of a solve: find the plan, then measure it with derivatives attached."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._formulation.stages import Method, Stages
from ._levels import Guess, Outcome, Trail, as_guess, retrace, solve_levels
from ._model.model import Model
from ._model.table import Table, tabulate
from ._numbers import Array, enforce
from ._precision import cast, working_precision
from ._solver.settings import AugmentedLagrangian
from ._status import Status
from ._tangents import Moving, gate, push_forward, with_rule, with_slope_of
from ._trees import pytree, replace

_FLOAT32_LEEWAY = 2e-7  # rows that agree in 64 bits can contradict each other by this much once rounded to 32
_ON_EDGE = 1e-7  # a position this near 0 or 1 is on it: the solver cannot tell which side it stopped on


@pytree
class Answer:
    """The numbers of a `Solution`, with the variables flat."""

    x: Array
    achievement: Array
    value: Array
    shortfall: Array
    objective: Array
    status: Array
    certified: Array
    gap: Array
    steps: Array
    nodes: Array


@pytree
class Found:
    """An outcome in the user's units."""

    x: Array
    credited: Array  # each level's value in the lifted programme
    goal_sizes: Array  # what a small shortfall is small against
    outcome: Outcome
    guess: Guess


def prepare(model: Model, method: Method, solver: AugmentedLagrangian) -> tuple[Table, Method]:
    """Check the arguments of a solve against each other, and flatten the model."""
    table = tabulate(model)
    if not isinstance(method, Method):
        raise ValueError(f"The method is {method!r}. Give an instance, such as `Lexicographic()` or `MaxMin()`.")
    if not isinstance(solver, AugmentedLagrangian):
        raise ValueError(f"The solver is {solver!r}. Give an instance of `AugmentedLagrangian`.")
    method = method._bind(model)
    for flag in enforce(method._rules(), "Method", type(method).__name__):
        table = replace(table, invalid=flag | table.invalid)
    return table, method


def leeway_for(dtype: np.dtype) -> float:
    """How far rows may contradict each other, given the type that the user's numbers were rounded to."""
    return _FLOAT32_LEEWAY if dtype == np.float32 else 0.0


def widen(table: Table, method: Method) -> tuple[Table, Method]:
    """Convert to float64 all but the constants of traced functions, whose types are part of their programs."""

    def is_traced_function(node: Any) -> bool:
        return hasattr(node, "program")

    return jax.tree.map(
        lambda node: node if is_traced_function(node) else cast(jnp.asarray(node), np.float64),
        (table, method),
        is_leaf=is_traced_function,
    )


class Outline(NamedTuple):
    """The size and kind of a solve."""

    levels: int
    variables: int
    rows: int
    searches: bool


def outline(table: Table, method: Method, solver: AugmentedLagrangian) -> Outline:
    """Size a solve up without running it. A model that is too large for its path is refused here."""
    leaves, structure = jax.tree.flatten((table, method))
    return _outline(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), solver)


@functools.lru_cache(maxsize=256)
def _outline(structure: Any, leaves: tuple, solver: AugmentedLagrangian) -> Outline:
    seen = []

    def look(table: Table, method: Method) -> None:
        stages = Stages(*widen(table, method), solver)
        seen.append(Outline(stages.levels, len(stages.scale), len(stages.root.box.row_lower), stages.needs_search))

    with working_precision():
        jax.eval_shape(look, *structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves))
    return seen[0]


def conclude(stages: Stages, outcome: Outcome) -> Found:
    """Put an outcome in the user's units."""
    sizes = stages.value_sizes()[: len(stages.table.target)]
    credited = stages.values(outcome.point) * stages.unit
    return Found(stages.plan(outcome.point), credited, sizes, outcome, as_guess(stages, outcome))


def find(table: Table, method: Method, solver: AugmentedLagrangian, guess: Guess | None, leeway: float) -> Found:
    """Solve, with no derivatives. The table is in float64."""
    stages = Stages(*lax.stop_gradient((table, method)), solver)
    return conclude(stages, solve_levels(stages, guess, leeway))


def measure(table: Table, method: Method, solver: AugmentedLagrangian, found: Found) -> Answer:
    """Work out every result from the plan itself, as a differentiable function of the table and the method."""
    outcome, structure = found.outcome, table.structure
    ok = outcome.status == Status.SOLVED
    table, method = gate(ok, (table, method))
    rule, inputs = functools.partial(_plan_motion, solver), (table, method, lax.stop_gradient(outcome.trail))
    x, credited = jnp.split(with_rule(rule, jnp.append(found.x, found.credited), inputs), [len(found.x)])
    value = table.values(x)[: len(table.target)]

    under = jnp.where(structure.guards_below, table.target - value, -jnp.inf)
    over = jnp.where(structure.guards_above, value - table.target, -jnp.inf)
    is_under = under > over
    miss = jnp.where(is_under, under, over)
    span = jnp.where(is_under, table.target - table.lower_limit, table.upper_limit - table.target)
    span = jnp.where(structure.crisp, found.goal_sizes, span)
    position = 1 - miss / span
    met = position >= 1 - _ON_EDGE
    shortfall = with_slope_of(jnp.maximum(miss, 0), jnp.where(met, 0, miss))
    position = jnp.where(met | (position <= _ON_EDGE), lax.stop_gradient(position), position)
    achievement = jnp.where(structure.crisp, met, table.by_family(lambda curve, at: curve(at), position))
    objective = method._objective(table, jnp.where(structure.crisp, -shortfall, achievement), credited)

    x, achievement, value, shortfall, objective = gate(ok, (x, achievement, value, shortfall, objective))
    achievement, objective = jnp.where(ok, achievement, jnp.nan), jnp.where(ok, objective, jnp.nan)
    ending = outcome.status, outcome.certified, outcome.gap, outcome.steps, outcome.nodes
    return Answer(x, achievement, value, shortfall, objective, *ending)


def _plan_motion(solver: AugmentedLagrangian, _: Array, inputs: tuple[Table, Method, Trail], moving: Moving) -> Array:
    """The tangent of the plan, then of the credited level values."""

    def again(inputs: tuple[Table, Method, Trail]) -> Array:
        table, method, trail = inputs
        stages = Stages(table, method, solver)
        point = retrace(stages, trail)
        return jnp.append((point * stages.scale)[: len(table.lower)], stages.values(point) * stages.unit)

    return push_forward(again, inputs, moving)
