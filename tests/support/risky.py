"""Seeded models with uncertain coefficients, and their optima by SciPy, which is told nothing of fgpjax."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import fgpjax as fgp

SIZE = 4
MOST = 5.0  # of a variable, either way
TARGETS = np.array([9.0, 6.0])
LIMITS = np.array([-3.0, -20.0])


class Risky(NamedTuple):
    """Two goals, each on its own level, and then two rows. Each array has those four on its first axis."""

    centre: np.ndarray
    noise: np.ndarray  # [4, draws, SIZE]
    confidence: np.ndarray
    capacity: np.ndarray
    lower: np.ndarray

    def coefficients(self, kind, rows):
        centre, noise = self.centre[rows], self.noise[rows]
        if kind is fgp.Triangular:
            return kind(centre - abs(noise[:, 0]), centre, centre + abs(noise[:, 1]))
        if kind is fgp.Normal:
            return kind(centre, cov=noise.swapaxes(1, 2) @ noise / noise.shape[1])
        return kind(centre + noise.swapaxes(0, 1))

    def model(self, kind, **options):
        goals, rows = slice(2), slice(2, 4)
        profits, uses = self.coefficients(kind, goals), self.coefficients(kind, rows)
        return fgp.Model(
            fgp.Variable(SIZE, self.lower, MOST, integer=options.pop("integer", False)),
            fgp.at_least(profits, TARGETS, LIMITS, priority=[1, 2], confidence=self.confidence[goals], **options),
            fgp.Constraint(uses, upper=self.capacity, confidence=self.confidence[rows]),
        )

    def figures(self, kind, x):
        """`[plans, 4]`: the goals' from below, and the rows' from above."""
        sides = np.array([1, 1, -1, -1])
        outcomes = np.einsum("rdv,pv->prd", self.noise, x)
        if kind is fgp.Normal:
            margin = stats.norm.ppf(self.confidence) * np.sqrt(np.mean(outcomes**2, axis=2))
        elif kind is fgp.Samples:
            losses = -sides[:, None] * outcomes
            excess = np.maximum(losses[..., None, :] - losses[..., None], 0).mean(axis=3)
            margin = np.min(losses + excess / (1 - self.confidence[:, None]), axis=2)
        else:
            doubt = 2 * self.confidence - 1
            takes_low = (sides * doubt)[:, None] * x[:, None] > 0
            reach = np.where(takes_low, abs(self.noise[:, 0]), abs(self.noise[:, 1]))
            margin = doubt * np.sum(reach * abs(x[:, None]), axis=2)
        return x @ self.centre.T - sides * margin

    def positions(self, kind, x):
        """`[plans, 2]`, and whether each plan keeps the hard rules."""
        figures = self.figures(kind, x)
        positions = (figures[:, :2] - LIMITS) / (TARGETS - LIMITS)
        return positions, np.all(np.c_[positions, self.capacity - figures[:, 2:]] >= -1e-7, axis=1)

    def whole_plans(self):
        ranges = [np.arange(least, MOST + 1) for least in self.lower]
        return np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, SIZE)

    def best_sum(self, kind):
        """Of the linear achievements, by cuts: each figure is the least of some linear functions, or the greatest."""
        sides = np.array([1, 1, -1, -1])
        credits = np.r_[np.diag(TARGETS - LIMITS), np.zeros((2, 2))]
        floors = np.r_[LIMITS, -self.capacity]
        bounds = [*((least, MOST) for least in self.lower), (0, 1), (0, 1)]
        cuts = np.zeros((0, SIZE + 2))
        while True:
            point = optimize.linprog([0] * SIZE + [-1, -1], cuts, -np.resize(floors, len(cuts)), bounds=bounds).x
            x, credited = point[:SIZE], point[SIZE:]
            if np.all(sides * self.figures(kind, x[None])[0] - credits @ credited >= floors - 3e-7):
                return credited.sum()
            near = x + 1e-4 * np.random.default_rng(len(cuts)).normal(size=SIZE)  # which is on no kink
            steps = 1e-7 * np.eye(SIZE)
            slopes = (self.figures(kind, near + steps) - self.figures(kind, near - steps)).T / 2e-7
            cuts = np.r_[cuts, np.c_[-sides[:, None] * slopes, credits]]


def risky(seed, *, draws=6, least_confidence=0.55):
    """Half of the variables may be negative, and a plan of zeros keeps every rule."""
    rng = np.random.default_rng(seed)
    centre = np.r_[rng.normal(0.5, 1, (2, SIZE)), rng.uniform(0.2, 1, (2, SIZE))]
    noise = rng.normal(0, 0.3, (4, draws, SIZE))
    confidence = rng.uniform(least_confidence, 0.98, 4)
    return Risky(centre, noise, confidence, rng.uniform(2, 6, 2), np.array([0, 0, -2, -MOST]))
