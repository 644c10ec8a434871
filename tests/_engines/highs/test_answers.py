"""`Highs()` against the default engine, enumeration and known answers. SciPy's solvers are HiGHS too, so no check."""

import dataclasses
import itertools
import json

import depots
import extensions
import families
import jax.numpy as jnp
import numpy as np
import pytest
from generate import (
    RULES,
    concave,
    convex,
    hyperbolic,
    level_values,
    linear,
    mixed,
    plans_on_a_grid,
    random_problem,
    to_method,
    to_model,
    zigzag,
)
from helpers import ROOT, close, pair, slow
from reference import violation
from textile_model import textile

import fgpjax as fgp
from fgpjax._engines.highs import search

HIGHS = fgp.Highs()


def test_the_known_optima_of_the_textile_problem():
    for case in json.loads((ROOT / "tests/cases/textile.json").read_text()):
        setting, expected = case["setting"], case["expected"]
        model = textile(setting["alpha"], setting["rate"], setting["minimums"], profit_first=setting["reversed"])
        solution = fgp.solve(model, getattr(fgp, case["method"].capitalize())(**case["options"]), solver=HIGHS)
        assert solution.certified and solution.ok == (expected["status"] != "infeasible")
        for field, tolerance in (("objective", 1e-6), ("achievement", 1e-6), ("x", 1e-2)):
            if field in expected:
                close(getattr(solution, field), expected[field], tolerance)


@pytest.mark.parametrize(
    ("name", "curve", "options"),
    [
        *((name, linear, {"minimum": 0.1}) for name in ("lexicographic", "maxmin", "hierarchy")),
        *(
            slow(name, linear, {"minimum": 0.1})
            for name in ("slack", "additive", "credited sum", "blend", "importance")
        ),
        ("lexicographic", concave, {}),
        ("maxmin", concave, {}),
        slow("lexicographic", mixed, {"integers": 3, "soft": True}),
        slow("slack", zigzag, {"integers": 3}),
    ],
)
def test_it_agrees_with_the_default_engine(name, curve, options):
    rule = RULES[name]
    for seed in range(8):
        problem = random_problem(seed, curve, **options)
        ours, theirs = (
            fgp.solve(to_model(problem), to_method(rule), solver=each) for each in (HIGHS, fgp.AugmentedLagrangian())
        )
        assert ours.certified and theirs.certified and ours.status == theirs.status
        if ours.ok:
            assert violation(problem, rule, np.asarray(ours.x)) < 1e-7
            last = slice(-1 if name == "slack" else 0, None)  # the earlier levels may end anywhere in their slack
            close(level_values(problem, rule, ours)[last], level_values(problem, rule, theirs)[last], 1e-6)


@pytest.mark.parametrize("curve", [convex, mixed, hyperbolic, zigzag])
def test_no_plan_on_a_fine_grid_is_better(curve):
    for seed in range(3):
        problem = random_problem(seed, curve, n=3)
        solution = fgp.solve(to_model(problem), fgp.Additive(), solver=HIGHS)
        best = np.max(np.array([goal.weight for goal in problem.goals]) @ plans_on_a_grid(problem))
        assert solution.certified and best - 1e-7 <= solution.objective[0] <= best + 0.1


def scores(name, weights, degrees):
    """`[levels, plans]` under a method, from `[goals, plans]` on three levels of two goals."""
    weighted = weights[:, None] * degrees
    if name == "lexicographic":
        return weighted.reshape(3, 2, -1).sum(axis=1)
    if name == "maxmin":
        return np.stack([degrees.min(axis=0), weighted.sum(axis=0)])
    if name == "blend":
        return 0.6 * degrees.min(axis=0, keepdims=True) + 0.4 * weighted.sum(axis=0) / weights.sum()
    return weighted.sum(axis=0, keepdims=True) - 0.5 * np.ptp(degrees, axis=0)


@pytest.mark.parametrize("name", ["lexicographic", "maxmin", slow("blend"), "even"])
def test_whole_numbers_curves_and_soft_limits_against_enumeration(name):
    plans = np.array(list(itertools.product(range(13), repeat=3)), float)
    method = extensions.Even(0.5) if name == "even" else to_method(RULES[name])
    for seed in range(4):
        problem = random_problem(seed, mixed, n=3, integers=3, soft=True)
        problem = dataclasses.replace(problem, balance=np.zeros((1, 3)), total=np.zeros(1))
        positions = np.array([np.min(goal.positions(plans.T), axis=0) for goal in problem.goals])
        is_hard = np.array([goal.hard for goal in problem.goals])
        is_allowed = np.all(plans @ problem.rows.T <= problem.capacity, axis=1) & np.all(positions[is_hard] >= 0, 0)
        degrees = np.array([goal.phi(np.clip(z, 0, 1)) for goal, z in zip(problem.goals, positions, strict=True)])
        weights = np.array([goal.weight for goal in problem.goals])
        best = max(map(tuple, scores(name, weights, degrees[:, is_allowed]).T.round(9)))

        solution = fgp.solve(to_model(problem), method, solver=HIGHS)
        assert solution.certified
        close(scores(name, weights, np.asarray(solution.achievement)[:, None])[:, 0], best, 1e-6)


def draws(count):
    rng = np.random.default_rng(0)
    return lambda low, high, *shape: rng.integers(low, high + 1, (count, *shape))


def test_whole_rows_hold_exactly_however_large_their_coefficients():
    scenarios = families.tight_integers(draws(150))
    # HiGHS's usual tolerance loses this one's best plan, [2, 0, 0, 3], over a neighbour that is over by 1.
    scenarios["rows"][0] = [
        [8_000_000, 6_000_001, 6_000_001, 3_000_002],
        [69_999_998, 29_999_999, 39_999_999, 30_000_002],
    ]
    scenarios["lower"][0] = -np.inf
    scenarios["upper"][0] = 31_000_007, 260_000_000
    scenarios["goals"][0] = [[8, 2, -3, 5], [3, -5, 8, -1]]
    # Its presolve loses this one's, [1, 0, 0, 0], with either tolerance.
    scenarios["rows"][1] = [
        [-2_000_000_002, 5_000_000_002, 1_000_000_000, 4_999_999_999],
        [-10_000_002, -10_000_002, -1, 29_999_998],
    ]
    scenarios["lower"][1] = -np.inf
    scenarios["upper"][1] = -1_000_000_008, -9
    scenarios["goals"][1] = [[-3, 0, -4, -1], [7, 6, 3, 8]]
    result = fgp.sweep(families.integer_model, scenarios, solver=HIGHS)
    assert result.certified.all()
    close(np.where(result.ok[:, None], result.value, np.nan), families.best_by_enumeration(**scenarios), 0)


def test_huge_whole_coefficients_beside_a_continuous_variable_lose_no_plan():
    """Shown whole, the first gets NaN from HiGHS and the second hangs it. The third's best plan is on its bounds."""
    tens = np.array([[[9, 0, 1, 9], [0, -2, -1, 8]], [[4, 0, 7, 4], [9, 9, -2, 6]], [[4, 8, -1, 5], [4, 2, -2, 9]]])
    ones = np.array(
        [[[-1, 0, -1, 2], [-1, -1, -2, 1]], [[0, 2, -1, -1], [0, -1, -2, -2]], [[0, -1, 0, -2], [1, -1, 1, 0]]]
    )
    units = np.array([[1e10, 1e10], [1e10, 1e10], [1e10, 1e5]])
    scenarios = {
        "rows": tens * units[..., None] + ones,
        "lower": np.array([[-np.inf, -np.inf], [-np.inf, -np.inf], [-np.inf, 3_900_003]]),
        "upper": np.array([[12e10 - 5, -7e10 - 9], [38e10 - 4, 50e10 - 10], [34e10 - 7, 3_900_003]]),
        "goals": np.array(
            [[[2.0, -1, -5, 3], [6, 9, 8, -1]], [[7, 9, -1, 9], [9, -1, 5, 3]], [[0, 7, -4, -4], [6, 7, 0, 1]]]
        ),
    }
    shares = np.array([[1, 1e4], [1e5, 1], [1e4, 1]])
    result = fgp.sweep(families.mixed_model, scenarios | {"shares": shares}, solver=HIGHS)
    assert result.ok.all() and result.certified.all()
    close(result.value, families.best_by_enumeration(**scenarios), 0)


def test_no_big_m_leaks():
    scenarios = families.big_setups(draws(150))
    result = fgp.sweep(families.setup_model, scenarios, solver=HIGHS)
    assert result.certified.all()
    close(np.where(result.ok[:, None], result.value, np.nan), families.cheapest_by_enumeration(**scenarios), 1e-6)


def test_other_units_origins_and_far_numbers_change_nothing():
    draw = draws(300)
    plain = families.plain_linear(draw)
    other = families.rewritten(plain, draw)
    expected, result = (fgp.sweep(families.linear_model, each, solver=HIGHS) for each in (plain, other.model))
    wrong, unproved = families.count_faults(result, other.levels(result), expected.objective, 1e-5)
    assert expected.certified.all() and not wrong.any() and not unproved.any()


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("size", [1e-12, 1e16, 1e21])
def test_numbers_that_highs_would_drop_refuse_or_take_as_infinite(size, integer):
    solution = fgp.solve(pair([[size, size], [0, 0]], high=[10 * size, np.inf], integer=integer), solver=HIGHS)
    assert solution.certified
    close(solution.x, [8, 2])


def test_a_bound_that_highs_would_take_as_infinite_binds():
    solution = fgp.solve(pair(high=np.inf, targets=(4e21, 8), upper=[1e21, 5]), solver=HIGHS)
    assert solution.certified
    close(solution.achievement, [0.25, 0.625])


@pytest.mark.parametrize("integer", [False, True])
def test_a_row_with_no_entries_can_be_infeasible(integer):
    solution = fgp.solve(pair(low=[-np.inf, 1e-7], integer=integer), solver=HIGHS)
    assert solution.certified and solution.status == fgp.Status.INFEASIBLE


@pytest.mark.parametrize("upper", [np.inf, 1e17])
def test_a_soft_goal_that_can_fall_very_far_is_branched_on(upper):

    for weight, best in ((1, 100), (3, 0.3)):
        goals = [fgp.at_least([1], 100, 0, weight=2), fgp.at_most([1], 0.3, 7.7, hard=False, weight=weight)]
        solution = fgp.solve(fgp.Model(fgp.Variable(1, upper=upper), goals), solver=HIGHS)
        assert solution.certified
        close(np.minimum(solution.x, 100), [best])


@pytest.mark.parametrize("floor", [0.9, 0.95])
def test_a_requirement_on_curves_is_met_or_refuted(floor):
    class AtLeast(fgp.Method):
        def formulate(self, problem):
            problem.require(problem.achievement >= floor)
            problem.maximise(problem.achievement[0])

    curve = fgp.Exponential(-5.0)
    model = fgp.Model(
        fgp.Variable(2), [fgp.at_least(np.eye(2), 10, 0, membership=curve)], [fgp.Constraint([1, 1], upper=10)]
    )
    solution = fgp.solve(model, AtLeast(), solver=HIGHS)
    assert solution.certified and solution.ok == (floor < curve(0.5))
    if solution.ok:
        close(solution.x[1], 10 * curve.inverse(floor))


@pytest.mark.parametrize("options", [{"target": 1e12}, {"target": 4, "minimum": 1}])
def test_a_searched_curve_that_can_hardly_move(options):
    first = fgp.at_least([1, 0], limit=0, membership=fgp.Exponential(2.0), **options)
    goals = [first, fgp.at_least([0, 1], 8, 0, membership=fgp.Logistic(4.0), priority=2)]
    solution = fgp.solve(fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10)]), solver=HIGHS)
    assert solution.certified
    close(solution.x, [10, 0] if options["target"] > 10 else [4, 6], 1e-6)


@pytest.fixture
def few_searches(monkeypatch):
    monkeypatch.setattr(search, "_MOST_SEARCHES", 15)


@pytest.mark.parametrize("curve", [fgp.Exponential(-2.0), fgp.Exponential(2.0), fgp.Logistic(6.0)])
def test_a_curve_that_cancels_itself_is_proved_in_a_few_searches(curve, few_searches):
    goals = {"a": fgp.at_least([1, 0], 8, 0), "b": fgp.at_least([0, 1], 8, 0, membership=curve)}
    method = fgp.Importance([("a", "significantly", "b")], 0.5)  # whose objective is a's achievement alone
    solution = fgp.solve(fgp.Model(fgp.Variable(2, upper=[6, 8]), goals), method, solver=HIGHS)
    assert solution.certified
    close(solution.objective, [0.75])


def test_a_search_does_not_creep_along_the_chord_of_a_steep_curve(few_searches):
    goals = [fgp.at_least([1], 10, 0, membership=fgp.Exponential(160.0)), fgp.at_most([1], 0, 8, hard=False)]
    solution = fgp.solve(fgp.Model(fgp.Variable(1), goals), fgp.MaxMin(), solver=HIGHS)
    assert solution.certified
    close(solution.objective[0], 0)


def test_a_curve_of_unknown_shape_gets_a_plan_and_no_proof():
    goals = [fgp.at_least(np.eye(2), 8, 0, membership=fgp.Custom(lambda z: z**2), weight=[1, 2])]
    solution = fgp.solve(fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10)]), solver=HIGHS)
    assert solution.ok and not solution.certified and np.isinf(solution.gap)
    close(solution.x, [2, 8])


def test_a_concave_curve_of_the_users_with_no_slope_at_zero():
    class Root(fgp.Membership):
        shape = "concave"

        def degree(self, position):
            return jnp.sqrt(position)

    goals = [fgp.at_least(np.eye(2), 10, 0, membership=Root(), weight=[1, 2])]
    for integer in (False, True):
        model = fgp.Model(fgp.Variable(2, integer=integer), goals, [fgp.Constraint([1, 1], upper=10)])
        solution = fgp.solve(model, solver=HIGHS)
        assert solution.certified
        close(solution.x, [2, 8])


@pytest.mark.parametrize("integer", [False, True, [True, False]])
def test_rows_that_conflict_only_by_their_rounding_to_32_bits_do_not(integer):
    rows = np.float32([[0.1, 0.1], [0.3, 0.3]])
    solution = fgp.solve(pair(rows, np.float32([1, 3]), np.float32([1, 3]), integer=integer), solver=HIGHS)
    assert solution.ok and solution.certified
    close(solution.x, [8, 2], 1e-5)


def test_a_later_level_with_a_high_price_is_proved():
    goals = [fgp.at_least([1e-4, 1, 0], 10, 0), fgp.at_most([1, 0, 0], 0, 10, priority=2)]
    variables = fgp.Variable(3, upper=[5, 3, 1], integer=[False, True, True])
    solution = fgp.solve(fgp.Model(variables, goals), solver=HIGHS)
    assert solution.certified
    close(solution.objective, [0.30005, 0.5])


@pytest.mark.slow
def test_the_depot_example_is_proved_and_keeps_its_rules(default_mode):

    solution = fgp.solve(depots.build(), solver=HIGHS)
    serves = np.asarray(solution.x["serves"])
    assert solution.certified and serves.size > 1_000
    assert np.all(serves.sum(axis=0) == 1) and np.all(serves @ depots.DEMAND <= depots.CAPACITY * solution.x["open"])
