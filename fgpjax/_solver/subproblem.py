"""The function that the inner steps minimise over the variables' bounds, between two multiplier updates:

objective(v) + proximal / 2 |v - centre|^2 + sum(estimate(v)^2 / (2 penalty))
"""

import jax.numpy as jnp

from .._numbers import Array
from .._trees import pytree
from .problem import Problem

ROUNDING = 2e-15  # the relative error of a sum of a few products


@pytree
class Position:
    """A point, with each row's value minus its lower and its upper bound.

    Steps update these differences rather than recompute them. A fresh value's rounding error, times a
    penalty of a million, would drown the gradient.
    """

    point: Array
    over_lower: Array
    over_upper: Array


def locate(problem: Problem, point: Array) -> Position:
    """Evaluate the rows afresh."""
    values = problem.functions.rows(point)
    return Position(point, values - problem.box.row_lower, values - problem.box.row_upper)


def rounding(problem: Problem, point: Array, values: Array) -> Array:
    """How far rounding can move each row's value."""
    return ROUNDING * (jnp.abs(values) + jnp.max(jnp.abs(point)))


def advance(problem: Problem, position: Position, point: Array, change: Array) -> Position:
    """Move to `point`, where the rows' linear model predicts `change`."""
    predicted = Position(point, position.over_lower + change, position.over_upper + change)
    if problem.functions.linear_rows:
        return predicted
    values = problem.functions.rows(point)
    noise = rounding(problem, point, values)

    def settle(guess: Array, bound: Array) -> Array:
        return jnp.where(jnp.abs(values - bound - guess) <= noise, guess, values - bound)

    box = problem.box
    return Position(point, settle(predicted.over_lower, box.row_lower), settle(predicted.over_upper, box.row_upper))


@pytree
class Subproblem:
    """The parameters of the function above. There is one penalty per row."""

    multipliers: Array
    penalties: Array
    centre: Array
    proximal: Array

    def pulls(self, position: Position) -> tuple[Array, Array]:
        """The multiplier that each row would have if held at its lower bound, and at its upper."""
        return (
            self.multipliers + self.penalties * position.over_lower,
            self.multipliers + self.penalties * position.over_upper,
        )

    def estimate(self, position: Position) -> Array:
        """The multipliers that an update would set."""
        return net_pull(*self.pulls(position))

    def change(self, problem: Problem, old: Position, new: Position) -> tuple[Array, Array]:
        """How much the function rises from one position to another, and the rounding error in that."""
        before, after = self.estimate(old), self.estimate(new)
        terms = problem.functions.objective(old.point)
        rise = jnp.sum(problem.functions.objective(new.point) - terms)
        rise += self.proximal / 2 * jnp.sum((new.point - old.point) * (new.point + old.point - 2 * self.centre))
        rise += jnp.sum((after - before) * (after + before) / (2 * self.penalties))
        size = jnp.sum(jnp.abs(terms)) + (1 + jnp.sum(jnp.abs(before))) * (1 + jnp.max(jnp.abs(old.point)))
        return rise, 4 * ROUNDING * size


def net_pull(at_lower: Array, at_upper: Array) -> Array:
    """A lower bound can only pull up, and an upper bound only down."""
    return jnp.minimum(at_lower, 0) + jnp.maximum(at_upper, 0)
