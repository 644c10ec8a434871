"""What a release promised still holds: its interface, and the files that users stored with it."""

import json
import pickle

import numpy as np
import pytest
from helpers import ROOT, close
from released import record

import fgpjax as fgp

RELEASE = ROOT / "tests/released/1339c06"
PROMISED = json.loads((RELEASE / "interface.json").read_text())

pytestmark = pytest.mark.usefixtures("default_mode")


def stored(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


def assert_takes_the_same_calls(old, new, owner):
    """Every old argument keeps its kind, default and place, and a new one is optional."""
    positional = [each for each in old if each[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional, owner
    assert all(each in new for each in old), owner
    assert all(each[2] is not None or each[1].startswith("VAR") for each in new if each not in old), owner


def test_names_arguments_and_columns_are_kept():
    today = record.interface(record.results())
    for name, old in PROMISED["arguments"].items():
        assert_takes_the_same_calls(old, today["arguments"][name], name)
    for owner, members in PROMISED["members"].items():
        assert set(members) <= set(today["members"][owner]), owner
        for name, old in members.items():
            if old is not None:
                assert_takes_the_same_calls(old, today["members"][owner][name], f"{owner}.{name}")
    assert PROMISED["columns"].items() <= today["columns"].items()
    assert PROMISED["statuses"].items() <= today["statuses"].items()


@pytest.mark.parametrize(
    ("module", "name"), [("_solution", "GoalResult"), ("_status", "Status"), ("_status", "SolveError")]
)
def test_other_classes_that_moved_are_found_under_their_old_names(module, name):
    assert pickle.loads(f"cfgpjax.{module}\n{name}\n.".encode()).__name__ == name


def test_a_stored_model_solves():
    solution = fgp.solve(stored("model"))
    close(solution.x, [8, 2])
    assert solution.certified and solution.goal_names == ("tables", "chairs")


def test_a_stored_model_keeps_every_kind_of_part():
    solution = fgp.solve(stored("every_part"))
    close(solution.x["level"], [2, 4, 6, 8, 5])
    close(solution.x["open"], 3)
    logistic = 0.5 - np.tanh(0.2) / (2 * np.tanh(1))
    close(solution.achievement, [np.expm1(-0.2) / np.expm1(-1), logistic, 0.84, 0.64, 0], 1e-6)


def test_a_stored_large_model_keeps_its_rows_and_can_be_stored_again():
    model = pickle.loads(pickle.dumps(stored("large")))
    close(fgp.solve(model).x, np.minimum(np.arange(100) / 2, 30), 1e-5)


def test_a_stored_solution_reports_and_warm_starts():
    solution = stored("solution")
    assert solution.ok and solution.certified and solution.gap == 0
    close(solution["chairs"].achievement, 0.25)
    assert ["chairs", "2", "2", "8", "0", "0.25"] in [line.split() for line in str(solution).splitlines()]
    assert solution.to_frame().columns.tolist() == PROMISED["columns"]["solution"]
    close(fgp.solve(record.workshop(11.0), warm_start=solution).x, [8, 3])


def test_a_stored_sweep_keeps_its_scenarios_index_and_sensitivities():
    result = stored("sweep")
    frame = result.to_frame()
    assert frame.columns.tolist() == PROMISED["columns"]["sweep"]
    assert frame.index.tolist() == [1990, 2000, 2010]
    assert frame["status"].tolist() == ["SOLVED", "SOLVED", "INFEASIBLE"]
    close(frame[["wood", "chairs"]], [[10, 0.25], [12, 0.5], [-1, np.nan]])
    close(result[1].x, [8, 4])
    close(result.sensitivity.shadow_price("wood.upper")[:2], [[0, 1 / 8]] * 2)
    assert "2 SOLVED, 1 INFEASIBLE" in str(result)
