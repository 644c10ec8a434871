"""Ratios of affine terms, against the linear programmes that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy.optimize import brentq, linprog

import fgpjax as fgp

ENGINES = pytest.mark.parametrize("engine", [fgp.AugmentedLagrangian(), fgp.Highs()], ids=["default", "highs"])
STRENGTH = np.array([5.2, 3.4, 0.0])
TOPS = np.array([[4, 1, 2], [1, 5, 1.0]])
BOTTOMS = np.array([[1, 2, 1], [2, 1, 3.0]])
TEN = fgp.Constraint([1, 1, 1], 10, 10)


def one_ratio(share=0.8, ratio=lambda x: x[0] / x[1]):
    rows = fgp.Constraint(jnp.array([[1, -share], [0, 1]]), lower=[-np.inf, 1], upper=[0, 2])
    return fgp.Model(fgp.Variable(2), fgp.maximize(ratio, name="yield"), rows)


@ENGINES
@pytest.mark.parametrize(
    "ratio",
    [lambda x: x[0] / x[1], lambda x: -x[0] / -x[1], lambda x: 2 * (x[0] + x[1]) / (2 * x[1]) - 1],
    ids=["plain", "negative below", "with constants"],
)
def test_one_ratio_is_proved(ratio, engine):
    solution = fgp.solve(one_ratio(ratio=ratio), solver=engine)
    assert solution.certified
    close(solution.value, [0.8])


@ENGINES
def test_a_later_level_chooses_among_the_plans_with_the_best_ratio(engine):
    model = one_ratio()
    for later, expected in ((fgp.maximize, [1.6, 2]), (fgp.minimize, [0.8, 1])):
        ranked = fgp.Model(model.variables, [*model.goals, later([1, 0], priority=2)], model.constraints)
        solution = fgp.solve(ranked, solver=engine)
        assert solution.certified
        close(solution.x, expected)


def blend(weakest, strongest=np.inf):
    strength = fgp.Constraint(lambda x: STRENGTH @ x / x.sum(), weakest, strongest, name="strength")
    order = fgp.Constraint(np.ones(3), lower=120, name="order")
    return fgp.Model(fgp.Variable(3), fgp.minimize([0.41, 0.27, 0.04]), [strength, order])


@ENGINES
def test_a_bound_on_a_ratio_is_a_linear_row_and_is_reported_as_the_ratio(engine):
    solution = fgp.solve(blend(4.1, 5), solver=engine)
    assert solution.certified
    close(solution.x, linprog([0.41, 0.27, 0.04], [4.1 - STRENGTH, -np.ones(3)], [0, -120]).x)
    close(solution.constraints()["value"]["strength"], 4.1)


@ENGINES
def test_a_ratio_out_of_reach_is_proved_infeasible_and_explained(engine):
    solution = fgp.solve(blend(5.3), solver=engine)
    assert solution.status == fgp.Status.INFEASIBLE and solution.certified
    assert "strength.lower" in [each.name for each in fgp.explain(blend(5.3), solver=engine).conflict]


@ENGINES
def test_a_blend_from_stock_needs_no_least_amount(engine):
    margin, stock = np.array([-0.05, 0.09, 0.32]), [80, 300, 500]
    strength = fgp.Constraint(lambda x: STRENGTH @ (x / x.sum()), lower=4.1)
    solution = fgp.solve(fgp.Model(fgp.Variable(3, upper=stock), fgp.maximize(margin), strength), solver=engine)
    assert solution.certified
    close(solution.x, linprog(-margin, [4.1 - STRENGTH], [0], bounds=[(0, most) for most in stock]).x)


def two_ratios(membership=None, **variable):
    goals = fgp.at_least(lambda x: TOPS @ x / (BOTTOMS @ x), 2.5, 0, membership=membership or fgp.Linear(), name="rate")
    return fgp.Model(fgp.Variable(3, upper=6, **variable), goals, TEN)


@ENGINES
@pytest.mark.parametrize("membership", [fgp.Linear(), fgp.Exponential(-2.0), fgp.Exponential(2.0)], ids=repr)
def test_the_least_of_two_ratios_is_that_of_bisection(membership, engine):
    def margin(level):
        rows = np.c_[level * BOTTOMS - TOPS, np.ones(2)]
        return -linprog([0, 0, 0, -1], rows, np.zeros(2), [[1, 1, 1, 0]], [10], [(0, 6)] * 3 + [(None, None)]).fun

    solution = fgp.solve(two_ratios(membership), fgp.MaxMin(), solver=engine)
    assert solution.certified
    close(solution.value.min(), brentq(margin, 0, 2.5), 1e-6)


@ENGINES
def test_the_least_of_two_ratios_in_whole_numbers_is_that_of_enumeration(engine):
    plans = np.array([plan for plan in np.ndindex(7, 7, 7) if sum(plan) == 10])
    solution = fgp.solve(two_ratios(integer=True), fgp.MaxMin(), solver=engine)
    assert solution.certified
    close(solution.value.min(), (plans @ TOPS.T / (plans @ BOTTOMS.T)).min(axis=1).max())


@ENGINES
@pytest.mark.parametrize("is_normalised", [True, False])
def test_data_envelopment_analysis_may_be_written_with_its_ratios(is_normalised, engine):
    used, made = np.random.default_rng(0).uniform(1, 9, (2, 8, 2))
    rows = [fgp.Constraint(lambda x: made @ x[2:] / (used @ x[:2]), upper=1)]
    rows += [fgp.Constraint([1, 1, 0, 0], 1, 1)] * is_normalised
    for own in range(4):
        right = -linprog(np.r_[0, 0, -made[own]], np.c_[-used, made], np.zeros(8), [np.r_[used[own], 0, 0]], [1]).fun
        efficiency = fgp.maximize(lambda x, own=own: made[own] @ x[2:] / (used[own] @ x[:2]))
        solution = fgp.solve(fgp.Model(fgp.Variable(4), efficiency, rows), solver=engine)
        assert solution.ok and solution.certified == is_normalised  # or else the denominator can be 0
        close(solution.value, [right])


@pytest.mark.parametrize(
    "model",
    [
        two_ratios(),
        fgp.Model(fgp.Variable(3), fgp.maximize(lambda x: (TOPS @ x / (BOTTOMS @ x)).sum(), name="rate"), TEN),
    ],
    ids=["two goals", "one goal"],
)
def test_a_sum_of_ratios_is_solved_locally_and_says_so(model):
    solution = fgp.solve(model)
    assert solution.ok and not solution.certified
    assert "'rate" in str(solution) and "sum of ratios" in str(solution)
    with pytest.raises(ValueError, match=r"'rate.*sum of ratios"):
        fgp.solve(model, solver=fgp.Highs())


@ENGINES
@pytest.mark.parametrize("in_goal", [True, False], ids=["goal", "constraint"])
def test_a_denominator_that_can_change_sign_is_named_and_nothing_is_proved(in_goal, engine):
    """The plans with a negative denominator are the better ones."""

    def ratio(x):
        return (x[0] - 1) / x[1]

    goal = fgp.at_least(ratio, 5, -5, name="rate") if in_goal else fgp.minimize([0, 1])
    rows = [] if in_goal else [fgp.Constraint(ratio, upper=-0.5, name="rate")]
    solution = fgp.solve(
        fgp.Model(fgp.Variable(2, lower=[0, -1], upper=[0.5 if in_goal else 3, 2]), goal, rows), solver=engine
    )
    assert not solution.certified and "'rate' has a denominator that can reach 0" in str(solution)


@ENGINES
def test_a_best_plan_of_zero_over_zero_is_not_solved(engine):
    strength = fgp.Constraint(lambda x: STRENGTH @ x / x.sum(), lower=4.1, name="strength")
    solution = fgp.solve(fgp.Model(fgp.Variable(3), fgp.minimize([1, 1, 1]), strength), solver=engine)
    assert not solution.ok and not solution.certified and "'strength' has a denominator" in str(solution)


@ENGINES
def test_a_ratio_that_only_nears_its_best_is_not_unbounded(engine):
    solution = fgp.solve(fgp.Model(fgp.Variable(1), fgp.maximize(lambda x: x[0] / (x[0] + 1))), solver=engine)
    assert solution.status != fgp.Status.UNBOUNDED
    assert not solution.certified or solution.value[0] > 1 - 1e-6


@ENGINES
def test_a_tiny_lower_bound_does_not_hide_a_denominators_true_floor(engine):
    rate = fgp.maximize(lambda x: TOPS[0] @ x / (BOTTOMS[0] @ x))
    solution = fgp.solve(fgp.Model(fgp.Variable(3, lower=1e-12, upper=6), rate, TEN), solver=engine)
    assert solution.certified
    close(solution.x, [6, 0, 4])


@ENGINES
def test_a_ratio_beside_a_norm_keeps_off_its_pole(engine):
    rows = [fgp.Constraint([1, 1], lower=1), fgp.Constraint(lambda x: jnp.linalg.norm(x - 2), upper=np.sqrt(2))]
    solution = fgp.solve(fgp.Model(fgp.Variable(2), fgp.maximize(lambda x: x[0] / x.sum()), rows), solver=engine)
    assert solution.certified
    close(solution.value, [1 / (1 + np.tan(np.pi / 12))], 1e-6)


@ENGINES
@pytest.mark.parametrize("in_goal", [True, False], ids=["goal", "constraint"])
def test_a_denominator_that_only_the_rows_keep_negative_is_proved(in_goal, engine):
    def ratio(x):
        return (x[0] + 1) / (x[0] - x[1])

    rows = [fgp.Constraint([-1, 1], lower=1)] + [fgp.Constraint(ratio, lower=-0.5)] * (not in_goal)
    solution = fgp.solve(
        fgp.Model(fgp.Variable(2, upper=10), fgp.maximize(ratio if in_goal else [1, 0]), rows), solver=engine
    )
    assert solution.certified
    close(solution.x, [0, 10] if in_goal else [8 / 3, 10])


@ENGINES
@pytest.mark.parametrize("numerator", [lambda x: 6, lambda x: 0 * x[0] + 6], ids=["constant", "affine"])
def test_a_constant_over_an_affine_term_may_be_maximised(numerator, engine):
    model = fgp.Model(fgp.Variable(3), fgp.maximize(lambda x: numerator(x) / (2 + BOTTOMS[1] @ x)), TEN)
    solution = fgp.solve(model, solver=engine)
    assert solution.certified
    close(solution.value, [0.5])


@ENGINES
def test_a_sweep_proves_each_ratio(engine):
    shares = np.array([0.2, 0.8, 3.0])
    result = fgp.sweep(one_ratio, {"share": shares}, solver=engine)
    assert result.certified.all()
    close(result.value[:, 0], shares)


@pytest.mark.slow
def test_a_ratio_and_a_bound_on_one_have_slopes():
    close(jax.grad(lambda share: fgp.solve(one_ratio(share)).value[0])(0.8), 1)
    close(jax.grad(lambda weakest: fgp.solve(blend(weakest)).value[0])(4.1), 120 * (0.41 - 0.27) / (5.2 - 3.4))
