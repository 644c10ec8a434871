import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import close, pair
from textile_model import MINIMUM, textile

import fgpjax as fgp


def names(explanation):
    return {requirement.name for requirement in explanation.conflict}


def test_explain_shows_that_packaging_cannot_stay_ahead_of_profit():
    model = textile(0.2)
    explanation = fgp.explain(model, fgp.Hierarchy())
    assert names(explanation) == {"packaging >= profit", "x[sheets].lower", "x[pillow cases].lower", "x[quilts].lower"}
    assert explanation.certified and "packaging must stay ahead of profit" in str(explanation)
    (change,) = explanation.relaxation
    assert change.name == "x[sheets].lower"
    share = (change.old - change.new) / change.old
    for cut, feasible in ((share, True), (0.9 * share, False)):
        assert fgp.solve(textile(0.2, minimums=np.array([1 - cut, 1, 1])), fgp.Hierarchy()).ok == feasible
    assert change.old == MINIMUM[0]


def test_explain_leaves_out_what_is_not_to_blame():
    explanation = fgp.explain(pair(limits=(6, 6), high=[10, 5], upper=50))
    assert names(explanation) == {"first.limit", "second.limit", "row[0].upper"}
    (change,) = explanation.relaxation
    assert change.name == "row[0].upper" and change.new == pytest.approx(12, abs=1e-4)
    assert fgp.explain(pair(high=[10, 5], upper=50)).feasible


def test_explain_names_a_minimum_that_a_credited_order_passes_up():
    goals = [fgp.at_least([1, 0], 8, 0, name="high"), fgp.at_least([0, 1], 8, 0, priority=2, minimum=0.5, name="low")]
    explanation = fgp.explain(fgp.Model(fgp.Variable(2, upper=[2, 9]), goals), fgp.Hierarchy(strict=False))
    assert names(explanation) == {"low.minimum", "x[0].upper"} and "high must achieve 0.5" in str(explanation)
    assert explanation.relaxation[0].new == pytest.approx(0.25, abs=1e-5)


def trade_off(capacity):
    goals = [fgp.at_least([3, 1], 0, name="profit"), fgp.at_most([1, 0], 0, name="waste")]
    return fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([[1, 1], [1, -1]], upper=capacity)])


def test_the_payoff_table_gives_zimmermanns_targets_and_limits():
    table = fgp.payoff(trade_off([10, 4]))
    close(table.values, [[24, 7], [10, 0]], 1e-6)
    close([table.best, table.worst], [[24, 0], [10, 7]], 1e-6)
    close(fgp.solve(table.model, fgp.MaxMin()).objective, [0.5])
    assert table.to_frame().loc["waste", "profit"] == pytest.approx(10) and "worst" in str(table)


def test_payoff_names_an_unbounded_goal_and_reports_infeasibility():
    with pytest.raises(ValueError, match="'profit' is unbounded"):
        fgp.payoff(trade_off([np.inf, 4]))
    with pytest.raises(fgp.SolveError, match="INFEASIBLE"):
        fgp.payoff(trade_off([-1, 4]))


def test_werners_rule():
    goals = [fgp.at_least([2, 1], 0, name="profit"), fgp.at_most([1, 1], 10, 14, name="hours")]
    model = fgp.werners(fgp.Model(fgp.Variable(2), goals), "profit")
    close([model.goals[0].target, model.goals[0].limit], [28, 20], 1e-6)


def test_compare_sets_methods_and_orders_side_by_side():
    comparison = fgp.compare(pair(), [fgp.Lexicographic(), fgp.MaxMin()], orders={"own": None, "swapped": ["second"]})
    table = comparison.to_frame()
    assert table.index.tolist() == ["Lexicographic, own", "MaxMin, own", "Lexicographic, swapped", "MaxMin, swapped"]
    close(table["first"], [1, 0.625, 0.25, 0.625])
    close(comparison["Lexicographic, swapped"].x, [2, 8])
    assert "MaxMin, own" in str(comparison)


def capped(capacity):
    return pair(high=[capacity, np.inf], limits=(4, 0))


def test_tune_finds_the_least_change_that_gets_an_achievement(default_mode):
    def loss(solution, parameters):
        return (
            100 * jnp.maximum(0.5 - solution["second"].achievement, 0) ** 2 + 1e-3 * (parameters["capacity"] - 9) ** 2
        )

    tuned = fgp.tune(capped, {"capacity": 9.0}, loss, bounds={"capacity": (0, 20)})
    close(tuned.parameters["capacity"], (100 / 64 * 12 + 9e-3) / (100 / 64 + 1e-3), 1e-3)
    assert tuned.loss == tuned.history.min() and tuned.solution.ok


@pytest.mark.slow
def test_tune_backs_off_from_infeasibility_with_any_optimiser(default_mode):
    def loss(solution, parameters):
        return parameters["capacity"]

    close(
        fgp.tune(capped, {"capacity": 9.0}, loss, optimizer=optax.sgd(3.3), steps=20).parameters["capacity"],
        4.001,
        1.1e-3,
    )
    with pytest.raises(ValueError, match="'speed'"):
        fgp.tune(capped, {"capacity": 9.0}, loss, bounds={"speed": (0, 1)})
    with pytest.raises(ValueError, match="INFEASIBLE"):
        fgp.tune(capped, {"capacity": 1.0}, loss)


@pytest.mark.slow
def test_tune_matches_a_parameter_to_the_model_and_its_bounds_to_the_parameter(default_mode):
    def build(most):
        return fgp.Model(fgp.Variable.over(["a", "b"], upper=most), fgp.maximize([1, 1]))

    start, caps = pd.Series({"b": 9.0, "a": 8.0}), pd.Series({"a": 1.0, "b": 2.0})
    with pytest.warns(UserWarning, match="'most' has the labels of 'x' in another order"):
        tuned = fgp.tune(build, {"most": start}, lambda plan, _: -plan.value[0], bounds={"most": (0, caps)}, steps=1)
    close([tuned.solution.x, tuned.parameters["most"]], [[1, 2], [2, 1]], 1e-6)
