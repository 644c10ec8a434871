"""`Highs()` wherever a solver is taken, and under JAX's transformations."""

import json
import pickle

import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from helpers import ROOT, close, finish, pair, python, slow
from textile_model import textile

import fgpjax as fgp
from fgpjax._engines.highs import instance

HIGHS = fgp.Highs()


def with_wood(wood, integer=False):
    return pair(high=jnp.array([wood, np.inf]), integer=integer)


@pytest.mark.parametrize("curve", [fgp.Linear(), fgp.Piecewise([0, 0.5, 1], [0, 0.2, 1]), fgp.Logistic(5.0)])
@pytest.mark.parametrize("integer", [False, True])
def test_a_plain_solve_compiles_nothing_and_a_sweep_only_build(curve, integer, compilations, default_mode):
    def build(wood):
        goal = fgp.at_least(np.eye(3), 8, 0, membership=curve, priority=[1, 2, 3])
        return fgp.Model(fgp.Variable(3, integer=integer), [goal], [fgp.Constraint([1, 1, 1], upper=wood)])

    solution = fgp.solve(build(10), solver=HIGHS)
    assert not compilations
    result = fgp.sweep(build, {"wood": np.array([10.0, 17.0])}, solver=HIGHS)
    assert len(compilations) <= 1
    assert isinstance(solution.x, jax.Array) and solution.x.dtype == np.float32 and solution.certified
    close([solution.x, *result.x], [[8, 2, 0], [8, 2, 0], [8, 8, 1]], 1e-6)


def test_highspy_is_imported_only_when_it_is_used():
    script = "import sys, fgpjax; fgpjax.Highs(); print('highspy' in sys.modules)"
    assert finish(python("-c", script)) == "False\n"


def test_a_sweep_changes_one_model_in_place_and_starts_from_its_reference_scenario(monkeypatch):
    work = workloads.plant(40)
    build = workloads.builder(work, 0)
    scenarios = work.scenarios | {"target": np.tile(work.scenarios["target"][0], (40, 1))}
    scenarios["h"] = scenarios["h"][0] * np.linspace(1, 1.01, 40)[:, None]
    cold = fgp.solve(build(**{name: column[0] for name, column in scenarios.items()}), solver=HIGHS)
    passes = []
    pass_model = highspy.Highs.passModel
    monkeypatch.setattr(highspy.Highs, "passModel", lambda *given: passes.append(1) or pass_model(*given))
    result = fgp.sweep(build, scenarios, solver=HIGHS)
    assert result.certified.all() and len(passes) < 10 and result.steps.mean() < int(cold.steps) / 2
    close(result.objective[0], cold.objective)


def test_a_sweep_does_not_depend_on_its_chunks_or_on_what_was_solved_before():
    def build(wood, price):  # every plan on the row ties
        return fgp.Model(
            fgp.Variable(4), [fgp.at_least(jnp.full(4, price), 100, 0)], [fgp.Constraint(np.ones(4), upper=wood)]
        )

    scenarios = fgp.grid(wood=[-1, 3, np.nan, 50, 500], price=[0.5, 1, 7, 90])
    whole = fgp.sweep(build, scenarios, solver=HIGHS)
    assert whole.summary() == {"SOLVED": 12, "INFEASIBLE": 4, "INVALID_INPUT": 4}
    instance._idle.clear()
    chunks = list(fgp.sweep_chunks(build, scenarios, solver=HIGHS, chunk_size=3, start=5))
    close(np.concatenate([chunk.x for chunk in chunks]), whole.x[5:], 1e-12)


def test_a_warm_start_from_either_engine_saves_pivots():
    work = workloads.plant(1)
    model = workloads.builder(work, 0)(**{name: column[0] for name, column in work.scenarios.items()})
    cold = fgp.solve(model, solver=HIGHS)
    warm = fgp.solve(model, solver=HIGHS, warm_start=pickle.loads(pickle.dumps(cold)))
    assert warm.certified and 2 * warm.steps < cold.steps
    close(warm.objective, cold.objective)
    close(fgp.solve(pair(), solver=HIGHS, warm_start=fgp.solve(pair())).x, [8, 2])
    close(fgp.solve(pair(), warm_start=fgp.solve(pair(), solver=HIGHS)).x, [8, 2])
    close(fgp.solve(pair(integer=True), solver=HIGHS, warm_start=np.array([3.0, 30.0])).x, [8, 2])


def test_explain_payoff_and_compare():
    explanation = fgp.explain(pair(limits=(6, 6), integer=True), solver=HIGHS)
    assert explanation.certified and [each.text for each in explanation.conflict] == [
        "first >= 6",
        "second >= 6",
        "row[0] <= 10",
    ]
    close(fgp.payoff(pair(), solver=HIGHS).values, [[10, 0], [0, 10]])
    with pytest.raises(ValueError, match="'first' is unbounded"):
        fgp.payoff(pair(high=np.inf), solver=HIGHS)
    comparison = fgp.compare(pair(), {"in turn": fgp.Lexicographic(), "fair": fgp.MaxMin()}, solver=HIGHS)
    close([each.x for each in comparison.solutions.values()], [[8, 2], [5, 5]])


def test_sensitivity_alone_and_in_a_sweep():
    report = fgp.sensitivity(pair(), solver=HIGHS)
    close(report.shadow_price("row[0].upper"), [0, 0.125])
    assert not report.kink
    result = fgp.sweep(with_wood, {"wood": np.array([10.0, 16.0, 20.0])}, solver=HIGHS, sensitivity=True)
    close(result.sensitivity.shadow_price("row[0].upper")[::2], [[0, 0.125], [0, 0]])
    assert result.sensitivity.kink.tolist() == [False, True, False]


@pytest.mark.parametrize("method", ["lexicographic", slow("hierarchy")])
def test_slopes_in_32_bits_under_jit_and_vmap(method, default_mode):
    cases = json.loads((ROOT / "tests/cases/textile.json").read_text())
    cases = [
        case for case in cases if case["method"] == method and not (case["options"] or case["setting"]["reversed"])
    ]
    cases = [case for case in cases if "d_achievement_d_alpha" in case["expected"]]

    def achievements(*numbers):
        solution = fgp.solve(textile(*numbers), getattr(fgp, method.capitalize())(), solver=HIGHS)
        return solution.achievement, solution.certified

    numbers = np.float32([[case["setting"][name] for name in ("alpha", "rate", "minimums")] for case in cases])
    slopes, certified = jax.jit(jax.vmap(jax.jacrev(achievements, has_aux=True)))(*numbers.T)
    assert len(cases) > 5 and certified.all()
    close(slopes, [case["expected"]["d_achievement_d_alpha"] for case in cases], 2e-3)


def test_a_derivative_holds_the_whole_numbers():
    def plan(wood):
        return fgp.solve(
            pair([[1.5, 1], [0, 0]], high=jnp.array([wood, np.inf]), integer=[True, False]), solver=HIGHS
        ).x

    close(plan(10.0), [6, 1])
    close(jax.jacfwd(plan)(10.0), [0, 1])


@pytest.mark.slow
def test_a_traced_sweep_and_tune(default_mode):
    def total(woods):
        return fgp.sweep(with_wood, {"wood": woods}, solver=HIGHS).achievement.sum()

    close(jax.jit(jax.grad(total))(jnp.array([4.0, 10.0, 20.0])), [0.125, 0.125, 0])
    tuning = fgp.tune(with_wood, {"wood": 9.0}, lambda plan, _: (plan.achievement[1] - 0.5) ** 2, solver=HIGHS)
    close(tuning.parameters["wood"], 12, 1e-2)
