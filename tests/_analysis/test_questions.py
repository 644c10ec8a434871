"""Why not, what else, and how good is today's plan."""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import close, slow
from planning import Workshop, both_engines, furniture
from scipy import optimize

import fgpjax as fgp

WOOD = fgp.Constraint([1, 1], upper=10, name="wood")


def changes(explanation):
    return {each.name: each.new for each in explanation.relaxation}


def names(rules):
    return {rule.name for rule in rules}


# Why not


@both_engines
def test_a_short_goal_is_held_back_by_a_rule_and_a_higher_goal(engine):
    why = fgp.explain(furniture(), goal="chairs", solver=engine)
    assert why.feasible and why.certified and why.shortfall == pytest.approx(6)
    assert names(why.conflict) == {"wood.upper", "tables.target"} == set(why.to_frame().index)
    assert changes(why) == pytest.approx({"wood.upper": 16}, abs=1e-4) and "tables >= 8" in str(why)
    kept = fgp.explain(furniture(), goal="chairs", keep=["wood"], solver=engine)
    assert changes(kept) == pytest.approx({"tables.target": 2}, abs=1e-4)
    nothing = fgp.explain(furniture(), goal="chairs", keep=["wood.upper", "tables"], solver=engine)
    assert nothing.conflict and not nothing.relaxation and "No change" in str(nothing)
    assert str(fgp.explain(furniture(), goal="tables", solver=engine)) == "Goal 'tables' meets its target."


def test_a_higher_goal_that_is_short_takes_its_share_first():
    model = furniture(wood=100, tables=120, chairs=8, limit=-1)
    assert changes(fgp.explain(model, goal="chairs", keep="tables")) == pytest.approx({"wood.upper": 128}, abs=1e-3)


def test_goals_with_no_target_are_explained_and_given_one():
    goals = [fgp.maximize([1, 0], name="tables"), fgp.at_least([0, 1], 4, priority=2, name="chairs")]
    model = fgp.Model(fgp.Variable(2), goals, WOOD)
    (change,) = fgp.explain(model, goal="chairs", keep="wood").relaxation
    assert (change.name, change.old, change.new) == ("tables.target", np.inf, pytest.approx(6, abs=1e-4))
    why = fgp.explain(model, goal="tables")
    assert names(why.conflict) == {"wood.upper", "x[1].lower"} and "has no target" in str(why)


@pytest.mark.parametrize("method", [fgp.Lexicographic(), fgp.Additive(), slow(fgp.Lexicographic(0.1))])
@pytest.mark.parametrize("seed", range(5))
def test_the_change_that_is_proposed_meets_the_target(seed, method):
    model = Workshop(seed, whole=seed % 2).model()
    for goal, keep in itertools.product("bcd", ([], ["use", "x"])):
        why = fgp.explain(model, method, goal=goal, keep=keep)
        assert bool(why.conflict) == (fgp.solve(model, method)[goal].shortfall > 1e-6)
        assert not any(name.startswith(tuple(keep)) for name in changes(why))
        if why.relaxation or not keep:
            assert fgp.solve(model.replace(changes(why)), method)[goal].shortfall < 1e-4


@pytest.mark.parametrize("method", [fgp.MaxMin(), fgp.Hierarchy(), fgp.Efficient(fgp.Blend()), fgp.Satisficing()])
def test_under_other_methods_every_other_goal_is_a_rival(method):
    why = fgp.explain(furniture(integer=True), method, goal="chairs")
    assert "wood.upper" in names(why.conflict)
    assert fgp.solve(furniture(integer=True).replace(changes(why)), method)["chairs"].shortfall < 1e-4


def test_only_what_binds_is_blamed_and_each_element_has_its_own_rules():
    rules = {"loose": fgp.Constraint([1], upper=5_008), "tight": fgp.Constraint([1], upper=5_000)}
    model = fgp.Model(fgp.Variable(1), fgp.at_least([1], 10_000, 0, name="make"), rules)
    assert names(fgp.explain(model, goal="make").conflict) == {"tight.upper"}
    model = fgp.Model(fgp.Variable(2, upper=[7.9, 1]), fgp.at_least(np.eye(2), 8, 0, name="make"))
    assert names(fgp.explain(model, goal="make").conflict) == {"x[0].upper", "x[1].upper"}


def test_a_side_that_costs_nothing_holds_nothing_back():
    goals = {"a": fgp.about([1, 0], 5, weight_over=0), "b": fgp.at_least([0, 1], 20, priority=2)}
    model = fgp.Model(fgp.Variable(2, upper=[np.inf, 10]), goals, fgp.Constraint([-1, 1], upper=0))
    assert changes(fgp.explain(model, goal="b")) == pytest.approx({"x[1].upper": 20}, abs=1e-4)
    assert fgp.explain(model, goal="a").shortfall == 0


def test_a_yes_no_choice_is_neither_blamed_nor_stretched():
    choices = fgp.Variable(3, upper=1, integer=True)
    model = fgp.Model(
        choices, fgp.at_least([5, 4, 1], 9, name="gain"), fgp.Constraint([1, 3, 3], upper=3, name="budget")
    )
    why = fgp.explain(model, goal="gain")
    assert names(why.conflict) == {"budget.upper"} and changes(why) == pytest.approx({"budget.upper": 4}, abs=1e-4)


def test_keep_steers_the_mend_of_an_infeasible_model():
    model = furniture(limit=6)
    assert changes(fgp.explain(model, keep=["wood", "tables.limit"])) == pytest.approx({"chairs.limit": 4}, abs=1e-4)
    assert not fgp.explain(model, keep=["wood", "tables", "chairs"]).relaxation
    assert not fgp.explain(model, goal="chairs").feasible
    with pytest.raises(KeyError, match="Did you mean 'wood'"):
        fgp.explain(model, keep="woood")


# Frontiers


def efficient_points(points):
    points = np.unique(points, axis=0)
    return points[[not np.any(np.all(points >= point, axis=1) & np.any(points > point, axis=1)) for point in points]]


@both_engines
@pytest.mark.parametrize(
    ("count", "items", "unit"), [(2, 10, 1), (2, 8, 0.05), (2, 7, np.pi), slow(3, 8, 1), (3, 5, 1)]
)
def test_the_frontier_of_a_knapsack_is_every_efficient_point(count, items, unit, engine):
    rng = np.random.default_rng(items)
    gains, sizes = unit * (1 + rng.multinomial(60, rng.dirichlet(np.ones(count), items))).T, rng.integers(5, 30, items)
    goals = [fgp.at_least(gains[0], 30 * unit, -1), fgp.minimize(-gains[1]), *map(fgp.maximize, gains[2:])]
    model = fgp.Model(fgp.Variable(items, upper=1, integer=True), goals, fgp.Constraint(sizes, upper=sizes.sum() // 2))
    plans = np.array(list(itertools.product((0, 1), repeat=items)))
    found = fgp.frontier(model, solver=engine)
    close(found.x @ gains.T, efficient_points(plans[plans @ sizes <= sizes.sum() // 2] @ gains.T))
    assert found.certified.all() and len(found.x) > 2


@both_engines
def test_a_continuous_frontier_is_evenly_spread_in_the_goals_own_units(engine):
    found = fgp.frontier(furniture(limit=1), points=5, solver=engine)
    close(found.value, [[1, 9], [3, 7], [5, 5], [7, 3], [9, 1]])
    close(found.to_frame()["chairs"], [9, 7, 5, 3, 1])
    assert "5 efficient plans, 5 of them proved" in str(found) and len(fgp.frontier(furniture()).x) == 25
    close(fgp.plot_frontier(found).lines[0].get_xydata(), found.value)
    plt.close("all")


@both_engines
def test_frontiers_of_squares_ratios_and_two_sided_goals(engine):
    def of(*goals):
        found = fgp.frontier(fgp.Model(fgp.Variable(2), goals, WOOD), points=5, solver=engine)
        assert found.certified.all() and len(found.x) == 5
        return found.value.T

    risk, gain = of(fgp.minimize(lambda x: x @ x), fgp.maximize([1, 1]))
    close(risk, gain**2 / 2, 1e-5)
    ratio, chairs = of(fgp.maximize(lambda x: x[0] / (x[1] + 1)), fgp.at_least([0, 1], 4))
    close(ratio, (10 - chairs) / (chairs + 1), 1e-6)
    close(of(fgp.about([1, 0], 4), fgp.maximize([0, 1])), [[0, 1, 2, 3, 4], [10, 9, 8, 7, 6]])


@pytest.mark.parametrize("seed", range(3))
def test_no_plan_on_a_frontier_of_four_goals_is_dominated(seed):
    shop = Workshop(seed)
    found = fgp.frontier(shop.model(), points=10)
    assert len(found.x) > 4 and max(map(shop.most_gain, found.x)) < 1e-6
    assert len(fgp.plot_frontier(found).get_xticks()) == 4
    assert fgp.plot_frontier(fgp.frontier(shop.model(), list("acd"), 4)).get_ylabel() == "c"
    plt.close("all")


def test_other_goals_break_a_frontiers_ties_and_a_target_stops_an_endless_goal():
    goals = [fgp.at_least([1, 0], 8, name="make"), fgp.minimize([2, 0], name="cost"), fgp.at_least([0, 1], 3, 0)]
    found = fgp.frontier(fgp.Model(fgp.Variable(2), goals), ["make", "cost"], 3, solver=fgp.Highs())
    close(found.value[:, :2], [[0, 0], [4, 8], [8, 16]])
    close(found.achievement[:, 2], 1)


def test_a_frontier_whose_steps_are_too_fine_to_tell_apart_warns():
    gains = 1e8 + np.random.default_rng(0).integers(1, 30, (2, 8))
    model = fgp.Model(fgp.Variable(8, upper=1, integer=True), fgp.maximize(gains), fgp.Constraint(np.ones(8), upper=4))
    with pytest.warns(UserWarning, match="may lack points"):
        found = fgp.frontier(model)
    close(efficient_points(found.value), found.value)


def test_a_frontier_that_cannot_be_had_says_why():
    with pytest.raises(fgp.SolveError, match="'gain' can be improved without end"):
        fgp.frontier(
            fgp.Model(fgp.Variable(1), [fgp.minimize([1]), fgp.maximize([1], name="gain")]), solver=fgp.Highs()
        )
    with pytest.raises(fgp.SolveError, match="INFEASIBLE"):
        fgp.frontier(furniture(limit=6))
    with pytest.raises(ValueError, match="two or more different goals"):
        fgp.frontier(furniture(), ["tables", "tables"])
    with pytest.raises(ValueError, match="points is 1"):
        fgp.frontier(furniture(), points=1)


# Alternatives


@both_engines
@pytest.mark.parametrize("seed", range(3))
def test_alternatives_agree_with_scipy(seed, engine):
    shop = Workshop(seed, whole=True)
    targets = shop.targets[:2] / 2
    goals = [fgp.at_least(shop.gains[level], targets[level], 0, priority=level + 1) for level in range(2)]
    found = fgp.alternatives(
        fgp.Model(fgp.Variable(4), goals, fgp.Constraint(shop.uses, upper=shop.stock)), solver=engine
    )
    rows = np.vstack([shop.uses, -shop.gains[:2]])
    most = np.r_[shop.stock, -np.minimum(found.solution.value, targets)]
    close(found.lowest, [optimize.linprog(own, rows, most).fun for own in np.eye(4)], 1e-6)
    close(found.highest, [-optimize.linprog(-own, rows, most).fun for own in np.eye(4)], 1e-6)
    assert found.certified and not found.unique


@both_engines
def test_alternatives_with_no_bound_whole_numbers_slack_and_a_unique_plan(engine):
    def ends(model, *method, **options):
        return fgp.alternatives(model, *method, solver=engine, **options).to_frame()[["lowest", "highest"]]

    free = fgp.Model(fgp.Variable(2, lower=-np.inf), fgp.at_least([1, 0], 8, 0))
    close(ends(free), [[8, np.inf], [-np.inf, np.inf]])
    close(ends(furniture(10.5, 3, 4, integer=True)), [[3, 6], [4, 7]])
    close(ends(furniture(chairs=3), fgp.Lexicographic(0.25), variables="x[0]"), [[6, 7]], 1e-6)
    assert fgp.alternatives(furniture(), fgp.MaxMin(), solver=engine).unique
    assert len(fgp.plot_alternatives(fgp.alternatives(free, solver=engine)).patches) == 2
    plt.close("all")


# Today's plan


@pytest.mark.parametrize(
    "method",
    [fgp.Lexicographic(), fgp.MaxMin(), fgp.Blend(), fgp.Hierarchy(), fgp.Hierarchy(strict=False), fgp.Satisficing()],
)
def test_a_solvers_own_plan_scores_as_it_did_even_in_32_bits(method, default_mode):
    goals = fgp.at_least([[1.1, 0], [0, 0.7]], 8, 0, priority=[1, 2], membership=fgp.Exponential(-1.0))
    model = fgp.Model(fgp.Variable(2), goals, fgp.Constraint([1e6, 1e6 / 3], 7e6, 7e6))
    best = fgp.solve(model, method)
    for plan in (best, best.x, best.plan()):
        scored = fgp.evaluate(model, plan, method)
        assert scored.ok and not scored.certified and not scored.violations
        close(scored.objective, best.objective, 1e-5)


def test_every_broken_rule_is_named_and_the_plan_is_still_scored():
    today = fgp.evaluate(furniture(limit=1, upper=9, integer=True), [10.5, 0.5])
    expected = {"wood.upper", "chairs.limit", "x[0].upper", "x[0].integer", "x[1].integer"}
    assert today.status == fgp.Status.BROKEN and not today.ok and names(today.violations) == expected
    close(today.achievement, [1, 0])
    assert today.plan().tolist() == [10.5, 0.5] and today.constraints().loc["wood", "slack"] == -1
    assert all(name in str(today) for name in expected)
    with pytest.raises(fgp.SolveError, match=r"wood\.upper"):
        today.raise_for_status()
    assert names(fgp.evaluate(furniture(), [2, 8], fgp.Hierarchy()).violations) == {"tables >= chairs"}
    assert not fgp.evaluate(furniture(1e9, integer=True), [1e9, 1]).ok


def test_a_plan_is_read_by_label_and_a_gap_in_it_is_refused():
    make = fgp.Variable.over(pd.Index(["tables", "chairs"], name="product"))
    goal = fgp.at_least((make * pd.Series({"tables": 3, "chairs": 1}).rename_axis("product")).sum(), 20, 0)
    model = fgp.Model({"make": make}, goal)
    plan = pd.Series({"chairs": 1, "tables": 5})
    assert fgp.evaluate(model, plan).value == 16 == fgp.evaluate(model, {"make": plan}).value
    assert fgp.evaluate(model, {"chairs": 1, "tables": 5}).value == 16
    for bad in (plan[:1], plan.where(plan > 1), {"made": plan}):
        with pytest.raises(ValueError, match="he plan"):
            fgp.evaluate(model, bad)


def test_a_plan_is_judged_by_the_true_functions():
    rules = {
        "disc": fgp.Constraint(lambda x: jnp.hypot(*x), upper=5),
        "risky": fgp.Constraint(fgp.Normal([1.0, 0], [0.5, 0]), 1, 4, confidence=0.9),
    }
    model = fgp.Model(fgp.Variable(2), fgp.maximize(lambda x: jnp.log(x[0]) + x[1]), rules)
    assert names(fgp.evaluate(model, [3, 4]).violations) == {"risky.upper"}
    assert names(fgp.evaluate(model, [2, 4.6]).violations) == {"disc.upper", "risky.lower"}
    assert fgp.evaluate(model, [0, 1]).status == fgp.Status.NON_FINITE
