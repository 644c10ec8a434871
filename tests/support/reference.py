"""An independent reference in SciPy. It imports nothing from fgpjax, and is formulated differently.

Piecewise linear problems are one mixed-integer programme in which each achievement equals its curve, as a
function of the goal's value. Smooth problems go to SLSQP from many starts.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, optimize, special


@dataclass
class Goal:
    """`coefficients @ x + squares @ x**2`, with a limit on one side or both."""

    coefficients: np.ndarray
    target: float
    lower: float | None
    upper: float | None
    curve: tuple = ("linear",)
    priority: int = 1
    weight: float = 1.0
    minimum: float = 0.0
    hard: bool = True
    squares: np.ndarray | None = None

    def value(self, x):
        return self.coefficients @ x + (0 if self.squares is None else self.squares @ x**2)

    def positions(self, x):
        return [
            (self.value(x) - limit) / (self.target - limit) for limit in (self.lower, self.upper) if limit is not None
        ]

    def phi(self, z):
        name, *numbers = self.curve
        if name == "exponential":
            return np.expm1(numbers[0] * z) / np.expm1(numbers[0])
        if name == "logistic":
            low, here, high = (special.expit(numbers[0] * (at - 0.5)) for at in (0, z, 1))
            return (here - low) / (high - low)
        if name == "hyperbolic":
            low, here, high = (special.expit(2 * numbers[0] * (at - numbers[1])) for at in (0, z, 1))
            return (here - low) / (high - low)
        return np.interp(z, *numbers) if name == "piecewise" else z

    def achievement(self, x):
        return self.phi(np.clip(min(self.positions(x)), 0, 1))


@dataclass
class Problem:
    """`rows @ x <= capacity`, `balance @ x == total`, `x @ x <= ball`, and `0 <= x <= upper`."""

    goals: list[Goal]
    rows: np.ndarray
    capacity: np.ndarray
    balance: np.ndarray
    total: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    ball: float | None = None


@dataclass
class Rule:
    """A method's name and options."""

    name: str
    options: dict = field(default_factory=dict)


def levels(problem):
    priorities = np.array([goal.priority for goal in problem.goals])
    return [np.flatnonzero(priorities == priority) for priority in np.unique(priorities)]


def linear_form(problem, rule):
    """A method as objectives and rows `>= floors` over the achievements and some extra unknowns in [0, 1]."""
    count, groups = len(problem.goals), levels(problem)
    relations = rule.options.get("relations", [])
    unit = np.eye(count + max(1 + (rule.name == "Even"), len(relations)))
    mu, extra = unit[:count], unit[count:]
    weights = np.array([goal.weight for goal in problem.goals])
    total, rows = weights @ mu, [(mu[i], goal.minimum) for i, goal in enumerate(problem.goals)]
    if rule.name == "Lexicographic":
        objectives = [weights[group] @ mu[group] for group in groups]
    elif rule.name == "Additive":
        objectives = [total]
    elif rule.name == "Hierarchy":
        average = rule.options.get("average", True)
        objectives = [sum(weights[g] @ mu[g] / (weights[g].sum() if average else 1) for g in groups)]
        rows += [(mu[i] - mu[j], 0) for high, low in itertools.pairwise(groups) for i in high for j in low]
    elif rule.name == "Even":
        objectives = [total - rule.options["penalty"] * (extra[1] - extra[0])]
        rows += [(row - extra[0], 0) for row in mu] + [(extra[1] - row, 0) for row in mu]
    elif rule.name == "Importance":
        objectives = [rule.options["alpha"] * total + (1 - rule.options["alpha"]) * extra.sum(axis=0)]
        for degree, (i, word, j) in zip(extra, relations, strict=True):
            rows.append(
                (mu[i] - mu[j] - degree * (2 if word == "moderately" else 1), 0 if word == "significantly" else -1)
            )
    else:
        gamma = rule.options.get("gamma")
        objectives = [extra[0], total] if gamma is None else [gamma * extra[0] + (1 - gamma) * total / weights.sum()]
        rows += [(row - extra[0], 0) for row in mu]
    return objectives, np.array([row for row, _ in rows]), np.array([floor for _, floor in rows], float)


def slacks(rule, count):
    return np.broadcast_to(rule.options.get("slack", 0.0), count)


def corners(goal, reach):
    """The goal's achievement as points over its value, out to `reach` on any side that is not a hard limit."""
    positions, degrees = goal.curve[1:] if goal.curve[0] == "piecewise" else ([0, 1], [0, 1])
    points = {}
    for limit, sign in ((goal.lower, -1), (goal.upper, 1)):
        if limit is not None:
            points |= {limit + z * (goal.target - limit): d for z, d in zip(positions[:-1], degrees[:-1], strict=True)}
        if limit is None or not goal.hard:
            points[goal.target + sign * reach] = float(limit is None)
    return np.array(sorted((points | {goal.target: 1.0}).items())).T


def extensive_form(problems, rule, probabilities, is_shared):
    """Like problems side by side, with rows that make the shared variables equal, and their expected `linear_form`."""
    count, size = len(problems), len(is_shared)
    ties = np.kron(np.diff(np.eye(count), axis=0), np.eye(size)[is_shared])
    goals = [
        replace(goal, coefficients=np.kron(place, goal.coefficients))
        for place, problem in zip(np.eye(count), problems, strict=True)
        for goal in problem.goals
    ]
    whole = Problem(
        goals,
        linalg.block_diag(*(problem.rows for problem in problems)),
        np.concatenate([problem.capacity for problem in problems]),
        np.r_[linalg.block_diag(*(problem.balance for problem in problems)), ties],
        np.concatenate([*(problem.total for problem in problems), np.zeros(len(ties))]),
        np.concatenate([problem.upper for problem in problems]),
        np.concatenate([problem.integer for problem in problems]),
    )
    objectives, rows, floors = zip(*(linear_form(problem, rule) for problem in problems), strict=True)
    is_extra = np.arange(rows[0].shape[1]) >= len(problems[0].goals)
    order = np.argsort(np.tile(is_extra, count), kind="stable")
    expected = np.concatenate(np.array(objectives) * np.reshape(probabilities, (-1, 1, 1)), axis=1)
    return whole, (expected[:, order], linalg.block_diag(*rows)[:, order], np.concatenate(floors))


def solve_with_highs(problem, rule, form=None):
    """Each level's optimum and the plan, or None if infeasible. Curves must be linear or piecewise."""
    objectives, method_rows, floors = form or linear_form(problem, rule)
    n, k = len(problem.upper), len(objectives[0])
    reach = [abs(goal.coefficients) @ problem.upper + abs(goal.target) + 1e2 for goal in problem.goals]
    curves = list(map(corners, problem.goals, reach))
    size = n + k + sum(2 * (curve.shape[1] - 1) for curve in curves)
    unit, whole, rows = np.eye(size), np.r_[problem.integer, np.zeros(size - n, bool)], []
    x, mu, free = unit[:n], unit[n : n + k], n + k
    for index, (goal, (values, degrees)) in enumerate(zip(problem.goals, curves, strict=True)):
        pieces = len(values) - 1
        filled, entered = unit[free : free + pieces], unit[free + pieces : free + 2 * pieces]
        whole[free + pieces : free + 2 * pieces], free = True, free + 2 * pieces
        rows.append((goal.coefficients @ x - np.diff(values) @ filled, values[0], values[0]))
        highest = degrees[0]
        rows.append(
            (mu[index] - np.diff(degrees) @ filled, highest if rule.options.get("strict", True) else -np.inf, highest)
        )
        rows += [(filled - entered, -np.inf, 0), (entered[1:] - filled[:-1], -np.inf, 0)]
    rows += [(problem.rows @ x, -np.inf, problem.capacity), (problem.balance @ x, problem.total, problem.total)]
    rows = [optimize.LinearConstraint(*row) for row in [*rows, (method_rows @ mu, floors, np.inf)] if row[0].size]
    upper, best = np.r_[problem.upper, np.ones(size - n)], []
    for objective, slack in zip(objectives, slacks(rule, len(objectives)), strict=True):
        cost = -objective @ mu
        found = optimize.milp(
            cost * 1e3, integrality=whole, bounds=(0, upper), constraints=rows, options={"mip_rel_gap": 0}
        )
        if found.x is None:
            assert not best, "the reference lost feasibility on a later level"
            return None
        # Integers are only nearly whole, which a long piece magnifies. Fix them, and solve again.
        fixed = np.where(whole, np.round(found.x), 0), np.where(whole, np.round(found.x), upper)
        again = optimize.milp(cost, bounds=fixed, constraints=rows)
        point = found.x if again.x is None else again.x
        best.append(-cost @ point)
        rows.append(optimize.LinearConstraint(-cost * 1e3, (best[-1] - slack - 1e-11) * 1e3, np.inf))
    return np.array(best), point[:n]


def solve_with_slsqp(problem, rule, starts=8):
    """The best local optimum of each level and the plan, or None. Limits are hard and variables continuous."""
    objectives, method_rows, floors = linear_form(problem, rule)
    n, goals, rng = len(problem.upper), problem.goals, np.random.default_rng(0)
    ordered = rule.name in ("Importance", "Even") or (rule.name == "Hierarchy" and rule.options.get("strict", True))

    def scores(v):
        """The achievements and the extras. Where order matters the true ones, else a credited position's."""
        mu = [goal.achievement(v[:n]) if ordered else goal.phi(t) for goal, t in zip(goals, v[n:], strict=False)]
        return np.r_[mu, v[n + len(goals) :]]

    def inequalities(v):
        x, s = v[:n], scores(v)
        links = [z - t for goal, t in zip(goals, v[n:], strict=False) for z in goal.positions(x)]
        ball = [] if problem.ball is None else [1 - x @ x / problem.ball]
        return np.r_[
            links,
            1 - problem.rows @ x / problem.capacity,
            ball,
            method_rows @ s - floors,
            [o @ s - b for o, b in locks],
        ]

    constraints = [{"type": "ineq", "fun": inequalities}]
    if len(problem.total):
        constraints.append({"type": "eq", "fun": lambda v: problem.balance @ v[:n] / problem.total - 1})
    upper, locks, best, last = np.r_[problem.upper, np.ones(len(objectives[0]))], [], [], []
    for objective, slack in zip(objectives, slacks(rule, len(objectives)), strict=True):
        ends = list(last)
        for start in [*last, *(rng.random((starts, len(upper))) * upper)]:
            ends.append(
                optimize.minimize(
                    lambda v, objective=objective: -objective @ scores(v), start, method="SLSQP", jac="3-point",
                    bounds=optimize.Bounds(0, upper), constraints=constraints, options={"ftol": 1e-14, "maxiter": 80},
                ).x
            )  # fmt: skip
        ends = [
            v
            for v in ends
            if inequalities(v).min() > -1e-10 and all(abs(c["fun"](v)).max() < 1e-10 for c in constraints[1:])
        ]
        if not ends:
            return None
        last = [max(ends, key=lambda v, objective=objective: objective @ scores(v))]
        best.append(objective @ scores(last[0]))
        locks.append((objective, best[-1] - slack - 1e-12))
    return np.array(best), last[0][:n]


def violation(problem, rule, x):
    """How far a plan breaks any hard rule."""
    mu = np.array([goal.achievement(x) for goal in problem.goals])
    _, rows, floors = linear_form(problem, rule)
    floors = floors - np.maximum(rows[:, len(mu) :], 0).sum(axis=1)  # an extra unknown may be as high as 1
    kept = rows[:, : len(mu)] @ mu - floors if rule.options.get("strict", True) else mu - floors[: len(mu)]
    return max(
        np.max(np.r_[-x, x - problem.upper, problem.rows @ x - problem.capacity, -kept]),
        np.max(np.abs(np.r_[problem.balance @ x - problem.total, (x - np.round(x))[problem.integer]]), initial=0),
        max((-min(goal.positions(x)) for goal in problem.goals if goal.hard), default=0),
        0 if problem.ball is None else x @ x - problem.ball,
    )
