"""A membership and a method as a user would write them, with public names only."""

import dataclasses

import jax.numpy as jnp

import fgpjax as fgp


@dataclasses.dataclass(frozen=True)
class Hyperbolic(fgp.Membership):
    """Leberling's curve, with its turn anywhere."""

    steepness: float
    turn: float = 0.5
    shape = "s-shaped"

    def degree(self, position):
        low, here, high = (jnp.tanh(self.steepness * (at - self.turn)) for at in (0.0, position, 1.0))
        return (here - low) / (high - low)


class Even(fgp.Method):
    """The weighted sum, less a penalty on the range of the achievements. It can gain when a goal does worse."""

    def __init__(self, penalty):
        self.penalty = penalty

    def formulate(self, problem):
        least, most = problem.variables(2)
        problem.require(problem.achievement >= least)
        problem.require(problem.achievement <= most)
        problem.maximise(problem.weighted.sum() - self.penalty * (most - least))
