"""The paper's problem: its 56 known optima, and every statement in its prose."""

import functools
import json

import jax
import numpy as np
import pytest
from helpers import ROOT, close, slow
from textile_model import MINIMUM, textile

import fgpjax as fgp

CASES = json.loads((ROOT / "tests/cases/textile.json").read_text())
LEXICOGRAPHIC, HIERARCHY = fgp.Lexicographic(), fgp.Hierarchy()
ALPHAS, RATES = (0.05, 0.1, 0.15), (1.0, -1.0)
settings = pytest.mark.parametrize(("alpha", "rate"), [(alpha, rate) for rate in RATES for alpha in ALPHAS])


@functools.cache
def plan(method, alpha, rate, minimums=1.0, profit_first=False):
    return jax.device_get(fgp.solve(textile(alpha, rate, minimums, profit_first=profit_first), method))


def read(case):
    setting = case["setting"]
    method = getattr(fgp, case["method"].capitalize())(**case["options"])
    return method, setting["alpha"], float(setting["rate"]), setting["minimums"], setting["reversed"]


def as_parameter(case):
    """Each option of a method, and each order of the levels, is compiled apart."""
    return slow(case) if case["options"] or case["setting"]["reversed"] else case


@pytest.mark.parametrize("case", [as_parameter(case) for case in CASES], ids=lambda case: case["name"])
def test_known_optima(case):
    solution, expected = plan(*read(case)), case["expected"]
    assert solution.certified
    assert solution.status == (fgp.Status.INFEASIBLE if expected["status"] == "infeasible" else fgp.Status.SOLVED)
    for field, tolerance in (("objective", 1e-6), ("achievement", 1e-6), ("x", 1e-2)):
        if field in expected:
            close(getattr(solution, field), expected[field], tolerance)


@pytest.mark.parametrize("name", ["lexicographic", "hierarchy"])
@pytest.mark.slow
def test_values_and_slopes_in_32_bits(name, default_mode):
    cases = [
        case for case in CASES if case["method"] == name and not case["options"] and not case["setting"]["reversed"]
    ]
    method = read(cases[0])[0]

    def achievements(*numbers):
        solution = fgp.solve(textile(*numbers), method)
        return solution.achievement, solution

    slopes, solutions = jax.vmap(jax.jacrev(achievements, has_aux=True))(
        *np.float32([read(case)[1:4] for case in cases]).T
    )
    for index, case in enumerate(cases):
        expected, solution = case["expected"], solutions[index]
        assert solution.status == (fgp.Status.INFEASIBLE if expected["status"] == "infeasible" else fgp.Status.SOLVED)
        close(solution.achievement, expected.get("achievement", [np.nan] * 5), 1e-4)
        if "d_achievement_d_alpha" in expected:
            np.testing.assert_allclose(slopes[index], expected["d_achievement_d_alpha"], rtol=1e-4, atol=1e-4)


@settings
def test_the_lexicographic_plan_never_changes_and_leaves_two_goals_unmet(alpha, rate):
    solution = plan(LEXICOGRAPHIC, alpha, rate)
    close(solution.x, MINIMUM, 1e-3)
    assert solution["pleating"].achievement < 1 and solution["packaging"].achievement < 1


@settings
def test_the_lexicographic_total_is_higher_but_for_one_setting(alpha, rate):
    first, second = plan(LEXICOGRAPHIC, alpha, rate), plan(HIERARCHY, alpha, rate)
    if (alpha, rate) == (0.05, 1):
        close(first.x, second.x, 1e-3)
    else:
        assert first.achievement.sum() > second.achievement.sum() + 1e-3


@pytest.mark.parametrize("rate", RATES)
def test_at_alpha_0_2_only_the_lexicographic_model_is_feasible(rate):
    assert plan(LEXICOGRAPHIC, 0.2, rate).ok and plan(HIERARCHY, 0.2, rate).status == fgp.Status.INFEASIBLE


@settings
def test_the_plain_sum_gives_the_lexicographic_plan_and_no_more_profit(alpha, rate):
    plain = plan(fgp.Hierarchy(average=False), alpha, rate)
    close(plain.x, MINIMUM, 1e-3)
    assert plain["profit"].achievement <= plan(HIERARCHY, alpha, rate)["profit"].achievement + 1e-9


@pytest.mark.slow
@settings
def test_reversed_priorities(alpha, rate):
    solution = plan(LEXICOGRAPHIC, alpha, rate, 1.0, True)
    close(solution.x, [27766.990, 40000, 10233.010], 1e-3)
    close(solution.achievement[2:], [0, 0, 0.340 if rate > 0 else 0.583], 5e-4)
    assert plan(HIERARCHY, alpha, rate, 1.0, True).status == fgp.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("rate", RATES)
def test_reversed_priorities_meet_cutting_and_sewing_in_full(rate):
    """The paper says so for all three alphas."""
    close([plan(LEXICOGRAPHIC, alpha, rate, 1.0, True).achievement[:2] for alpha in ALPHAS], np.ones((3, 2)))


def test_the_optimum_that_conopt_missed_is_the_lexicographic_plan():
    proved = plan(HIERARCHY, 0.1, 1.0, 0.9)
    close(proved.objective, [0.991], 5e-4)
    close(proved.x, plan(LEXICOGRAPHIC, 0.1, 1.0, 0.9).x, 1e-3)


@pytest.mark.parametrize("rate", RATES)
def test_with_lower_minimums_the_plan_moves_and_the_hierarchy_can_keep_profit_above_0(rate):
    plans = [plan(LEXICOGRAPHIC, alpha, rate, 0.9) for alpha in ALPHAS]
    assert np.ptp([each.x for each in plans], axis=0).max() > 100
    starved = [alpha for alpha, each in zip(ALPHAS, plans, strict=True) if each["profit"].achievement < 1e-6]
    assert any(plan(HIERARCHY, alpha, rate, 0.9)["profit"].achievement > 0.1 for alpha in starved)


def test_a_surer_profit_costs_first_its_own_achievement_and_then_the_departments_hours():
    swept = fgp.sweep(
        lambda confidence: textile(0.1, minimums=0.9, confidence=confidence), {"confidence": [0, 0.25, 1]}
    )
    hours, profit = swept.objective.T
    assert swept.certified.all() and profit[0] > profit[1] > 0 and hours[1] > hours[2] + 0.5
    close([hours[0], profit[2]], [hours[1], 0])
