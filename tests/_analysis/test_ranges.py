import pickle

import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow
from planning import Workshop, both_engines, furniture

import fgpjax as fgp


@both_engines
def test_ranges_in_closed_form(engine):
    report = fgp.sensitivity(furniture(), solver=engine)
    close(report.range("wood.upper"), [8, 16])
    close(report.range("tables.target"), [2, 10])
    close(report.range("chairs.target"), [2, np.inf])
    close(report.range("tables.limit"), [-np.inf, 8])
    close(report.range("x[0].lower"), [-np.inf, 8])
    assert report.kinks() == () and not report.ranges()["kink"].any()


def highs_ranging(gain, uses, stock):
    highs = highspy.Highs()
    highs.silent()
    x = highs.addVariables(len(gain))
    for row, most in zip(uses, stock, strict=True):
        highs.addConstr((row * x).sum() <= most)
    highs.maximize((gain * x).sum())
    results = highs.getSolution(), highs.getRanging()[1]
    highspy.Highs.resetGlobalScheduler(True)  # which later tests would find with its threads set
    return results


@both_engines
@pytest.mark.parametrize("seed", range(3))
def test_ranges_and_reduced_costs_agree_with_highs(seed, engine):
    rng = np.random.default_rng(seed)
    gain, uses, stock = rng.uniform(1, 5, 7), rng.uniform(0.1, 3, (5, 7)), rng.uniform(50, 90, 5)
    model = fgp.Model(fgp.Variable(7), fgp.maximize(gain, name="gain"), fgp.Constraint(uses, upper=stock, name="use"))
    report = fgp.sensitivity(model, solver=engine)
    solution, ranging = highs_ranging(gain, uses, stock)
    for row, price in enumerate(solution.row_dual):
        theirs = ranging.row_bound_dn.value_[row], ranging.row_bound_up.value_[row]
        close(report.range(f"use[{row}].upper"), theirs if price else (solution.row_value[row], np.inf))
    costs = np.transpose([ranging.col_cost_dn.value_[:7], ranging.col_cost_up.value_[:7]])
    close(report.coefficients("gain")[["low", "high"]], costs)
    close(report.reduced_costs()["reduced_cost_1"], solution.col_dual)


def level_slopes(model, parameter, value, step):
    ahead, behind = (fgp.solve(model.replace({parameter: value + move})).objective for move in (step, -step))
    return np.asarray(ahead - behind) / (2 * step)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 8))])
def test_a_bounds_prices_hold_in_its_range_and_some_slope_changes_past_it(seed, whole):
    model = Workshop(seed, whole).model()
    report = fgp.sensitivity(model)
    for parameter in [name for name in report.parameters if name.startswith(("use", "d."))]:
        low, high = report.range(parameter)
        for share in (0.01, 0.99) if high > low + 1e-3 else ():
            inside = max(low, -1e3) + share * (min(high, 1e3) - max(low, -1e3))
            close(level_slopes(model, parameter, inside, 1e-6), report.shadow_price(parameter), 1e-6)
        for outside in [each for each in (low - 1e-3, high + 1e-3) if np.isfinite(each) and not whole]:
            beyond = fgp.sensitivity(model.replace({parameter: outside}))
            assert not np.allclose(
                beyond.to_frame().loc[parameter][2:].astype(float), report.to_frame().loc[parameter][2:].astype(float)
            )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_ranging_agrees_with_bisection_for_every_target_limit_and_coefficient(seed):
    model = Workshop(seed).model()
    tables = {fgp.Lexicographic(): lambda report: report.ranges()}
    tables[fgp.Efficient()] = lambda report: report.coefficients("b")  # under which no plans tie
    for method, table in tables.items():
        by_bases, by_bisection = fgp.sensitivity(model, method), fgp.sensitivity(model, method)
        by_bisection._ranges.is_linear_programme = False
        first, second = (
            np.clip(table(each)[["low", "high"]].to_numpy(), -1e4, 1e4) for each in (by_bases, by_bisection)
        )
        np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-4)


@both_engines
def test_a_kink_is_named_with_the_slopes_on_both_sides(engine):
    report = fgp.sensitivity(furniture(wood=8), solver=engine)
    assert {"wood.upper", "tables.target"} <= set(report.kinks()) and "chairs.target" not in report.kinks()
    close(report.sides("wood.upper")[["price_1", "price_2"]], [[1 / 8, 0], [0, 1 / 8]])
    close(report.sides("tables.target")[["d tables", "d chairs"]], [[0, -1 / 8], [-1 / 8, 0]])
    assert 8 in np.round(report.range("wood.upper"), 9)
    assert ["wood.upper", "below", "0.125", "0"] in [line.split()[:4] for line in str(report).splitlines()]


def test_a_side_with_no_plan_says_so():
    sides = fgp.sensitivity(furniture(wood=4, limit=2)).sides("wood.upper")
    assert sides["note"].tolist() == ["no plan", ""] and sides.loc["above", "price_1"] == pytest.approx(1 / 6)


def test_a_degenerate_vertex_does_not_cut_a_range_short():
    rows = fgp.Constraint([[1, 0], [0, 1], [1, 1], [1, 2]], upper=[1, 1, 2, 3], name="row")
    report = fgp.sensitivity(fgp.Model(fgp.Variable(2), fgp.maximize([1, 1.5], name="gain"), rows))
    close(report.coefficients("gain")[["low", "high"]], [[0, np.inf], [0, np.inf]])


@both_engines
def test_ranges_with_curves_and_whole_numbers_come_from_solving_again(engine):
    goals = fgp.at_least(np.eye(2), 8, 0, membership=fgp.Exponential(-2.0), name="make")
    curved = fgp.Model(fgp.Variable(2, upper=[20, 6]), goals, fgp.Constraint([1, 1], upper=10, name="wood"))
    close(fgp.sensitivity(curved, solver=engine).range("wood.upper"), [0, 12], 1e-5)
    whole = fgp.sensitivity(furniture(wood=10.25, integer=True), solver=engine)
    close(whole.range("wood.upper"), [10, 11], 1e-5)
    assert whole.reduced_costs()["reduced_cost_1"].isna().all() and "range(name)" in str(whole)


def test_a_range_ends_where_another_choice_pays_though_only_for_a_while():
    variables = fgp.Variable(3, upper=[np.inf, np.inf, 1], integer=[False, False, True])
    rules = {
        "wood": fgp.Constraint([1, 1, 0], upper=10),
        "set-up": fgp.Constraint([[0, 1, -22], [1, 0, 1e3]], upper=[0, 1e3]),
    }
    close(fgp.sensitivity(fgp.Model(variables, fgp.maximize([1, 2, -20]), rules)).range("wood.upper"), [0, 20], 1e-4)


def test_an_equality_is_listed_once_and_answers_to_either_name():
    model = fgp.Model(fgp.Variable(2, upper=6), fgp.maximize([2, 1]), fgp.Constraint([1, 1], 10, 10, name="total"))
    report = fgp.sensitivity(model)
    assert str(report).count("total.") == 1 == sum(name.startswith("total") for name in report.ranges().index)
    close([report.range("total.lower"), report.range("total.upper")], [[6, 12]] * 2)


def test_a_stored_report_keeps_its_ranges_and_one_without_a_model_says_why_not():
    close(pickle.loads(pickle.dumps(fgp.sensitivity(furniture()))).range("wood.upper"), [8, 16])
    unpicklable = fgp.sensitivity(fgp.Model(fgp.Variable(1, upper=3), fgp.maximize(lambda x: jnp.log1p(x[0]))))
    with pytest.raises(ValueError, match="not linear"):
        unpicklable.coefficients("goal_1")
    for report in (pickle.loads(pickle.dumps(unpicklable)), jax.tree.map(lambda leaf: leaf, unpicklable)):
        assert "x[0].upper" in str(report)
        with pytest.raises(ValueError, match="Ranges need the model"):
            report.range("x[0].upper")
    with pytest.raises(fgp.SolveError, match="INFEASIBLE"):
        fgp.sensitivity(furniture(limit=6)).range("wood.upper")


@pytest.mark.parametrize("count", [0, 2])
def test_the_coefficients_of_a_goal_with_no_element_or_several_are_refused_by_name(count):
    goals = [fgp.at_least([1, 0], 8, 0), fgp.at_least(np.ones((count, 2)), 8, 0, name="sales")]
    report = fgp.sensitivity(fgp.Model(fgp.Variable(2, upper=3), goals))
    with pytest.raises(ValueError, match=f"Goal 'sales' has {count} elements"):
        report.coefficients("sales")
