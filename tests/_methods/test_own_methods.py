"""Methods written outside the package, alone and with a membership that is too."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from extensions import Even, Hyperbolic
from generate import linear, random_problem, to_method, to_model
from helpers import close, pair, traces_a_search
from reference import Goal, Problem, Rule, solve_with_highs, solve_with_slsqp

import fgpjax as fgp


@pytest.mark.slow
def test_a_method_that_is_not_monotone_agrees_with_milp():
    rule, punished = Rule("Even", {"penalty": 6.0}), 0
    for seed in range(12):
        problem = random_problem(seed, linear)
        solution, (expected, _) = fgp.solve(to_model(problem), to_method(rule)), solve_with_highs(problem, rule)
        mu = np.asarray(solution.achievement)
        assert solution.certified
        close(solution.objective, expected, 1e-6)
        close(solution.objective, [np.array([goal.weight for goal in problem.goals]) @ mu - 6 * np.ptp(mu)], 1e-6)
        credited, _ = solve_with_highs(problem, Rule("Even", {"penalty": 6.0, "strict": False}))
        punished += credited[0] > expected[0] + 1e-3
    assert punished >= 3  # so goals that under-report would have been noticed


def shared_out(steepness, capacity):
    """Two S-shaped goals share a capacity, which must be used up."""
    goals = [
        Goal(row, 1.0, 0.0, None, ("hyperbolic", steepness, 0.35), weight=w)
        for row, w in zip(np.eye(2), (2, 1), strict=True)
    ]
    return Problem(
        goals, np.ones((1, 2)), np.array([9.0]), np.ones((1, 2)), capacity * np.ones(1), np.ones(2), np.zeros(2, bool)
    )


def best(steepness, capacity, penalty):
    return solve_with_slsqp(shared_out(steepness, capacity), Rule("Even", {"penalty": penalty}))[0][0]


@pytest.mark.slow
def test_gradients_in_the_membership_and_the_method_match_the_reference():
    def objective(steepness, capacity, penalty):
        solution = fgp.solve(to_model(shared_out(steepness, capacity)), Even(penalty))
        return solution.objective[0], solution.certified

    at = np.array([3.0, 1.3, 0.2])
    (value, certified), slopes = jax.value_and_grad(objective, (0, 1, 2), has_aux=True)(*at)
    assert certified
    close(value, best(*at), 1e-6)
    close(slopes, [(best(*(at + step)) - best(*(at - step))) / 2e-4 for step in 1e-4 * np.eye(3)], 1e-5)


@pytest.mark.slow
def test_a_sweep_matches_the_reference_and_marks_a_curve_that_breaks_its_word():
    def build(steepness, capacity, ripple):
        class Rippled(Hyperbolic):
            def degree(self, position):
                return super().degree(position) + ripple * jnp.sin(6 * np.pi * position)

        model = to_model(shared_out(steepness, capacity))
        goals = [dataclasses.replace(goal, membership=Rippled(steepness, 0.35)) for goal in model.goals]
        return fgp.Model(model.variables, goals, model.constraints)

    scenarios = fgp.grid(steepness=[2.0, 5.0], capacity=[0.4, 0.8, 1.3], ripple=[0.0, 0.01])
    result, is_true = fgp.sweep(build, scenarios, Even(0.2), chunk_size=1), scenarios["ripple"] == 0
    assert result.certified[is_true].all() and (result.status[~is_true] == fgp.Status.INVALID_INPUT).all()
    rows = zip(scenarios["steepness"][is_true], scenarios["capacity"][is_true], strict=True)
    close(result.objective[is_true, 0], [best(*row, 0.2) for row in rows], 1e-6)


def written(formulate):
    return type("Mine", (fgp.Method,), {"formulate": staticmethod(formulate)})()


def with_a_lead(lead):
    def formulate(problem):
        first, second = problem["first"], problem["second"]
        margin = problem.variables(1, lower=-2, upper=3)
        problem.require(margin <= first + first - 2 * second)
        problem.require(np.array([2 * lead]) <= margin)
        problem.maximise(1 + [1, 3] @ problem.achievement / 2)
        problem.maximise(-margin - problem.achievement.mean())

    return written(formulate)


@pytest.mark.slow
def test_levels_constants_bounds_and_repeated_terms_mean_what_they_say():
    solution = fgp.solve(pair(), with_a_lead(0.25))
    assert solution.certified
    close(solution.x, [6, 4])
    close(solution.objective, [1 + (0.75 + 1.5) / 2, -0.5 - 0.625])


@pytest.mark.slow
def test_explain_blames_a_method_that_rules_every_plan_out():
    assert fgp.solve(pair(), with_a_lead(1.2)).status == fgp.Status.INFEASIBLE
    explanation = fgp.explain(pair(), with_a_lead(1.2))
    assert not explanation.feasible and explanation.certified and "what Mine requires" in str(explanation)
    assert fgp.explain(pair(), with_a_lead(0.25)).feasible


@pytest.mark.parametrize(
    ("formulate", "error", "words"),
    [
        (lambda p: None, ValueError, "maximises nothing"),
        (lambda p: p.maximise(p.achievement), TypeError, "one sum"),
        (lambda p: p.maximise(p["first"] * p["second"]), TypeError, "must be linear"),
        (lambda p: p.maximise(p["first"] * np.nan), ValueError, "NaN"),
        (lambda p: p.maximise(p["first"] / 0), ValueError, "infinite"),
        (lambda p: p.maximise(p["third"]), KeyError, "No goal is named"),
        (lambda p: p.require(p.achievement), TypeError, "Compare sums"),
        (lambda p: p.require(p["first"] == 1), TypeError, "two requirements"),
        (lambda p: p.require(0 <= p["first"] <= 1), TypeError, "do not chain"),
        (lambda p: p.require(p.achievement >= [1, 2, 3]), ValueError, "2 sums with 3"),
        (lambda p: np.ones(3) @ p.achievement, ValueError, "cannot multiply"),
        (lambda p: p.variables(1, upper=np.inf), ValueError, "finite bounds"),
        (lambda p: p.variables(2, lower=[0, 2]), ValueError, "from 2 to 1"),
    ],
)
def test_a_malformed_method_is_refused(formulate, error, words):
    with pytest.raises(error, match=words):
        fgp.solve(pair(), written(formulate))


def test_crisp_goals_and_extending_a_built_in_method_are_refused():
    class Capped(fgp.Additive):
        def formulate(self, problem):
            super().formulate(problem)

    with pytest.raises(ValueError, match="'second' is crisp"):
        fgp.solve(pair(limits=(0, None)), Even(1.0))
    with pytest.raises(TypeError, match="Subclass `Method` itself"):
        fgp.solve(pair(), Capped())


def test_only_a_factor_that_may_be_negative_brings_in_the_search():
    def searches(formulate):
        def solve(number):
            goal = fgp.at_least(np.eye(2), 8, 0, weight=number)
            return fgp.solve(fgp.Model(fgp.Variable(2), [goal]), written(lambda problem: formulate(problem, number)))

        return traces_a_search(solve, 1.0)

    assert not searches(lambda problem, _: problem.maximise(problem.weighted.sum() - 0.5 * -problem.achievement[0]))
    assert searches(lambda problem, number: problem.maximise(number * problem.achievement.sum()))
