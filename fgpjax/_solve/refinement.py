"""The careful attempts: presolve, and then an engine and the certificate in turn, until a claim is final.

Pivots make the first attempt, where the problem takes them, and the augmented Lagrangian starts from what they found.
If the certificate cannot accept that either, iterative refinement begins (after Gleixner, Steffy and Wolter, 2016):
the origin moves to the plan, the scaling is fitted to it, and the engine aims closer. HiGHS makes every attempt itself.

Invariant: `best` is the attempt with the best certificate so far, and counts the steps and nodes of all.
"""

from typing import NamedTuple, cast

import jax

from .._base.arrays import Flag, PerLevel, PerRow, PerVariable, Scalar
from .._base.backend import is_numpy, xp
from .._base.indexing import at
from .._base.loops import only_if, placeholder, traced_once, vmap, while_loop
from .._base.status import Status
from .._base.trees import choose, pytree, replace, take
from .._certify.certificate import CONFLICT, Certificate, certify
from .._certify.presolve import with_presolve
from .._certify.tolerances import Tolerances, tolerances_at
from .._engines.attempt import Attempt, Effort, Guess, SearchLimits
from .._engines.highs.engine import attempt_by_highs
from .._engines.lexicographic import attempt_levels
from .._engines.search.nodes import best_index
from .._engines.search.watch import current_watch
from .._engines.settings import AugmentedLagrangian, Highs, Solver, default_engine_settings
from .._jax.dispatch import runs_in_jax
from .._problem.levels import Stages
from .._problem.record import ROUNDING_TO_32_BITS, Problem
from .._problem.scaling import Scaling, first_scaling, scaling_at
from .inputs import Outline, blank_guess

_FARTHEST = 1.3  # decades: with no bounds, a start lies within 1 to 20 scales of the model's own
_COUNTS = "steps", "nodes", "seconds"

_ATTEMPTS = 4  # each can gain nine digits
_LOCAL_FAILURES = 2  # attempts, where a failure proves nothing and a third is unlikely to help

FINEST_TOLERANCE = 1e-12  # which the solver can still reach, well clear of rounding
_SPARE = 1.2 * CONFLICT  # of its rounding: the room that a row is given where a conflict could not be proved

# The search's optimality tolerance. It may lose one by closing a node, and one by preferring a later level.
_SEARCH_TOL = 0.3  # of the certificate's
_LEAST_SEARCH_TOL = 10.0  # of the engine's tolerance, under which its error would decide
_NARROWING = 0.1  # after a plan that could not be proved, as a later level can gain many times what one gives up


@pytree
class Outcome:
    """An attempt, and its certificate."""

    attempt: Attempt
    certificate: Certificate
    feasibility_tol: PerRow  # the violation that counts as none

    def is_open(self, settings: AugmentedLagrangian) -> Flag:
        """Whether another attempt might do better."""
        return ~self.certificate.is_final & (self.attempt.nodes < settings.max_nodes)


@pytree
class _Approach:
    """How to make an attempt."""

    scaling: Scaling
    guess: Guess
    tolerance: Scalar
    optimality_tol: PerLevel  # what the certificate is likely to allow, or less


class _Spent(NamedTuple):
    """By the attempts so far."""

    nodes: Scalar
    seconds: Scalar | None  # which only HiGHS counts


@pytree
class _State:
    best: Outcome | None
    approach: _Approach
    count: Scalar
    is_done: Flag


def refine(problem: Problem, solver: Solver, guess: Guess, *, pivots_only: bool = False) -> Outcome:
    """Presolve, and solve from the model's start. Where no proof is possible, the settings may ask for further ones."""
    problem = with_presolve(problem)
    scaling = first_scaling(problem)
    settings = default_engine_settings(solver)
    if settings.starts == 1 or problem.provable:
        return _from_start(problem, solver, scaling, guess, pivots_only=pivots_only)
    no_guess = jax.tree.map(xp.asarray, blank_guess(Outline.of(problem, solver)))

    def from_start(start: PerVariable, is_own: Flag) -> Outcome:
        return _from_start(problem, solver, replace(scaling, start=start), choose(is_own, guess, no_guess))

    outcomes = vmap(from_start)(_seeded_starts(problem, scaling, settings), xp.arange(settings.starts) == 0)
    values = vmap(problem.own_values)(outcomes.attempt.evidence.points)
    optimality_tol = tolerances_at(problem, scaling.start).optimality_tol
    best = take(outcomes, best_index(values, outcomes.certificate.status == Status.SOLVED, optimality_tol))
    return replace(best, attempt=replace(best.attempt, steps=xp.sum(outcomes.attempt.steps, dtype=xp.int32)))


def _from_start(
    problem: Problem, solver: Solver, scaling: Scaling, guess: Guess, *, pivots_only: bool = False
) -> Outcome:
    """Make attempts until the certificate is final, or more would not help."""
    settings = default_engine_settings(solver)
    optimality_tol = xp.zeros(problem.levels)
    if _searches(problem, solver):
        optimality_tol = tolerances_at(problem, scaling.origin if problem.is_affine else scaling.start).optimality_tol
    first = _Approach(scaling, guess, xp.asarray(settings._accepted, float), optimality_tol)
    if not Outline.of(problem, solver).takes_pivots:
        return _in_attempts(problem, solver, first, None)

    limits = SearchLimits(
        _effort(problem, settings, first, xp.array(True)), _optimality_tol(first), xp.int32(settings.max_nodes)
    )
    attempt = attempt_levels(Stages(problem, scaling), guess, limits, problem.is_invalid, by_pivots=True)
    certificate, tolerances = certify(problem, attempt.evidence)
    pivoted = Outcome(attempt, certificate, tolerances.feasibility_tol)
    return pivoted if pivots_only else _in_attempts(problem, solver, replace(first, guess=attempt.guess), pivoted)


def _in_attempts(problem: Problem, solver: Solver, first: _Approach, earlier: Outcome | None) -> Outcome:
    settings = default_engine_settings(solver)

    @traced_once
    def make(approach: _Approach, is_first: Flag, spent: _Spent, skip: Flag) -> tuple[Outcome, _Approach]:
        nodes = settings.max_nodes - spent.nodes
        limits = SearchLimits(_effort(problem, settings, approach, is_first), _optimality_tol(approach), nodes)
        stages = Stages(problem, approach.scaling)
        if isinstance(solver, Highs):
            assert spent.seconds is not None
            attempt = attempt_by_highs(stages, approach.guess, limits, skip, spent.seconds, solver)
        else:
            attempt = attempt_levels(stages, approach.guess, limits, skip, by_pivots=False)
        certificate, tolerances = certify(problem, attempt.evidence)
        following = only_if(
            ~certificate.is_final, lambda old: _next_approach(problem, old, attempt, tolerances), approach
        )
        return Outcome(attempt, certificate, tolerances.feasibility_tol), following

    def turn(state: _State) -> _State:
        is_first = state.count == 0
        # Under `vmap` a finished scenario still passes through here, and must not take the others' time.
        skip = problem.is_invalid | state.is_done
        spent = nothing if state.best is None else _Spent(state.best.attempt.nodes, state.best.attempt.seconds)
        new, approach = make(state.approach, is_first, spent, skip)
        best = new if state.best is None else _better(state.best, new, is_blank=is_first & (earlier is None))
        count = state.count + 1
        return _State(
            best, approach, count, is_done=new.certificate.is_final | _gives_up(problem, solver, new, best, count)
        )

    nothing = _Spent(xp.int32(0), xp.zeros(()) if isinstance(solver, Highs) else None)
    if earlier is None:
        no = xp.array(False)
        blank = placeholder(lambda: make(first, no, nothing, no)[0])
        start = _State(blank, first, count=xp.int32(0), is_done=no)
    else:
        is_done = ~earlier.is_open(settings) | _is_out_of_time()
        start = _State(earlier, first, count=xp.int32(0), is_done=is_done)
    return cast(Outcome, while_loop(lambda state: ~state.is_done, turn, start).best)


def _searches(problem: Problem, solver: Solver) -> bool:
    """HiGHS searches non-convex curves whatever the settings."""
    return problem.needs_search or (isinstance(solver, Highs) and not problem.curves_are_convex)


def _effort(problem: Problem, settings: AugmentedLagrangian, approach: _Approach, is_first: Flag) -> Effort:
    """A first attempt overlooks conflicts that rounding to 32 bits could explain. Later ones widen just those rows."""
    if not problem.rounding.any():
        return Effort(approach.tolerance, leeway=None, settings=settings)
    scaling = approach.scaling
    size = xp.max(xp.abs(scaling.origin / scaling.scale)[: problem.count], initial=1.0)
    return Effort(approach.tolerance, leeway=xp.where(is_first, ROUNDING_TO_32_BITS * size, 0), settings=settings)


def _optimality_tol(approach: _Approach) -> PerLevel:
    return xp.maximum(
        _SEARCH_TOL * approach.optimality_tol / approach.scaling.unit, _LEAST_SEARCH_TOL * approach.tolerance
    )


def _next_approach(problem: Problem, old: _Approach, attempt: Attempt, tolerances: Tolerances) -> _Approach:
    """How to do better than an attempt that the certificate did not accept."""
    evidence = attempt.evidence
    box = problem.box
    distances = xp.minimum(xp.abs(tolerances.values - box.row_lower), xp.abs(tolerances.values - box.row_upper))
    scaling = scaling_at(problem, old.scaling, evidence.point, tolerances.sizes + distances)
    may_conflict = (evidence.status != Status.SOLVED) | (problem.presolved.rounding > 0) | (old.scaling.spare > 0)
    scaling = replace(scaling, spare=xp.where(may_conflict, _SPARE * tolerances.rounding, 0))
    is_usable = xp.isfinite(xp.sum(scaling.scale) + xp.sum(scaling.row_scale) + xp.sum(scaling.start))

    was_stuck = evidence.status == Status.NOT_CONVERGED  # a finer aim would not help it
    tolerance = xp.where(was_stuck, old.tolerance, xp.minimum(old.tolerance, FINEST_TOLERANCE))
    optimality_tol = xp.where(
        evidence.status == Status.SOLVED,
        _NARROWING * xp.minimum(old.optimality_tol, tolerances.optimality_tol),
        tolerances.optimality_tol,
    )
    return _Approach(choose(is_usable, scaling, old.scaling), attempt.guess, tolerance, optimality_tol)


def _better(old: Outcome, new: Outcome, *, is_blank: Flag) -> Outcome:
    """A plan beats any failure, and a smaller gap a larger. Among failures, the latest is the best informed."""
    is_closer = (new.certificate.status == Status.SOLVED) & (new.certificate.gap <= old.certificate.gap)
    best = choose(is_blank | (old.certificate.status != Status.SOLVED) | is_closer, new, old)
    totals = {name: jax.tree.map(xp.add, getattr(old.attempt, name), getattr(new.attempt, name)) for name in _COUNTS}
    return replace(best, attempt=replace(best.attempt, **totals))


def _is_out_of_time() -> bool:
    watch = current_watch.get() if is_numpy() else None
    return watch is not None and watch.left <= 0


def _gives_up(problem: Problem, solver: Solver, latest: Outcome, best: Outcome, count: Scalar) -> Flag:
    has_failed = (latest.certificate.status != Status.SOLVED) & (not problem.provable)
    has_no_bound = xp.isinf(latest.certificate.gap) & (problem.may_be_unbounded and _searches(problem, solver))
    is_hopeless = (count >= _LOCAL_FAILURES) & (has_failed | has_no_bound)
    is_over = best.attempt.seconds is not None and xp.isinf(best.attempt.seconds)
    return (
        is_hopeless
        | is_over
        | _is_out_of_time()
        | (count >= _ATTEMPTS)
        | (best.attempt.nodes >= default_engine_settings(solver).max_nodes)
    )


@runs_in_jax
def _draws(seed: Scalar, like: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each start, how far it may reach, and where each variable lies within that. Always by JAX."""
    reach_key, place_key = jax.random.split(jax.random.key(seed))
    return jax.random.uniform(reach_key, (len(like), 1), maxval=_FARTHEST), jax.random.uniform(place_key, like.shape)


def _seeded_starts(problem: Problem, scaling: Scaling, settings: AugmentedLagrangian) -> jax.Array:
    """`[starts, variables]`: the model's own, then seeded ones within the bounds."""
    count = settings.starts
    box = problem.box
    decades, shares = _draws(xp.asarray(settings.seed), xp.zeros((count, problem.width)))
    reach = scaling.scale * 10**decades
    is_bounded = xp.isfinite(box.upper - box.lower)
    low = xp.where(is_bounded, box.lower, xp.maximum(box.lower, scaling.start - reach))
    high = xp.where(is_bounded, box.upper, xp.minimum(box.upper, scaling.start + reach))
    starts = low + (high - low) * shares
    return at(starts)[0].set(scaling.start)
