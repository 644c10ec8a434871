"""Labels out: frames, plain data, workbooks, reports and pictures."""

import functools
import io
import json
import pickle
from decimal import Decimal

import jax
import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import close, pair

import fgpjax as fgp

pytestmark = pytest.mark.usefixtures("default_mode")
HIGHS = fgp.Highs()
PRODUCTS = pd.MultiIndex.from_tuples([("wood", "=1+1"), ("wood", "<b>"), ("steel", "#N/A")], names=["line", "product"])
MONTHS = pd.period_range("2025-01", periods=2, freq="M", name="month")
MOST = pd.DataFrame([[123_456_789.25, 2], [3, 4], [5, 6]], PRODUCTS, MONTHS)
WEEKS = pd.DataFrame({"staff": [3.0, -1.0, 5.0], "note": ["=A1", "none", "full"]}, ["usual", "strike", "rush"])


def factory(staff=3.0):
    variables = {
        "make": fgp.Variable.over(PRODUCTS, MONTHS, upper=MOST),
        "open": fgp.Variable.over(["north", "south"], upper=1, integer=True),
        "hire": fgp.Variable(()),
    }
    goals = [
        fgp.maximize({"make": 1, "open": [1, -1]}, name="=profit"),
        fgp.about({"hire": 1}, 2 * staff + 4, lower=-5, upper=50, priority=2, name="hands"),
        fgp.at_most({"hire": 1}, 100, priority=2, name="crisp"),
    ]
    rows = [
        fgp.Constraint({"hire": 1}, upper=staff, name="staff"),
        fgp.Constraint(lambda x: x["make"].sum(axis=0), lower=10, labels=MONTHS, name="demand"),
    ]
    return fgp.Model(variables, goals, rows)


@functools.cache
def solved():
    return fgp.solve(factory(), solver=HIGHS)


@functools.cache
def swept():
    return fgp.sweep(factory, WEEKS, solver=HIGHS, keep=["note"])


def workbook(solution):
    file = io.BytesIO()
    solution.to_excel(file)
    return openpyxl.load_workbook(file)


def test_a_plan_has_its_variables_own_shape_and_labels_in_64_bits():
    pd.testing.assert_frame_equal(solved().plan("make"), MOST.astype(float), check_exact=True)
    assert solved().plan("open").to_dict() == {"north": 1, "south": 0}
    assert solved().plan()["hire"] == 3
    with pytest.raises(KeyError, match="'hire', 'make', 'open'"):
        solved().plan("made")


def test_goals_and_constraints_are_indexed_by_name():
    goals = solved().goals()
    assert goals.index.tolist() == ["=profit", "hands", "crisp"]
    assert goals.columns.tolist() == ["level", "value", "target", "limit", "achievement", "shortfall"]
    close(goals, [[1, 123_456_810.25, *[np.nan] * 4], [2, 3, 10, -5, 8 / 15, 7], [2, 3, 100, np.nan, 1, 0]])
    rows = solved().constraints()
    assert rows["binding"].to_dict() == {"staff": True, "demand[2025-01]": False, "demand[2025-02]": False}
    close(rows.iloc[[0, 2]][["value", "lower", "upper", "slack"]], [[3, -np.inf, 3, 0], [12, 10, np.inf, 2]])


def test_a_sweeps_tables_have_the_scenario_as_their_outer_index():
    result = swept()
    pd.testing.assert_frame_equal(result.plan("make").loc["rush"], MOST.astype(float))
    assert result.plan("make").loc["strike"].isna().all(axis=None)
    close(result.plan("hire")[["usual", "rush"]], [3, 5])
    assert result.plan("open").loc["rush", "north"] == 1
    close(result.goals().xs("hands", level="goal")["target"], [10, 2, 14])
    close(result[::2].constraints().loc[("rush", "staff"), "upper"], 5)
    assert result.to_frame()["note"].tolist() == WEEKS["note"].tolist()


def test_a_picked_scenario_keeps_its_label_targets_and_limits():
    picked = pickle.loads(pickle.dumps(swept()[-1]))
    assert str(picked).startswith("Scenario rush: note = full, staff = 5\n")
    assert ["hands", "2", "5", "14", "-5", "to", "50"] in [line.split()[:7] for line in str(picked).splitlines()]
    assert picked.to_frame().index.tolist() == ["rush"] and picked.to_dict()["scenario"] == "rush"
    assert jax.tree.structure(swept()[0]) == jax.tree.structure(swept()[2])


def test_plain_data_is_strict_json():
    data = json.loads(json.dumps(solved().to_dict(), allow_nan=False))
    assert data["plan"]["make"]["wood, =1+1"] == {"2025-01": 123_456_789.25, "2025-02": 2}
    assert data["goals"]["=profit"]["achievement"] is None and data["constraints"]["staff"]["lower"] is None
    scenarios = json.loads(json.dumps(swept().to_dict(), allow_nan=False))["scenarios"]
    assert [(each["scenario"], each["status"]) for each in scenarios][1] == ("strike", "INFEASIBLE")
    assert scenarios[2]["parameters"] == {"note": "full", "staff": 5} and scenarios[1]["plan"]["hire"] is None


@pytest.mark.parametrize("result", [solved, swept])
def test_a_workbook_has_a_sheet_for_each_table_and_no_formula(result):
    book = workbook(result())
    assert book.sheetnames == ["plan", "make", "open", "goals", "constraints", "summary", "overview"]
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n", "b"}
    assert {"=1+1", "=profit", "#N/A", "2025-01", 123_456_789.25, 123_456_810.25} <= {cell.value for cell in cells}


def shipping():
    ship = fgp.Variable.over(pd.Index(["north", "south"], name="plant"), pd.Index(range(2020, 2028), name="year"))
    cost = (ship * pd.Series({"north": 1_000.5, "south": 2_000}).rename_axis("plant")).sum()
    rules = {"need": ship.sum("plant") == 12.5, "most": ship.sel(plant="north").sum() <= 60}
    return fgp.Model({"ship": ship}, {"cost": fgp.minimize(cost)}, rules)


def test_a_workbook_opens_on_an_overview_with_a_cost_as_a_cost_and_can_hold_a_sensitivity():
    model = shipping()
    fgp.solve(model).to_excel(file := io.BytesIO(), sensitivity=fgp.sensitivity(model, solver=HIGHS))
    book = openpyxl.load_workbook(file)
    assert [sheet.title for sheet in book if sheet.sheet_view.tabSelected] == [book.active.title] == ["overview"]
    assert [cell.value for cell in book.active[4][:4]] == ["cost", 1, "minimise", pytest.approx(140_030)]
    assert book.active["D4"].number_format == "#,##0" and book["ship"]["B1"].number_format == "General"
    assert list(book["summary"].values) == [
        ("status", "certified", "objective"),
        ("SOLVED", True, pytest.approx(-140_030)),
    ]
    prices = pd.read_excel(file, "sensitivity", index_col=0)
    assert prices.loc["most.upper", ["low", "high", "price_1"]].tolist() == pytest.approx([0, 100, 999.5])
    assert book["sensitivity"].column_dimensions["A"].width > len("ship[north, 2020].lower")
    with pytest.raises(ValueError, match="for the same model"):
        fgp.solve(model.replace({"most.upper": 70})).to_excel(io.BytesIO(), sensitivity=fgp.sensitivity(model))


def test_equalities_do_not_crowd_out_the_constraints_that_bind():
    lines = str(fgp.solve(shipping())).splitlines()
    assert lines[-3].split() == ["most", "upper", "60"] and lines[-1] == "8 equalities hold as well."


def test_names_that_excel_would_refuse_are_mended(tmp_path):
    names = ["Goals", "a/b", "a:b", "x" * 40]
    variables = {name: fgp.Variable.over(["bell\x07", pd.Timestamp("2025-03-01")], upper=1) for name in names}
    fgp.solve(fgp.Model(variables, fgp.maximize({"a/b": 1})), solver=HIGHS).to_excel(tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    assert book.sheetnames[:5] == ["plan Goals", "a_b", "a_b 2", "x" * 31, "goals"]
    assert [row[0] for row in book["a_b"].values][1:] == ["bell_x0007_", pd.Timestamp("2025-03-01")]


def test_a_report_shows_grids_choices_and_what_binds():
    lines = [line.split() for line in str(solved()).splitlines()]
    assert ["make", "product", "2025-01", "2025-02"] in lines and ["wood", "<b>", "3", "4"] in lines
    assert "open, 1 of 2 chosen: north" in str(solved())
    assert ["=profit", "1", "123,456,810"] in lines
    assert lines[-2:] == [["binding", "constraint", "side", "bound"], ["staff", "upper", "3"]]
    assert "<td>&lt;b&gt;</td><td>3</td>" in solved()._repr_html_()
    assert "lowest value" in str(swept())


def test_a_report_of_a_roster_and_of_a_wide_plan_hides_nothing():
    days = [f"day {number}" for number in range(40)]
    variables = {
        "hours": fgp.Variable.over(["a", "b", "c"], days, upper=7),
        "on": fgp.Variable((2, 3), 0, 1, integer=True),
    }
    text = str(fgp.solve(fgp.Model(variables, fgp.maximize({"hours": 1, "on": [1, -1, 1]})), solver=HIGHS))
    assert text.split().count("7") == 120 + 1 and max(map(len, text.splitlines())) <= 120
    assert "on  chosen\n0   0, 2\n1   0, 2" in text


def test_explain_and_sensitivity_use_the_labels():
    needs = pd.DataFrame({"a": [1.0, 2.0]}, ["land", "water"])

    def farm(least):
        return fgp.Model(
            fgp.Variable.over(["a"], lower=least), fgp.maximize([1]), fgp.Constraint(needs, upper=4, name="use")
        )

    assert {each.text for each in fgp.explain(farm(3), solver=HIGHS).conflict} == {"use[water] <= 4", "x[a] >= 3"}
    report = fgp.sensitivity(farm(1), solver=HIGHS)
    close([report.shadow_price("use[water].upper"), report.shadow_price("use[1].upper")], [[0.5]] * 2)
    assert not report.kink and "goal_1.target" not in report.parameters


def test_a_labelled_plan_is_a_warm_start_in_any_order():
    model = fgp.Model(fgp.Variable.over(["a", "b"], upper=1), fgp.maximize([1, 1]))
    assert fgp.solve(model, solver=HIGHS, warm_start=pd.Series({"b": 1, "a": 0})).certified
    with pytest.raises(ValueError, match="warm_start has no entry for 'a'"):
        fgp.solve(model, solver=HIGHS, warm_start=pd.Series({"b": 1}))


@pytest.mark.parametrize("table", [pl.DataFrame, pl.LazyFrame, pa.table])
def test_a_sweep_takes_polars_and_arrow_tables(table):
    columns = {"name": ["a", "b", "c"], "wood": [10, None, 12], "share": [Decimal("0.5")] * 3}
    result = fgp.sweep(lambda wood, share: pair(high=(2 * wood * share, 1)), table(columns), solver=HIGHS, keep="name")
    assert result.to_frame()[["name", "status"]].to_numpy().tolist()[1] == ["b", "INVALID_INPUT"]
    close(result.x[::2], [[8, 2], [8, 4]])
    with pytest.raises(ValueError, match=r"keep=\['name'\]"):
        fgp.sweep(lambda wood, share: pair(), table(columns))
    with pytest.raises(ValueError, match="`keep` names 'nome'"):
        fgp.sweep(lambda wood, share: pair(), table(columns), keep=["nome"])


def test_forty_goals_have_a_legible_bar_each_and_eighteen_a_panel_each():
    goals = fgp.at_least(np.eye(40), 10 + np.arange(40), 0, priority=1 + np.arange(40) % 3, name="$sales$")
    model = fgp.Model(fgp.Variable(40, upper=20), [goals, fgp.minimize(np.ones(40), priority=4)])
    solution = fgp.solve(model, solver=HIGHS)
    ax = fgp.plot_achievements(solution)
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 41 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    close([bar.get_width() for bar in ax.containers[0]], np.minimum(1, 20 / (10 + np.arange(0, 40, 3))))

    panels = fgp.plot_memberships(model, solution, goals=solution.goal_names[:18]).figure.axes
    close([panel.lines[1].get_xdata()[0] for panel in panels], np.minimum(10 + np.arange(18), 20))
    assert len(fgp.plot_memberships(model, goals=solution.goal_names[:18], ax=plt.subplots()[1]).lines) == 18
    plt.close("all")
