"""`tradeoff`, `Satisficing`, and the notebook with sliders."""

import jax
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, pair
from scipy.optimize import linprog

import fgpjax as fgp

HIGHS = fgp.Highs()
ROWS = np.array([[1.0, 2.0, 0.0], [3.0, 1.0, 0.0], [0.0, 1.0, 1.0]])
ROOM = np.array([14.0, 22.0, 12.0])


def shop(second, **variable):
    goals = [
        fgp.at_least([0, 0, 1], 20, 0, name="third"),
        fgp.at_least([[1, 0, 0], [0, 0, 0]], [10, 0], [0, -1], weight=0, priority=3, name=["first", "idle"]),
        second,
    ]
    return fgp.Model(fgp.Variable(3, **variable), goals, fgp.Constraint(ROWS, upper=ROOM))


def test_a_frontier_is_evenly_spaced_efficient_and_runs_from_end_to_end():
    curve = fgp.Exponential(-2.0)
    model = shop(fgp.at_least([0, 1, 0], 6, 0, membership=curve, priority=2, name="second"))
    frontier = fgp.tradeoff(model, "first", "second", points=7, solver=HIGHS)
    firsts = np.linspace(2, 22 / 3, 7)
    seconds = np.array(
        [-linprog([0, -1, 0], ROWS, ROOM, bounds=[(each, None), (0, 6), (0, None)]).fun for each in firsts]
    )
    assert frontier.certified.all()
    close(frontier.x, np.c_[firsts, seconds, 12 - seconds], 1e-5)
    assert frontier[0].goals()["level"].tolist() == [1, 3, 3, 2]
    (line,) = fgp.plot_tradeoff(frontier).lines
    close(line.get_xydata(), np.c_[firsts / 10, curve(seconds / 6)], 1e-5)
    plt.close("all")


def test_a_frontier_of_whole_plans_against_a_goal_with_no_target():
    frontier = fgp.tradeoff(shop(fgp.maximize([0, 1, 0], name="more"), integer=True), "first", "more", 8, solver=HIGHS)
    close(frontier.x[:, :2], [[0, 7], [2, 6], [2, 6], [4, 5], [4, 5], [6, 4], [6, 4], [7, 1]])
    ax = fgp.plot_tradeoff(frontier)
    assert ax.get_ylabel() == "value of more" and ax.lines[0].get_linestyle() == "None"
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("more", "first"), "name it second"),
        (("first", "first"), "twice"),
        (("goal_2", "more"), "2 elements"),
        (("first", "more", 1), "points"),
    ],
)
def test_a_frontier_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fgp.tradeoff(shop(fgp.maximize([0, 1, 0], name="more")), *arguments)


def test_satisficing_evens_out_the_shortfalls_and_leaves_no_dominated_plan():
    goals = fgp.at_least(np.eye(3), 8, 0, weight=[1, 1, 0], labels=["a", "b", "c"], name="sales")
    model = fgp.Model(fgp.Variable(3, upper=7.5), goals, fgp.Constraint([1, 1, 0], upper=10))
    for references, plan, margin in [
        (None, [5, 5, 7.5], -3 / 8),
        ({"sales": pd.Series({"b": 0.75, "c": 0.0})}, [6, 4, 7.5], -1 / 4),
        ({"sales": [0.25, 0.9, 0.1], "sales[b]": 0.5}, [4, 6, 7.5], 1 / 4),
    ]:
        solution = fgp.solve(model, fgp.Satisficing(references), solver=HIGHS)
        assert solution.certified
        close(np.append(solution.x, solution.objective[0]), [*plan, margin])


def test_satisficing_is_differentiable_in_its_references_and_checks_them():
    close(jax.grad(lambda wish: fgp.solve(pair(), fgp.Satisficing({"second": wish}), solver=HIGHS).x[1])(0.75), 4)
    with pytest.raises(ValueError, match="from 0 to 1"):
        fgp.Satisficing({"first": 75})
    with pytest.raises(KeyError, match="No goal is named 'third'"):
        fgp.solve(pair(), fgp.Satisficing({"third": 1}))


def test_the_notebook_runs_and_each_slider_moves_its_own_target(default_mode, monkeypatch, capsys):
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    notebook = nbformat.read(ROOT / "examples/textile_sliders.ipynb", as_version=4)
    nbformat.validate(notebook)
    scope = {}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(cell.source, scope)
    scope["sliders"]["sewing"].value = 0.2
    solution = scope["panel"].result
    assert solution.certified
    close(solution.goals()["target"][["cutting", "sewing"]], [208 * 0.95, 4368 * 0.8])
