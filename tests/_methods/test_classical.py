"""Relative slack, weighted sides, Chebyshev's method, efficiency, and hedging for the worst scenarios."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close, slow
from planning import Workshop, both_engines, furniture
from scipy import optimize

import fgpjax as fgp

WOOD = fgp.Constraint([1, 1], upper=10, name="wood")


def two(*goals, rules=WOOD, **variable):
    return fgp.Model(fgp.Variable(2, **variable), goals, rules)


@both_engines
@pytest.mark.parametrize(
    ("model", "slack", "plan"),
    [
        (two(fgp.maximize([1e3, 0]), fgp.maximize([0, 1], priority=2)), 0, [8, 2]),
        (two(fgp.maximize([1, 0]), fgp.maximize([0, 1], priority=2)), 3, [7, 3]),
        (
            two(fgp.minimize([1, 2]), fgp.maximize([0, 1], priority=2), rules=fgp.Constraint([1, 1], lower=10)),
            0,
            [8, 2],
        ),
        (two(fgp.at_least([1, 0], 7), fgp.maximize([0, 1], priority=2)), 0, [7, 3]),
        (two(fgp.maximize([1, 0]), fgp.maximize([0, 1], priority=2), upper=9, integer=True), 0, [8, 2]),
        (furniture(), 0, [6.4, 3.6]),
    ],
)
def test_relative_slack_gives_up_a_share_of_the_optimums_size(model, slack, plan, engine):
    solution = fgp.solve(model, fgp.Lexicographic(slack, relative_slack=0.2), solver=engine)
    assert solution.certified
    close(solution.x, plan)


def test_relative_slack_is_checked_and_written_to_a_file(tmp_path):
    with pytest.raises(ValueError, match="relative_slack is -1"):
        fgp.Lexicographic(relative_slack=-1)
    with pytest.warns(UserWarning, match="For 20%"):
        fgp.Lexicographic(relative_slack=20)
    furniture().write(tmp_path / "held.lp", fgp.Lexicographic(relative_slack=0.25))
    close(fgp.solve(fgp.read(tmp_path / "held.lp")).objective, [0.5])


@both_engines
@pytest.mark.parametrize(
    ("under", "over", "pull", "plan", "objective"),
    [
        (3, 1, 2, 10, 14),
        (1, 3, 2, 4, 8),
        (1, 3, -2, 0, -4),
        (3, 1, -2, 4, -8),
        (5, 0, 0.1, 10, 1),
        (None, 0.5, -2, 0, -4),
    ],
)
def test_each_side_of_a_crisp_goal_has_its_own_weight(under, over, pull, plan, objective, engine):
    model = two(fgp.about([1, 0], 4, weight_under=under, weight_over=over), fgp.maximize([pull, 0]))
    solution = fgp.solve(model, solver=engine)
    assert solution.certified
    close([solution.x[0], solution.objective[0], solution.shortfall[0]], [plan, objective, abs(plan - 4)])


def test_side_weights_go_by_label_decide_unboundedness_and_need_a_crisp_goal():
    index = pd.Index(["a", "b"], name="product")
    make = fgp.Variable.over(index)
    goal = fgp.about(make, 4, weight_over=pd.Series([3.0, 0.5], index[::-1]), name="make")
    model = fgp.Model(make, [goal, fgp.maximize(make.sum(), name="gain")])
    assert fgp.solve(model, solver=fgp.Highs()).status == fgp.Status.UNBOUNDED
    close(fgp.solve(model.replace({"make[a].weight_over": 1.5})).x, [4, 4])
    with pytest.raises(ValueError, match="for a crisp goal"):
        two(fgp.about([1, 0], 4, 0, 8, weight_over=2))
    with pytest.raises(ValueError, match="weight_under is -1"):
        two(fgp.about([1, 0], 4, weight_under=-1))


@both_engines
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_chebyshevs_method_agrees_with_scipy(unit, engine):
    rng = np.random.default_rng(0)
    matrix, targets, under, over = rng.uniform(0, 1, (8, 3)), *rng.uniform(1, 3, (3, 8))
    goal = fgp.about(unit * matrix, unit * targets, weight=2, weight_under=under, weight_over=over)
    solution = fgp.solve(fgp.Model(fgp.Variable(3), goal), fgp.MaxMin(), solver=engine)
    rows = np.c_[np.vstack([-under[:, None] * matrix, over[:, None] * matrix]), -np.ones(16)]
    theirs = optimize.linprog([0, 0, 0, 1], rows, np.r_[-under * targets, over * targets])
    assert solution.certified
    close(np.r_[solution.x, -solution.objective / (2 * unit)], theirs.x)


def test_max_min_refuses_to_mix_shortfalls_and_achievements():
    with pytest.raises(ValueError, match="cannot compare a shortfall with an achievement"):
        fgp.solve(two(fgp.at_least([1, 0], 8), fgp.at_least([0, 1], 8, 0)), fgp.MaxMin())


@both_engines
@pytest.mark.parametrize("method", [fgp.Lexicographic(), fgp.Additive()])
@pytest.mark.parametrize("seed", range(6))
def test_an_efficient_plan_keeps_the_levels_and_is_not_dominated(seed, method, engine):
    shop = Workshop(seed, whole=seed % 2, membership=fgp.Exponential(-1.0) if seed > 3 else None)
    shop.targets = shop.targets * [0.3, 1, 4, 0.3]
    plain, efficient = (fgp.solve(shop.model(), each, solver=engine) for each in (method, fgp.Efficient(method)))
    assert efficient.certified and shop.most_gain(np.asarray(efficient.x)) < 1e-5
    close(efficient.objective, plain.objective)


@pytest.mark.parametrize(
    "method", [fgp.MaxMin(), fgp.Blend(), fgp.Hierarchy(), fgp.Satisficing(), fgp.Lexicographic(0.5)]
)
def test_every_method_can_be_made_efficient_and_an_endless_goal_is_named(method):
    close(fgp.solve(furniture(10, 3, 4), fgp.Efficient(method)).x, [6, 4])
    endless = fgp.solve(furniture(np.inf, upper=[9, np.inf]), fgp.Efficient(method), solver=fgp.Highs())
    assert endless.status == fgp.Status.UNBOUNDED and endless.certified and "Goal 'chairs'" in str(endless)


@both_engines
def test_slack_that_bought_nothing_is_taken_back_and_the_rest_is_not(engine):
    goals = [
        fgp.at_least(own, target, 0, priority=level + 1)
        for level, (own, target) in enumerate(zip(np.eye(3), (10, 1, 1), strict=True))
    ]
    model = fgp.Model(fgp.Variable(3, upper=[10, 9, 1]), goals, fgp.Constraint([1, 1, 0], upper=10))
    solution = fgp.solve(model, fgp.Efficient(fgp.Lexicographic(0.5)), solver=engine)
    assert solution.certified
    close(solution.x, [9, 1, 1])


@pytest.mark.slow
def test_the_new_numbers_have_derivatives_and_can_be_swept():
    def chairs(share, wood):
        return fgp.solve(furniture(wood, 20.0), fgp.Efficient(fgp.Lexicographic(relative_slack=share))).x[1]

    def cost(over):
        return fgp.solve(two(fgp.about([1, 0], 4, weight_over=over), fgp.at_least([1, 0], 9)), fgp.MaxMin()).x[0]

    close(jax.jit(jax.grad(chairs, (0, 1)))(0.2, 10.0), [10, 0.2])
    close(jax.grad(cost)(1.0), -5 / 4)
    result = fgp.sweep(lambda wood: furniture(wood, 3, 4), {"wood": np.linspace(8, 12, 50)}, fgp.Efficient())
    close(result.x[:, 0], np.linspace(4, 8, 50))


def newsvendor(demand):
    variables = {"stock": fgp.Variable(()), "sell": fgp.Variable((), upper=demand)}
    return fgp.Model(
        variables, fgp.maximize({"sell": 5, "stock": -2}), fgp.Constraint({"sell": 1, "stock": -1}, upper=0)
    )


@both_engines
@pytest.mark.parametrize("confidence", [0, 0.35, 0.9])
def test_a_hedge_for_the_worst_scenarios_agrees_with_enumeration(confidence, engine):
    demands = np.array([10.0, 17, 30, 44, 50, 90])
    twentieths = np.array([1, 3, 0, 6, 7, 3])
    profits = np.sort(5 * np.minimum(demands[:, None], np.repeat(demands, twentieths)) - 2 * demands[:, None])
    worst = profits[:, : round(20 * (1 - confidence))].mean(axis=1)
    plan = fgp.hedge(newsvendor, {"demand": demands}, "stock", twentieths / 20, solver=engine, confidence=confidence)
    assert plan.certified and ("in the worst" in str(plan)) == (confidence > 0)
    close([plan.shared["stock"], *plan.objective], [demands[worst.argmax()], worst.max()])
    close(plan.scenarios.x["sell"], np.minimum(demands, demands[worst.argmax()]))


@pytest.mark.parametrize(
    ("method", "tables"),
    [
        (fgp.Lexicographic(relative_slack=0.25), 6),
        slow(fgp.MaxMin(), 5),
        slow(fgp.Efficient(fgp.Lexicographic(0.25)), 6),
    ],
)
def test_a_hedge_for_the_worst_takes_levels_slack_and_other_methods(method, tables):
    plan = fgp.hedge(lambda wood: furniture(wood), {"wood": [10.0, 12.0]}, "x[0]", method=method, confidence=0.5)
    assert plan.certified
    close(plan.scenarios.x, [[tables, 10 - tables], [tables, 12 - tables]])


def test_a_good_scenario_keeps_its_priorities_in_a_hedge_for_the_worst():
    def build(wood, most):
        return furniture(wood, upper=most * np.array([1.0, 0]) + np.array([0, 10.0]))

    plan = fgp.hedge(build, {"wood": [8.0, 8.0], "most": [2.0, 10.0]}, [], confidence=0.5, solver=fgp.Highs())
    close(plan.scenarios.x, [[2, 6], [8, 0]])


@pytest.mark.slow
def test_a_hedge_for_the_worst_has_derivatives():
    def worst(demands):
        return fgp.hedge(newsvendor, {"demand": demands}, "stock", confidence=0.5).objective[0]

    close(jax.grad(worst)(np.array([10.0, 20, 30, 40])), [2.5, 0.5, 0, 0])
    with pytest.raises(ValueError, match="confidence is 1"):
        fgp.hedge(newsvendor, {"demand": [1.0]}, "stock", confidence=1)
