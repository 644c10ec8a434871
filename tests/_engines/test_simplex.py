"""The simplex method by itself, on bare programmes, and then as `solve` and `sweep` use it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from generate import concave, random_problem, to_model
from helpers import close, pair
from scipy import optimize

import fgpjax as fgp
from fgpjax._base.trees import pytree, take
from fgpjax._engines.attempt import Effort
from fgpjax._engines.search import rounding
from fgpjax._engines.simplex import engine as simplex
from fgpjax._engines.simplex import primal
from fgpjax._engines.simplex.tableau import Basis
from fgpjax._problem.levels import Objectives
from fgpjax._problem.matrices import Dense
from fgpjax._problem.stage import Box, Stage
from fgpjax._sweep.reference import reference_candidates
from fgpjax._sweep.scenarios import Scenarios


@pytree
class Costs:
    gain: jax.Array
    curve_gain: jax.Array
    linear: Dense
    linear_objective = True

    def gradient(self, point):
        return -self.gain

    def rows(self, point):
        return self.linear.times(point)


def minimise(costs, matrix, box, is_basic):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        point = jnp.clip(0, box.lower, box.upper)
        values = jnp.append(point, matrix @ point)
        start = simplex.SimplexStart(
            Basis.of_slacks(matrix).outdated(True), is_basic, values, costs, jnp.zeros((1, 0), jnp.int32), 0.0
        )
        objectives = Objectives.only(Stage(Costs(-costs, jnp.zeros(0), Dense(matrix)), box, convex=True))
        effort = Effort(jnp.array(1e-9), None, fgp.AugmentedLagrangian())
        end = simplex.simplex(objectives, start, effort, skip=False)
        return take(end.results, 0), end.basis


compiled = jax.jit(minimise)


def rows_basic(matrix):
    return np.arange(sum(matrix.shape)) >= matrix.shape[1]


def degenerate(seed, height=8, width=10):
    """Small whole numbers, with equalities, a repeated row, and free, fixed and boxed variables."""
    rng = np.random.default_rng(seed)
    matrix = 1.0 * rng.integers(-3, 4, (height, width)) * (rng.random((height, width)) < 0.6)
    matrix[-1] = 2 * matrix[0]
    plan = 1.0 * rng.integers(0, 3, width)
    values = matrix @ plan + (seed % 3 == 0) * rng.integers(-9, 10, height)

    def around(centre):
        below, above = rng.choice([0, 0, 1, 4, np.inf], (2, len(centre)))
        return centre - below, centre + above

    return 1.0 * rng.integers(-3, 4, width), matrix, Box(*around(plan), *around(values))


STATUSES = {0: fgp.Status.SOLVED, 2: fgp.Status.INFEASIBLE, 3: fgp.Status.UNBOUNDED}


def with_highs(costs, matrix, box):
    rows = optimize.LinearConstraint(matrix, box.row_lower, box.row_upper)
    return optimize.milp(
        costs, constraints=rows, bounds=optimize.Bounds(box.lower, box.upper), options={"presolve": False}
    )


def least(slopes, lower, upper):
    moves = np.abs(slopes) > 1e-9
    return slopes[moves] @ np.where(slopes > 0, lower, upper)[moves]


def check(result, costs, matrix, box):
    """Compare with HiGHS, and work the multipliers' bound out afresh."""
    result, expected = jax.device_get(result), with_highs(costs, matrix, box)
    slopes = (0 if result.is_ray else costs) + result.multipliers @ matrix
    bound = least(slopes, box.lower, box.upper) + least(-result.multipliers, box.row_lower, box.row_upper)
    assert result.status == STATUSES[expected.status]
    if expected.status == 0:
        close([costs @ result.point, bound], [expected.fun] * 2, 1e-8)
        close(box.miss(matrix @ result.point), 0, 1e-9)
    if expected.status == 2:
        assert bound > 1e-6
    return expected.status


@pytest.mark.quick
def test_degenerate_programmes_agree_with_highs_from_any_basis_even_a_singular_one():
    statuses = []
    for seed in range(300):
        costs, matrix, box = degenerate(seed)
        wish = rows_basic(matrix) if seed % 2 else np.random.default_rng(seed).random(18) < 0.5
        statuses.append(check(compiled(costs, matrix, box, wish)[0], costs, matrix, box))
    assert min(statuses.count(status) for status in (0, 2, 3)) >= 10


def beale():
    """On which the textbook rules cycle for ever (Beale, 1955), in the shape of the others."""
    matrix = np.zeros((8, 10))
    matrix[:3, :4] = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
    box = Box(np.zeros(10), np.full(10, np.inf), np.full(8, -np.inf), 1.0 * (np.arange(8) == 2))
    return np.pad([-0.75, 150, -0.02, 6], (0, 6)), matrix, box


def test_blands_rule_alone_reaches_the_same_optima(monkeypatch):
    compiled(*beale(), rows_basic(beale()[1]))  # traced with the usual rule
    monkeypatch.setattr(primal, "_PATIENCE", -100)
    cautious, differences = jax.jit(lambda *given: minimise(*given)), 0
    for costs, matrix, box in [beale(), *map(degenerate, range(100))]:
        result, usual = (solve(costs, matrix, box, rows_basic(matrix))[0] for solve in (cautious, compiled))
        assert check(result, costs, matrix, box) == check(usual, costs, matrix, box)
        differences += int(result.steps != usual.steps)
    assert differences >= 10


def test_an_old_basis_is_worked_out_afresh(monkeypatch):
    monkeypatch.setattr(simplex, "_ROUND", 0)  # which leaves one step for each row
    rng = np.random.default_rng(0)
    matrix, costs = rng.normal(size=(30, 400)), rng.normal(size=400)
    box = Box(-np.ones(400), np.ones(400), np.zeros(30), np.zeros(30))
    result, basis = jax.jit(lambda *given: minimise(*given))(costs, matrix, box, rows_basic(matrix))
    check(result, costs, matrix, box)
    assert result.steps > 3 * 30 and basis.age < 2 * 30
    values = np.append(costs, matrix @ costs)[np.asarray(basis.heading)]
    close(basis.tableau @ values[:400], values[400:], 1e-9)


@pytest.fixture
def lagrangians(monkeypatch):
    """Notes each time that the augmented Lagrangian is traced."""
    seen = []
    trace = rounding.minimise
    monkeypatch.setattr(rounding, "minimise", lambda *given, **named: seen.append(True) or trace(*given, **named))
    return seen


def allow_one_pivot(monkeypatch):
    """Returns settings of their own, so that the code compiled meanwhile serves no other test."""
    monkeypatch.setattr(simplex, "_BUDGET", 1)
    monkeypatch.setattr(simplex, "_BUDGET_PER_VARIABLE", 0)
    return fgp.AugmentedLagrangian(seed=2)


@pytest.mark.slow
def test_the_augmented_lagrangian_is_compiled_only_once_pivots_leave_something_open(lagrangians, monkeypatch):
    model = to_model(random_problem(1, concave))
    expected = fgp.solve(model)
    assert expected.certified and not lagrangians
    solution = fgp.solve(model, solver=allow_one_pivot(monkeypatch))
    assert solution.certified and lagrangians
    close(solution.objective, expected.objective)


def test_a_sweep_finishes_the_rows_that_pivots_leave_open(lagrangians, monkeypatch):
    def build(wood):
        return pair(high=[wood, np.inf], limits=(2, 1))

    wood = np.array([10, 2, 20, np.nan, 5, 12, 11])
    result = fgp.sweep(build, {"wood": wood}, solver=allow_one_pivot(monkeypatch), chunk_size=3)
    assert lagrangians and result.summary() == {"SOLVED": 5, "INFEASIBLE": 1, "INVALID_INPUT": 1}
    assert result.certified[~np.isnan(wood)].all()
    close(result.achievement[result.ok, 0], [1, 1, 1 / 3, 1, 1])
    close(result.achievement[result.ok, 1], np.array([1, 7, 0, 3, 2]) / 7)


def test_a_warm_start_carries_the_basis():
    problem = random_problem(1, concave)
    cold = fgp.solve(to_model(problem))
    moved = to_model(dataclasses.replace(problem, capacity=1.001 * problem.capacity))
    by_basis, by_values = (fgp.solve(moved, warm_start=start) for start in (cold, cold.x))
    close(by_basis.objective, by_values.objective)
    assert by_basis.steps < by_values.steps


@pytest.mark.quick
def test_the_reference_scenario_is_the_columns_medians_or_else_a_typical_whole_row():
    columns = {
        "a": np.array([1.0, 5, np.nan, 4, 9e9, 3]),
        "b": np.array([[0, 9], [8, 0], [2, 2], [3, 5], [4, 4], [1, 1]]),
    }
    middle, typical, *others = (cells.columns for cells in reference_candidates(Scenarios(columns, {}, None)))
    assert [column.tolist() for column in middle] == [[4.0], [[3, 4]]]
    assert [column.tolist() for column in typical] == [[4.0], [[3, 5]]]
    assert not any(np.isnan(a).any() for a, _ in others)
    assert not list(reference_candidates(Scenarios({"a": np.full(3, np.nan)}, {}, None)))


@pytest.mark.slow
def test_a_sweep_that_changes_the_matrix_gains_from_its_reference_scenario_whatever_its_chunks():
    work = workloads.plant(60)
    plain = workloads.builder(work, 0)

    def build(h, target, lower, wear):
        model = plain(h, target, lower)
        return fgp.Model(model.variables, model.goals, [fgp.Constraint(wear * work.G, upper=h)])

    scenarios = work.scenarios | {"wear": np.random.default_rng(0).uniform(0.97, 1.03, (60, *work.G.shape))}
    result = fgp.sweep(build, scenarios, chunk_size=7)
    cold = [fgp.solve(build(*row)) for row in zip(*scenarios.values(), strict=True)]
    assert result.certified.all() and 2 * result.steps.sum() < sum(int(each.steps) for each in cold)
    close(result.objective, [each.objective for each in cold], 1e-9)
    resumed = np.concatenate([chunk.x for chunk in fgp.sweep_chunks(build, scenarios, chunk_size=7, start=31)])
    close(resumed, result.x[31:], 0)


@pytest.mark.slow
def test_a_traced_sweep_starts_from_a_reference_scenario_too():
    work = workloads.plant(60)
    build = workloads.builder(work, 0)
    eager = fgp.sweep(build, work.scenarios)
    traced = jax.jit(lambda scenarios: fgp.sweep(build, scenarios))(work.scenarios)
    assert traced.certified.all() and traced.steps.tolist() == eager.steps.tolist()
    close(traced.objective, eager.objective, 1e-12)
