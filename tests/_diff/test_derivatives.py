import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generate import RULES, concave, linear, random_problem, to_method, to_model, zigzag
from helpers import close, pair, slow
from reference import solve_with_highs, solve_with_slsqp

import fgpjax as fgp


def moved(problem, step, seed):
    """The problem with every number moved in a random direction."""
    rng = np.random.default_rng(seed)

    def move(record, fields):
        values = {field: getattr(record, field) for field in fields}
        changes = {f: v * (1 + step * rng.uniform(-1, 1, np.shape(v))) for f, v in values.items() if v is not None}
        return dataclasses.replace(record, **changes)

    goals = [
        move(goal, ["coefficients", "squares", "target", "lower", "upper", "weight", "minimum"])
        for goal in problem.goals
    ]
    for goal in goals:
        if goal.curve[0] == "exponential":
            goal.curve = ("exponential", goal.curve[1] * (1 + step))
    return dataclasses.replace(move(problem, ["rows", "capacity", "ball"]), goals=goals)


def slope_along(model, method, direction):
    return jax.jvp(lambda model: fgp.solve(model, method).objective, (model,), (direction,))[1]


COMPILED = {"Lexicographic": jax.jit(slope_along)}  # the twin of the other methods, which are solved in NumPy


def slope_of(problem, rule, seed):
    """Through the model as a pytree, or where it holds functions, through what they close over."""
    if problem.ball is None and not problem.integer.any() and problem.goals[0].curve == ("linear",):
        direction = jax.tree.map(
            lambda a, b: np.nan_to_num(a - b) * 1e3, *(to_model(moved(problem, h, seed)) for h in (1e-3, 0))
        )
        return COMPILED.get(rule.name, slope_along)(to_model(problem), to_method(rule), direction)
    with jax.numpy_dtype_promotion("standard"):
        return jax.jacfwd(lambda step: fgp.solve(to_model(moved(problem, step, seed)), to_method(rule)).objective)(0.0)


@pytest.mark.filterwarnings("ignore:invalid value encountered in subtract")
@pytest.mark.parametrize(
    ("name", "curve", "options"),
    [
        ("lexicographic", linear, {"minimum": 0.1}),
        slow("slack", linear, {}),
        slow("maxmin", linear, {}),
        slow("hierarchy", linear, {}),
        slow("additive", zigzag, {"integers": 1, "soft": True}),
        slow("lexicographic", linear, {"nonlinear": True}),
        slow("maxmin", concave, {}),
    ],
)
def test_slopes_match_central_differences_of_the_reference(name, curve, options):
    rule, smooth, compared = RULES[name], curve is concave or "nonlinear" in options, 0
    wanted, seeds = 2 if smooth else 5, iter(range(30))
    while compared < wanted:
        seed = next(seeds)
        problem, step = random_problem(seed, curve, **options), 1e-4
        ends = [
            solve_with_slsqp(each, rule, starts=2) if smooth else solve_with_highs(each, rule)
            for each in (moved(problem, h, seed) for h in (-step, 0, step))
        ]
        if None in ends:
            continue
        slope = slope_of(problem, rule, seed)
        behind, ahead = np.diff([values[: len(slope)] for values, _ in ends], axis=0) / step
        usable = (np.arange(len(slope)) == 0) | (not smooth)  # SLSQP's lock leaks into later levels
        if name == "slack":
            usable[0] = False  # the reference gives the level's optimum, not what is left of it
        close(ahead[usable], behind[usable], 2e-2)  # no kink is near
        close(np.asarray(slope)[usable], ((ahead + behind) / 2)[usable], 1e-4)
        compared += 1


def on_a_disc(numbers):
    """Level 1 goes as far as it can along (p, 1) on a disc of radius r. Level 2 then takes what x[0] leaves of 5."""
    p, r = numbers
    goals = [fgp.at_least(lambda x: p * x[0] + x[1], 10, 0), fgp.at_least([0, 0, 1], 10, 0, priority=2)]
    rows = [fgp.Constraint(lambda x: x[0] ** 2 + x[1] ** 2, upper=r**2), fgp.Constraint([1, 0, 1], upper=5)]
    return fgp.solve(fgp.Model(fgp.Variable(3), goals, rows)).objective.sum()


@pytest.mark.slow
def test_first_and_second_derivatives_through_a_curved_lock_match_a_closed_form():
    def exact(numbers):
        p, r = numbers
        return (r * jnp.hypot(p, 1.0) + 5 - r * p / jnp.hypot(p, 1.0)) / 10

    at = jnp.array([0.7, 2.0])
    slope, bend = jax.jvp(jax.grad(on_a_disc), (at,), (jnp.array([1.0, 0.5]),))
    close(slope, jax.grad(exact)(at))
    close(bend, jax.hessian(exact)(at) @ jnp.array([1.0, 0.5]))


def shared_out(numbers):
    """Two concave goals share a capacity, and the optimum equates their slopes."""
    weight, capacity = numbers[0], numbers[1]
    goal = fgp.at_least(
        np.eye(2), 1, 0, membership=fgp.Exponential(-2.0), weight=jnp.stack([weight, jnp.ones_like(weight)])
    )
    return fgp.solve(fgp.Model(fgp.Variable(2), [goal], [fgp.Constraint([1, 1], upper=capacity)])).achievement[0]


def shared_out_exactly(numbers):
    return jnp.expm1(-numbers[1] - jnp.log(numbers[0]) / 2) / np.expm1(-2.0).item()


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_every_pairing_of_modes_gives_the_hessian(outer, inner):
    at = jnp.array([1.5, 0.9])
    close(jax.jit(outer(inner(shared_out)))(at), jax.hessian(shared_out_exactly)(at))


@pytest.mark.slow
def test_transformations_nest_in_32_bits(default_mode):
    def total(function):
        return lambda at: jax.lax.scan(lambda _, rows: (None, jax.vmap(jax.jit(function))(rows * at)), None, scales)[
            1
        ].sum()

    at, scales = jnp.array([1.5, 0.9]), jnp.linspace(0.9, 1.1, 8).reshape(2, 2, 2)
    close(jax.jit(jax.hessian(total(shared_out)))(at), jax.hessian(total(shared_out_exactly))(at), 1e-4)


DEFAULT = fgp.AugmentedLagrangian()


def slopes(model, solver=DEFAULT):
    return in_both_modes(model, solver)


@jax.jit
def in_both_modes(model, solver):
    """The Jacobians of the plan and the achievements in every number of a `pair`, in both modes."""

    def outputs(model):
        solution = fgp.solve(model, solver=solver)
        return jnp.concatenate([solution.x, solution.achievement, solution.shortfall, solution.value])

    return jax.jacfwd(outputs)(model), jax.jacrev(outputs)(model)


def in_capacity(model):
    """The slopes as both rows' bounds move together, which the two modes must agree on."""
    forward, backward = (mode.constraints[0].upper.sum(axis=-1)[:4] for mode in slopes(model))
    close(backward, forward)
    return forward


@pytest.mark.slow
def test_a_far_away_or_a_duplicate_row_changes_no_derivative():
    for other, bound in (([0, 0], np.inf), ([1, 3], 1e9), ([1, 1], 10)):
        close(in_capacity(pair([[1, 1], other], high=[10, bound])), [0, 1, 0, 1 / 8])


@pytest.mark.slow
def test_the_vjp_is_the_transpose_of_the_jvp_even_at_ties_and_kinks(solver):
    tie = pair(first=(1, 1), second=(1, 1), targets=(20, 30))
    kinks = [pair(high=[target, np.inf], targets=(target, 8)) for target in range(3, 30)]
    for model in (pair(), tie, *kinks):
        for forward, backward in zip(*map(jax.tree.leaves, slopes(model, solver)), strict=True):
            assert np.isfinite(forward).all() and np.abs(forward).max() < 100
            close(forward, backward)
    close(in_capacity(tie)[2:], [1 / 20, 1 / 30])


def test_at_a_vertex_the_plan_moves_with_tolerances_and_not_with_weights():
    first = slopes(pair())[0].goals[0]
    close(first.weight[:2], [0, 0])
    close(first.target, [1, -1, 0, -1 / 8, 0, 1, 1, -1])


@pytest.mark.slow
def test_a_closed_over_tracer_and_a_coefficient_give_the_same_gradient():
    closed = jax.grad(lambda a: fgp.solve(pair(first=lambda x: a * x[0])).achievement[1])(1.0)
    close(closed, slopes(pair())[1].goals[0].expr.matrix[3, 0, 0])
    close(closed, 1)


@pytest.mark.slow
def test_failed_lanes_add_nothing_to_a_shared_gradient():
    def total(target, capacities):
        solutions = jax.vmap(
            lambda c: fgp.solve(pair(high=jnp.stack([c, jnp.inf]), targets=(target, 8), limits=(4, 0)))
        )(capacities)
        return jnp.where(solutions.ok, solutions.achievement[:, 1], 0).sum() + solutions.x[1:3].sum()

    shared, own = jax.grad(total, (0, 1))(8.0, jnp.array([10.0, 1.0, jnp.nan, 12.0]))
    close(shared, -2 / 8)
    close(own, [1 / 8, 0, 0, 1 / 8])


@pytest.mark.quick
def test_sensitivity_gives_named_slopes_and_prices_in_the_users_units():
    report = fgp.sensitivity(pair())
    close(report.slope("second", "first.target"), -1 / 8)
    close(report.slope("second", "second.limit"), (2 - 8) / 64)
    close(report.shadow_price("row[0].upper"), [0, 1 / 8])
    frame = report.to_frame()
    assert frame.index[frame["binding"]].tolist() == ["first.target", "row[0].upper"]
    assert not report.kink and "kink" not in str(report) and "d second" in str(report)
    with pytest.raises(KeyError, match="profit"):
        report.slope("first", "profit.target")


def test_a_kink_is_flagged_and_a_failed_model_has_no_slopes():
    report = fgp.sensitivity(pair(high=[8, np.inf]))
    assert report.kink and "kink" in str(report)
    failed = fgp.sensitivity(pair(limits=(6, 6)))
    assert np.isnan(failed.slopes).all() and "INFEASIBLE" in str(failed)


def nearly_parallel(angle, **options):
    totals = [10, 10 + 4 * angle]
    return fgp.sensitivity(pair([[1, 1], [1, 1 + angle]], totals, totals), **options)


@pytest.mark.slow
@pytest.mark.parametrize("angle", [1e-1, 1e-3])
def test_nearly_parallel_rows_have_their_true_slope(angle):
    report = nearly_parallel(angle)
    assert report.solution.ok and not report.kink
    close(report.slope("second", "row[1].upper") * 8 * angle, 1, 1e-5)


@pytest.mark.slow
def test_rows_that_are_parallel_within_the_tolerance_are_flagged():
    report = nearly_parallel(1e-9)
    assert report.solution.ok and report.kink


@pytest.mark.slow
@pytest.mark.parametrize("angle", [1e-5, 1e-7])
def test_equalities_that_only_pivots_can_tell_apart_are_solved_and_flagged(angle):
    report = nearly_parallel(angle)
    assert report.solution.certified and report.kink
    close(report.solution.x, [6, 4])


@pytest.mark.slow
@pytest.mark.parametrize("angle", [1e-5, 1e-7])
def test_equalities_too_nearly_parallel_to_solve_make_no_claim_and_have_no_slope(angle):
    report = nearly_parallel(angle, solver=fgp.AugmentedLagrangian(pivots=False))
    assert report.solution.status == fgp.Status.NOT_CONVERGED and np.isnan(report.slopes).all()
