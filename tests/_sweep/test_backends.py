"""The two backends make the same claims. Short work runs in NumPy, and long work is compiled."""

import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from generate import concave, convex, linear, random_problem, to_model
from helpers import all_compiled, close, pair, slow

import fgpjax as fgp
from fgpjax._jax import dispatch
from fgpjax._sweep import job

LAGRANGIAN = fgp.AugmentedLagrangian(pivots=False)


@pytest.mark.quick
def test_a_long_piece_of_work_or_very_many_short_ones_are_compiled_for_good():
    assert [dispatch.repays_compiling("once", seconds, 6) for seconds in (1, 100, 1)] == [False, True, True]
    assert [dispatch.repays_compiling("often", 1, 3) for _ in range(5)] == [False, False, True, True, True]


@pytest.mark.quick
@pytest.mark.parametrize("model", [pair(), pair(integer=True), to_model(random_problem(0, convex))])
def test_a_plain_solve_compiles_nothing(model, solver, compilations):
    assert fgp.solve(model, solver=solver).certified and not compilations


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
    rounds = []
    compiled_turns = dispatch._compiled_turns
    monkeypatch.setattr(dispatch, "_ENGINE_SECONDS", 1e-9)
    monkeypatch.setattr(dispatch, "_compiled_turns", lambda *given: rounds.append(1) or compiled_turns(*given))
    close(fgp.solve(model, solver=solver).x, x, 1e-6)
    assert rounds


@pytest.mark.parametrize("function", [lambda x, i: x[i], lambda x, i: x[: i + 1].sum() - x[:i].sum()])
def test_a_model_compiles_nothing_for_each_of_its_goals(function, compilations):
    goals = [fgp.at_least(lambda x, i=i: function(x, i), 1 + i, 0) for i in range(80)]
    model = fgp.Model(fgp.Variable(80), goals, fgp.Constraint(np.ones(80), upper=6))
    assert len(compilations) <= 1
    close(fgp.solve(model).x[:4], [1, 2, 3, 0])


@pytest.mark.parametrize("rate", [0.0, slow(-1.0)])
def test_a_short_sweep_and_a_long_one_with_stragglers_agree(rate, monkeypatch, compilations):
    work = workloads.textile(6_000)
    first_rows = {name: column[:100] for name, column in work.scenarios.items()}

    def sweep(scenarios):
        return fgp.sweep(workloads.builder(work, rate), scenarios)

    short = sweep(first_rows)
    calls = []
    call = job.Job._call
    monkeypatch.setattr(job.Job, "_call", lambda *given: calls.append(len(given[4].is_empty)) or call(*given))
    long = sweep(work.scenarios)
    assert long.certified.all() and short.certified.all()
    close(long.objective[:100], short.objective, 1e-12)
    assert 100 < sum(calls) - 6_000 < 2_000

    compilations.clear()
    monkeypatch.setattr(job, "_STRAGGLERS", 0)
    patient = sweep(work.scenarios)
    assert np.array_equal(patient.x, long.x) and np.array_equal(patient.steps, long.steps)
    close(sweep(first_rows).objective, short.objective, 1e-12)
    assert not compilations
