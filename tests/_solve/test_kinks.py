"""Kinks of affine terms are solved exactly, with proofs and derivatives."""

import jax
import jax.numpy as jnp
import kinked
import numpy as np
import pytest
from helpers import close, slow
from scipy.optimize import linprog

import fgpjax as fgp
from fgpjax._model.tabulation import tabulate

HIGHS = fgp.Highs()
DEFAULT = fgp.AugmentedLagrangian()
HELD = np.array([0.4, 0.3, 0.2, 0.1])
RETURNS = np.array([0.02, 0.05, 0.08, 0.1])


def turnover(wanted=0.069, held=HELD, fee=1.0):
    rows = [fgp.Constraint(np.ones(4), 1, 1), fgp.Constraint(RETURNS, lower=wanted)]
    return fgp.Model(fgp.Variable(4), fgp.minimize(lambda x: fee * jnp.abs(x - held).sum()), rows)


def least_turnover(wanted=0.069, held=HELD):
    bounds = np.c_[np.zeros(8), np.r_[np.ones(4), held]]
    rows = [np.r_[-RETURNS, RETURNS]], [held @ RETURNS - wanted], [np.repeat([1, -1], 4)], [1 - held.sum()]
    return linprog(np.ones(8), *rows, bounds).fun


@pytest.mark.parametrize("solver", [DEFAULT, HIGHS, slow(fgp.AugmentedLagrangian(pivots=False))], ids=repr)
def test_turnover_is_proved_and_its_kinks_do_not_show(solver):
    solution = fgp.solve(turnover(), solver=solver)
    assert solution.certified and solution.nodes == 0 and solution.x.shape == (4,)
    close(solution.value, [least_turnover()])
    assert solution.constraints()["binding"].tolist() == [True, True]


@pytest.mark.parametrize("solver", [HIGHS, slow(DEFAULT)], ids=["highs", "default"])
def test_derivatives_pass_through_kinks(solver):
    def cost(wanted, held, fee):
        return fgp.solve(turnover(wanted, held, fee), solver=solver).value[0]

    by_wanted, by_held, by_fee = jax.grad(cost, (0, 1, 2))(0.069, HELD, 1.0)
    step = 1e-4
    close(by_wanted, (least_turnover(0.069 + step) - least_turnover()) / step, 1e-5)
    close(by_held, [(least_turnover(held=HELD + step * move) - least_turnover()) / step for move in np.eye(4)], 1e-5)
    close(by_fee, least_turnover())


FUNCTIONS = {
    "abs": lambda x: jnp.abs(x[0] - 2 * x[1] + 1) - x[0],
    "relu": lambda x: jax.nn.relu(x - 1.0).sum() - 0.5 * x[1],
    "clip": lambda x: jnp.clip(3 * x[0] - x[1], 1, 4) - x[0],
    "clamp": lambda x: jax.lax.clamp(x[1] - 5, 2 * x[0], x[1] + 1) - x[0],
    "open clip": lambda x: jnp.clip(x - 2, -jnp.inf, 0.0).sum() - x[1] / 2,
    "max": lambda x: (
        jnp.max(jnp.outer(x, np.array([1.0, -1.0, 2.0])) - np.arange(3.0)[None], axis=1).sum() - 1.5 * x[0]
    ),
    "masked min": lambda x: jnp.min(x - 1, where=np.array([True, False]), initial=1.0) - x[0] / 2,
    "nested": lambda x: jnp.minimum(jnp.abs(jnp.abs(x[0] - 2) - 1), x[1]) / -2,
    "norm": lambda x: jnp.linalg.norm(x - np.array([1.0, 3.0]), jnp.inf),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_kind_of_kink_is_exact_in_both_directions(name):
    function = FUNCTIONS[name]
    values = jax.jit(jax.vmap(function))(np.mgrid[0:4:49j, 0:4:49j].reshape(2, -1).T)  # which has every corner
    for goal, right in ((fgp.minimize, values.min()), (fgp.maximize, values.max())):
        solution = fgp.solve(fgp.Model(fgp.Variable(2, upper=4), goal(function)), solver=HIGHS)
        assert solution.certified
        close(solution.value, [right])


def exact_kinks(goal, rows=()):
    table = tabulate(fgp.Model(fgp.Variable(2), goal, rows))
    return [each.kinks.is_exact.tolist() for each in table.expressions if hasattr(each, "kinks")]


def test_only_a_kink_that_could_help_is_searched():
    def mixed(x):
        return np.array([2.0, -1.0]) @ jnp.abs(x - 1) - jnp.minimum(x[0], x[1])

    assert exact_kinks(fgp.minimize(mixed)) == [[False, True, False]]
    assert exact_kinks(fgp.at_least(mixed, 1, 0)) == [[True, False, True]]
    assert exact_kinks(fgp.about(mixed, 1, 0, 2), fgp.Constraint(jnp.abs, upper=1)) == [[True] * 3, [False] * 2]
    assert exact_kinks(fgp.minimize(lambda x: jnp.abs(jnp.abs(x[0]) - 1))) == [[True, False]]


def test_a_kink_under_a_curve_or_with_the_users_own_rule_is_left_as_it_is():
    @jax.custom_jvp
    def relu(x):
        return jnp.maximum(x, 0)

    relu.defjvp(lambda points, tangents: (relu(*points), *tangents))
    for function in (lambda x: jnp.sin(jnp.maximum(x - 1, 0)), lambda x: jnp.abs(x * x - 1), relu):
        assert exact_kinks(fgp.minimize(function)) == []
        with pytest.raises(ValueError, match="not known to be convex"):
            fgp.solve(fgp.Model(fgp.Variable(2), fgp.minimize(function)), solver=HIGHS)


def test_a_crisp_goal_on_a_kink_is_met():
    goal = fgp.at_most(lambda x: jnp.abs(np.array([[0.1, 0.7], [0.3, -0.9]]) @ x - np.array([0.7, 0.1])).sum(), 0)
    assert fgp.solve(fgp.Model(fgp.Variable(2), goal), solver=HIGHS).achievement.tolist() == [1]


def test_a_method_that_gains_when_a_goal_does_worse_cannot_use_a_loose_kink():
    goals = [fgp.at_least([1], 10, 0), fgp.at_most(lambda x: jnp.abs(x[0] - 3), 0, 4, priority=2)]
    solution = fgp.solve(fgp.Model(fgp.Variable(1, upper=4), goals), fgp.Hierarchy(), solver=HIGHS)
    assert solution.certified and solution.status == fgp.Status.INFEASIBLE  # the second is ahead at every plan


def test_explain_and_payoff_see_through_kinks():
    goal = fgp.at_most(lambda x: jnp.abs(x - 5).sum(), 0, 3, name="moves")
    model = fgp.Model(fgp.Variable(2, upper=3), goal)
    assert {each.text for each in fgp.explain(model, solver=HIGHS).conflict} == {"moves <= 3", "x[0] <= 3", "x[1] <= 3"}
    close(fgp.payoff(model, solver=HIGHS).best, [4])


@pytest.mark.slow
def test_a_kink_beside_a_smooth_term_is_met_exactly():
    goal = fgp.minimize(lambda x: jnp.sum((x - np.array([0.2, 3.0])) ** 2) + jnp.abs(x).sum())
    solution = fgp.solve(fgp.Model(fgp.Variable(2, lower=-5), goal))
    assert solution.ok and solution.certified
    close(solution.x, [0, 2.5])


@pytest.mark.parametrize(("solver", "count"), [(HIGHS, 8), slow(DEFAULT, 40)], ids=["highs", "default"])
def test_random_kinks_of_either_sign_agree_with_a_programme_for_each_piece(solver, count):
    draws = [kinked.draw(seed, convex=False, bounded=True) for seed in range(count)]
    columns = jax.tree.map(lambda *each: np.stack(each), *draws)._asdict()
    result = fgp.sweep(lambda **numbers: kinked.build(kinked.Draw(**numbers)), columns, solver=solver)
    assert all(kinked.check(result[number], kinked.best_values(each)) for number, each in enumerate(draws))


@pytest.mark.slow
@pytest.mark.parametrize(("convex", "integer"), [(True, True), (False, False)])
def test_random_kinks_with_no_bounds_are_solved_or_shown_to_have_no_best_plan(convex, integer):
    draws = [kinked.draw(seed, convex=convex, bounded=False) for seed in range(4, 14)]
    bests = [kinked.best_values(each, integer=integer) for each in draws]
    assert any(np.inf in best for best in bests)
    for each, best in zip(draws, bests, strict=True):
        assert kinked.check(fgp.solve(kinked.build(each, integer=integer), solver=HIGHS), best)


def test_a_model_with_a_function_passes_through_a_32_bit_jit(default_mode):
    solution = jax.jit(lambda model: fgp.solve(model, solver=HIGHS))(turnover())
    assert solution.certified
    close(solution.value, [least_turnover()], 1e-5)


KNOTS = np.array([0.0, 30, 70, 100])
TARIFFS = {"rising": [[0, 45, 125, 215], [0, 60, 150, 230]], "wavy": [[0, 90, 100, 215], [10, 20, 150, 140]]}


def shared_order(costs, need=115.0, knots=KNOTS):
    goal = fgp.minimize(lambda x: jnp.interp(x[0], knots, costs[0]) + jnp.interp(x[1], knots, costs[1]))
    return fgp.Model(fgp.Variable(2, upper=120), goal, fgp.Constraint([1, 1], need, need))


def cheapest_split(costs, need=115.0):
    first = np.clip(np.r_[KNOTS, need - KNOTS, 120, need - 120], max(0, need - 120), min(need, 120))
    return (np.interp(first, KNOTS, costs[0]) + np.interp(need - first, KNOTS, costs[1])).min()


@pytest.mark.parametrize("engine", [fgp.AugmentedLagrangian(), fgp.Highs()], ids=["default", "highs"])
@pytest.mark.parametrize("tariff", TARIFFS)
@pytest.mark.parametrize("need", [40.0, 115.0, 190.0])
def test_a_tariff_from_a_table_is_solved_exactly_and_is_flat_past_its_ends(tariff, need, engine):
    costs = np.array(TARIFFS[tariff], float)
    solution = fgp.solve(shared_order(costs, need), solver=engine)
    assert solution.certified
    close(solution.value, [cheapest_split(costs, need)])


def test_a_swept_tariff_is_solved_exactly_and_knots_out_of_order_are_invalid():
    costs = np.array([*TARIFFS.values(), TARIFFS["wavy"]], float)
    result = fgp.sweep(shared_order, {"costs": costs, "knots": np.stack([KNOTS, KNOTS, KNOTS[::-1]])})
    assert result.certified[:2].all() and result.status[2] == fgp.Status.INVALID_INPUT
    close(result.value[:2, 0], [cheapest_split(each) for each in costs[:2]])
