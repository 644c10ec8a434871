"""Solve from many starts, where no proof is possible, and keep the best."""

import jax

from .._base.arrays import Flag, PerVariable, Scalar
from .._base.backend import xp
from .._base.indexing import at
from .._base.loops import vmap
from .._base.status import Status
from .._base.trees import choose, replace, take
from .._formulation.frames import Frame, first_frame
from .._formulation.programme import Programme
from .._formulation.yardstick import yardstick
from .._jax.dispatch import runs_in_jax
from .._search.ties import best_index
from .inputs import Outline
from .levels import Guess, blank_guess
from .refinement import Outcome, refine

_FARTHEST = 1.3  # decades: with no bounds, a start lies within 1 to 20 scales of the model's own


def solve_programme(programme: Programme, guess: Guess, *, pivots_only: bool = False) -> Outcome:
    """Solve from the model's start, and from the further ones that the settings ask for."""
    count = programme.settings.starts
    frame = first_frame(programme)
    if count == 1 or programme.provable:
        return refine(programme, frame, guess, pivots_only=pivots_only)
    no_guess = jax.tree.map(xp.asarray, blank_guess(Outline.of(programme)))

    def from_start(start: PerVariable, is_own: Flag) -> Outcome:
        return refine(programme, replace(frame, start=start), choose(is_own, guess, no_guess))

    outcomes = vmap(from_start)(_starts(programme, frame), xp.arange(count) == 0)
    values = vmap(programme.own_values)(outcomes.attempt.evidence.points)
    ties = yardstick(programme, frame.start).gaps
    best = take(outcomes, best_index(values, outcomes.verdict.status == Status.SOLVED, ties))
    return replace(best, attempt=replace(best.attempt, steps=xp.sum(outcomes.attempt.steps, dtype=xp.int32)))


@runs_in_jax
def _draws(seed: Scalar, like: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each start, how far it may reach, and where each variable lies within that. Always by JAX."""
    reach_key, place_key = jax.random.split(jax.random.key(seed))
    return jax.random.uniform(reach_key, (len(like), 1), maxval=_FARTHEST), jax.random.uniform(place_key, like.shape)


def _starts(programme: Programme, frame: Frame) -> jax.Array:
    """`[starts, variables]`: the model's own, then seeded ones within the bounds."""
    count = programme.settings.starts
    box = programme.given.box
    decades, shares = _draws(xp.asarray(programme.settings.seed), xp.zeros((count, programme.width)))
    reach = frame.scale * 10**decades
    is_bounded = xp.isfinite(box.upper - box.lower)
    low = xp.where(is_bounded, box.lower, xp.maximum(box.lower, frame.start - reach))
    high = xp.where(is_bounded, box.upper, xp.minimum(box.upper, frame.start + reach))
    starts = low + (high - low) * shares
    return at(starts)[0].set(frame.start)
