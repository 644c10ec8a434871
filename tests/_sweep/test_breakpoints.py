import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close
from planning import Workshop, both_engines, furniture
from textile_model import CAPACITY, HOURS, MINIMUM, PROFIT, PROFIT_LIMIT, PROFIT_TARGET, textile

import fgpjax as fgp


@both_engines
def test_breakpoints_in_closed_form(engine):
    study = fgp.breakpoints(lambda wood: furniture(wood, 25 / 3, limit=1.0), {"wood": (0, 20)}, solver=engine)
    np.testing.assert_allclose(study.at[:3], [2, 28 / 3, 49 / 3], rtol=1e-7)
    assert str(study.changes[0]) == "begins: SOLVED; ends: INFEASIBLE"
    assert study.changes[1].begins == ("tables.target",) and "chairs.limit" in study.changes[1].ends
    close(study.between.x[2], [25 / 3, 4.5], 1e-6)
    assert study.to_frame()["from"].tolist() == [0, *study.at] and "9.333333" in str(study)


@both_engines
def test_the_textile_hierarchy_is_infeasible_once_packaging_falls_under_the_least_profit(engine, default_mode):
    study = fgp.breakpoints(textile, {"alpha": (0.05, 0.25)}, fgp.Hierarchy(), solver=engine, points=9)
    least_profit = (np.asarray(PROFIT.likely) @ MINIMUM - PROFIT_LIMIT) / (PROFIT_TARGET - PROFIT_LIMIT)
    spare_hours = 1 - HOURS[3] @ MINIMUM / CAPACITY[3]
    assert study.at[-1] == pytest.approx(spare_hours / least_profit, rel=1e-7)
    assert study.changes[-1].begins == ("INFEASIBLE",) and study.between.ok.tolist() == [True] * 5 + [False]
    assert len(fgp.plot_breakpoints(study).patches) == 1
    plt.close("all")


def test_the_plan_and_the_shortfalls_are_straight_between_breakpoints_and_bend_at_them():
    model = Workshop(3).model()

    def build(stock):
        return model.replace({"use[0].upper": stock})

    study = fgp.breakpoints(build, {"stock": (0.5, 30)})
    edges = np.r_[0.5, study.at, 30]
    slopes = []
    for left, right, middle in zip(edges, edges[1:], study.between.x, strict=False):
        solutions = (fgp.solve(build(left + share * (right - left))) for share in (0.001, 0.999))
        first, last = (np.append(each.x, each.shortfall) for each in solutions)
        close((first + last)[:4] / 2, middle)
        slopes.append((last - first) / (right - left))
    assert len(study.at) > 2 and np.all(np.abs(np.diff(slopes, axis=0)).max(axis=1) > 1e-3)


def test_a_wide_interval_loses_no_breakpoint_and_no_digit():
    np.testing.assert_allclose(fgp.breakpoints(furniture, {"wood": (1, 1e8)}, points=3).at, [8, 16], rtol=1e-7)


def test_whole_numbers_knots_and_malformed_values_are_breakpoints_too():
    whole = fgp.breakpoints(lambda wood: furniture(wood, integer=True), {"wood": (8.5, 10.5)}, points=3)
    close(whole.at, [9, 10], 1e-6)
    assert "x[1] = 2" in whole.changes[1].begins

    def kinked(most):
        goal = fgp.at_least([1], 10, 0, membership=fgp.Piecewise([0, 0.3, 1], [0, 0.6, 1]))
        return fgp.Model(fgp.Variable(1, lower=1, upper=most), goal)

    study = fgp.breakpoints(kinked, {"most": (0, 9)}, points=5)
    close(study.at, [1, 3], 1e-6)
    assert study.changes[0].ends == ("INVALID_INPUT",)


@pytest.mark.parametrize(
    "interval", [{}, {"wood": (2, 1)}, {"wood": (0, np.inf)}, {"wood": 3}, {"wood": (0, 1), "tables": (1, 2)}]
)
def test_a_bad_interval_is_refused(interval):
    with pytest.raises(ValueError, match="The interval"):
        fgp.breakpoints(furniture, interval)
