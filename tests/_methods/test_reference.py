"""Every method against SciPy on seeded random models, and properties that must hold for any model."""

import dataclasses

import numpy as np
import pytest
from generate import RULES, concave, level_values, linear, random_problem, to_method, to_model
from helpers import close, slow
from reference import solve_with_highs, solve_with_slsqp, violation

import fgpjax as fgp


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_linear_models_agree_with_highs(rule, solver):
    solved = 0
    for seed in range(12):
        problem = random_problem(seed, linear, minimum=0.1)
        solution = fgp.solve(to_model(problem), to_method(rule), solver=solver)
        expected = solve_with_highs(problem, rule)
        assert solution.certified
        assert solution.status == (fgp.Status.INFEASIBLE if expected is None else fgp.Status.SOLVED)
        if expected is not None:
            solved += 1
            found, slack = level_values(problem, rule, solution), np.array(rule.options.get("slack", 0))
            close(found, np.clip(found, expected[0] - slack, expected[0]), 1e-6)
            assert violation(problem, rule, np.asarray(solution.x)) < 1e-7
    assert solved >= 4


@pytest.mark.parametrize(
    ("name", "nonlinear", "pivots"),
    [
        ("lexicographic", False, True),
        ("lexicographic", False, False),
        ("maxmin", False, True),
        slow("blend", False, True),
        slow("lexicographic", True, True),
    ],
)
def test_smooth_convex_models_agree_with_slsqp(name, nonlinear, pivots):
    for seed in range(3):
        problem, rule = random_problem(seed, concave, nonlinear=nonlinear), RULES[name]
        solution = fgp.solve(to_model(problem), to_method(rule), solver=fgp.AugmentedLagrangian(pivots=pivots))
        expected, _ = solve_with_slsqp(problem, rule, starts=2)
        assert solution.ok and solution.certified and solution.nodes == 0
        found = level_values(problem, rule, solution)
        close(found[0], expected[0], 1e-7)
        close(solution.achievement, [goal.achievement(np.asarray(solution.x)) for goal in problem.goals], 1e-12)
        # SLSQP's lock leaks as the root of its width, and it can stall in so thin a slab. It must not do better.
        assert np.all(found[1:] >= expected[1:] - 5e-4)
        assert violation(problem, rule, np.asarray(solution.x)) < 1e-7


@pytest.mark.parametrize("nonlinear", [False, slow(True)])
def test_units_change_no_achievement(nonlinear):
    for seed in range(30):
        problem, rng = random_problem(seed, concave, nonlinear=nonlinear), np.random.default_rng(seed)
        rescaled = to_model(problem, 10 ** rng.uniform(-6, 6, 5), 10 ** rng.uniform(-6, 6, 6))
        expected = fgp.solve(to_model(problem))
        assert expected.ok
        close(fgp.solve(rescaled).achievement, expected.achievement, 1e-6)


def test_order_changes_nothing():
    for seed in range(30):
        problem, columns = random_problem(seed, concave), np.random.default_rng(seed).permutation(5)
        goals = [dataclasses.replace(goal, coefficients=goal.coefficients[columns]) for goal in problem.goals[::-1]]
        rows = {
            "rows": problem.rows[::-1, columns],
            "capacity": problem.capacity[::-1],
            "balance": problem.balance[:, columns],
        }
        shuffled = fgp.solve(to_model(dataclasses.replace(problem, goals=goals, **rows)))
        close(shuffled.achievement[::-1], fgp.solve(to_model(problem)).achievement, 1e-6)


def test_a_duplicate_row_or_a_goal_repeated_later_changes_nothing():
    for seed in range(30):
        problem = random_problem(seed, concave)
        doubled = {
            field: np.r_[getattr(problem, field), 3 * getattr(problem, field)]
            for field in ("rows", "capacity", "balance", "total")
        }
        goals = [*problem.goals, dataclasses.replace(problem.goals[0], priority=3)]
        repeated = fgp.solve(to_model(dataclasses.replace(problem, goals=goals, **doubled)))
        close(repeated.achievement[:-1], fgp.solve(to_model(problem)).achievement, 1e-6)


@pytest.mark.slow
def test_a_later_level_stays_on_the_right_branch_of_curved_rows():
    problem, rule = random_problem(88, concave, nonlinear=True), RULES["lexicographic"]
    solution, (expected, _) = fgp.solve(to_model(problem)), solve_with_slsqp(problem, rule, starts=2)
    close(solution.objective[0], expected[0])
    assert np.all(solution.objective[1:] >= expected[1:] - 5e-4)
    assert violation(problem, rule, np.asarray(solution.x)) < 1e-7
