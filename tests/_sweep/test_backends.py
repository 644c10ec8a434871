"""The two backends make the same claims. Short work runs in NumPy, and long work is compiled."""

import functools
import gc
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from generate import concave, convex, linear, random_problem, to_model
from helpers import all_compiled, attempting, close, pair, slow
from scipy import sparse

import fgpjax as fgp
from fgpjax._base import batch
from fgpjax._jax import dispatch
from fgpjax._solve import driver
from fgpjax._solve.driver import Attempts
from fgpjax._sweep import job
from fgpjax._sweep.build import trace_build
from fgpjax._sweep.scenarios import read_scenarios

LAGRANGIAN = fgp.AugmentedLagrangian(pivots=False)


@pytest.mark.quick
def test_a_long_piece_of_work_or_very_many_short_ones_are_compiled_for_good():
    assert [dispatch.repays_compiling("once", seconds, 6) for seconds in (1, 100, 1)] == [False, True, True]
    assert [dispatch.repays_compiling("often", 1, 3) for _ in range(5)] == [False, False, True, True, True]


@pytest.mark.quick
@pytest.mark.parametrize("model", [pair(), pair(integer=True), to_model(random_problem(0, convex))])
def test_a_plain_solve_compiles_nothing(model, solver, compilations):
    assert fgp.solve(model, solver=solver).certified and not compilations


def test_short_work_starts_in_numpy_though_the_default_device_is_an_accelerator(monkeypatch, compilations):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [types.SimpleNamespace(platform="gpu")])
    assert fgp.solve(pair()).certified and not compilations
    work = workloads.plant(20)
    assert fgp.sweep(workloads.builder(work, 0), work.scenarios).certified.all()
    assert len(compilations) <= 1  # of `build`


@pytest.mark.parametrize("rate", [0, -1])
def test_a_batch_is_freed_as_it_ends_and_does_not_wait_for_the_garbage_collector(rate, request):
    work = workloads.plant(20)
    gc.collect()
    gc.disable()
    request.addfinalizer(gc.enable)
    assert fgp.sweep(workloads.builder(work, rate), work.scenarios).certified.all()
    assert not [each for each in gc.get_objects() if type(each) is batch.Batch]


def test_a_build_that_passes_its_columns_on_has_no_arithmetic_and_a_bad_row_is_still_refused():
    def build(target, wood):
        return fgp.Model(fgp.Variable(2), fgp.at_least([1, 0], target, 2), fgp.Constraint([1, 1], 1, wood))

    scenarios = {"target": np.array([8, 1, np.inf, 8, 8]), "wood": np.array([10, 10, 10, 0.5, -np.inf])}
    built = trace_build(build, read_scenarios(scenarios, build, ()), fgp.Lexicographic(), LAGRANGIAN, slopes=False)
    assert built.problem.program.primitives <= {"reshape", "broadcast_in_dim", "stop_gradient"}
    for solver in (fgp.AugmentedLagrangian(), LAGRANGIAN, fgp.Highs()):
        statuses = fgp.sweep(build, scenarios, solver=solver).status
        assert statuses.tolist() == [fgp.Status.SOLVED] + [fgp.Status.INVALID_INPUT] * 4


@pytest.mark.parametrize(
    ("curve", "settings"),
    [(linear, {}), (concave, {"pivots": False}), (convex, {}), slow(concave, {"linear_algebra": "matrix_free"})],
)
def test_a_solve_makes_the_same_claims_in_both_backends(curve, settings):
    solver = fgp.AugmentedLagrangian(**settings)
    for seed in range(12):
        model = to_model(random_problem(seed, curve))
        found = fgp.solve(model, solver=solver)
        with all_compiled():
            twin = fgp.solve(model, solver=solver)
        assert found.certified and twin.certified and found.status == twin.status
        close(found.objective, twin.objective, 1e-6)


@pytest.mark.parametrize(
    ("model", "solver", "x"),
    [
        (pair(first=lambda x: jnp.sqrt(x[0]), targets=(2, 8)), LAGRANGIAN, [4, 6]),
        (pair([[2, 3], [0, 0]], high=[20.5, np.inf], integer=True), fgp.AugmentedLagrangian(), [8, 1]),
    ],
    ids=["lagrangian", "search and pivots"],
)
def test_an_engine_goes_on_compiled_from_where_numpy_stopped(model, solver, x, monkeypatch):
    turns = []
    compiled_turns = dispatch._compiled_turns
    monkeypatch.setattr(dispatch, "_ENGINE_SECONDS", 1e-9)
    monkeypatch.setattr(dispatch, "_compiled_turns", lambda *given: turns.append(given[-1]) or compiled_turns(*given))
    close(fgp.solve(model, solver=solver).x, x, 1e-6)
    assert turns
    assert solver.pivots or max(turns) == dispatch._TURNS_PER_CALL  # a search's watch sets its own


def test_a_search_loses_no_node_when_it_is_handed_to_compiled_code(monkeypatch):
    """A choice makes a row an equality. If the two backends each rounded one of its bounds, they could cross."""

    def farthest(seed):
        rng = np.random.default_rng(seed)
        rows, lower = rng.normal(size=(3, 7)), rng.uniform(1, 2, 7)
        centre = rows @ (lower + 0.5)
        goal = fgp.at_least(lambda x: jnp.abs(rows @ x - centre).sum(), 50, 0)
        corners = lower + np.array(list(itertools.product([0, 1], repeat=7)))
        solution = fgp.solve(fgp.Model(fgp.Variable(7, lower, lower + 1), goal))
        assert solution.certified
        return solution.value[0], np.abs(corners @ rows.T - centre).sum(axis=1).max()

    monkeypatch.setattr(dispatch, "_ENGINE_SECONDS", 1e-9)
    close(*np.transpose([farthest(seed) for seed in range(20)]))


@pytest.mark.parametrize("function", [lambda x, i: x[i], lambda x, i: x[: i + 1].sum() - x[:i].sum()])
def test_a_model_compiles_nothing_for_each_of_its_goals(function, compilations):
    goals = [fgp.at_least(lambda x, i=i: function(x, i), 1 + i, 0) for i in range(80)]
    model = fgp.Model(fgp.Variable(80), goals, fgp.Constraint(np.ones(80), upper=6))
    assert len(compilations) <= 1
    close(fgp.solve(model).x[:4], [1, 2, 3, 0])


@pytest.mark.parametrize("rate", [0.0, slow(-1.0)])
def test_a_short_sweep_and_a_long_one_agree(rate, monkeypatch, compilations):
    work = workloads.textile(6_000)
    first_rows = {name: column[:100] for name, column in work.scenarios.items()}

    def sweep(scenarios):
        return fgp.sweep(workloads.builder(work, rate), scenarios)

    short = sweep(first_rows)
    monkeypatch.setattr(driver, "_SHORTCUT_PRICE", 0)
    long = sweep(work.scenarios)
    assert long.certified.all() and short.certified.all()
    close(long.objective[:100], short.objective, 1e-12)

    compilations.clear()
    close(sweep(first_rows).objective, short.objective, 1e-12)
    assert not compilations


CURVES = {
    "linear": fgp.Linear(),
    "concave": fgp.Exponential([-1.0, -2.0, -0.5]),
    "piecewise": fgp.Piecewise([0, 0.4, 1], [0, 0.7, 1]),
}
METHODS = {
    "lexicographic": fgp.Lexicographic(),
    "additive": fgp.Additive(),
    "maxmin": fgp.MaxMin(),
    "blend": fgp.Blend(0.3),
    "hierarchy": fgp.Hierarchy(strict=False),
    "satisficing": fgp.Satisficing({"own": 0.8}),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("curve", CURVES)
def test_a_batch_gives_what_its_scenarios_do_one_by_one(curve, method, monkeypatch):
    """With everything varied that can be, and with scenarios that are infeasible or invalid."""

    def build(room, target, price, least):
        membership = fgp.Exponential(-1.0) if (curve, method) == ("concave", "maxmin") else CURVES[curve]
        goals = [
            fgp.at_least(np.eye(3), target, 1, membership=membership, weight=price, minimum=least, name="own"),
            fgp.about(lambda x: price @ x, 12, 2, 30, priority=2, name="cost"),
        ]
        rows = fgp.Constraint(price[None] ** 2, upper=room), fgp.Constraint([1, -1, 0], -3, 3)
        return fgp.Model(fgp.Variable(3, upper=target + 1), goals, rows)

    rng = np.random.default_rng(0)
    room = np.append(np.nan, rng.uniform(0, 30, 29))
    columns = {"target": rng.uniform(2, 8, (30, 3)), "price": rng.uniform(0.5, 2, (30, 3))}
    scenarios = columns | {"room": room, "least": rng.choice([0, 0.2], 30)}
    together = fgp.sweep(build, scenarios, METHODS[method])
    monkeypatch.setattr(job, "numpy_batching", functools.partial(one_by_one, job.numpy_batching))
    apart = fgp.sweep(build, scenarios, METHODS[method])
    assert together.summary().keys() == {"SOLVED", "INFEASIBLE", "INVALID_INPUT"} and together.certified[1:].all()
    assert np.array_equal(together.status, apart.status)
    close(together.objective, apart.objective, 1e-7)


def one_by_one(batching, *arguments, side_by_side):
    return batching(*arguments, side_by_side=False)


def test_a_shape_that_is_solved_again_and_again_is_compiled_once_and_keeps_its_later_attempts(
    monkeypatch, compilations
):
    monkeypatch.setattr(driver, "_SHORTCUT_PRICE", 2.5 * driver._SHORTCUT_SECONDS)
    counts = []
    for room in (9.0, 10.0, 11.0, 12.0):
        close(fgp.solve(pair(high=[room, np.inf]), solver=fgp.AugmentedLagrangian(seed=8)).x, [8, room - 8])
        counts.append(len(compilations))
    assert counts[:2] == [0, 0] and 0 < counts[2] == counts[3]
    awkward = pair([[1, 1], [1, 1 + 1e-9]], low=[10, -np.inf], high=[np.inf, 10])
    with attempting(Attempts.FIRST):
        assert not fgp.solve(awkward).certified
    assert fgp.solve(awkward, solver=fgp.AugmentedLagrangian(seed=8)).certified


def test_a_batch_of_sparse_rows_crisp_goals_and_goals_with_no_target():
    def build(room):
        goals = [fgp.at_least(np.ones(300), 5), fgp.maximize(np.arange(300.0), priority=2)]
        return fgp.Model(
            fgp.Variable(300), goals, fgp.Constraint(sparse.kron(sparse.eye(100), np.ones((1, 3))), upper=room)
        )

    close(fgp.sweep(build, {"room": [1.0, 2.0, 3.0]}).value[:, 1], 15_050 * np.array([1, 2, 3]), 1e-6)


def test_a_step_that_a_batch_does_not_have_sends_its_scenarios_one_by_one(monkeypatch, fallbacks):
    monkeypatch.delitem(batch._FUNCTIONS, np.where)
    close(fgp.sweep(lambda room: pair(high=[room, np.inf]), {"room": [9.0, 11.0]}).x, [[8, 1], [8, 3]])
    assert fallbacks() == {"running a batch in NumPy"}


def test_what_a_compiled_first_attempt_leaves_is_finished_in_numpy(monkeypatch):
    def build(room):
        return pair([[1, 1], [1, 1 + 1e-9]], low=[room, -np.inf], high=[np.inf, room])

    monkeypatch.setattr(driver, "_SHORTCUT_PRICE", 0)
    room = np.linspace(9, 11, 300)
    result = fgp.sweep(build, {"room": room}, chunk_size=300)
    assert result.certified.all()
    close(result.x.sum(axis=1), room, 1e-6)
