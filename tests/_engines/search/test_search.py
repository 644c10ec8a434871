import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import search
from generate import RULES, convex, level_values, mixed, plans_on_a_grid, random_problem, to_method, to_model, zigzag
from helpers import attempting, close, pair, slow, traces_a_search
from reference import Rule, solve_with_highs, solve_with_slsqp, violation

import fgpjax as fgp
from fgpjax._solve.driver import Attempts


@pytest.mark.parametrize(
    ("name", "count", "pivots"),
    [
        ("lexicographic", 40, True),
        slow("lexicographic", 40, False),
        slow("additive", 70, True),
        slow("hierarchy", 60, True),
        slow("maxmin", 15, True),
        slow("slack", 15, True),
    ],
)
def test_piecewise_soft_and_integer_models_agree_with_milp(name, count, pivots):
    rule, solver = RULES[name], fgp.AugmentedLagrangian(pivots=pivots)
    for seed in range(count):
        problem = random_problem(seed, zigzag, integers=2, soft=True)
        solution = fgp.solve(to_model(problem), to_method(rule), solver=solver)
        expected = solve_with_highs(problem, rule)
        assert solution.certified and solution.gap == 0
        assert solution.status == (fgp.Status.INFEASIBLE if expected is None else fgp.Status.SOLVED)
        if expected is not None:
            found, slack = level_values(problem, rule, solution), np.array(rule.options.get("slack", 0))
            close(found, np.clip(found, expected[0] - slack, expected[0]), 1e-5)
            assert violation(problem, rule, np.asarray(solution.x)) < 1e-6


@pytest.mark.parametrize("name", ["additive", "maxmin", "hierarchy"])
@pytest.mark.slow
def test_enumeration_never_beats_a_certified_plan_with_mixed_curves(name):
    compared = 0
    for seed in range(25):
        problem, rule = random_problem(seed, mixed, n=3, goals=4, levels=2), RULES[name]
        solution, mu = fgp.solve(to_model(problem), to_method(rule)), plans_on_a_grid(problem)
        weights = np.array([goal.weight for goal in problem.goals])
        scores = weights @ mu if name == "additive" else mu.min(axis=0)
        if name == "hierarchy":
            scores = (weights / np.repeat(weights.reshape(2, 2).sum(axis=1), 2) @ mu)[
                mu[:2].min(axis=0) >= mu[2:].max(axis=0)
            ]
        assert solution.certified
        if len(scores):
            compared += 1
            assert solution.objective[0] >= scores.max() - 1e-6
            assert violation(problem, rule, np.asarray(solution.x)) < 1e-6
    assert compared >= 10


@pytest.mark.slow
def test_many_local_solves_never_beat_a_certified_first_level():
    for seed in range(5):
        problem = random_problem(seed, convex, levels=1)
        solution = fgp.solve(to_model(problem))
        assert solution.certified
        assert solution.objective[0] >= solve_with_slsqp(problem, Rule("Additive"), starts=6)[0][0] - 1e-6


@pytest.mark.slow
def test_a_first_level_optimum_is_not_searched_again_in_every_box_that_touches_it():
    solution = fgp.solve(search.competing_goals(1, 20, 20, 1.0, False))
    assert solution.certified and solution.nodes < 2_000


def test_a_spent_budget_returns_the_best_plan_with_an_honest_gap():
    unproved = 0
    for seed in range(8):
        model = to_model(random_problem(seed, convex, levels=1))
        best, early = fgp.solve(model), fgp.solve(model, solver=fgp.AugmentedLagrangian(max_nodes=2))
        assert early.ok and early.nodes <= 2 and early.certified == (early.gap == 0)
        assert early.objective[0] - 1e-6 <= best.objective[0] <= early.objective[0] + early.gap + 1e-6
        unproved += not early.certified
    assert unproved >= 4


@pytest.mark.slow
@pytest.mark.parametrize("pivots", [True, False])
def test_nodes_solved_inexactly_give_no_false_proof(pivots):
    """Pivots start from the best plan's basis, or they would all run out at the root."""
    hasty = fgp.AugmentedLagrangian(max_steps=2 if pivots else 8, max_nodes=300, pivots=pivots)
    unproved = 0
    for seed in range(80):
        model = to_model(random_problem(seed, convex, levels=1))
        best = fgp.solve(model)
        with attempting(Attempts.FIRST):
            rough = fgp.solve(model, solver=hasty, warm_start=best if pivots else None)
        if rough.ok:
            assert rough.objective[0] - 1e-6 <= best.objective[0] <= rough.objective[0] + rough.gap + 1e-6
        else:
            assert rough.status == fgp.Status.NOT_CONVERGED and not rough.certified
        unproved += bool(rough.ok and not rough.certified)
    assert unproved >= 4


def tied(favourite, rate):
    goals = [fgp.at_least(np.eye(2), 1, 0, membership=fgp.Exponential(rate)), fgp.at_least(favourite, 1, 0, priority=2)]
    return fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=1)])


@pytest.mark.slow
def test_separate_tied_optima_all_reach_the_next_level_for_a_traced_rate_of_either_sign():
    favourites, rates = jnp.array([[1.0, 0], [0, 1], [0, 1], [0, 1]]), jnp.array([1.0, 1, -1, 0])
    solution = jax.jit(jax.vmap(lambda *numbers: fgp.solve(tied(*numbers))))(favourites, rates)
    close(solution.x, [[1, 0], [0, 1], [0.5, 0.5], [0, 1]])
    assert solution.certified.all() and solution.nodes[2:].tolist() == [1, 1]


def test_a_convex_model_compiles_no_search():
    def searches(rate):
        return traces_a_search(lambda: fgp.solve(tied([1, 0], rate)))

    assert searches(1.0) and not searches(-1.0)


@pytest.mark.quick
def test_whole_numbers_can_be_the_only_reason_for_infeasibility():
    close(fgp.solve(pair([[2, 2], [0, 0]], high=[21, 1], targets=(7.5, 8), integer=True)).x, [8, 2], 0)
    for model in (pair([[2, 2], [0, 0]], [7, 0], [7, 0], integer=True), pair(lower=0.2, upper=0.8, integer=True)):
        solution = fgp.solve(model)
        assert solution.status == fgp.Status.INFEASIBLE and solution.certified


def test_a_large_constant_cannot_switch_a_yes_no_decision_half_on():
    goals = [fgp.at_least([1, 0], 1, 0), fgp.at_most([0, 1], 0, 1, weight=2)]
    model = fgp.Model(
        fgp.Variable(2, upper=[np.inf, 1], integer=[False, True]), goals, [fgp.Constraint([1, -1e6], upper=0)]
    )
    solution = fgp.solve(model)
    close(solution.x, [0, 0])
    assert solution.certified


def test_a_soft_goal_scores_0_in_place_of_infeasibility():
    first, second = pair(limits=(6, 6)).goals
    solution = fgp.solve(
        fgp.Model(fgp.Variable(2), [first, dataclasses.replace(second, hard=False)], pair().constraints)
    )
    close(solution.achievement, [1, 0])
    assert solution.certified
