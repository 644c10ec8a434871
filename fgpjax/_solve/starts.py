"""Solve from many starts, where no proof is possible, and keep the best."""

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Flag, PerVariable
from .._base.status import Status
from .._base.trees import choose, replace, take
from .._formulation.frames import Frame, first_frame
from .._formulation.programme import Programme
from .._formulation.yardstick import yardstick
from .._search.ties import best_index
from .inputs import Outline
from .levels import Guess, blank_guess
from .refinement import Outcome, refine

_FARTHEST = 1.3  # decades: with no bounds, a start lies within 1 to 20 scales of the model's own


def solve_programme(programme: Programme, guess: Guess) -> Outcome:
    """Solve from the model's start, and from the further ones that the settings ask for."""
    count = programme.settings.starts
    frame = first_frame(programme)
    if count == 1 or programme.provable:
        return refine(programme, frame, guess)
    no_guess = jax.tree.map(jnp.asarray, blank_guess(Outline.of(programme)))

    def from_start(start: PerVariable, is_own: Flag) -> Outcome:
        return refine(programme, replace(frame, start=start), choose(is_own, guess, no_guess))

    starts = _starts(programme, frame), jnp.arange(count) == 0
    if programme.settings._is_watched:  # the host follows one search at a time
        outcomes = lax.map(lambda start: from_start(*start), starts)
    else:
        outcomes = jax.vmap(from_start)(*starts)
    values = jax.vmap(programme.own_values)(outcomes.attempt.evidence.points)
    ties = yardstick(programme, frame.start).gaps
    best = take(outcomes, best_index(values, outcomes.verdict.status == Status.SOLVED, ties))
    return replace(best, attempt=replace(best.attempt, steps=jnp.sum(outcomes.attempt.steps, dtype=jnp.int32)))


def _starts(programme: Programme, frame: Frame) -> jax.Array:
    """`[starts, variables]`: the model's own, then seeded ones within the bounds."""
    count = programme.settings.starts
    box = programme.given.box
    reach_key, place_key = jax.random.split(jax.random.key(programme.settings.seed))
    reach = frame.scale * 10 ** jax.random.uniform(reach_key, (count, 1), maxval=_FARTHEST)
    is_bounded = jnp.isfinite(box.upper - box.lower)
    low = jnp.where(is_bounded, box.lower, jnp.maximum(box.lower, frame.start - reach))
    high = jnp.where(is_bounded, box.upper, jnp.minimum(box.upper, frame.start + reach))
    starts = low + (high - low) * jax.random.uniform(place_key, (count, programme.width))
    return starts.at[0].set(frame.start)
