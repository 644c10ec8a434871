"""Seeded random problems, and the same problems as fgpjax models. One recipe keeps one shape, so it compiles once."""

import extensions
import numpy as np
from reference import Goal, Problem, Rule

import fgpjax as fgp

RELATIONS = [(0, "slightly", 1), (2, "moderately", 3), (1, "significantly", 5)]
RULES = {
    "lexicographic": Rule("Lexicographic"),
    "slack": Rule("Lexicographic", {"slack": [0.05, 0.0, 0.0]}),
    "additive": Rule("Additive"),
    "maxmin": Rule("MaxMin"),
    "hierarchy": Rule("Hierarchy"),
    "credited sum": Rule("Hierarchy", {"strict": False, "average": False}),
    "blend": Rule("Blend", {"gamma": 0.6}),
    "importance": Rule("Importance", {"relations": RELATIONS, "alpha": 0.4}),
}


def level_values(problem, rule, solution):
    """The objective, with MaxMin's second phase."""
    total = np.array([goal.weight for goal in problem.goals]) @ np.asarray(solution.achievement)
    return np.r_[solution.objective, [total] * (rule.name == "MaxMin")]


def linear(rng, index):
    return ("linear",)


def concave(rng, index):
    return ("exponential", -rng.uniform(0.3, 5))


def convex(rng, index):
    return ("exponential", rng.uniform(0.3, 5))


def shared(rate):
    return lambda rng, index: ("exponential", rate)


def mixed(rng, index):
    return [convex, concave, lambda *_: ("logistic", rng.uniform(2, 20))][index % 3](rng, index)


def hyperbolic(rng, index):
    return ("hyperbolic", rng.uniform(1, 8), rng.uniform(0.2, 0.8))


def zigzag(rng, index):
    """A piecewise curve that is never concave."""
    rise = np.cumsum(np.sort(rng.uniform(0.1, 1, 3))[[0, 2, 1]])
    return ("piecewise", np.linspace(0, 1, 4), np.r_[0, rise / rise[-1]]) if index % 2 else ("linear",)


def random_problem(seed, curve=linear, *, n=5, goals=6, levels=3, integers=0, soft=False, nonlinear=False, minimum=0.0):
    """Goals that conflict around a plan that is usually feasible. The last is an `about` goal."""
    rng = np.random.default_rng(seed)
    plan = rng.integers(2, 8, n).astype(float)

    def row():
        return rng.uniform(0.2, 3, n) * ((rng.random(n) < 0.7) | (np.arange(n) == rng.integers(n)))

    made = []
    for index in range(goals):
        sign, coefficients = (-1) ** index, row()
        squares = -sign * rng.uniform(0, 0.05, n) if nonlinear and index < 2 else None
        value = coefficients @ plan + (0 if squares is None else squares @ plan**2)
        is_soft = soft and index % 3 != 2
        limit = value * (1 - sign * rng.uniform(-0.15 if is_soft else 0.05, 0.3))
        target = value * (1 + sign * rng.uniform(0.2, 0.7))
        lower, upper = (limit, None) if sign > 0 else (None, limit)
        if index == goals - 1:
            lower, target, upper = value * rng.uniform([0.6, 1.0, 1.35], [0.95, 1.3, 1.6])
        priority, weight = 1 + index * levels // goals, rng.uniform(1, 3)
        floor = minimum * (index % 2)
        made.append(
            Goal(coefficients, target, lower, upper, curve(rng, index), priority, weight, floor, not is_soft, squares)
        )
    rows, balance = np.array([row(), row()]), row()[None]
    capacity, ball = rows @ plan * rng.uniform(1, 1.3, 2), plan @ plan * rng.uniform(1, 1.2) if nonlinear else None
    return Problem(made, rows, capacity, balance, balance @ plan, np.full(n, 12.0), np.arange(n) < integers, ball)


def plans_on_a_grid(problem):
    """Every goal's achievement at the feasible plans of a fine grid, for three variables."""
    free = np.stack(np.meshgrid(*[np.linspace(0, 12, 500)] * 2), axis=-1).reshape(-1, 2)
    last = np.argmax(problem.balance[0])
    x = np.insert(
        free, last, (problem.total - free @ np.delete(problem.balance[0], last)) / problem.balance[0, last], axis=1
    )
    x = x[np.all((x >= 0) & (x <= 12), axis=1) & np.all(x @ problem.rows.T <= problem.capacity, axis=1)]
    positions = np.array([np.min(goal.positions(x.T), axis=0) for goal in problem.goals])
    positions = positions[:, np.all(positions >= 0, axis=0)]
    return np.array([goal.phi(np.minimum(z, 1)) for goal, z in zip(problem.goals, positions, strict=True)])


def public(name):
    return getattr(fgp if name in fgp.__all__ else extensions, name)


def to_model(problem, units=1.0, goal_units=1.0):
    """The fgpjax model, with the variables and the expressions perhaps measured in other units."""

    def goal(spec, unit):
        def scaled(number):
            return None if number is None else number * unit

        curve = public(spec.curve[0].capitalize())(*spec.curve[1:])
        options = {
            "membership": curve,
            "priority": spec.priority,
            "weight": spec.weight,
            "minimum": spec.minimum,
            "hard": spec.hard,
        }
        expr = spec.coefficients * unit / units if spec.squares is None else lambda x: unit * spec.value(x / units)
        limits = [scaled(limit) for limit in (spec.lower, spec.upper) if limit is not None]
        kind = fgp.at_most if spec.lower is None else fgp.at_least if spec.upper is None else fgp.about
        return kind(expr, scaled(spec.target), *limits, **options)

    constraints = [
        fgp.Constraint(problem.rows / units, upper=problem.capacity),
        fgp.Constraint(problem.balance / units, problem.total, problem.total),
    ]
    if problem.ball is not None:
        constraints.append(fgp.Constraint(lambda x: (x / units) @ (x / units), upper=problem.ball))
    variables = fgp.Variable(len(problem.upper), upper=problem.upper * units, integer=problem.integer)
    return fgp.Model(
        variables, list(map(goal, problem.goals, np.broadcast_to(goal_units, len(problem.goals)))), constraints
    )


def to_method(rule):
    return public(rule.name)(**rule.options)
