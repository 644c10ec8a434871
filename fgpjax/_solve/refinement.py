"""Propose, judge, and refine: the loop around the engine and the verdict.

Pivots make the first attempt, where the programme takes them, and the augmented Lagrangian starts from what they
found. When the verdict cannot accept its attempt either, the origin moves to the plan, the units are fitted to what
is there, and it tries again, more exactly (after Gleixner, Steffy and Wolter, 2016). With HiGHS for the engine, that
makes every attempt.

Invariant: `best` is the attempt with the best verdict so far, and counts the steps and nodes of all.
"""

from typing import NamedTuple, cast

import jax

from .._base.arrays import Flag, PerLevel, PerRow, PerVariable, Scalar
from .._base.backend import is_numpy, xp
from .._base.indexing import at
from .._base.loops import only_if, placeholder, traced_once, vmap, while_loop
from .._base.status import Status
from .._base.trees import choose, pytree, replace, take
from .._formulation.frames import Frame, first_frame, frame_at
from .._formulation.record import ROUNDING_TO_32_BITS, Problem
from .._formulation.stages import Stages
from .._formulation.yardstick import Yardstick, yardstick
from .._jax.dispatch import runs_in_jax
from .._search.appraisal import Orders
from .._search.ties import best_index
from .._search.watch import current_watch
from .._solver.highs_settings import Highs, Solver, default_engine_settings
from .._solver.problem import Effort
from .._solver.settings import AugmentedLagrangian
from .by_highs import attempt_by_highs
from .inputs import Outline, blank_guess
from .levels import Attempt, Guess, attempt_levels
from .presolve_check import with_presolve
from .verdict import CONFLICT, Verdict, judge

_FARTHEST = 1.3  # decades: with no bounds, a start lies within 1 to 20 scales of the model's own
_COUNTS = "steps", "nodes", "seconds"

_ATTEMPTS = 4  # each can gain nine digits
_LOCAL_FAILURES = 2  # attempts, where a failure proves nothing and a third is unlikely to help

FINEST_TOLERANCE = 1e-12  # which the solver can still reach, well clear of rounding
_SPARE = 1.2 * CONFLICT  # of its rounding: the room that a row is given where a conflict could not be proved

# The width of a tie in the search.
_TIE = 0.3  # of the verdict's gap: a search may lose one tie by closing a node, and one by preferring a later level
_LEAST_TIE = 10.0  # tolerances, under which the solver's error would decide
_NARROWING = 0.1  # after a plan that could not be proved, as a later level can gain many times what a tie gives up


@pytree
class Outcome:
    """An attempt, and the verdict on it."""

    attempt: Attempt
    verdict: Verdict
    allowance: PerRow  # the violation that counts as none

    def is_open(self, settings: AugmentedLagrangian) -> Flag:
        """Whether another attempt might do better."""
        return ~self.verdict.is_final & (self.attempt.nodes < settings.max_nodes)


@pytree
class _Approach:
    """How to make an attempt."""

    frame: Frame
    guess: Guess
    tolerance: Scalar
    gaps: PerLevel  # what the verdict is likely to allow, or less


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
    frame = first_frame(problem)
    settings = default_engine_settings(solver)
    if settings.starts == 1 or problem.provable:
        return _from_start(problem, solver, frame, guess, pivots_only=pivots_only)
    no_guess = jax.tree.map(xp.asarray, blank_guess(Outline.of(problem, solver)))

    def from_start(start: PerVariable, is_own: Flag) -> Outcome:
        return _from_start(problem, solver, replace(frame, start=start), choose(is_own, guess, no_guess))

    outcomes = vmap(from_start)(_seeded_starts(problem, frame, settings), xp.arange(settings.starts) == 0)
    values = vmap(problem.own_values)(outcomes.attempt.evidence.points)
    ties = yardstick(problem, frame.start).gaps
    best = take(outcomes, best_index(values, outcomes.verdict.status == Status.SOLVED, ties))
    return replace(best, attempt=replace(best.attempt, steps=xp.sum(outcomes.attempt.steps, dtype=xp.int32)))


def _from_start(problem: Problem, solver: Solver, frame: Frame, guess: Guess, *, pivots_only: bool = False) -> Outcome:
    """Make attempts until the verdict is final, or more would not help."""
    settings = default_engine_settings(solver)
    gaps = xp.zeros(problem.levels)
    if _searches(problem, solver):
        gaps = yardstick(problem, frame.origin if problem.is_affine else frame.start).gaps
    first = _Approach(frame, guess, xp.asarray(settings._accepted, float), gaps)
    if not Outline.of(problem, solver).takes_pivots:
        return _in_attempts(problem, solver, first, None)

    orders = Orders(_effort(problem, settings, first, xp.array(True)), _ties(first), xp.int32(settings.max_nodes))
    attempt = attempt_levels(Stages(problem, frame), guess, orders, problem.is_invalid, by_pivots=True)
    verdict, measure = judge(problem, attempt.evidence)
    pivoted = Outcome(attempt, verdict, measure.allowance)
    return pivoted if pivots_only else _in_attempts(problem, solver, replace(first, guess=attempt.guess), pivoted)


def _in_attempts(problem: Problem, solver: Solver, first: _Approach, earlier: Outcome | None) -> Outcome:
    settings = default_engine_settings(solver)

    @traced_once
    def make(approach: _Approach, is_first: Flag, spent: _Spent, skip: Flag) -> tuple[Outcome, _Approach]:
        nodes = settings.max_nodes - spent.nodes
        orders = Orders(_effort(problem, settings, approach, is_first), _ties(approach), nodes)
        stages = Stages(problem, approach.frame)
        if isinstance(solver, Highs):
            assert spent.seconds is not None
            attempt = attempt_by_highs(stages, approach.guess, orders, skip, spent.seconds, solver)
        else:
            attempt = attempt_levels(stages, approach.guess, orders, skip, by_pivots=False)
        verdict, measure = judge(problem, attempt.evidence)
        following = only_if(~verdict.is_final, lambda old: _next_approach(problem, old, attempt, measure), approach)
        return Outcome(attempt, verdict, measure.allowance), following

    def turn(state: _State) -> _State:
        is_first = state.count == 0
        # Under `vmap` a finished scenario still passes through here, and must not take the others' time.
        skip = problem.is_invalid | state.is_done
        spent = nothing if state.best is None else _Spent(state.best.attempt.nodes, state.best.attempt.seconds)
        new, approach = make(state.approach, is_first, spent, skip)
        best = new if state.best is None else _better(state.best, new, is_blank=is_first & (earlier is None))
        count = state.count + 1
        return _State(
            best, approach, count, is_done=new.verdict.is_final | _gives_up(problem, solver, new, best, count)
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
    frame = approach.frame
    size = xp.max(xp.abs(frame.origin / frame.scale)[: problem.count], initial=1.0)
    return Effort(approach.tolerance, leeway=xp.where(is_first, ROUNDING_TO_32_BITS * size, 0), settings=settings)


def _ties(approach: _Approach) -> PerLevel:
    return xp.maximum(_TIE * approach.gaps / approach.frame.unit, _LEAST_TIE * approach.tolerance)


def _next_approach(problem: Problem, old: _Approach, attempt: Attempt, measure: Yardstick) -> _Approach:
    """How to do better than an attempt that the verdict did not accept."""
    evidence = attempt.evidence
    box = problem.box
    distances = xp.minimum(xp.abs(measure.values - box.row_lower), xp.abs(measure.values - box.row_upper))
    frame = frame_at(problem, old.frame, evidence.point, measure.sizes + distances)
    may_conflict = (evidence.status != Status.SOLVED) | (problem.presolved.rounding > 0) | (old.frame.spare > 0)
    frame = replace(frame, spare=xp.where(may_conflict, _SPARE * measure.rounding, 0))
    is_usable = xp.isfinite(xp.sum(frame.scale) + xp.sum(frame.row_scale) + xp.sum(frame.start))

    was_stuck = evidence.status == Status.NOT_CONVERGED  # a finer aim would not help it
    tolerance = xp.where(was_stuck, old.tolerance, xp.minimum(old.tolerance, FINEST_TOLERANCE))
    gaps = xp.where(evidence.status == Status.SOLVED, _NARROWING * xp.minimum(old.gaps, measure.gaps), measure.gaps)
    return _Approach(choose(is_usable, frame, old.frame), attempt.guess, tolerance, gaps)


def _better(old: Outcome, new: Outcome, *, is_blank: Flag) -> Outcome:
    """A plan beats any failure, and a smaller gap a larger. Among failures, the latest is the best informed."""
    is_closer = (new.verdict.status == Status.SOLVED) & (new.verdict.gap <= old.verdict.gap)
    best = choose(is_blank | (old.verdict.status != Status.SOLVED) | is_closer, new, old)
    totals = {name: jax.tree.map(xp.add, getattr(old.attempt, name), getattr(new.attempt, name)) for name in _COUNTS}
    return replace(best, attempt=replace(best.attempt, **totals))


def _is_out_of_time() -> bool:
    watch = current_watch.get() if is_numpy() else None
    return watch is not None and watch.left <= 0


def _gives_up(problem: Problem, solver: Solver, latest: Outcome, best: Outcome, count: Scalar) -> Flag:
    has_failed = (latest.verdict.status != Status.SOLVED) & (not problem.provable)
    has_no_bound = xp.isinf(latest.verdict.gap) & (problem.may_be_unbounded and _searches(problem, solver))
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


def _seeded_starts(problem: Problem, frame: Frame, settings: AugmentedLagrangian) -> jax.Array:
    """`[starts, variables]`: the model's own, then seeded ones within the bounds."""
    count = settings.starts
    box = problem.box
    decades, shares = _draws(xp.asarray(settings.seed), xp.zeros((count, problem.width)))
    reach = frame.scale * 10**decades
    is_bounded = xp.isfinite(box.upper - box.lower)
    low = xp.where(is_bounded, box.lower, xp.maximum(box.lower, frame.start - reach))
    high = xp.where(is_bounded, box.upper, xp.minimum(box.upper, frame.start + reach))
    starts = low + (high - low) * shares
    return at(starts)[0].set(frame.start)
