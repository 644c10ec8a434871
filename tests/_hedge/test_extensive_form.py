"""`hedge` against SciPy on the extensive form of seeded random models."""

import dataclasses

import numpy as np
import pytest
from generate import RULES, concave, linear, random_problem, to_method, to_model, zigzag
from helpers import close, slow
from reference import Rule, extensive_form, solve_with_highs, solve_with_slsqp, violation
from risky import risky

import fgpjax as fgp

HIGHS = fgp.Highs()
DEFAULT = fgp.AugmentedLagrangian()
LAGRANGIAN = fgp.AugmentedLagrangian(pivots=False)
METHODS = RULES | {"own": Rule("Even", {"penalty": 1.5})}
SHARED = ["x[0]", "x[3]"]
IS_SHARED = np.isin(np.arange(5), [0, 3])


def changed(problem, use, room, most, worth):
    """A scenario has other rows, capacities, bounds and weights."""
    goals = [dataclasses.replace(goal, weight=goal.weight * worth[at]) for at, goal in enumerate(problem.goals)]
    numbers = {"rows": use * problem.rows, "capacity": room * problem.capacity, "upper": most * problem.upper}
    return dataclasses.replace(problem, goals=goals, **numbers)


def drawn(seed, count):
    """Some scenarios, and their probabilities."""
    rng = np.random.default_rng(seed)
    shapes = {"use": (2, 5), "room": (2,), "most": (5,), "worth": (6,)}
    table = {name: rng.uniform(0.85, 1.2, (count, *shape)) for name, shape in shapes.items()}
    return table, rng.dirichlet(np.ones(count))


def hedged(problem, rule, solver, seed, count=4):
    """The result, and the scenarios' problems."""
    table, probabilities = drawn(seed, count)

    def build(use, room, most, worth):
        return to_model(changed(problem, use, room, most, worth))

    result = fgp.hedge(build, table, SHARED, probabilities, to_method(rule), solver=solver)
    return result, [changed(problem, *row) for row in zip(*table.values(), strict=True)]


def check_against_highs(problem, rule, solver, seed, count=4):
    result, problems = hedged(problem, rule, solver, seed, count)
    whole, form = extensive_form(problems, rule, result.probabilities, IS_SHARED)
    expected = solve_with_highs(whole, rule, form)
    assert result.certified and result.status == (fgp.Status.INFEASIBLE if expected is None else fgp.Status.SOLVED)
    if expected is None:
        return False
    best = expected[0][: len(result.objective)]
    close(result.objective, np.clip(result.objective, best - np.array(rule.options.get("slack", 0)), best), 1e-6)
    plans = np.asarray(result.scenarios.x)
    assert np.all(plans[:, IS_SHARED] == [result.shared[name] for name in SHARED])
    assert max(violation(each, rule, plan) for each, plan in zip(problems, plans, strict=True)) < 1e-7
    return True


@pytest.mark.parametrize("name", METHODS)
def test_every_method_agrees_with_scipy(name):
    problems = (random_problem(seed, linear, minimum=0.05) for seed in (0, 1, 2, 3))
    assert any([check_against_highs(each, METHODS[name], HIGHS, seed) for seed, each in enumerate(problems)])


@pytest.mark.parametrize(
    ("name", "solver", "count"),
    [("lexicographic", DEFAULT, 4), slow("maxmin", DEFAULT, 4), slow("slack", LAGRANGIAN, 40)],
    ids=["pivots", "maxmin", "blocks"],
)
def test_the_default_engine_agrees_with_scipy(name, solver, count):
    assert sum(check_against_highs(random_problem(1), METHODS[name], solver, seed, count) for seed in range(3)) >= 2


@pytest.mark.parametrize("solver", [HIGHS, slow(DEFAULT)], ids=["highs", "default"])
def test_whole_shared_variables_soft_limits_and_curves_that_are_not_concave(solver):
    problem = random_problem(2, zigzag, integers=1, soft=True)
    assert check_against_highs(problem, RULES["lexicographic"], solver, seed=0, count=2)


@pytest.mark.parametrize("solver", [HIGHS, slow(DEFAULT)], ids=["highs", "default"])
def test_concave_memberships_agree_with_slsqp(solver):
    result, problems = hedged(random_problem(1, concave), RULES["additive"], solver, seed=0, count=2)
    whole, _ = extensive_form(problems, RULES["additive"], result.probabilities, IS_SHARED)
    for goal, probability in zip(whole.goals, np.repeat(result.probabilities, 6), strict=True):
        goal.weight *= probability
    whole.total, whole.balance = np.resize(whole.total[:1], 4), whole.balance + np.outer([0, 0, 1, 1], whole.balance[0])
    assert result.certified
    close(result.objective, solve_with_slsqp(whole, RULES["additive"], starts=2)[0], 1e-6)


@pytest.mark.parametrize("kind", [fgp.Triangular, fgp.Normal, fgp.Samples])
def test_with_every_variable_shared_the_tightest_capacity_rules_a_model_with_uncertain_coefficients(kind):
    problem = risky(0)

    def build(room):
        return problem._replace(capacity=room * problem.capacity).model(kind)

    result = fgp.hedge(build, {"room": [1.5, 1.0, 2.0]}, "x", method=fgp.Additive(), solver=HIGHS)
    assert result.certified
    close(result.objective, [problem.best_sum(kind)], 1e-6)
