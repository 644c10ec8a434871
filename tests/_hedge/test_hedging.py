"""What `hedge` takes and gives back."""

import pickle

import farmer
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, slow

import fgpjax as fgp

HIGHS = fgp.Highs()
DEFAULT = fgp.AugmentedLagrangian()
ENGINES = [pytest.param(HIGHS, id="highs"), pytest.param(DEFAULT, id="default", marks=pytest.mark.slow)]
DEMAND = pd.DataFrame({"demand": [10.0, 20.0, 60.0]}, ["rain", "cloud", "<sun>"])


def stall(demand, cost=3.0, least=0.0, most=np.inf):
    """The newsvendor's problem."""
    variables = {"stock": fgp.Variable((), least, most), "sell": fgp.Variable((), upper=demand)}
    within_stock = fgp.Constraint({"sell": 1, "stock": -1}, upper=0)
    return fgp.Model(variables, fgp.maximize({"sell": 5, "stock": -cost}, name="profit"), within_stock)


def hedged(scenarios=DEMAND, probabilities=None, *, build=stall, solver=HIGHS, **options):
    return fgp.hedge(build, scenarios, ["stock"], probabilities, solver=solver, **options)


@pytest.mark.parametrize("solver", ENGINES)
def test_the_farmers_problem_has_the_textbooks_answers(solver):
    result = fgp.hedge(farmer.build, farmer.YEARS, shared=["sow"], solver=solver, compare=True)
    assert result.ok and result.certified
    close(result.shared["sow"], [170, 80, 250], 1e-6)
    close(result.scenarios.objective[:, 0], [167_000, 109_350, 48_820], 1e-4)
    close([result.objective, result.foresight_gain, result.mean_plan_loss], [[108_390], [7_015.556], [1_150]], 1e-2)
    assert result.plan("sow").index.tolist() == farmer.CROPS
    assert all(text in str(result) for text in ("sow[wheat]", "108,390", "7,015.56", "1,150"))


def test_build_is_traced_once():
    calls = []

    def build(demand):
        calls.append(demand)
        return stall(demand)

    result = hedged({"demand": np.arange(1.0, 1002)}, build=build)
    assert len(calls) == 1 and result.certified
    close(result.shared["stock"], 401)


def test_with_nothing_shared_each_scenario_has_its_own_plan():
    result = fgp.hedge(stall, DEMAND, [], solver=HIGHS)
    assert result.shared == {} and "SOLVED" in str(result)
    close(result.scenarios.x["stock"], DEMAND["demand"])


@pytest.mark.parametrize(
    "probabilities", [[0.1, 0.2, 0.7], pd.Series({"<sun>": 0.7, "rain": 0.1, "cloud": 0.2}), "chance"], ids=type
)
def test_probabilities_come_as_a_list_a_series_or_a_column(probabilities):
    table = DEMAND.assign(chance=[0.1, 0.2, 0.7]) if isinstance(probabilities, str) else DEMAND
    result = hedged(table, probabilities)
    close([result.plan("stock"), result.objective[0]], [60, 5 * 47 - 180])
    assert result.scenarios.plan("sell").to_dict() == {"rain": 10, "cloud": 20, "<sun>": 60}


@pytest.mark.parametrize(
    ("probabilities", "message"),
    [
        ([0.5, 0.6, -0.1], "scenario <sun> is -0.1"),
        ([0.5, np.nan, 0.5], "scenario cloud is nan"),
        ([0.33, 0.33, 0.33], "add up to 0.99, not 1"),
        ([0.5, 0.5], "3 scenarios"),
        ("odds", "odds"),
        (pd.Series({"rain": 0.5, "cloud": 0.5}), "no entry for '<sun>'"),
    ],
)
def test_wrong_probabilities_are_named(probabilities, message):
    with pytest.raises(ValueError, match=message):
        hedged(DEMAND, probabilities)


def test_other_slips_are_named():
    with pytest.raises(ValueError, match=r"`shared` names 'stok'.*'sell', 'stock'"):
        fgp.hedge(stall, DEMAND, ["stok"])
    with pytest.raises(ValueError, match="no scenarios"):
        hedged(DEMAND.iloc[:0])
    with pytest.raises(ValueError, match="needs known numbers"):
        jax.jit(lambda demand: hedged({"demand": demand}, compare=True))(np.ones(3))


@pytest.mark.parametrize("method", [fgp.Lexicographic(), fgp.MaxMin()], ids=repr)
def test_a_scenario_that_cannot_happen_keeps_its_rules_and_gets_its_best_plan(method):
    def build(demand, most):
        model = stall(demand, most=most)
        return fgp.Model(model.variables, fgp.at_least({"sell": 5, "stock": -3}, 200, -200), model.constraints)

    result = hedged({"demand": [60.0, 20.0], "most": [100.0, 50.0]}, [1, 0], build=build, method=method)
    assert result.certified and result.scenarios.certified.all()
    close(result.scenarios.x["sell"], [50, 20])
    close(result.objective, [0.75])


@pytest.mark.parametrize("solver", ENGINES)
def test_scenarios_that_conflict_are_named(solver):
    def build(need, room):
        model = stall(10.0)
        return fgp.Model(model.variables, model.goals, [*model.constraints, fgp.Constraint({"stock": 1}, need, room)])

    table = pd.DataFrame({"need": [1.0, 8, 2, 3, 0], "room": [9.0, 20, 12, 7, 30]}, list("abcde"))
    result = hedged(table, build=build, solver=solver)
    assert result.status == fgp.Status.INFEASIBLE and result.certified and result.conflict == ("b", "d")
    assert np.isnan(result.objective).all() and "'b', 'd'" in str(result)
    with pytest.raises(fgp.SolveError, match="'b', 'd'"):
        result.raise_for_status()


def test_a_shared_variables_own_bounds_may_conflict():
    result = hedged({"demand": [10.0] * 3, "least": [0.0, 5, 1], "most": [4.0, 9, 9]})
    assert result.status == fgp.Status.INFEASIBLE and result.conflict == (0, 1)


def test_a_malformed_scenario_is_named():
    result = hedged(DEMAND.assign(cost=[3, np.nan, 3]))
    assert result.status == fgp.Status.INVALID_INPUT and not result.certified and "'cloud'" in str(result)


def test_a_goal_is_unbounded_only_if_its_expectation_is():
    table = {"demand": [10.0, 20.0], "cost": [-1.0, 3.0]}
    assert hedged(table, [0.5, 0.5]).ok
    result = hedged(table, [0.9, 0.1])
    assert result.status == fgp.Status.UNBOUNDED and result.certified and "profit" in str(result)


def test_the_report_says_when_the_mean_scenarios_plan_will_not_do():
    result = hedged(DEMAND.assign(most=[25.0, 99, 99]), compare=True)
    assert result.mean_plan_loss.tolist() == [np.inf] and "breaks a hard rule in 1 of 3" in str(result)


def test_a_result_can_be_stored_and_shows_labels_as_text():
    result = pickle.loads(pickle.dumps(hedged()))
    assert result.plan("stock") == 20 and "compare=True" in str(result)
    failed = hedged(DEMAND.assign(cost=[3, 3, np.nan]))
    assert "&lt;sun&gt;" in failed._repr_html_() and "<sun>" not in failed._repr_html_()


@pytest.mark.parametrize("solver", ENGINES)
def test_derivatives_pass_through_a_32_bit_jit(solver, default_mode):
    def results(demand, cost, probabilities):
        result = hedged({"demand": demand}, probabilities, build=lambda demand: stall(demand, cost), solver=solver)
        return jnp.stack([result.objective[0], result.shared["stock"]])

    slopes = jax.jit(jax.jacrev(results, (0, 1, 2)))
    by_demand, by_cost, by_probability = slopes(jnp.array([10.0, 20, 60]), 3.0, jnp.array([0.25, 0.5, 0.25]))
    close(by_demand, [[1.25, 0.75, 0], [0, 1, 0]], 1e-5)
    close(by_cost, [-20, 0], 1e-5)
    close(by_probability, [[-10, 40, 40], [0, 0, 0]], 1e-4)
    assert not np.any(np.nan_to_num(slopes(jnp.array([10.0, 20, 60]), 3.0, jnp.array([0.5, 0.5, 0.5]))[0]))


@pytest.mark.parametrize("options", [{"method": fgp.MaxMin()}, {"confidence": 0.5}], ids=["maxmin", "confidence"])
def test_no_tracer_leaks_from_a_methods_rows(options):
    def build(demand):
        return fgp.Model({"stock": fgp.Variable(())}, fgp.about(lambda x: x["stock"], demand, 0, 60))

    with jax.checking_leaks():
        assert fgp.hedge(build, {"demand": np.array([4.0, 10])}, shared="stock", **options).certified


@pytest.mark.parametrize(
    ("penalty", "solver", "best"),
    [(jnp.abs, HIGHS, 20), slow(jnp.square, DEFAULT, 30)],
    ids=["kinks", "nonlinear"],
)
def test_a_function_of_the_variables_finds_the_median_or_the_mean(penalty, solver, best):
    def build(demand):
        return fgp.Model({"stock": fgp.Variable(())}, fgp.minimize(lambda x: penalty(x["stock"] - demand)))

    close(hedged(build=build, solver=solver).shared["stock"], best, 1e-5)
