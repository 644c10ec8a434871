"""One branch-and-bound tree for all the levels.

A node solves its relaxation level by level, with the usual locks, and its bound is the vector of those
values. Vectors are compared first level first, so a node that ties with the best plan on one level
stays alive until a later one decides: separate tied optima all reach the next level. Each turn of the
loop solves one level of one node.
"""

import jax.numpy as jnp
import numpy as np

from .._compile import uneven_loop
from .._formulation.locks import lock
from .._formulation.stages import Region
from .._numbers import Array
from .._solver.lagrangian import first_penalty, minimise
from .._solver.problem import Start
from .._status import Status
from .._trees import choose, pytree, replace, take
from .nodes import Node, Space
from .ranking import beats, best_index, lead, tie_width

_NODE_PENALTY = 1e4  # a node starts from its neighbour's answer
_OVERRATING = 0.3  # of a tie's width: a relaxation this close to its true value is exact
_EMPTY = -1


@pytree
class Plan:
    """The best feasible point so far. Its values are minus infinity until there is one."""

    values: Array
    point: Array
    decisions: Node | None


@pytree
class Findings:
    """The end of a search. `bound` is the best that any plan might reach; it ties with a proved plan."""

    plan: Plan
    bound: Array
    status: Array
    steps: Array
    nodes: Array


@pytree
class _Pool:
    """Open nodes, their bounds, and when each was added."""

    nodes: Node
    bounds: Array
    age: Array


@pytree
class _State:
    pool: _Pool
    node: Node
    bound: Array
    depth: Array  # how many of the node's levels are done
    region: Region  # with their locks
    point: Array
    multipliers: Array  # of the last first level that was solved
    plan: Plan
    lost: Array  # the best bound among nodes that could be neither solved nor stored
    non_finite: Array
    done: Array
    steps: Array
    nodes: Array


def _capacity(space: Space) -> int:
    """Enough for a deep dive. Under `vmap` every slot costs time, so small searches get few."""
    return int(np.clip(len(space.discrete) ** 2, 256 if len(space.integers) else 32, 2048))


def search(
    space: Space, region: Region, levels: Array, start: Array, *, known: Plan | None, skip: Array, leeway: float
) -> Findings:
    """Find the best plan within a region for the given levels, perhaps improving on a `known` one."""
    stages, count = space.stages, len(levels)
    order = np.arange(count)
    ceiling = stages.values(jnp.where(jnp.isfinite(region.box.upper), region.box.upper, 0))[levels]
    nothing = jnp.full(count, -jnp.inf)

    def turn(state: _State) -> _State:
        depth, plan, first = state.depth, state.plan, state.depth == 0
        level, last = levels[depth], state.depth == count - 1
        base = space.restrict(region, state.node)
        problem = stages.problem(level, choose(first, base, state.region), space.relaxation(base.box))

        ahead = beats(jnp.where(order < depth, state.bound, plan.values), plan.values)
        width = tie_width(plan.values[depth])
        cutoff = jnp.where(ahead, jnp.inf, -plan.values[depth] + jnp.where(last, -width, width))
        penalty = jnp.where(state.nodes == 0, first_penalty(problem), _NODE_PENALTY)
        begin = Start(state.point, jnp.where(first, state.multipliers, 0), penalty)
        empty = jnp.any(base.box.lower > base.box.upper)
        result, least = minimise(
            problem, begin, stages.settings, skip=empty, leeway=leeway, cutoff=cutoff if problem.convex else None
        )
        solved = result.status == Status.SOLVED
        if not problem.convex:  # no proof is possible, and a local optimum stands in for the bound
            least = jnp.where(solved, jnp.sum(problem.functions.objective(result.point)), -jnp.inf)
        infeasible = empty | (first & (result.status == Status.INFEASIBLE))
        bound = jnp.where(order < depth, state.bound, ceiling)
        bound = jnp.where(order == depth, jnp.minimum(state.bound[depth], -least), bound)

        gains = jnp.where(order <= depth, 1.0, 0) @ stages.curve_gains[levels]
        flaws = space.inspect(state.node, problem, result.point, gains, _OVERRATING * tie_width(0.0))
        flawed = jnp.any(flaws.urgency > 0)
        values = stages.values(result.point)[levels]
        exact = solved & last & flaws.feasible & ~flawed & jnp.all(bound - values <= 10 * tie_width(values))
        improves = solved & flaws.feasible & beats(jnp.where(exact, bound, values), plan.values)
        # On tied levels the higher value stays the one to beat, so that ties cannot drift down.
        tied = jnp.cumsum(lead(values, plan.values) != 0) == 0
        values = jnp.where(tied, jnp.maximum(values, plan.values), values)
        plan = choose(improves, Plan(values, result.point, flaws.settled), plan)

        alive = ~infeasible & ~exact & beats(bound, plan.values)
        leads = beats(jnp.where(order <= depth, bound, plan.values), plan.values)
        descend = alive & solved & ~last & ~(flawed & leads)
        branch = alive & ~descend & flawed & (result.status != Status.NON_FINITE)

        node = state.node
        if problem.convex:
            room = -least - plan.values[0] + 2 * tie_width(plan.values[0])
            node = choose(first & solved & (room >= 0), space.tighten(node, result, room), node)
        near, far = space.children(node, flaws)
        pool, overflow = _push(state.pool, far, bound, state.nodes, plan.values, branch)
        lose = (alive & ~descend & ~branch) | overflow
        pool, popped, popped_bound, found = _pop(pool, ~descend & ~branch)
        nodes = state.nodes + first
        usable = solved | (state.nodes == 0)
        return _State(
            pool=pool,
            node=choose(descend, state.node, choose(branch, near, popped)),
            bound=jnp.where(descend | branch, bound, jnp.where(found, popped_bound, nothing)),
            depth=jnp.where(descend, depth + 1, 0),
            region=lock(stages, level, problem, result, (result.point, result.multipliers)) if count > 1 else base,
            point=jnp.where(usable, result.point, state.point),
            multipliers=jnp.where(first & solved, result.multipliers, state.multipliers),
            plan=plan,
            lost=jnp.where(lose & beats(bound, state.lost), bound, state.lost),
            non_finite=state.non_finite | (result.status == Status.NON_FINITE),
            done=~descend & (~(branch | found) | (nodes >= stages.settings.max_nodes)),
            steps=state.steps + result.steps,
            nodes=nodes,
        )

    capacity, zero = _capacity(space), jnp.int32(0)
    slots = Node(*(jnp.zeros((capacity, len(space.discrete))),) * 2)
    state = _State(
        pool=_Pool(slots, jnp.zeros((capacity, count)), jnp.full(capacity, _EMPTY, jnp.int32)),
        node=space.root,
        bound=ceiling,
        depth=zero,
        region=region,
        point=start,
        multipliers=jnp.zeros_like(region.box.row_lower),
        plan=known or Plan(nothing, start, space.root),
        lost=nothing,
        non_finite=jnp.array(False),
        done=jnp.asarray(skip),
        steps=zero,
        nodes=zero,
    )
    state = uneven_loop(lambda state: ~state.done, turn, state, stride=1)

    plan, found = state.plan, state.plan.values[0] > -jnp.inf
    bounds = jnp.vstack([plan.values, state.bound, state.lost, state.pool.bounds])
    bound = bounds[best_index(bounds, jnp.append(jnp.ones(3, bool), state.pool.age != _EMPTY))]
    failure = jnp.where(state.non_finite, Status.NON_FINITE, Status.NOT_CONVERGED)
    status = jnp.where(found, Status.SOLVED, jnp.where(bound[0] == -jnp.inf, Status.INFEASIBLE, failure))
    plan = replace(plan, point=jnp.where(found, plan.point, state.point))
    return Findings(plan, bound, status.astype(jnp.int32), state.steps, state.nodes)


def _push(pool: _Pool, node: Node, bound: Array, age: Array, best: Array, wanted: Array) -> tuple[_Pool, Array]:
    """Drop the nodes that cannot beat `best`, and add one if it is wanted. Also say whether it found no room."""
    ages = jnp.where(beats(pool.bounds, best), pool.age, _EMPTY)
    slot = jnp.argmin(ages)
    here = (np.arange(len(ages)) == slot) & (ages == _EMPTY) & wanted
    nodes, bounds = choose(here[:, None], (node, bound), (pool.nodes, pool.bounds))
    return _Pool(nodes, bounds, jnp.where(here, age, ages)), wanted & ~jnp.any(here)


def _pop(pool: _Pool, wanted: Array) -> tuple[_Pool, Node, Array, Array]:
    """Take the node with the best bound or, while the pool is crowded, the newest, which keeps it from growing."""
    used = pool.age != _EMPTY
    crowded = 2 * jnp.sum(used) > len(used)
    slot = jnp.where(crowded, jnp.argmax(pool.age), best_index(pool.bounds, used))
    age = jnp.where(wanted & (np.arange(len(used)) == slot), _EMPTY, pool.age)
    return replace(pool, age=age), take(pool.nodes, slot), pool.bounds[slot], wanted & jnp.any(used)
