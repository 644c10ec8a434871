"""Plans with uncertain coefficients are the best, proved, and have the right derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textile_model
from helpers import close, slow
from risky import risky
from scipy import stats

import fgpjax as fgp

HIGHS = fgp.Highs()
DEFAULT = fgp.AugmentedLagrangian()
LAGRANGIAN = fgp.AugmentedLagrangian(pivots=False)
KINDS = [fgp.Triangular, fgp.Normal, fgp.Samples]
ENGINES = [pytest.param(HIGHS, id="highs"), pytest.param(DEFAULT, id="default", marks=pytest.mark.slow)]


def test_the_textile_problems_limit_and_target_follow_from_its_profits():
    close([textile_model.PROFIT_LIMIT, textile_model.PROFIT_TARGET], [53_718.447, 66_454.369], 5e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", [HIGHS, DEFAULT, slow(LAGRANGIAN)], ids=["highs", "default", "lagrangian"])
def test_random_models_agree_with_scipy(kind, solver):
    for seed in range(4):
        problem = risky(seed)
        solution = fgp.solve(problem.model(kind), fgp.Additive(), solver=solver)
        assert solution.certified and solution.nodes == 0
        close(solution.objective, [problem.best_sum(kind)], 1e-6)
        used = solution.constraints()["value"]
        close(used, problem.figures(kind, np.asarray(solution.x)[None])[0, 2:])
        assert np.all(used <= problem.capacity + 1e-7)


@pytest.mark.slow
def test_many_draws_are_proved_block_by_block():
    for seed in (1, 4, 13, 37, 51):  # the last three meet their second level fully
        model = risky(seed, draws=600, least_confidence=0.05).model(fgp.Samples, membership=fgp.Exponential(-2.0))
        solution = fgp.solve(model)
        assert solution.certified
        close(solution.objective, fgp.solve(model, solver=HIGHS).objective, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", ENGINES)
def test_whole_numbers_and_convex_memberships_agree_with_enumeration(kind, solver):
    for seed in range(2):
        problem = risky(seed, least_confidence=0.05 if kind is fgp.Triangular else 0.55)
        solution = fgp.solve(problem.model(kind, integer=True, membership=fgp.Exponential(2.0)), solver=solver)
        positions, is_allowed = problem.positions(kind, problem.whole_plans())
        best = max(map(tuple, np.round(np.minimum(positions[is_allowed], 1), 12)))
        assert solution.certified
        close(solution.objective, np.expm1(2 * np.array(best)) / np.expm1(2), 1e-6)


def test_a_row_planned_at_95_percent_holds_in_95_percent_of_fresh_draws():
    rng = np.random.default_rng(0)
    mean, factor = rng.uniform(1, 2, 4), rng.normal(0, 0.2, (4, 4))
    row = fgp.Constraint(fgp.Normal(mean, cov=factor.T @ factor), upper=fgp.Normal(100, 5), confidence=0.95)
    profit = fgp.maximize(fgp.Normal(2 * mean, 0.5), confidence=0.8)
    solution = fgp.solve(fgp.Model(fgp.Variable(4), profit, row), solver=HIGHS)
    count = 400_000
    used = (mean + rng.normal(size=(count, 4)) @ factor) @ solution.plan().to_numpy()
    earned = rng.normal(2 * mean, 0.5, (count, 4)) @ solution.plan().to_numpy()
    close([np.mean(used <= rng.normal(100, 5, count)), np.mean(earned >= float(solution.value[0]))], [0.95, 0.8], 2e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", [HIGHS, DEFAULT], ids=["highs", "default"])
def test_a_plan_of_all_zeros_is_proved(kind, solver):
    problem = risky(0)
    problem = problem._replace(centre=0.01 * problem.centre, confidence=np.full(4, 0.95))
    solution = fgp.solve(problem.model(kind), fgp.Additive(), solver=solver)
    assert solution.certified
    close(solution.x, np.zeros(4))


@pytest.mark.parametrize("solver", ENGINES)
def test_risk_decides_whether_a_goal_is_unbounded(solver):
    """Together two like assets have a mean of 2 and a standard deviation of the root of 2."""
    for quantile, status in ((1.40, fgp.Status.UNBOUNDED), (1.43, fgp.Status.SOLVED)):
        goal = fgp.maximize(fgp.Normal([1, 1], 1), confidence=stats.norm.cdf(quantile))
        solution = fgp.solve(fgp.Model(fgp.Variable(2), goal), solver=solver)
        assert solution.status == status and solution.certified


@pytest.mark.parametrize("solver", ENGINES)
def test_a_chance_constraint_stands_beside_a_function(solver):
    rows = [
        fgp.Constraint(fgp.Normal([1, 1], 0.5), upper=10, confidence=stats.norm.cdf(2)),
        fgp.Constraint(lambda x: jnp.abs(x[0] - x[1]) if solver is HIGHS else (x[0] - x[1]) ** 2, upper=1),
    ]
    solution = fgp.solve(fgp.Model(fgp.Variable(2), fgp.maximize([1, 0]), rows), solver=solver)
    first, second = np.asarray(solution.x)
    close([first - second, first + second + np.hypot(first, second)], [1, 10], 1e-6)


def mixed(numbers):
    """Each kind, as coefficients and as a bound, with a slope in each of eleven numbers."""
    sure, low, scale, shift, sd, fuzzy_sure, capacity, capacity_sd, row_sure, drawn_sure, stretch = numbers
    factor = np.random.default_rng(0).normal(0, 0.08, (3, 3))
    draws = np.random.default_rng(1).normal(1, 0.3, (7, 3))
    returns = fgp.Normal(jnp.array([0.1, 0.12, 0.11]) + shift * np.arange(3.0), cov=scale * factor @ factor.T)
    rows = [
        fgp.Constraint(fgp.Normal(np.ones(3), sd), upper=fgp.Normal(capacity, capacity_sd), confidence=row_sure),
        fgp.Constraint(
            fgp.Triangular([0, 0, 1], [0, 0, 2], [0, 0, 3]), fgp.Triangular(low, 0.5, 0.6), confidence=fuzzy_sure
        ),
    ]
    goals = [
        fgp.at_least(returns, 0.5, -1, confidence=sure, membership=fgp.Exponential(-1.0)),
        fgp.minimize(fgp.Samples(draws**stretch), confidence=drawn_sure, priority=2),
    ]
    return fgp.Model(fgp.Variable(3), goals, rows)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ENGINES)
def test_derivatives_in_the_confidence_and_the_distributions_match_differences(solver):
    numbers = np.array([0.7, 0.4, 1.0, 0.001, 0.05, 0.4, 1.0, 0.1, 0.9, 0.6, 1.0])

    def results(numbers):
        solution = fgp.solve(mixed(numbers), solver=solver)
        return jnp.concatenate([solution.x, solution.objective])

    steps = 1e-4 * np.eye(len(numbers))
    differences = np.array([results(numbers + step) - results(numbers - step) for step in steps]) / 2e-4
    assert np.all(np.abs(differences).max(axis=1) > 1e-3)
    close(jax.jacfwd(results)(numbers), differences.T, 1e-3)


def capacity_model(confidence, sd):
    row = fgp.Constraint(fgp.Normal([2.0], sd), upper=100, confidence=confidence, name="hours")
    return fgp.Model(fgp.Variable(1), fgp.at_least([1], 60, 10, name="output"), row)


@pytest.mark.parametrize("solver", ENGINES)
def test_confidence_and_spread_can_be_swept_and_wrong_ones_are_marked(solver, default_mode):
    confidence, sd = np.array([[0.5, 0.9, 0.99, 0.99, 1.0, 0.3, 0.9], [0.5, 0.5, 0.5, 9, 0.5, 0.5, -1]])
    swept = fgp.sweep(capacity_model, {"confidence": confidence, "sd": sd}, solver=solver)
    assert swept.status.tolist() == [fgp.Status.SOLVED] * 3 + [fgp.Status.INFEASIBLE] + [fgp.Status.INVALID_INPUT] * 3
    assert swept.certified[:4].all()
    close(swept.x[:3, 0], 100 / (2 + 0.5 * stats.norm.ppf(confidence[:3])), 1e-5)


@pytest.mark.parametrize("solver", ENGINES)
def test_a_gradient_passes_through_a_32_bit_jit(solver, default_mode):
    slope = jax.jit(jax.grad(lambda confidence: fgp.solve(capacity_model(confidence, 0.5), solver=solver).x[0]))(0.9)
    quantile = stats.norm.ppf(0.9)
    close(slope, -50 / (2 + 0.5 * quantile) ** 2 / stats.norm.pdf(quantile), 1e-3)


@pytest.mark.slow
def test_explain_and_sensitivity_speak_of_the_users_rows():
    explanation = fgp.explain(capacity_model(0.99, 9.0), solver=HIGHS)
    assert "output >= 10" in str(explanation) and "hours <= 100" in str(explanation)
    close(explanation.relaxation[0].new, 100 / (2 + 9 * stats.norm.ppf(0.99)), 1e-4)
    slopes = fgp.sensitivity(capacity_model(0.9, 0.5), solver=HIGHS)
    close(slopes.shadow_price("hours.upper"), [1 / 50 / (2 + 0.5 * stats.norm.ppf(0.9))])


def test_a_strict_order_of_random_figures_is_not_claimed_to_be_proved():
    model = risky(0).model(fgp.Samples)
    with pytest.raises(ValueError, match="strict=False"):
        fgp.solve(model, fgp.Hierarchy(), solver=HIGHS)
    assert fgp.solve(model, fgp.Hierarchy(strict=False), solver=HIGHS).certified
