"""What a release promised still holds: its interface, and the files that users stored with it."""

import json
import pickle

import jax
import numpy as np
import pytest
from helpers import ROOT, close
from released import record

import fgpjax as fgp

RELEASES = "1339c06", "abc7cab"
HIGHS = fgp.Highs()

pytestmark = pytest.mark.usefixtures("default_mode")
since_the_second = pytest.mark.parametrize("release", RELEASES[1:])


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def stored(release):
    return lambda name: pickle.loads((ROOT / "tests/released" / release / f"{name}.pickle").read_bytes())


@pytest.fixture
def promised(release):
    return json.loads((ROOT / "tests/released" / release / "interface.json").read_text())


@pytest.fixture(scope="module")
def today():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return record.interface(record.results())


def assert_takes_the_same_calls(old, new, owner):
    """Every old argument keeps its kind, default and place, and a new one is optional."""
    positional = [each for each in old if each[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional, owner
    assert all(each in new for each in old), owner
    assert all(each[2] is not None or each[1].startswith("VAR") for each in new if each not in old), owner


def test_names_arguments_and_columns_are_kept(promised, today):
    for name, old in promised["arguments"].items():
        assert_takes_the_same_calls(old, today["arguments"][name], name)
    for owner, members in promised["members"].items():
        assert set(members) <= set(today["members"][owner]), owner
        for name, old in members.items():
            if old is not None:
                assert_takes_the_same_calls(old, today["members"][owner][name], f"{owner}.{name}")
    assert promised["columns"].items() <= today["columns"].items()
    assert promised["statuses"].items() <= today["statuses"].items()


@pytest.mark.parametrize(
    ("module", "name"), [("_solution", "GoalResult"), ("_status", "Status"), ("_status", "SolveError")]
)
def test_other_classes_that_moved_are_found_under_their_old_names(module, name):
    assert pickle.loads(f"cfgpjax.{module}\n{name}\n.".encode()).__name__ == name


def test_a_stored_model_solves(stored):
    solution = fgp.solve(stored("model"))
    close(solution.x, [8, 2])
    assert solution.certified and solution.goal_names == ("tables", "chairs")


def test_a_stored_model_keeps_every_kind_of_part(stored):
    solution = fgp.solve(stored("every_part"))
    close(solution.x["level"], [2, 4, 6, 8, 5])
    close(solution.x["open"], 3)
    logistic = 0.5 - np.tanh(0.2) / (2 * np.tanh(1))
    close(solution.achievement, [np.expm1(-0.2) / np.expm1(-1), logistic, 0.84, 0.64, 0], 1e-6)


def test_a_stored_large_model_keeps_its_rows_and_can_be_stored_again(stored):
    model = pickle.loads(pickle.dumps(stored("large")))
    close(fgp.solve(model).x, np.minimum(np.arange(100) / 2, 30), 1e-5)


def test_a_stored_solution_reports_and_warm_starts(stored, promised):
    solution = stored("solution")
    assert solution.ok and solution.certified and solution.gap == 0
    close(solution["chairs"].achievement, 0.25)
    assert ["chairs", "2", "2", "8", "0", "0.25"] in [line.split() for line in str(solution).splitlines()]
    assert solution.to_frame().columns.tolist() == promised["columns"]["solution"]
    close(fgp.solve(record.builder(11.0), warm_start=solution).x, [8, 3])


def test_a_stored_sweep_keeps_its_scenarios_index_and_sensitivities(stored, promised):
    result = stored("sweep")
    frame = result.to_frame()
    assert frame.columns.tolist() == promised["columns"]["sweep"]
    assert frame.index.tolist() == [1990, 2000, 2010]
    assert frame["status"].tolist() == ["SOLVED", "SOLVED", "INFEASIBLE"]
    close(frame[["wood", "chairs"]], [[10, 0.25], [12, 0.5], [-1, np.nan]])
    close(result[1].x, [8, 4])
    close(result.sensitivity.shadow_price("wood.upper")[:2], [[0, 1 / 8]] * 2)
    assert "2 SOLVED, 1 INFEASIBLE" in str(result)


@since_the_second
def test_a_stored_model_and_its_solution_keep_their_labels(stored):
    for solution in (stored("farm_solution"), fgp.solve(stored("farm"), solver=HIGHS)):
        sown = solution.plan("sow")
        assert solution.certified and sown.index.equals(record.CROPS) and sown.columns.equals(record.MONTHS)
        close(sown, [[5, 5], [2, 4]])
        close(solution.constraints().loc[["land[2025-01]", "land[2025-02]", "hands"], "value"], [7, 9, 0])
        assert solution.to_dict()["plan"]["hire"] == pytest.approx(6.5)


@since_the_second
def test_a_stored_model_and_its_solution_keep_their_uncertain_coefficients(stored):
    model = stored("risky")
    solution = stored("risky_solution")
    close(solution.plan()[["wheat", "corn"]], [0, 8], 1e-6)
    close([solution["profit"].value, *solution.constraints()["value"]], [16, 8, 8, 0], 1e-6)
    again = fgp.solve(model, solver=HIGHS)  # every plan on the row for feed ties
    close([again["profit"].value, again.plan()[["wheat", "corn"]] @ [2, 1]], [16, 8], 1e-6)
    wheat_alone = fgp.Model(fgp.Variable.over(record.CROPS, lower=[1, 0], upper=[1, 0]), model.goals, model.constraints)
    close(fgp.solve(wheat_alone, solver=HIGHS).constraints()["value"], [2 + 0.5 * 1.2815516, 2, 1], 1e-6)


@since_the_second
def test_stored_parts_that_were_in_no_model_make_one(stored):
    parts = stored("loose_parts")
    fresh = record.farm_parts()
    farm = fgp.Model(parts["variables"], fresh["goal"], [fresh["land"], parts["hands"]])
    close(fgp.solve(farm, solver=HIGHS).objective, [35.5])
    goal, *constraints = parts["risky"].values()
    close(fgp.solve(fgp.Model(fgp.Variable.over(record.CROPS), goal, constraints), solver=HIGHS).objective, [16], 1e-6)


@since_the_second
def test_a_stored_sweep_keeps_its_labels_and_kept_columns(stored, promised):
    result = stored("shop_sweep")
    assert result.to_frame().columns.tolist() == promised["columns"]["shop_sweep"]
    assert result.to_frame()["note"].to_dict() == record.DEMANDS["note"].to_dict()
    close(result.plan("stock").loc["usual"], [20, 20])
    close(result.sensitivity.shadow_price("sell[wheat].upper"), [[4]] * 3, 1e-5)
    assert str(result[2]).startswith("Scenario high: ")


@since_the_second
def test_a_stored_hedge_keeps_its_plan_and_its_comparisons(stored):
    result = stored("hedge")
    assert result.certified and result.plan("stock").to_dict() == pytest.approx({"wheat": 60, "corn": 20})
    close([result.objective, result.foresight_gain, result.mean_plan_loss], [[110], [115], [20]], 1e-4)
    close(result.scenarios.plan("sell").loc["low"], [10, 10])
    assert "Expected objective over 3 scenarios: 110" in str(result)


def test_a_stored_model_answers_a_planners_questions(stored):
    model = stored("model")
    best = fgp.solve(model)
    assert fgp.evaluate(model, best).ok and fgp.explain(model, goal=best.goal_names[-1]).feasible
    assert fgp.alternatives(model).certified
