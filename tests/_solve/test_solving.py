"""Faults that users of other solvers have met, and the parts of a model one by one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generate import concave, random_problem, to_model
from helpers import close, finish, pair, python
from reference import Rule, solve_with_slsqp

import fgpjax as fgp


@pytest.mark.parametrize("start", [[0, 0], [5, 5], [1e6, 0], [3, 1e-9]])
@pytest.mark.quick
def test_contradictory_rows_are_infeasible_from_any_start(start):
    solution = fgp.solve(pair([[1, 1], [1, 1]], [-np.inf, 11], [10, np.inf], start=start))
    assert solution.status == fgp.Status.INFEASIBLE and solution.certified and not solution.ok
    assert np.isnan(solution.achievement).all() and np.isnan(solution.objective).all()
    assert 10 <= solution.x.sum() <= 11 and solution.steps < 30


@pytest.mark.parametrize(
    ("gap", "status"), [(1e-8, fgp.Status.INFEASIBLE), (1e-10, fgp.Status.INFEASIBLE), (3e-16, fgp.Status.SOLVED)]
)
def test_rows_that_leave_a_variable_no_value_conflict_unless_by_a_last_digit(gap, status):
    solution = fgp.solve(pair([[1, 0], [1, 0]], [-np.inf, 1 + gap], [1, np.inf], targets=(1, 1)))
    assert solution.status == status and solution.certified


def test_a_gap_near_the_tolerance_is_proved_a_conflict_or_else_held_to_it():
    statuses = []
    for gap in np.geomspace(1e-11, 1e-7, 33):
        solution = fgp.solve(pair([[1, 0.3], [1, 0.3]], [-np.inf, 1 + gap], [1, np.inf], targets=(1, 1)))
        statuses.append(int(solution.status))
        assert solution.certified
        if solution.ok:
            close(solution.x, [1, 0], 1e-8)
    assert statuses == sorted(statuses) and set(statuses) == {fgp.Status.SOLVED, fgp.Status.INFEASIBLE}


@pytest.mark.quick
def test_the_second_level_finds_the_best_point_of_a_tied_edge():
    close(fgp.solve(pair(first=(1, 1), second=(1, 3), targets=(20, 40), upper=[9, 7])).x, [3, 7])


@pytest.mark.parametrize("start", [[0, 0], [2, 1], [-50, 900]])
def test_a_start_with_nothing_achieved_or_outside_the_limits_solves(start):
    close(fgp.solve(pair(limits=(2, 1), start=start)).x, [8, 2])


def test_an_unused_variable_and_an_empty_row_give_no_nan():
    solution = fgp.solve(pair([[1, 0], [0, 0]], second=(1, 0), targets=(8, 20), lower=[0, -np.inf]))
    close(solution.x, [10, 0])
    close(solution.achievement, [1, 0.5])


def test_an_infinite_bound_equals_an_absent_one_and_empty_blocks_work():
    goals = [*pair().goals, fgp.at_most(np.zeros((0, 2)), 1, 2)]
    bare = fgp.solve(fgp.Model(fgp.Variable(2, upper=[4, 6]), goals, [fgp.Constraint(np.zeros((0, 2)), upper=1)]))
    close(bare.achievement, fgp.solve(pair(high=np.inf, upper=[4, 6])).achievement)
    close(bare.x, [4, 6])


@pytest.mark.parametrize("target", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.quick
def test_a_far_off_target_is_pushed_as_far_as_it_goes_and_hides_no_conflict(target):
    solution = fgp.solve(pair([[1, -1], [-1, 2]], high=[3, 2], targets=(target, 8)))
    assert solution.ok and solution.certified
    close(solution.x, [8, 5], 1e-5)
    conflict = fgp.solve(pair([[1, -1], [1, -1]], [-np.inf, 3.01], [3, np.inf], targets=(target, 8), upper=[np.inf, 5]))
    assert conflict.status == fgp.Status.INFEASIBLE and conflict.certified


def test_the_proof_for_a_far_off_target_does_not_hang_on_how_its_price_is_rounded():
    for target in np.logspace(9, 15, 61):
        solution = fgp.solve(pair([[1, -1], [-1, 2]], high=[3, 2], targets=(target, 8)))
        assert solution.ok and solution.certified, target
        close(solution.x, [8, 5], 1e-7)


@pytest.mark.parametrize("target", [6347862850.819105, 143640985656.07074, 13355635255.469337, 9711206189.401638])
def test_what_large_prices_leave_when_they_cancel_is_no_price_on_a_far_off_target(target):
    solution = fgp.solve(pair([[1, -1], [-1, 2]], high=[3, 2], targets=(target, 8)))
    assert solution.ok and solution.certified
    close(solution.x, [8, 5])


@pytest.mark.slow
def test_five_levels_with_no_slack_are_all_proved_and_keep_the_first():
    for seed in range(25):
        problem = random_problem(seed, concave, n=8, goals=10, levels=5)
        solution = fgp.solve(to_model(problem))
        assert solution.ok and solution.certified
        if seed < 3:
            close(solution.objective[0], solve_with_slsqp(problem, Rule("Lexicographic"), starts=1)[0][0], 1e-6)


def test_an_unreachable_tolerance_ends_in_not_converged():
    solver = fgp.AugmentedLagrangian(tolerance=1e-30, max_steps=200, pivots=False)
    solution = fgp.solve(to_model(random_problem(0, concave)), solver=solver)
    assert solution.status == fgp.Status.NOT_CONVERGED and not solution.certified
    assert np.isfinite(solution.x).all()


@pytest.mark.quick
def test_a_warm_start_at_the_solution_takes_a_step_or_two():
    model = to_model(random_problem(1, concave))
    cold = fgp.solve(model)
    warm = fgp.solve(model, warm_start=cold)
    assert warm.steps <= 2 < cold.steps
    close(warm.objective, cold.objective)
    close(fgp.solve(model, warm_start=cold.x).objective, cold.objective)


def test_a_warm_start_from_a_failed_or_a_different_solve_is_harmless():
    for other in (pair(limits=(6, 6)), pair(high=(1e4, np.inf), targets=(9e3, 1))):
        close(fgp.solve(pair(), warm_start=fgp.solve(other)).x, [8, 2])


def test_rebuilt_models_compile_once_and_never_keep_old_numbers(compilations):
    def model(radius, target):
        ball = fgp.Constraint(lambda x: jax.nn.relu(x[0]) ** 2 + 0.25 * radius * x[1] ** 2, upper=radius**2)
        return fgp.Model(fgp.Variable(2), [fgp.at_least(lambda x: radius * x[0], target, 0.0)], [ball])

    previous = fgp.solve(model(1.0, 20.0))
    compilations.clear()
    for step, radius in enumerate(np.linspace(1, 4, 100).tolist()):
        previous = fgp.solve(model(radius, 20.0 + step), warm_start=previous if step % 2 else None)
        close(previous.achievement, [radius**2 / (20 + step)])
    assert not compilations


def test_a_function_that_reads_a_changed_variable_is_traced_again():
    def expression(x):
        return factor * x[0]

    for factor in (0.1, 0.2):
        close(fgp.solve(pair(first=expression)).achievement[0], 10 * factor / 8)


@pytest.mark.slow
def test_solve_runs_under_scan_with_its_own_warm_start():
    def step(previous, capacity):
        solution = fgp.solve(pair(high=jnp.array([capacity, jnp.inf])), warm_start=previous)
        return solution, solution.x

    close(jax.lax.scan(step, fgp.solve(pair()), jnp.array([9.0, 12.0, 5.0]))[1], [[8, 1], [8, 4], [5, 0]])


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_either_input_type_works_in_either_mode(x64, dtype):
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
        solution = jax.jit(lambda target: fgp.solve(pair(targets=(target, 8), first=lambda x: x[0] * target / 7)))(
            dtype(7)
        )
    assert solution.x.dtype == solution.achievement.dtype == (np.float64 if x64 else np.float32)
    close(solution.x, [7, 3], 1e-6)


def test_equalities_that_only_rounding_to_32_bits_sets_apart_are_consistent(default_mode):
    rows = np.array([[0.1, 0.2], [0.3, 0.6]], np.float32)
    assert fgp.solve(pair(rows, np.float32([0.7, 2.1]), np.float32([0.7, 2.1]))).ok
    assert fgp.solve(pair(rows, [0.7, 2.1001], [0.7, 2.1001])).status == fgp.Status.INFEASIBLE


def test_importing_and_solving_change_no_setting_and_no_logger():
    script = """
import logging, os, sys, warnings, jax
def state():
    logs = logging.root.level, logging.root.handlers[:]
    return dict(jax.config.values), logs, warnings.filters[:], os.environ.get("XLA_FLAGS")
import scipy.linalg  # JAX imports it on first use, and it adds a warning filter of its own
before = state()
from helpers import fgp, pair
assert fgp.solve(pair()).ok and state() == before
assert not {"jaxopt", "optax", "pandas", "matplotlib"} & set(sys.modules)
print("unchanged")
"""
    assert "unchanged" in finish(python("-c", script))


def test_pytree_variables_crisp_goals_and_array_priorities():
    variables = {"made": fgp.Variable((2, 2), upper=3), "spare": [fgp.Variable((), lower=-5.0)]}
    goals = [
        fgp.at_least(lambda x: x["made"].sum(axis=1), [5, 9], priority=[1, 3], weight=[1, 2], name=["north", "south"]),
        fgp.about(lambda x: x["spare"][0], -7, priority=2, name="spare"),
    ]
    solution = fgp.solve(fgp.Model(variables, goals, [fgp.Constraint(lambda x: x["made"].sum(), upper=9)]))
    assert solution.x["made"].shape == (2, 2) and solution.x["spare"][0].shape == ()
    close(solution.objective, [0, -2, -10])
    close(solution.shortfall, [0, 5, 2])
    assert solution.achievement.tolist() == [1, 0, 0]
    close(solution["south"].value, 4)


def test_a_model_passes_through_jit_and_a_minimum_is_a_floor():
    goals = [
        fgp.at_least(
            np.eye(2), 8, 0, membership=fgp.Piecewise([0, 0.5, 1], [0, 0.8, 1]), priority=[1, 2], minimum=[0, 0.6]
        )
    ]
    model = fgp.Model(fgp.Variable(2), goals, pair().constraints)
    close(jax.jit(fgp.solve)(model).x, [7, 3])


def test_a_steep_concave_goal_keeps_its_level():
    goals = [fgp.at_least(np.eye(2), 8, 0, membership=fgp.Exponential([-50.0, -1.0]), priority=[1, 2])]
    solution = fgp.solve(fgp.Model(fgp.Variable(2), goals, pair().constraints))
    close(solution.objective[0], 1)


def test_jaxopt_as_the_inner_solver_agrees_with_the_default():
    for seed in range(4):
        model = to_model(random_problem(seed, concave))
        close(
            fgp.solve(model, solver=fgp.AugmentedLagrangian(inner="lbfgsb")).objective, fgp.solve(model).objective, 1e-6
        )


@pytest.mark.slow
def test_the_solve_and_its_gradient_lower_for_cuda_with_no_callback(default_mode):
    def total(rate):
        goal = fgp.at_least(np.eye(14), 8, 0, membership=fgp.Exponential(rate))
        return fgp.solve(fgp.Model(fgp.Variable(14), [goal], [fgp.Constraint(np.ones(14), upper=10)])).objective[0]

    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(total))), platforms=["cuda"])(
        np.ones(3, np.float32)
    )
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*(callback|lapack)", exported.mlir_module())
