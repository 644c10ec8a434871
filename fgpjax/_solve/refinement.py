"""Propose, judge, and refine: the loop around the engine and the verdict.

Pivots make the first attempt, where the programme takes them, and the augmented Lagrangian starts from what they
found. When the verdict cannot accept its attempt either, the origin moves to the plan, the units are fitted to what
is there, and it tries again, more exactly (after Gleixner, Steffy and Wolter, 2016). With HiGHS for the engine, that
makes every attempt.

Invariant: `best` is the attempt with the best verdict so far, and counts the steps and nodes of all.
"""

from typing import NamedTuple, cast

import jax

from .._base.arrays import Flag, PerLevel, PerRow, Scalar
from .._base.backend import is_numpy, xp
from .._base.loops import only_if, placeholder, traced_once, while_loop
from .._base.status import Status
from .._base.trees import choose, pytree, replace
from .._formulation.frames import Frame, frame_at
from .._formulation.programme import ROUNDING_TO_32_BITS, Programme
from .._formulation.stages import Stages
from .._formulation.yardstick import Yardstick, yardstick
from .._search.appraisal import Orders
from .._search.watch import current_watch
from .._solver.problem import Effort
from .._solver.settings import AugmentedLagrangian
from .by_highs import attempt_by_highs
from .levels import Attempt, Guess, attempt_levels
from .verdict import CONFLICT, Verdict, judge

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


def refine(programme: Programme, frame: Frame, guess: Guess, *, pivots_only: bool = False) -> Outcome:
    """Make attempts until the verdict is final, or more would not help."""
    first = _first_approach(programme, frame, guess)
    if not programme.takes_pivots:
        return _in_attempts(programme, first, None)
    pivoted = _by_pivots(programme, first)
    if pivots_only:
        return pivoted
    return _in_attempts(programme, replace(first, guess=pivoted.attempt.guess), pivoted)


def _by_pivots(programme: Programme, approach: _Approach) -> Outcome:
    effort = _effort(programme, approach, is_first=xp.array(True))
    orders = Orders(effort, _ties(approach), xp.int32(programme.settings.max_nodes))
    stages = Stages(programme, approach.frame)
    attempt = attempt_levels(stages, approach.guess, orders, programme.is_invalid, by_pivots=True)
    verdict, measure = judge(programme, attempt.evidence)
    return Outcome(attempt, verdict, measure.allowance)


def _in_attempts(programme: Programme, first: _Approach, earlier: Outcome | None) -> Outcome:
    @traced_once
    def make(approach: _Approach, is_first: Flag, spent: _Spent, skip: Flag) -> tuple[Outcome, _Approach]:
        nodes = programme.settings.max_nodes - spent.nodes
        orders = Orders(_effort(programme, approach, is_first), _ties(approach), nodes)
        stages = Stages(programme, approach.frame)
        if programme.highs is None:
            attempt = attempt_levels(stages, approach.guess, orders, skip, by_pivots=False)
        else:
            assert spent.seconds is not None
            attempt = attempt_by_highs(stages, approach.guess, orders, skip, spent.seconds)
        verdict, measure = judge(programme, attempt.evidence)
        following = only_if(~verdict.is_final, lambda old: _next_approach(programme, old, attempt, measure), approach)
        return Outcome(attempt, verdict, measure.allowance), following

    def turn(state: _State) -> _State:
        is_first = state.count == 0
        # Under `vmap` a finished scenario still passes through here, and must not take the others' time.
        skip = programme.is_invalid | state.is_done
        spent = nothing if state.best is None else _Spent(state.best.attempt.nodes, state.best.attempt.seconds)
        new, approach = make(state.approach, is_first, spent, skip)
        best = new if state.best is None else _better(state.best, new, is_blank=is_first & (earlier is None))
        count = state.count + 1
        return _State(best, approach, count, is_done=new.verdict.is_final | _gives_up(programme, new, best, count))

    nothing = _Spent(xp.int32(0), None if programme.highs is None else xp.zeros(()))
    if earlier is None:
        no = xp.array(False)
        blank = placeholder(lambda: make(first, no, nothing, no)[0])
        start = _State(blank, first, count=xp.int32(0), is_done=no)
    else:
        is_done = ~earlier.is_open(programme.settings) | _is_out_of_time()
        start = _State(earlier, first, count=xp.int32(0), is_done=is_done)
    return cast(Outcome, while_loop(lambda state: ~state.is_done, turn, start).best)


def _first_approach(programme: Programme, frame: Frame, guess: Guess) -> _Approach:
    gaps = xp.zeros(programme.levels)
    if programme.engine_searches:
        gaps = yardstick(programme, frame.origin if programme.table.is_affine else frame.start).gaps
    return _Approach(frame, guess, xp.asarray(programme.settings._accepted, float), gaps)


def _effort(programme: Programme, approach: _Approach, is_first: Flag) -> Effort:
    """A first attempt overlooks conflicts that rounding to 32 bits could explain. Later ones widen just those rows."""
    if not programme.table.structure.rounded.any():
        return Effort(approach.tolerance, leeway=None)
    frame = approach.frame
    size = xp.max(xp.abs(frame.origin / frame.scale)[: programme.count], initial=1.0)
    return Effort(approach.tolerance, leeway=xp.where(is_first, ROUNDING_TO_32_BITS * size, 0))


def _ties(approach: _Approach) -> PerLevel:
    return xp.maximum(_TIE * approach.gaps / approach.frame.unit, _LEAST_TIE * approach.tolerance)


def _next_approach(programme: Programme, old: _Approach, attempt: Attempt, measure: Yardstick) -> _Approach:
    """How to do better than an attempt that the verdict did not accept."""
    evidence = attempt.evidence
    box = programme.given.box
    distances = xp.minimum(xp.abs(measure.values - box.row_lower), xp.abs(measure.values - box.row_upper))
    frame = frame_at(programme, old.frame, evidence.point, measure.sizes + distances)
    may_conflict = (evidence.status != Status.SOLVED) | (programme.presolved.rounding > 0) | (old.frame.spare > 0)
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


def _gives_up(programme: Programme, latest: Outcome, best: Outcome, count: Scalar) -> Flag:
    has_failed = (latest.verdict.status != Status.SOLVED) & (not programme.provable)
    has_no_bound = xp.isinf(latest.verdict.gap) & (programme.may_be_unbounded and programme.engine_searches)
    is_hopeless = (count >= _LOCAL_FAILURES) & (has_failed | has_no_bound)
    is_over = best.attempt.seconds is not None and xp.isinf(best.attempt.seconds)
    return (
        is_hopeless
        | is_over
        | _is_out_of_time()
        | (count >= _ATTEMPTS)
        | (best.attempt.nodes >= programme.settings.max_nodes)
    )
