"""Files are read whole or refused, and what is written has the same optimum in HiGHS and in SCIP."""

import gzip
import pickle

import highspy
import jax.numpy as jnp
import numpy as np
import pyscipopt
import pytest
from helpers import close

import fgpjax as fgp

LP = """Maximize
 profit: 3 tables + 2 chairs + stools + 4
Subject To
 wood: tables + chairs + stools <= 7.5
 hours: 2 tables + chairs <= 9
Bounds
 tables <= 3.5
 4 <= chairs <= 6
Semi-continuous
 chairs
General
 tables
End
"""
QPS = """NAME BOWL
ROWS
 N COST
 E TOTAL
COLUMNS
 A COST -1 TOTAL 1
 B TOTAL 1
 C COST 5 TOTAL 1
RHS
 RHS TOTAL 2 COST -10
QUADOBJ
 A A 2
 A B 1
 B B 4
ENDATA
"""


def saved(folder, name, content):
    data = content if isinstance(content, bytes) else content.encode()
    (folder / name).write_bytes(gzip.compress(data) if name.endswith(".gz") and isinstance(content, str) else data)
    return folder / name


@pytest.mark.parametrize(
    ("name", "text"), [("a.lp", LP), ("a.lp.gz", LP), ("A.LP", "\ufeff" + LP.replace("\n", "\r\n"))]
)
def test_a_file_keeps_its_names_whole_numbers_and_objective(name, text, tmp_path):
    solution = fgp.solve(fgp.read(saved(tmp_path, name, text)))
    assert solution.certified and solution.plan().round(9).to_dict() == {"tables": 2, "chairs": 5, "stools": 0.5}
    assert solution["objective"].value.round(9) == 20.5 and solution.constraints().index[:2].tolist() == [
        "wood",
        "hours",
    ]


@pytest.mark.parametrize("engine", [fgp.AugmentedLagrangian(), fgp.Highs()], ids=["default", "highs"])
def test_a_quadratic_objective_is_proved_and_pickled(engine, tmp_path):
    model = pickle.loads(pickle.dumps(fgp.read(saved(tmp_path, "a.qps.gz", QPS))))
    solution = fgp.solve(model, solver=engine)
    assert solution.certified
    close(solution.x, [1.75, 0.25, 0])
    close(solution.value, [10 - 1.75 + 1.75**2 + 1.75 * 0.25 + 2 * 0.25**2])


@pytest.mark.parametrize("sense", ["OBJSENSE MAXIMIZE", "OBJSENSE MAX", "OBJSENSE\n    MAXIMIZE"])
def test_an_mps_file_may_ask_for_a_maximum(sense, tmp_path):
    text = QPS[: QPS.index("QUADOBJ")].replace("ROWS", f"{sense}\nROWS") + "ENDATA\n"
    close(fgp.solve(fgp.read(saved(tmp_path, "a.mps", text))).value, [20])


def test_goals_are_added_on_a_files_variables_by_name(tmp_path):
    shop = fgp.read(saved(tmp_path, "a.lp", LP))
    stools = fgp.at_least(shop.variables.sel(name="stools"), 4, 0, name="stools")
    profit = fgp.maximize({"tables": 3, "chairs": 2, "stools": -1}, priority=2)
    close(fgp.solve(fgp.Model(shop.variables, [stools, profit], shop.constraints)).x, [3, 0, 4])


DAMAGED = {
    "cut short": ("a.lp", LP[: LP.index("General")], "expected `end`"),
    "a cut MPS": ("a.mps", QPS[:90], "cannot be read whole"),
    "empty": ("a.lp", "", "no variables"),
    "a decimal comma": ("a.lp", LP.replace("7.5", "7,5"), "a.lp:4"),
    "an unknown row": ("a.qps", QPS.replace("B TOTAL", "B TOTL"), "TOTL"),
    "a constant that would be dropped": ("a.lp", LP.replace("chairs <= 9", "chairs + 1 <= 9"), "ignored"),
    "an SOS": ("a.lp", LP.replace("End", "SOS\n s: S1:: tables:1 stools:2\nEnd"), "SOS"),
    "a quadratic row": ("a.lp", LP.replace("2 tables + chairs <=", "[tables^2] <="), "quadratic"),
    "a cut archive": ("a.lp.gz", gzip.compress(LP.encode())[:-20], "damaged"),
    "no archive": ("a.lp.gz", LP.encode(), "damaged"),
    "another encoding": ("a.lp", LP.encode("utf-16"), "UTF-8"),
    "another kind": ("a.csv", LP, r"\.lp or \.mps"),
}


@pytest.mark.parametrize("fault", DAMAGED)
def test_a_damaged_file_is_refused(fault, tmp_path):
    name, content, message = DAMAGED[fault]
    with pytest.raises(ValueError, match=message):
        fgp.read(saved(tmp_path, name, content))


def optima(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return [highs.getObjectiveValue(), scip.getObjVal()]


LABELS = ["3 legs", "inflow", "e1", "End", "café", "caf?", "a+b: <c>"]


def workshop(**second):
    x = fgp.Variable.over(LABELS, lower=[0, 0, -2, 0, 0, 1, 0], upper=6, integer=[1, 0, 0, 0, 1, 0, 0])
    goals = [
        fgp.at_least((x * np.arange(1, 8)).sum(), 75.5, 20, name="profit"),
        fgp.about(x.isel(dim_0=slice(4, 7)), [1, 2, 1], 0, 5, priority=2, name="mix", **second),
    ]
    return x, goals, [fgp.Constraint(x.sum(), 3, 15.5, name="free"), x.isel(dim_0=0) - x.isel(dim_0=1) == 0.5]


def with_logic():
    x, goals, rules = workshop()
    lot, is_on = fgp.Variable((), 2, 5, semi_continuous=True), fgp.Variable((), upper=1, integer=True)
    rules += [(x.isel(dim_0=3) <= lot).when(1 - is_on), x.sum() + lot + 4 * is_on <= 17, abs(x).max() <= 5.5]
    rules += [(x.isel(dim_0=2) == 1).when(is_on)]
    return fgp.Model({"x": x, "lot": lot, "on": is_on}, goals, rules)


WRITTEN = {
    "levels": (lambda: fgp.Model(*workshop()), fgp.Lexicographic()),
    "slack": (lambda: fgp.Model(*workshop()), fgp.Lexicographic(slack=0.1)),
    "a sum": (lambda: fgp.Model(*workshop(weight=0.3)), fgp.Additive()),
    "an order": (lambda: fgp.Model(*workshop()), fgp.Hierarchy()),
    "soft limits": (lambda: fgp.Model(*workshop(hard=False)), fgp.Lexicographic()),
    "pieces": (lambda: fgp.Model(*workshop(membership=fgp.Piecewise([0, 0.6, 1], [0, 0.2, 1]))), fgp.Lexicographic()),
    "logic": (with_logic, fgp.Lexicographic()),
}


@pytest.mark.parametrize("ending", ["lp", "mps"])
@pytest.mark.parametrize("name", WRITTEN)
def test_each_level_is_read_back_to_its_optimum(name, ending, tmp_path):
    build, method = WRITTEN[name]
    model, path = build(), tmp_path / f"a.{ending}"
    levels = np.array(fgp.solve(model, method).objective)
    model.write(path, method)
    close(optima(path), [levels[-1]] * 2, 1e-5)
    model.write(path, method, level=1)
    close(optima(path), [levels[0] + 0.1 * (name == "slack")] * 2, 1e-5)


@pytest.mark.parametrize("ending", ["lp", "mps", "mps.gz"])
def test_a_cost_is_written_as_a_minimum_and_comes_back_with_its_names(ending, tmp_path):
    x = fgp.Variable.over(["oats", "milk"], upper=9)
    model = fgp.Model(x, fgp.minimize((x * [1, 3]).sum() + 2), {"food": x.sum() >= 11})
    model.write(tmp_path / f"a.{ending}")
    again = fgp.read(tmp_path / f"a.{ending}")
    solution = fgp.solve(again)
    assert again.goals[0].kind == "minimize" and solution.value.round(9).tolist() == [17]
    assert solution.plan().round(9).to_dict() == {"oats": 9, "milk": 2} and solution.constraints().index.tolist() == [
        "food"
    ]


X, FLAG = fgp.Variable(2), fgp.Variable((), upper=1, integer=True)
UNWRITTEN = {
    "'part' has a curved membership": fgp.at_least(X.sum(), 1, 0, membership=fgp.Exponential(-1.0), name="part"),
    "'part' is not linear": fgp.Constraint((X**2).sum(), upper=1, name="part"),
    "Constraint 'part' is not": fgp.Constraint(lambda x: jnp.sin(x[0]).sum(), upper=1, name="part"),
    "Goal 'part' is not": fgp.maximize(fgp.Normal([1, 1, 0], [1, 1, 0]), confidence=0.9, name="part"),
    "'part' needs a big M": (X.sum() <= 0).when(FLAG),
    "'part'.*Change its units": fgp.Constraint([1e-13, 1, 0], upper=1, name="part"),
}


@pytest.mark.parametrize("message", UNWRITTEN)
def test_what_a_file_cannot_hold_is_refused_by_name_and_nothing_is_overwritten(message, tmp_path):
    part = UNWRITTEN[message]
    is_rule = isinstance(part, fgp.Constraint | fgp.Relation)
    model = fgp.Model([X, FLAG], *((fgp.minimize(X.sum()), {"part": part}) if is_rule else (part,)))
    path = saved(tmp_path, "a.lp", LP)
    with pytest.raises(ValueError, match=message):
        model.write(path)
    assert path.read_text() == LP


def test_an_earlier_level_with_no_plan_is_said_to_have_none(tmp_path):
    x, goals, rules = workshop()
    with pytest.raises(fgp.SolveError, match="INFEASIBLE"):
        fgp.Model(x, goals, [*rules, x.sum() <= 1]).write(tmp_path / "a.lp")
