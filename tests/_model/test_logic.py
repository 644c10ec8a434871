"""Conditional rules and semi-continuous variables, against enumeration, and changes by name, against a new build."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy.optimize import linprog

import fgpjax as fgp

ENGINES = pytest.mark.parametrize("engine", [fgp.AugmentedLagrangian(), fgp.Highs()], ids=["default", "highs"])
SITES = pd.Index(list("abc"), name="site")


@ENGINES
@pytest.mark.parametrize("need", [30, 3e7])
@pytest.mark.parametrize("seed", range(3))
def test_a_site_makes_nothing_when_closed_and_a_full_batch_when_open(seed, need, engine):
    rng = np.random.default_rng(seed)
    cost, fixed, batch = rng.uniform(1, 3, 3), need * rng.uniform(0.1, 0.9, 3), need * rng.uniform(0.2, 1.3, 3)
    make, is_open = fgp.Variable.over(SITES), fgp.Variable.over(SITES, upper=1, integer=True)
    rules = {
        "closed": (make <= 0).when(1 - is_open),
        "batch": (make >= pd.Series(batch, SITES)[::-1]).when(is_open),
        "need": make.sum() >= need,
    }
    model = fgp.Model({"make": make, "open": is_open}, fgp.minimize((cost * make + fixed * is_open).sum()), rules)
    solution = fgp.solve(model, solver=engine)

    def least(opened):
        bounds = [(low, None) if flag else (0, 0) for flag, low in zip(opened, batch, strict=True)]
        return linprog(cost, [-np.ones(3)], [-need], bounds=bounds).fun + fixed @ opened

    assert solution.certified
    close(solution.value / min(map(least, list(itertools.product([0, 1], repeat=3))[1:])), [1])


@ENGINES
@pytest.mark.parametrize(("reward", "expected"), [(1, [9, 0]), (5, [2, 2])])
def test_an_equality_holds_when_both_of_two_decisions_are_taken(reward, expected, engine):
    x, both = fgp.Variable(2, upper=[9, 2]), fgp.Variable(2, upper=1, integer=True)
    rules = [(x.isel(dim_0=0) == x.isel(dim_0=1)).when(both.sum() - 1), (x <= np.inf).when(both)]
    gain = fgp.maximize((x * [1, -0.01]).sum() + 2 * reward * both.sum())
    solution = fgp.solve(fgp.Model({"x": x, "both": both}, gain, rules), solver=engine)
    assert solution.certified
    close(solution.x["x"], expected)


def lots(need, least=(4.0, 7.0, 1.0)):
    buy = fgp.Variable.over(SITES, lower=least, upper=[5, 9, np.inf], semi_continuous=[True, True, False])
    return fgp.Model({"buy": buy}, fgp.minimize([1, 1.1, 3]), fgp.Constraint([1, 1, 1], lower=need, name="need"))


LOTS = {2: [0, 0, 2], 3.5: [4, 0, 1], 7.5: [0, 7, 1], 11: [4, 7, 1]}


@ENGINES
def test_a_semi_continuous_variable_is_zero_or_within_its_bounds(engine):
    result = fgp.sweep(lots, {"need": list(LOTS)}, solver=engine)
    assert result.certified.all()
    close(result.x["buy"], list(LOTS.values()))


def test_a_semi_continuous_variable_is_reused_stored_and_changed_with_its_rule():
    model = pickle.loads(pickle.dumps(lots(3.5)))
    again = fgp.Model(model.variables, model.goals, model.constraints)
    assert len(again.constraints) == len(model.constraints)
    close(fgp.solve(again).x["buy"], [4, 0, 1])
    assert "in range" not in str(fgp.solve(again))
    close(fgp.solve(model.replace({"buy[a].lower": 3})).x["buy"], [3, 0, 1])
    assert fgp.sensitivity(model).parameters == ("need.lower", "buy[c].lower")


def test_explain_names_a_rule_of_logic():
    model = lots(3.5)
    capped = fgp.Model(model.variables, model.goals, [*model.constraints, fgp.Constraint([1, 0, 0], 1, 3, name="few")])
    assert any("buy[a] is 0 or in range" in each.name for each in fgp.explain(capped).conflict)


def shop(wood=10.0, mix=(2.0, 0.0), target=30.0, limit=5.0, high=9.0, weight=1.0, most=(8.0, 8.0, 8.0)):
    make = fgp.Variable.over(SITES, upper=most)
    goals = [
        fgp.at_least((make * [3, 2, 1]).sum(), target, limit, name="profit"),
        fgp.about(make.sel(site="c"), 4, -1, high, weight=weight, name="spare"),
    ]
    rules = {"wood": make.sum() <= wood, "mix": make.diff("site") == -np.array(mix)}
    return fgp.Model({"make": make}, goals, rules)


@pytest.mark.parametrize(
    ("changes", "arguments"),
    [
        ({"wood.upper": 7}, {"wood": 7}),
        ({"mix[b].lower": 3}, {"mix": (-3, 0)}),
        ({"mix[1].upper": -1}, {"mix": (2, 1)}),
        ({"profit.target": 20, "profit.limit": 8}, {"target": 20, "limit": 8}),
        ({"spare.upper_limit": 5, "spare.weight": 9}, {"high": 5, "weight": 9}),
        ({"make.upper": pd.Series([1, 2, 3], SITES[::-1])}, {"most": (3, 2, 1)}),
        ({"make.upper": 1, "make[a].upper": 2.5}, {"most": (2.5, 1, 1)}),
    ],
)
def test_a_change_by_name_is_the_model_built_anew(changes, arguments):
    model = shop()
    changed, expected = fgp.solve(model.replace(changes)), fgp.solve(shop(**arguments))
    assert str(changed) == str(expected) != str(fgp.solve(model))
    pd.testing.assert_frame_equal(changed.constraints(), expected.constraints())


def test_every_parameter_of_a_report_can_be_changed_and_moves_the_plan_by_its_slope():
    model = shop()
    report = fgp.sensitivity(model)
    for name, value, slopes in zip(report.parameters, report.values, report.slopes.T, strict=True):
        moved = fgp.solve(model.replace({name: value + 1e-6})).achievement
        close((moved - report.solution.achievement) / 1e-6, slopes, 1e-5)


def test_an_equality_parts_if_both_its_bounds_are_given():
    bounds = fgp.solve(shop().replace({"mix[b].lower": -5, "mix[b].upper": 5})).constraints().loc["mix[b]"]
    assert bounds[["lower", "upper"]].tolist() == [-5, 5]


def test_a_closed_site_opens_without_being_forced_to_make_anything():
    capacity = pd.Series([0.0, 10, 5], SITES)
    make = fgp.Variable.over(SITES, upper=capacity)
    model = fgp.Model({"make": make}, fgp.minimize(make.sum()), {"cap": fgp.Constraint(make, 0, capacity)})
    close(fgp.solve(model.replace({"make.upper": capacity + 50, "cap.upper": capacity + 50})).x["make"], 0)
    close(fgp.solve(model.replace({"make[a].lower": 2, "cap[a].lower": 2})).x["make"], [2, 0, 0])


def test_a_change_may_be_traced():
    model = shop()
    result = fgp.sweep(
        lambda wood, mix: model.replace({"wood.upper": wood, "mix[b].lower": mix}),
        {"wood": [5.0, 8], "mix": [-2.0, -5]},
    )
    close(result.x["make"], [[3, 1, 1], [6, 1, 1]])
    slope = jax.grad(lambda wood: fgp.solve(model.replace({"wood.upper": wood})).value[0])(5.0)
    close(slope, 2)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"wod.upper": 1}, KeyError, "Did you mean 'wood'"),
        ({"profit.upper": 1}, KeyError, "'profit' has 'target', 'limit'"),
        ({"wood.upper": [1, 2]}, ValueError, "shape"),
        ({"wood.upper": np.nan}, ValueError, "'wood'.*nan"),
        ({"profit.limit": 99}, ValueError, "'profit'.*below its target"),
        ({"make.upper": pd.Series({"a": 1})}, ValueError, "no entry for 'b'"),
    ],
)
def test_a_bad_change_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        shop().replace(changes)


def test_a_conditional_rule_has_no_bound_to_change():
    x, flag = fgp.Variable((), upper=5), fgp.Variable((), upper=1, integer=True)
    with pytest.raises(ValueError, match="State that rule anew"):
        fgp.Model([x, flag], fgp.maximize(x), {"rule": (x <= 2).when(flag)}).replace({"rule.upper": 3})
