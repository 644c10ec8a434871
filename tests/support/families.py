"""Families of small models whose right answers are known without trusting any one solve.

Each family makes a batch of scenarios from `draw(low, high, *shape)`, which gives whole numbers with a leading axis.
The property tests draw one at a time from Hypothesis, and `soak.py` draws a million from NumPy.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

import fgpjax as fgp


def batched_product(matrices, vectors):
    return np.einsum("srn,sn->sr", matrices, vectors)


def count_faults(result, found, right, tolerance):
    """Masks of the wrong claims and of the scenarios left open. `right` is NaN where no plan exists."""
    exists = ~np.isnan(right[..., 0])
    agrees = np.all(np.abs(found - right) <= tolerance, axis=-1)
    ok, certified = np.asarray(result.ok), np.asarray(result.certified)
    refuted = np.asarray(result.status) == fgp.Status.INFEASIBLE
    wrong = np.where(exists, refuted | (ok & certified & ~agrees), ok)
    return wrong, ~wrong & ~certified


# Continuous models, and ways to rewrite them

VARIABLES, ROWS, GOALS = 4, 5, 3


def linear_model(rows, capacity, goals, limit, target, lower, upper, start):
    parts = [
        fgp.at_least(goals[:2], target[:2], limit[:2]),
        fgp.at_least(goals[2], target[2], limit[2], priority=2),
    ]
    variables = fgp.Variable(VARIABLES, lower, upper, start=start)
    return fgp.Model(variables, parts, [fgp.Constraint(rows, upper=capacity)])


def plain_linear(draw):
    """Small whole numbers, so that ties and degenerate corners are common. Two spare rows are left empty."""
    rows = 1.0 * draw(-2, 4, ROWS + 2, VARIABLES)
    capacity = 1.0 * draw(-1, 12, ROWS + 2)
    rows[:, 0], capacity[:, 0] = 1, draw(4, 12)  # which keeps every plan under 12
    rows[:, ROWS:], capacity[:, ROWS:] = 0, np.inf
    limit = 1.0 * draw(-6, 2, GOALS)
    zeros = np.zeros((len(rows), VARIABLES))
    return {
        "rows": rows,
        "capacity": capacity,
        "goals": 1.0 * draw(-1, 4, GOALS, VARIABLES),
        "limit": limit,
        "target": limit + draw(3, 30, GOALS),
        "lower": zeros,
        "upper": zeros + np.inf,
        "start": zeros,
    }


def with_a_duplicate_row(model, draw):
    rows, capacity = model["rows"].copy(), model["capacity"].copy()
    source, factor = (np.arange(len(rows)), draw(0, ROWS - 1)), draw(1, 7)
    rows[:, ROWS], capacity[:, ROWS] = rows[source] * factor[:, None], capacity[source] * factor
    return model | {"rows": rows, "capacity": capacity}


def with_a_generous_row(model, draw):
    rows, capacity = model["rows"].copy(), model["capacity"].copy()
    rows[:, -1], capacity[:, -1] = draw(1, 3, VARIABLES), 10.0 ** draw(3, 15)
    return model | {"rows": rows, "capacity": capacity}


def with_generous_bounds(model, draw):
    return model | {"upper": 10.0 ** draw(3, 15, VARIABLES)}


def with_a_far_last_target(model, draw):
    return model | {"target": np.c_[model["target"][:, :2], 10.0 ** draw(3, 12)]}


def from_a_far_start(model, draw):
    return model | {"start": 10.0 ** draw(0, 9, VARIABLES)}


def in_another_row_order(model, draw):
    order = np.argsort(draw(0, 99, ROWS + 2), axis=1, kind="stable")
    return model | {
        "rows": np.take_along_axis(model["rows"], order[..., None], 1),
        "capacity": np.take_along_axis(model["capacity"], order, 1),
    }


def from_another_origin(model, draw):
    origin = draw(-1, 1, VARIABLES) * 10.0 ** draw(0, 7, VARIABLES)
    moved = {name: model[name] + origin for name in ("lower", "upper", "start")}
    moved |= {name: model[name] + batched_product(model["goals"], origin) for name in ("limit", "target")}
    return model | moved | {"capacity": model["capacity"] + batched_product(model["rows"], origin)}


def in_other_units(model, draw):
    unit, row, goal = (10.0 ** draw(-6, 6, size) for size in (VARIABLES, ROWS + 2, GOALS))
    return {
        "rows": model["rows"] * unit[:, None] * row[..., None],
        "capacity": model["capacity"] * row,
        "goals": model["goals"] * unit[:, None] * goal[..., None],
        **{name: model[name] * goal for name in ("limit", "target")},
        **{name: model[name] / unit for name in ("lower", "upper", "start")},
    }


REWRITINGS = [
    with_a_duplicate_row,
    with_a_generous_row,
    with_generous_bounds,
    with_a_far_last_target,
    from_a_far_start,
    in_another_row_order,
    from_another_origin,
    in_other_units,
]


class Rewritten(NamedTuple):
    model: dict[str, Any]
    last_span: np.ndarray  # the plain model's, in the units of the rewritten one

    def levels(self, result):
        """Each level's achievement as the plain model would count it."""
        reached = (np.asarray(result.value)[..., 2] - self.model["limit"][:, 2]) / self.last_span
        return np.c_[np.reshape(result.objective, (-1, 2))[:, 0], np.clip(reached, 0, 1)]


def rewritten(plain, draw):
    """The models, each under its own choice among all the rewritings at once."""
    model, near_target = plain, plain["target"]
    for rewriting in REWRITINGS:
        chosen, numbers = draw(0, 1) == 1, Replay(draw)
        new = rewriting(model, numbers)
        if rewriting is not with_a_far_last_target:
            moved = rewriting(model | {"target": near_target}, numbers.again())["target"]
            near_target = np.where(chosen[:, None], moved, near_target)
        model = {name: np.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), new[name], a) for name, a in model.items()}
    return Rewritten(model, (near_target - model["limit"])[:, 2])


class Replay:
    """A `draw` that can give the same numbers again."""

    def __init__(self, draw):
        self.draw, self.drawn = draw, []

    def __call__(self, *arguments):
        self.drawn.append(self.draw(*arguments))
        return self.drawn[-1]

    def again(self):
        drawn = iter(self.drawn)
        return lambda *_: next(drawn)


# Whole numbers, against enumeration in exact arithmetic

PLANS = np.array(list(itertools.product(range(4), repeat=VARIABLES)))


def integer_model(rows, lower, upper, goals):
    parts = [fgp.at_least(goals, 1_000, -1_000, priority=[1, 2])]
    return fgp.Model(fgp.Variable(VARIABLES, upper=3, integer=True), parts, [fgp.Constraint(rows, lower, upper)])


def tight_integers(draw):
    """Large coefficients, and bounds within 1 of what some plan uses. The second row is often an equality."""
    rows = draw(-2, 9, 2, VARIABLES) * 10 ** draw(0, 10, 2, 1) + draw(-2, 2, 2, VARIABLES)
    upper = batched_product(rows, draw(0, 3, VARIABLES)) + draw(-1, 1, 2)
    lower = np.where(np.c_[0 * draw(0, 0), draw(0, 1)] == 1, upper, -np.inf)
    return {"rows": 1.0 * rows, "lower": lower, "upper": 1.0 * upper, "goals": 1.0 * draw(-5, 9, 2, VARIABLES)}


def mixed_model(rows, lower, upper, goals, shares):
    """`integer_model`, with a continuous variable in its rows that no plan gains from."""
    variables = {"whole": fgp.Variable(VARIABLES, upper=3, integer=True), "part": fgp.Variable((), upper=0.5)}
    parts = [fgp.at_least(lambda x: goals @ x["whole"], 1_000, -1_000, priority=[1, 2])]
    return fgp.Model(variables, parts, [fgp.Constraint(lambda x: rows @ x["whole"] + shares * x["part"], lower, upper)])


def continuous_shares(draw, scenarios):
    """In an equality, too small to make up a whole one."""
    return np.where(np.isfinite(scenarios["lower"]), 1, 10.0 ** draw(0, 5, 2))


def best_by_enumeration(rows, lower, upper, goals):
    """The goals' values at the best plan. Every number here is a whole one that float64 holds exactly."""
    used, values = rows @ PLANS.T, goals @ PLANS.T
    allowed = np.all((used >= lower[..., None]) & (used <= upper[..., None]), axis=1)
    best = np.argmax(np.where(allowed, 1_000 * values[:, 0] + values[:, 1], -np.inf), axis=1)
    return np.where(allowed.any(axis=1)[:, None], values[np.arange(len(best)), :, best], np.nan)


# Set-up costs, written with a big M

PLANTS = 3
OPENINGS = np.array(list(itertools.product([0, 1], repeat=PLANTS)))


def setup_model(big, unit, setup, as_bound, as_row, demand, most_open):
    variables = {"make": fgp.Variable(PLANTS, upper=as_bound), "open": fgp.Variable(PLANTS, upper=1, integer=True)}
    rows = [
        fgp.Constraint(lambda x: x["make"] - big * x["open"], upper=0),
        fgp.Constraint(lambda x: x["make"], upper=as_row),
        fgp.Constraint(lambda x: x["make"].sum(), lower=demand),
        fgp.Constraint(lambda x: x["open"].sum(), upper=most_open),
    ]
    return fgp.Model(variables, [fgp.at_most(lambda x: unit @ x["make"] + setup @ x["open"], 0, 2_000)], rows)


def big_setups(draw):
    """Each plant's capacity is a bound, a row, or absent."""
    capacity, place = draw(1, 40, PLANTS), draw(0, 2, PLANTS)
    return {
        "big": 10.0 ** draw(3, 12, PLANTS),
        "unit": 1.0 * draw(0, 9, PLANTS),
        "setup": 1.0 * draw(0, 99, PLANTS),
        "as_bound": np.where(place == 0, capacity, np.inf),
        "as_row": np.where(place == 1, capacity, np.inf),
        "demand": 1.0 * draw(0, 80),
        "most_open": 1.0 * draw(0, PLANTS),
    }


def cheapest_by_enumeration(big, unit, setup, as_bound, as_row, demand, most_open):
    """For each choice of open plants, fill the cheapest first."""
    order = np.argsort(unit, axis=1)
    capacity = np.minimum(np.minimum(as_bound, as_row), demand[:, None])
    offered = np.take_along_axis(capacity[:, None] * OPENINGS, order[:, None], 2)
    made = np.diff(np.minimum(np.cumsum(offered, axis=2), demand[:, None, None]), axis=2, prepend=0)
    costs = batched_product(made, np.take_along_axis(unit, order, 1)) + setup @ OPENINGS.T
    allowed = (made.sum(axis=2) == demand[:, None]) & (OPENINGS.sum(axis=1) <= most_open[:, None])
    return np.where(allowed.any(axis=1), np.min(np.where(allowed, costs, np.inf), axis=1), np.nan)[:, None]
