"""Solve a problem whose goals with no target may have no best value either.

If the solve ends with no bound on some level, the levels that have such goals are tried in turn. For each, the problem
is solved again without that level and the later ones, and a ray from that plan is sought in the recession cone. One
loop makes all these solves, so they share a compilation. The push of an `Efficient` method is tried last, as a level in
which no one-sided goal has a target.
"""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from .._base.arrays import Flag, Numbers, PerGoal, Scalar, finite_size, inverse
from .._base.backend import xp
from .._base.indexing import at, segment_min, segment_sum
from .._base.loops import only_if, placeholder, traced_once, while_loop
from .._base.status import Status
from .._base.trees import choose, pytree, replace
from .._certify.certificate import Certificate
from .._engines.attempt import Guess
from .._engines.settings import Highs, Solver
from .._engines.simplex.start import WarmBasis
from .._jax.atoms import Atom
from .._methods.efficient import Pushed
from .._methods.preemptive import Lexicographic
from .._model.expressions import SparseAffine, as_sparse
from .._model.structure import AtomVariables, Epigraph
from .._model.table import Table, without_limits
from .._reformulate.reformulation import Reformulation
from .refinement import FINEST_TOLERANCE, Attempts, Outcome, refine

_NOISE = 1e-11  # of a direction's largest scaled entry


class Ray(NamedTuple):
    is_proved: Flag
    goal: Scalar  # the one that gains most


@pytree
class _State:
    outcome: Outcome  # of the whole problem, until something is proved
    turn: Scalar
    is_done: Flag


def solve_or_find_ray(whole: Reformulation, start: Guess | WarmBasis | None, attempts: Attempts) -> Outcome:
    structure = whole.table.structure
    levels = whole.scheme._goal_levels(structure)
    push = int(levels.max()) + 1  # its level
    # Each turn solves the levels before its end. The first has them all.
    ends = np.array([push + 1, *np.unique(levels[structure.is_open]), *[push] * _pushes(whole)], np.int32)

    @traced_once
    def solve_before(end: Scalar, skip: Flag) -> Outcome:
        return refine(_cut_short(whole, levels, end, skip).problem, whole.solver, start, attempts)

    def take_turn(state: _State) -> _State:
        is_first = state.turn == 0
        end = xp.asarray(ends)[state.turn]
        new = solve_before(end, state.is_done)  # under `vmap` a finished scenario passes through here too
        has_plan = new.certificate.certified & (new.certificate.status == Status.SOLVED)
        seeks_ray = has_plan & ~is_first
        ray = Ray(is_proved=xp.array(False), goal=xp.int32(0))
        ray = only_if(seeks_ray, lambda _: _ray_from(whole, levels, end, new, skip=~seeks_ray), ray)
        new = replace(new, certificate=choose(ray.is_proved, _unbounded(whole, ray), new.certificate))

        is_settled = new.certificate.certified & (new.certificate.status != Status.SOLVED)
        goes_on = xp.where(is_first, _has_no_bound(new), has_plan & ~is_settled) & (state.turn + 1 < len(ends))
        return _State(choose(is_first | is_settled, new, state.outcome), state.turn + 1, is_done=~goes_on)

    no = xp.array(False)
    blank = cast(Outcome, placeholder(solve_before, xp.asarray(ends)[0], no))
    return while_loop(lambda state: ~state.is_done, take_turn, _State(blank, xp.int32(0), no)).outcome


def _pushes(whole: Reformulation) -> bool:
    return isinstance(whole.scheme, Pushed)


def _cut_short(whole: Reformulation, levels: np.ndarray, end: Scalar, skip: Flag) -> Reformulation:
    """The problem up to a level. With exact kinks that level is pushed far out, where the piece with no end lies."""
    table = replace(whole.table, invalid=whole.table.invalid | skip)
    has_kinks = whole.problem.kinks is not None
    far = far_values(table) if has_kinks else xp.zeros(len(levels))
    table = replace(table, weight=xp.where(levels < end + has_kinks, table.weight, 0))
    if has_kinks:
        table = replace(table, ceiling=xp.where(table.structure.is_open, xp.where(levels < end, xp.inf, far), 0))
    scheme = whole.scheme
    if _pushes(whole):
        scheme = replace(scheme, ceiling=xp.where(levels.max() + 1 < end, xp.inf, far))
    return Reformulation(table, scheme, whole.solver)


def _has_no_bound(outcome: Outcome) -> Flag:
    seconds = outcome.attempt.seconds
    has_time = True if seconds is None else xp.isfinite(seconds)
    return ~outcome.certificate.is_final & xp.isinf(outcome.certificate.gap) & has_time


def _ray_from(whole: Reformulation, levels: np.ndarray, level: Scalar, start: Outcome, *, skip: Flag) -> Ray:
    table = whole.table
    plan = start.attempt.evidence.point
    if (atoms := whole.problem.functions.atoms) is not None:  # whose values a table has in their columns
        plan = at(plan)[atoms.places.variables].set(atoms.jet_at(plan).value)
    plan = plan[: whole.problem.count]
    push = None
    is_pinned = xp.zeros(len(levels), bool)
    if isinstance(whole.scheme, Pushed):
        # A method may need a goal that is short to stay so.
        is_short = table.surpluses(table.values(plan)) < 0
        is_pinned = (level > levels.max()) & whole.lifting.is_fully_credited & is_short
        push = xp.where(is_pinned, 0, whole.scheme.gains(table))
    cone = recession_cone(table, levels, level, plan, push)
    solver = _most_exact(whole.solver)
    search = Reformulation(replace(cone, invalid=skip), Lexicographic(), solver).problem
    attempt = refine(search, solver, attempts=Attempts.PIVOTS).attempt  # for less to compile

    direction = attempt.evidence.point[: search.count]

    def without_noise(scale: Array) -> Ray:
        sizes = xp.abs(direction) / scale[: search.count]
        return certify_ray(cone, level, xp.where(sizes > _NOISE * xp.max(sizes), direction, 0), is_pinned)

    # A cone's bounds are all 0, and tell nothing of the variables' units. So the plan's scale is tried as well.
    in_own_scale = without_noise(attempt.scaling.scale)
    return choose(in_own_scale.is_proved, in_own_scale, without_noise(start.attempt.scaling.scale))


def _most_exact(solver: Solver) -> Solver:
    return solver if isinstance(solver, Highs) else dataclasses.replace(solver, tolerance=FINEST_TOLERANCE)


def _unbounded(whole: Reformulation, ray: Ray) -> Certificate:
    yes = xp.array(True)
    row = xp.asarray(whole.expression_rows, xp.int32)[ray.goal]
    return Certificate(
        xp.int32(Status.UNBOUNDED), certified=yes, gap=xp.zeros(()), gap_level=xp.int32(0), broken_row=row, is_final=yes
    )


# The certificate of `UNBOUNDED`: a direction that no rule ever blocks, and along which a level gains without end.
# The directions from a plan are themselves the plans of a table, whose bounds are 0 wherever the model's are finite.
# An engine proposes one. It counts only if it passes against the model's own, unscaled coefficients.


# Shares of the sum of a row's terms, in size.
_CANCELLED = 1e-11  # a row that moves by less stays put
_CLEAR_GAIN = 1e-9

_FAR = 1e3


def recession_cone(table: Table, levels: np.ndarray, level: Scalar, plan: Array, push: PerGoal | None) -> Table:
    """The table of directions from a plan that is best on the levels before `level`. `levels` are the goals'.

    The table is in epigraph form. A goal that may gain gets a ceiling, so that the best direction is finite. The level
    after the last is that of the `push`, which has each goal's weight there.
    """
    structure = table.structure
    goals = len(table.target)
    values = table.values(plan)
    is_held = _are_held(table, level > levels, values[:goals])
    linear = replace(table, expressions=_linear_parts(table))
    lengths = _terms(linear, xp.ones_like(plan))[:goals]
    may_gain: Numbers = structure.is_open
    weight = xp.where(structure.crisp & (levels <= level), table.weight, 0)
    if push is not None:
        is_push = level > levels.max()
        is_held = is_held | (is_push & (weight > 0))
        may_gain = xp.where(is_push, structure.guards_below != structure.guards_above, may_gain)
        weight = xp.where(is_push, push, weight)

    constraint_upper = _at_zero(table.constraint_upper)
    if structure.epigraph is not None:
        is_firm = xp.append(is_held | (levels < level), np.ones(len(table.constraint_lower), bool))
        constraint_upper = _on_the_plans_side(structure.epigraph, is_firm, values, constraint_upper)

    is_still = np.isin(np.arange(len(plan)), _curved_variables(structure.atoms))
    crisp = without_limits(replace(linear, target=xp.zeros(goals)))
    return replace(
        crisp,
        lower=xp.where(is_still, 0, _at_zero(table.lower)),
        upper=xp.where(is_still, 0, _at_zero(table.upper)),
        start=xp.full_like(plan, xp.nan),
        weight=weight,
        minimum=1.0 * is_held,
        ceiling=xp.where(may_gain, lengths, 0),
        constraint_lower=_at_zero(table.constraint_lower),
        constraint_upper=constraint_upper,
        structure=replace(
            crisp.structure,
            integer=np.zeros_like(structure.integer),  # a far enough step along a rational direction is whole
            level=levels,
            has_minimum=True,
            rounded=np.zeros_like(structure.rounded),
            atoms=None,
        ),
    )


def _curved_variables(atoms: AtomVariables | None) -> np.ndarray:
    """A ray leaves every curve's argument where it is, and both parts of a goal's ratio."""
    if atoms is None:
        return np.zeros(0, int)
    return np.append(atoms.variables[~np.isin(atoms.kinds, (Atom.DENOMINATOR, Atom.HELPER))], atoms.divisors)


def far_values(table: Table) -> PerGoal:
    """For each goal, a value far beyond anything that the numbers of a table in epigraph form speak of."""
    goals = len(table.target)
    origin = xp.zeros_like(table.lower)
    lengths = _terms(replace(table, expressions=_linear_parts(table)), origin + 1)
    walls = xp.append(table.target, finite_size(table.constraint_lower, table.constraint_upper))
    sizes = xp.abs(walls) + xp.abs(table.values(origin))
    reach = xp.maximum(xp.max(sizes * inverse(lengths)), xp.max(finite_size(table.lower, table.upper)))
    return _FAR * (sizes + lengths * xp.where(reach > 0, reach, 1))[:goals]


def _at_zero(bounds: Array) -> Array:
    return xp.where(xp.isinf(bounds), bounds, 0)


def _are_held(table: Table, is_earlier: PerGoal, values: PerGoal) -> PerGoal:
    """The goals that must never get worse. A soft one may, unless an earlier level counts on it."""
    structure = table.structure
    is_under = structure.guards_below & (values < table.lower_limit)
    is_over = structure.guards_above & (values > table.upper_limit)
    is_needed = xp.where(structure.soft, is_earlier & ~is_under & ~is_over, ~structure.crisp)
    return is_needed | (table.minimum > 0)


def _linear_parts(table: Table) -> tuple[SparseAffine, ...]:
    """The expressions less their constants. The gap of an absent term keeps its own, and so stays open."""
    epigraph = table.structure.epigraph
    first_gap = len(table.target) + len(table.constraint_lower) - (0 if epigraph is None else epigraph.gaps)
    parts = []
    first = 0
    for expression in table.smooth_expressions:
        whole = as_sparse(expression, len(table.lower))
        is_empty = _sizes(whole)(xp.ones_like(table.lower)) == 0
        parts.append(replace(whole, offset=xp.where(is_empty & (first >= first_gap), 1.0, 0.0)))
        first = first + whole.size
    return tuple(parts)


def _sizes(expression: SparseAffine) -> SparseAffine:
    return SparseAffine(xp.abs(expression.values), np.zeros(expression.size), expression.pattern)


def _terms(linear: Table, direction: Array) -> Array:
    """For each expression, the sum of the sizes of its terms."""
    return xp.concatenate([_sizes(cast(SparseAffine, each))(xp.abs(direction)) for each in linear.expressions])


def _on_the_plans_side(epigraph: Epigraph, is_firm: Array, values: Array, upper: Array) -> Array:
    """An exact kink in a row that must keep its value stays on the plan's piece: that gap stays closed."""
    gaps = values[-epigraph.gaps :]
    kink = epigraph.kink_of_row
    numbers = np.arange(epigraph.gaps)
    is_least = gaps == segment_min(gaps, kink, len(epigraph.options))[kink]
    first_least = segment_min(xp.where(is_least, numbers, epigraph.gaps), kink, len(epigraph.options))
    stays_closed = (numbers == first_least[kink]) & (epigraph.is_exact & epigraph.any_owner(is_firm))[kink]
    return at(upper)[-epigraph.gaps :].set(xp.where(stays_closed, 0, xp.inf))


def certify_ray(cone: Table, level: Scalar, direction: Array, is_pinned: PerGoal) -> Ray:
    """Judge a direction against the table of `recession_cone`. The goals that are pinned may not gain."""
    assert cone.ceiling is not None
    structure = cone.structure
    direction = _with_true_spreads(cone, xp.clip(direction, cone.lower, cone.upper))
    of_goals, of_rows = xp.split(cone.values(direction), [len(cone.target)])
    goal_terms, row_terms = xp.split(_terms(cone, direction), [len(cone.target)])

    misses = xp.abs(of_rows - xp.clip(of_rows, cone.constraint_lower, cone.constraint_upper))
    rows_hold = xp.all(misses <= _CANCELLED * row_terms)
    if structure.epigraph is not None:
        rows_hold = rows_hold & _kinks_are_exact(structure.epigraph, of_rows <= _CANCELLED * row_terms)

    rises = xp.where(structure.guards_below, of_goals, xp.inf)
    gains = xp.minimum(rises, xp.where(structure.guards_above, -of_goals, xp.inf))
    goals_hold = xp.all((cone.minimum == 0) | (gains >= -_CANCELLED * goal_terms))
    goals_hold = goals_hold & xp.all(~is_pinned | (gains <= _CANCELLED * goal_terms))
    gains = cone.weight * xp.where(cone.ceiling > 0, gains, xp.minimum(gains, 0) * cone.side_weight(of_goals < 0))
    level_gains = segment_sum(gains, structure.level, structure.levels)
    level_terms = segment_sum(cone.weight * goal_terms, structure.level, structure.levels)
    levels_hold = xp.all(level_gains >= -_CANCELLED * level_terms)
    is_counted = (structure.level == level) | (level >= structure.levels)
    level_gains_clearly = xp.sum(is_counted * gains) > _CLEAR_GAIN * xp.sum(is_counted * cone.weight * goal_terms)

    goal = xp.argmax(xp.where(is_counted, gains, -xp.inf)).astype(xp.int32)
    return Ray(rows_hold & goals_hold & levels_hold & level_gains_clearly, goal)


def _with_true_spreads(table: Table, direction: Array) -> Array:
    helpers = table.structure.helpers
    if helpers is None or not len(helpers.heads):
        return direction
    tails = table.values(direction)[len(table.target) + helpers.tails]
    lengths = xp.sqrt(segment_sum(xp.square(tails), helpers.cone_of_tail, len(helpers.heads)))
    return at(direction)[helpers.spreads].set(lengths)


def _kinks_are_exact(epigraph: Epigraph, is_closed: Array) -> Flag:
    closed = segment_sum(1 * is_closed[-epigraph.gaps :], epigraph.kink_of_row, len(epigraph.options))
    return xp.all((closed > 0) | ~epigraph.is_exact)
