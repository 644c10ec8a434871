import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pytest
from helpers import close, pair

import fgpjax as fgp


@pytest.mark.quick
def test_a_solution_prints_as_a_report_and_escapes_names_in_html():
    solution = fgp.solve(pair(labels=["<b>tables</b>", "chairs"]))
    lines = [line.split() for line in str(solution).splitlines()]
    assert lines[0][0] == "SOLVED" and ["x[chairs]", "2"] in lines and ["second", "2", "2", "8", "0", "0.25"] in lines
    assert "&lt;b&gt;tables" in solution._repr_html_() and "<b>" not in solution._repr_html_()
    close(solution.to_frame()[["second", "x[chairs]"]], [[0.25, 2]])
    with pytest.raises(KeyError, match="'first', 'second'"):
        solution["third"]


def test_a_missing_extra_is_named(monkeypatch):
    solution = fgp.solve(pair())
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"fgpjax\[pandas\]"):
        solution.to_frame()
    with pytest.raises(ImportError, match=r"fgpjax\[plot\]"):
        fgp.plot_memberships(pair())


def test_plots_draw_the_numbers_on_the_axes_that_they_are_given():
    figure, axes = plt.subplots(4)
    assert fgp.plot_memberships(pair(), fgp.solve(pair()), goals="second", ax=axes[0]) is axes[0]
    close(axes[0].lines[1].get_xydata(), [[2, 0.25]])

    scenarios = fgp.grid(capacity=[1.0, 3, 5, 10], target=[6.0, 8])
    result = fgp.sweep(
        lambda capacity, target: pair(high=[capacity, np.inf], targets=(target, 8), limits=(4, 0)),
        scenarios,
        chunk_size=8,
    )
    assert fgp.plot_sweep(result[scenarios["target"] == 8], "capacity", ax=axes[1]) is axes[1]
    close(axes[1].lines[0].get_ydata(), [np.nan, np.nan, 0.25, 1])
    close([axes[1].patches[0].get_x(), axes[1].patches[0].get_width()], [1, 3])
    with pytest.raises(ValueError, match="one slice"):
        fgp.plot_sweep(result, "capacity")

    assert fgp.plot_map(result, "capacity", "target", "second", ax=axes[2]) is axes[2]
    close(axes[2].collections[0].get_array()[:, -1], [0.5, 0.25])
    assert fgp.plot_sensitivity(fgp.sensitivity(pair()), ax=axes[3]) is axes[3]
    close(axes[3].patches[0].get_width(), 0.1 / 8)
    plt.close(figure)


def test_the_numbers_of_a_model_with_no_plan_have_a_caption():
    model = fgp.Model(fgp.Variable(2, upper=1), fgp.minimize([1, 2]), fgp.Constraint([1, 1], lower=5))
    solution = fgp.solve(model, solver=fgp.Highs())
    assert "There is no plan to act on" in str(solution).split("variable")[0]
    solution.to_excel(file := io.BytesIO())
    book = openpyxl.load_workbook(file)
    assert book.active.title == "overview"
    for sheet in ("goals", "constraints"):
        assert list(book[sheet].values)[1][-1].startswith("INFEASIBLE. There is no plan to act on.")


def test_explain_says_that_a_minimum_binds_the_higher_goals_of_a_loose_hierarchy():
    goals = [fgp.at_least([1, 0], 8, 0, name="a"), fgp.at_least([0, 1], 8, 0, priority=2, minimum=0.75, name="b")]
    model = fgp.Model(fgp.Variable(2), goals, fgp.Constraint([1, 1], upper=10))
    report = fgp.explain(model, fgp.Hierarchy(strict=False), solver=fgp.Highs())
    assert "a must achieve 0.75, to stay ahead of b, whose minimum binds every higher goal too" in str(report)
