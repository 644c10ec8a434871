"""The attempts at a problem, as the turns of one loop: an engine proposes, and the certificate judges.

| turn | attempt | for which problems |
| --- | --- | --- |
| 0 | the shortcut: strict pivots, roughly scaled, with no presolve | small, with linear rows and nothing to search |
| 1 | pivots, after presolve | those that can be proved, and have linear rows |
| 2 and on | the engine: the augmented Lagrangian, from what the pivots found, or HiGHS | all |

Without presolve the certificate cannot know how large a fair error would be, so it forgives the shortcut only rounding.
If it cannot accept the last attempt, iterative refinement begins (after Gleixner, Steffy and Wolter, 2016): the origin
moves to the plan, the scaling is fitted to it, and the engine aims closer.

A traced program so holds each engine and the certificate once. Under `vmap`, all scenarios take a turn together.
Invariant: `best` is what `_better` has kept of the attempts so far, and counts the steps and nodes of all.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax

from .._base.arrays import Flag, PerLevel, PerRow, PerVariable, Scalar
from .._base.backend import is_numpy, xp
from .._base.indexing import at
from .._base.loops import cond, only_if, placeholder, traced_once, vmap, while_loop
from .._base.status import Status
from .._base.trees import choose, pytree, replace, take
from .._certify.certificate import CONFLICT, Certificate, certify
from .._certify.presolve import with_presolve
from .._certify.tolerances import Tolerances, tolerances_at
from .._engines.attempt import Attempt, Effort, Guess, SearchLimits
from .._engines.highs.engine import attempt_by_highs
from .._engines.lexicographic import attempt_all_levels, attempt_levels
from .._engines.search.nodes import best_index
from .._engines.search.watch import current_watch
from .._engines.settings import AugmentedLagrangian, Highs, Solver, default_engine_settings
from .._engines.simplex.start import WarmBasis
from .._jax.compilation import any_in_batch
from .._jax.dispatch import runs_in_jax
from .._problem.levels import Stages
from .._problem.record import ROUNDING_TO_32_BITS, Problem, Sizes
from .._problem.scaling import Scaling, equilibrate, first_scaling, scaling_at
from .._problem.stage import Interval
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


class Attempts(enum.Enum):
    """Which attempts a caller asks for. A sweep compiles the first alone, and the later ones only if it must."""

    ALL = enum.auto()
    BUNCHING = enum.auto()  # known bases alone, which `find` tries with no loop
    FIRST = enum.auto()  # the shortcut, or else pivots, or if the problem takes neither, all
    PIVOTS = enum.auto()  # the same, but never the shortcut
    LATER = enum.auto()  # all but the shortcut


# The turns at which the attempts are made, as in the table above. The engine's is repeated until it gives up.
_SHORTCUT = 0
_PIVOTS = 1
_ENGINE = 2


class _Turns(NamedTuple):
    """The attempts that a caller asks for, and that suit the problem: from the `first` turn to the `last`."""

    first: int
    last: int

    @staticmethod
    def of(size: Outline, attempts: Attempts) -> "_Turns":
        if size.takes_shortcut and attempts in (Attempts.ALL, Attempts.FIRST):
            first = _SHORTCUT
        elif size.takes_pivots:
            first = _PIVOTS
        else:
            first = _ENGINE
        stops_at_first = attempts in (Attempts.FIRST, Attempts.PIVOTS)
        return _Turns(first, last=first if stops_at_first else _ENGINE)

    def is_at(self, named_turn: int, turn: Scalar) -> Flag | bool:
        """Whether `turn` is the named one. Where that is known it is a Python `bool`, so only one branch is traced."""
        if not self.first <= named_turn <= self.last:
            return False
        if self.first == self.last:
            return True
        is_so = xp.minimum(turn, _ENGINE) == named_turn
        return bool(is_so) if is_numpy() else is_so


@pytree
class Outcome:
    """An attempt, and its certificate."""

    attempt: Attempt
    certificate: Certificate
    feasibility_tol: PerRow  # the violation that counts as none
    warm_basis: WarmBasis | None  # where the pivots ended, if they began from one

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
    # Where presolve runs only after the shortcut: its implied bounds and sizes. With no whole numbers it finds no more.
    presolve: tuple[Interval, Sizes] | None = None


class _Spent(NamedTuple):
    """By the attempts so far."""

    nodes: Scalar
    seconds: Scalar | None  # which only HiGHS counts


@pytree
class _State:
    best: Outcome | None
    approach: _Approach
    turn: Scalar
    is_done: Flag


def refine(
    problem: Problem, solver: Solver, start: Guess | WarmBasis | None = None, attempts: Attempts = Attempts.ALL
) -> Outcome:
    """Solve from the model's start. Where no proof is possible, the settings may ask for further ones."""
    size = Outline.of(problem, solver)
    no_guess = jax.tree.map(xp.asarray, blank_guess(size))
    guess = start if isinstance(start, Guess) else no_guess
    warm_basis = start if isinstance(start, WarmBasis) else None
    turns = _Turns.of(size, attempts)

    if turns.first == _SHORTCUT:
        scaling = equilibrate(problem, None if warm_basis is None else warm_basis.row_scale)
    else:
        problem = with_presolve(problem)
        scaling = first_scaling(problem)
    escalation = _Escalation(problem, solver, warm_basis, turns)
    settings = default_engine_settings(solver)
    if settings.starts == 1 or (problem.provable and problem.is_surely_convex):
        return escalation.run(scaling, guess)

    def from_start(start: PerVariable, is_own: Flag) -> Outcome:
        return escalation.run(replace(scaling, start=start), choose(is_own, guess, no_guess))

    outcomes = vmap(from_start)(_seeded_starts(problem, scaling, settings), xp.arange(settings.starts) == 0)
    values = vmap(problem.own_values)(outcomes.attempt.evidence.points)
    optimality_tol = tolerances_at(problem, scaling.start).optimality_tol
    best = take(outcomes, best_index(values, outcomes.certificate.status == Status.SOLVED, optimality_tol))
    return replace(best, attempt=replace(best.attempt, steps=xp.sum(outcomes.attempt.steps, dtype=xp.int32)))


class _Escalation:
    """The loop of attempts."""

    def __init__(self, problem: Problem, solver: Solver, warm_basis: WarmBasis | None, turns: _Turns) -> None:
        self.problem = problem
        self.solver = solver
        self.settings = default_engine_settings(solver)
        self.warm_basis = warm_basis
        self.turns = turns
        self.nothing_spent = _Spent(xp.int32(0), xp.zeros(()) if isinstance(solver, Highs) else None)

    def run(self, scaling: Scaling, guess: Guess) -> Outcome:
        """Make attempts until the certificate is final, or more would not help."""
        problem = self.problem
        optimality_tol = xp.zeros(problem.levels)
        if _searches(problem, self.solver):
            typical = scaling.origin if problem.is_explicit else scaling.start
            optimality_tol = tolerances_at(problem, typical).optimality_tol
        approach = _Approach(scaling, guess, xp.asarray(self.settings._accepted, float), optimality_tol)
        if self.turns.first == _SHORTCUT:
            approach = replace(approach, presolve=(problem.presolved.implied, problem.presolved.sizes))
        first_turn = xp.int32(self.turns.first)
        if self.turns.last != _ENGINE:  # one attempt needs no loop
            return self._judged(approach, first_turn, self.nothing_spent, problem.is_invalid)[0]

        take_turn = traced_once(self._take_turn)  # on `self` it would be a reference cycle, and keep the problem alive
        blank = placeholder(lambda: take_turn(approach, first_turn, self.nothing_spent, problem.is_invalid)[0])
        start = _State(blank, approach, first_turn, is_done=xp.array(False))
        end = while_loop(lambda state: any_in_batch(~state.is_done), functools.partial(self._step, take_turn), start)
        return cast(Outcome, end.best)

    def _step(self, take_turn: Callable[..., tuple[Outcome, _Approach]], state: _State) -> _State:
        old = state.best
        spent = self.nothing_spent if old is None else _Spent(old.attempt.nodes, old.attempt.seconds)
        # Under `vmap` a finished scenario still passes through here, and must not take the others' time.
        new, approach = take_turn(state.approach, state.turn, spent, self.problem.is_invalid | state.is_done)
        discards_old = state.turn <= max(self.turns.first, _PIVOTS)  # nothing that the shortcut left open is kept
        best = new if old is None else _better(old, new, discards_old=discards_old, is_done=state.is_done)
        gives_up = _gives_up(self.problem, self.solver, new, best, count=state.turn + 1 - _ENGINE)
        return _State(best, approach, state.turn + 1, is_done=state.is_done | new.certificate.is_final | gives_up)

    def _presolved(self, approach: _Approach) -> Problem:
        if approach.presolve is None:
            return self.problem
        implied, sizes = approach.presolve
        return replace(self.problem, presolved=replace(self.problem.presolved, implied=implied, sizes=sizes))

    def _take_turn(self, approach: _Approach, turn: Scalar, spent: _Spent, skip: Flag) -> tuple[Outcome, _Approach]:
        """An attempt's outcome, and the approach for the next."""
        outcome, tolerances = self._judged(approach, turn, spent, skip)

        def after_shortcut() -> _Approach:
            problem = with_presolve(self.problem)
            presolve = problem.presolved.implied, problem.presolved.sizes
            return replace(approach, scaling=first_scaling(problem), presolve=presolve)

        def after_pivots() -> _Approach:
            return replace(approach, guess=outcome.attempt.guess)

        def after_engine() -> _Approach:
            return _next_approach(self._presolved(approach), approach, outcome.attempt, tolerances)

        def following() -> _Approach:
            return cond(
                self.turns.is_at(_ENGINE, turn),
                after_engine,
                lambda: cond(self.turns.is_at(_SHORTCUT, turn), after_shortcut, after_pivots),
            )

        return outcome, cond(any_in_batch(~outcome.certificate.is_final), following, lambda: approach)

    def _judged(self, approach: _Approach, turn: Scalar, spent: _Spent, skip: Flag) -> tuple[Outcome, Tolerances]:
        """One attempt: the turn's engine proposes, and the certificate judges. The shortcut is `strict` in both."""
        problem = self._presolved(approach)
        stages = Stages(problem, approach.scaling)
        effort = _effort(problem, self.settings, approach, is_first=turn <= _ENGINE)
        limits = SearchLimits(effort, _optimality_tol(approach), self.settings.max_nodes - spent.nodes)
        is_shortcut = self.turns.is_at(_SHORTCUT, turn)

        def by_pivots() -> tuple[Attempt, WarmBasis | None]:
            if Outline.of(problem, self.solver).is_one_tableau:
                return attempt_all_levels(stages, approach.guess, self.warm_basis, effort, skip, strict=is_shortcut)
            return attempt_levels(stages, approach.guess, limits, skip, by_pivots=True), None

        def by_engine() -> tuple[Attempt, WarmBasis | None]:
            if isinstance(self.solver, Highs):
                assert spent.seconds is not None
                return attempt_by_highs(stages, approach.guess, limits, skip, spent.seconds, self.solver), None
            return attempt_levels(stages, approach.guess, limits, skip, by_pivots=False), self.warm_basis

        attempt, warm_basis = cond(self.turns.is_at(_ENGINE, turn), by_engine, by_pivots)
        evidence = replace(attempt.evidence, points=None) if is_shortcut is True else attempt.evidence
        certificate, tolerances = certify(problem, evidence, strict=is_shortcut)
        return Outcome(attempt, certificate, tolerances.feasibility_tol, warm_basis), tolerances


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
    return _Approach(choose(is_usable, scaling, old.scaling), attempt.guess, tolerance, optimality_tol, old.presolve)


def _better(old: Outcome, new: Outcome, *, discards_old: Flag, is_done: Flag) -> Outcome:
    """A plan beats any failure, and a smaller gap a larger. Among failures, the latest is the best informed."""

    def total(before: Scalar, more: Scalar) -> Scalar:
        return before + xp.where(is_done, 0, more)

    is_closer = (new.certificate.status == Status.SOLVED) & (new.certificate.gap <= old.certificate.gap)
    is_better = discards_old | (old.certificate.status != Status.SOLVED) | is_closer
    best = only_if(is_better & ~is_done, lambda _: new, old)
    totals = {name: jax.tree.map(total, getattr(old.attempt, name), getattr(new.attempt, name)) for name in _COUNTS}
    return replace(best, attempt=replace(best.attempt, **totals))


def _is_out_of_time() -> bool:
    watch = current_watch.get() if is_numpy() else None
    return watch is not None and watch.left <= 0


def _gives_up(problem: Problem, solver: Solver, latest: Outcome, best: Outcome, count: Scalar) -> Flag:
    """`count` is how many attempts have been made since the pivots."""
    has_failed = (latest.certificate.status != Status.SOLVED) & xp.logical_not(problem.may_prove)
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
