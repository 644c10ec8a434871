"""Small linear goal programmes whose every number is at hand, for the tests of a planner's questions."""

import numpy as np
import pytest
from scipy import optimize

import fgpjax as fgp

both_engines = pytest.mark.parametrize("engine", [fgp.AugmentedLagrangian(), fgp.Highs()], ids=["default", "highs"])


def furniture(wood=10.0, tables=8.0, chairs=8.0, limit=0.0, **variable):
    goals = [
        fgp.at_least([1, 0], tables, limit, name="tables"),
        fgp.at_least([0, 1], chairs, limit, priority=2, name="chairs"),
    ]
    return fgp.Model(fgp.Variable(2, **variable), goals, fgp.Constraint([1, 1], upper=wood, name="wood"))


class Workshop:
    """Four products, three resources and four goals on three levels. Whole data make it degenerate."""

    def __init__(self, seed, whole=False, membership=None):
        rng = np.random.default_rng(seed)

        def draw(low, high, shape):
            return 1.0 * rng.integers(low, high, shape) if whole else rng.uniform(low, high, shape)

        self.uses, self.stock = draw(1, 4, (3, 4)), 2 * draw(8, 14, 3)
        self.gains, self.targets = draw(0, 4, (4, 4)), 2 * draw(3, 12, 4)
        self.membership = membership or fgp.Linear()
        self.upper = 6.0

    def model(self, gains=None):
        gains = self.gains if gains is None else gains
        first, second, third, fourth = self.targets
        curve = {"membership": self.membership}
        goals = {
            "a": fgp.at_least(gains[0], first, -1, **curve),
            "b": fgp.about(gains[1], second, -2, 80, priority=2, weight=1.3, **curve),
            "c": fgp.at_most(gains[2], third / 2, 90, priority=2, **curve),
            "d": fgp.at_least(gains[3], fourth, priority=3),
        }
        return fgp.Model(fgp.Variable(4, upper=self.upper), goals, {"use": fgp.Constraint(self.uses, upper=self.stock)})

    def most_gain(self, x):
        """By how much the one-sided goals can improve on a plan in all, while no goal gets worse."""
        better = self.gains[[0, 2, 3]] * np.array([[1], [-1], [1]])
        miss = abs(self.gains[1] @ x - self.targets[1])
        rows = np.vstack([self.uses, -better, self.gains[1], -self.gains[1]])
        most = np.r_[self.stock, -better @ x, self.targets[1] + miss, miss - self.targets[1]] + 1e-10
        return -optimize.linprog(-better.sum(0), rows, most, bounds=(0, self.upper)).fun - better.sum(0) @ x
