"""The shortcut beside the careful way: the same answers and slopes where it claims any, and no claim elsewhere."""

import dataclasses

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generate import RULES, concave, level_values, linear, random_problem, to_method, to_model
from helpers import attempting, close, pair, slow

import fgpjax as fgp
from fgpjax._solve.driver import Attempts

SHORTCUT = Attempts.FIRST
CAREFUL = Attempts.LATER


def solve(attempts, *arguments):
    with attempting(attempts):
        return fgp.solve(*arguments)


@pytest.mark.parametrize(
    ("name", "curve"),
    [("lexicographic", linear), ("lexicographic", concave), slow("maxmin", linear), slow("additive", concave)],
)
def test_it_finishes_ordinary_models_alone_and_agrees_with_the_careful_way(name, curve):
    rule = RULES[name]
    finished = 0
    for seed in range(40):
        problem = random_problem(seed, curve)
        quick, careful = (solve(way, to_model(problem), to_method(rule)) for way in (SHORTCUT, CAREFUL))
        assert careful.certified
        if quick.certified:
            finished += 1
            assert quick.status == careful.status
            close(level_values(problem, rule, quick), level_values(problem, rule, careful))
    assert finished >= 38


@pytest.mark.parametrize(
    ("seed", "size", "batch"),
    # The later batches hold models in which a first level's price is rounding alone, or is as small as that.
    [(0, 20_000, 0), slow(2, 50_000, 2), slow(2, 50_000, 5), slow(2, 50_000, 11)],
)
def test_on_badly_scaled_models_it_claims_nothing_false_and_leaves_some_open(seed, size, batch):
    rng = np.random.default_rng(seed)

    def draw(low, high, *shape):
        return rng.integers(low, high + 1, (size, *shape))

    for _ in range(batch + 1):
        plain = families.plain_linear(draw)
        other = families.rewritten(plain, draw)
    with attempting(SHORTCUT):
        expected, result = (fgp.sweep(families.linear_model, each) for each in (plain, other.model))
    wrong, unproved = families.count_faults(result, other.levels(result), expected.objective, 1e-5)
    assert expected.certified.mean() > 0.99
    assert not np.any(wrong & expected.certified)
    assert unproved.sum() > 1_000 and result.certified.sum() > 1_000
    assert result.steps.max() < 200  # where rounding makes it cycle, it does not go on to its budget of over 700


def slopes_of(problem, solver):
    """Of the achievements' sums and the plan, in the capacities, the targets and the rows."""

    def results(capacity, targets, rows):
        goals = [dataclasses.replace(goal, target=target) for goal, target in zip(problem.goals, targets, strict=True)]
        model = to_model(dataclasses.replace(problem, goals=goals, capacity=capacity, rows=rows))
        solution = fgp.solve(model, solver=solver)
        return solution.objective, solution.x

    targets = jnp.array([goal.target for goal in problem.goals])
    slopes = jax.jacfwd(results, argnums=(0, 1, 2))(problem.capacity, targets, problem.rows)
    return [np.concatenate([np.reshape(each, (len(each), -1)) for each in part], axis=1) for part in slopes]


@pytest.mark.slow
@pytest.mark.parametrize("curve", [linear, concave])
def test_a_basis_gives_the_slopes_that_the_levels_kkt_systems_do_whichever_engine_solved(curve):
    by_kkt = fgp.AugmentedLagrangian(linear_algebra="matrix_free")
    same_plans = 0
    for seed in range(12):
        problem = random_problem(seed, curve)
        expected, of_plan = slopes_of(problem, by_kkt)
        for solver in (fgp.AugmentedLagrangian(), fgp.AugmentedLagrangian(pivots=False), fgp.Highs()):
            found, own = slopes_of(problem, solver)
            close(found, expected, 1e-6)
            same_plans += np.abs(of_plan).max() > 0 and np.allclose(own, of_plan, rtol=0, atol=1e-6)
    assert same_plans >= 3 * 8  # the others are ties


@pytest.mark.slow
def test_a_degenerate_or_failed_scenario_in_a_batch_spoils_no_other():
    """From a capacity of 10 on, the two rows are one."""

    def chairs(wood):
        return fgp.solve(pair([[1, 1], [2, 2]], high=[wood, 2 * jnp.maximum(wood, 10)])).x[1]

    close(jax.jit(jax.vmap(jax.grad(chairs)))(jnp.array([9.0, 11, 12, -1, jnp.nan])), [1, 1, 1, 0, 0])
