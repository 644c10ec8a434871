"""A solve inside the user's program: its size, what a reverse pass keeps, and how it runs on an accelerator."""

import collections
import re
from unittest import mock

import battery
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from helpers import close, pair

import fgpjax as fgp
from fgpjax._base import loops
from fgpjax._engines.search import rounding
from fgpjax._engines.simplex import engine
from fgpjax._jax import compilation
from fgpjax._solve import derivatives, refinement

PLANT = workloads.plant(1_000)
BUILD = workloads.builder(PLANT, 0)

PROGRAMS = {
    "vmap": jax.vmap(jax.value_and_grad(lambda row: fgp.solve(BUILD(**row)).objective.sum())),
    "sweep": jax.value_and_grad(lambda rows: fgp.sweep(BUILD, rows).objective.sum()),
}
PARTS = {
    "dual_simplex": engine,
    "primal_simplex": engine,
    "minimise": rounding,
    "certify": refinement,
    "with_presolve": refinement,
    "follow_basis": derivatives,
    "follow": derivatives,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_holds_each_part_once_and_cuda_takes_one_batch(name, monkeypatch):
    monkeypatch.setattr(compilation, "_kept", collections.OrderedDict())
    spies = {part: mock.Mock(wraps=getattr(module, part)) for part, module in PARTS.items()}
    for part, module in PARTS.items():
        monkeypatch.setattr(module, part, spies[part])
    traced = jax.jit(PROGRAMS[name]).trace(PLANT.scenarios)
    assert {part: spy.call_count for part, spy in spies.items()} == dict.fromkeys(PARTS, 1) | {"follow": 0}

    on_cpu, on_cuda = (traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "cuda"))
    assert on_cpu.count("\n") < 11_000 and on_cuda.count("\n") < 12_500
    for text in (on_cpu, on_cuda):
        assert len(re.findall(r"custom_call @\w*potrf|stablehlo.cholesky", text)) == 1
    assert set(re.findall(r"tensor<(\d+)x27x42xf64>", on_cuda)) <= {"1", "1000"}
    assert on_cuda.count("stablehlo.while") <= 22


def test_a_reverse_pass_keeps_only_the_solution_and_the_inputs():
    def kept(hours):
        pullback = jax.eval_shape(
            lambda tolerances: jax.vjp(lambda each: battery.run(each, *battery.forecasts(hours))[0], tolerances)[1],
            battery.TOLERANCES,
        )
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(pullback))

    with jax.numpy_dtype_promotion("standard"):
        assert kept(1_000) / 1_000 < 40_000  # a matrix over its 98 variables would be 77,000 bytes


def test_several_steps_to_a_turn_end_where_single_ones_do(monkeypatch):
    def halvings(start):
        return loops.loop_of_short_steps(
            lambda state: state[0] > 1, lambda state: (state[0] / 2, state[1] + 1), (start, 0)
        )

    monkeypatch.setattr(jax.lax, "platform_dependent", lambda state, cpu, default: default(state))
    ends, counts = jax.vmap(halvings)(2.0 ** np.arange(11))
    assert counts.tolist() == list(range(11)) and ends.tolist() == [1] * 11


@pytest.mark.slow
def test_an_exported_sweep_runs_and_has_its_gradient():
    def chairs(wood):
        return fgp.sweep(lambda wood: pair(high=[wood, np.inf]), {"wood": wood}, chunk_size=2).achievement[:, 1].sum()

    wood = np.array([5.0, 10.0, 12.0, 20.0, 11.0])
    value, slopes = jax.export.export(jax.jit(jax.value_and_grad(chairs)))(wood).call(wood)
    close(value, 2 / 8 + 4 / 8 + 1 + 3 / 8)
    close(slopes, np.array([0, 1, 1, 0, 1]) / 8)


# Receding horizons


def stock_plan(stock, demand, price):
    """A linear model, which takes pivots."""

    def level(bought):
        return stock + jnp.cumsum(bought - demand)

    goals = [fgp.at_least(level, 3, 0), fgp.minimize(price, priority=2)]
    return fgp.Model(fgp.Variable(len(demand), upper=5), goals, fgp.Constraint(level, upper=9))


@pytest.mark.parametrize("solver", [fgp.AugmentedLagrangian(), fgp.AugmentedLagrangian(pivots=False), fgp.Highs()])
def test_a_shifted_warm_start_halves_the_steps_and_changes_no_level(solver):
    demand, price = battery.forecasts(8)
    stock = 4.0
    start = fgp.WarmStart(stock_plan(stock, demand[:24], price[:24]), solver=solver, horizon=24)
    steps = []
    for hour in range(8):
        model = stock_plan(stock, demand[hour : hour + 24] - 0.5, price[hour : hour + 24])
        cold, warm = (fgp.solve(model, solver=solver, warm_start=each) for each in (None, start))
        assert warm.certified
        close(warm.objective, cold.objective, 1e-6)
        steps.append((int(cold.steps), int(warm.steps)))
        start = start.after(warm)
        stock = stock + float(warm.x[0]) - demand[hour] + 0.5
    assert steps[0][0] == steps[0][1]
    cold, warm = np.sum(steps[1:], axis=0)
    assert 2 * warm <= cold


@pytest.mark.slow
def test_the_controller_scans_from_a_blank_start_in_half_the_steps_and_has_the_slopes_of_its_bill():
    data = battery.forecasts(30)
    with jax.numpy_dtype_promotion("standard"):
        run = jax.jit(lambda tolerances: jax.value_and_grad(battery.run, has_aux=True)(tolerances, *data))
        (_, hours), slopes = run(battery.TOLERANCES)
        ahead, behind = (run(battery.TOLERANCES | {"peak": 2.5 + step})[0][0] for step in (1e-4, -1e-4))
    assert hours.ok.all() and 2 * hours.steps[1:].mean(dtype=float) < float(hours.steps[0])
    assert abs(slopes["peak"]) > 0.01
    close(slopes["peak"], (ahead - behind) / 2e-4, 1e-5)


@pytest.mark.quick
def test_each_array_moves_along_its_own_axis_of_time():
    variables = {"by_site": fgp.Variable((4, 2), upper=9), "once": fgp.Variable(2, upper=9)}
    wanted = np.arange(1.0, 9).reshape(4, 2)
    goals = [fgp.about(lambda x: x["by_site"], wanted, 0, 9), fgp.about(lambda x: x["once"], [2, 3], 0, 9)]
    model = fgp.Model(variables, goals)
    start = fgp.WarmStart(model, horizon=4, shift=2).after(fgp.solve(model))
    plan = np.ascontiguousarray(start._levels.points).view(np.float64)[0, :10, 0]
    close(plan, [5, 6, 7, 8, 7, 8, 7, 8, 2, 3])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda: fgp.WarmStart(pair(), horizon=24), r"horizon is 24.*\(2,\)"),
        (lambda: fgp.WarmStart(pair(), horizon=2.0), "horizon is 2.0"),
        (lambda: fgp.WarmStart(pair(), horizon=2, shift=2), "shift is 2"),
        (lambda: fgp.WarmStart(pair()).after(fgp.solve(pair(), fgp.MaxMin())), "one result of `solve`"),
        (lambda: fgp.WarmStart(pair()).after(np.zeros(2)), "one result of `solve`"),
        (lambda: fgp.solve(pair(), fgp.MaxMin(), warm_start=fgp.WarmStart(pair())), "another shape"),
    ],
)
def test_a_slip_with_a_warm_start_is_named(slip, words):
    with pytest.raises(ValueError, match=words):
        slip()
