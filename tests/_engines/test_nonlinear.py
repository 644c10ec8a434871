import jax
import jax.numpy as jnp
import numpy as np
import pytest
from classics import CLASSICS
from helpers import close
from scipy import optimize

import fgpjax as fgp

WIDTH, ROWS = 8, 6


def padded(number, x):
    """Any classic problem in one shape, so that all of them share a compilation."""

    def branch(classic):
        def evaluate(x):
            objective, inequalities, equalities = classic.functions(jnp, *x[: len(classic.start)])
            rows = [objective, *inequalities, *equalities]
            return jnp.pad(jnp.stack(rows), (0, 1 + ROWS - len(rows)))

        return evaluate

    return jax.lax.switch(number, [branch(classic) for classic in CLASSICS.values()], x)


@pytest.mark.slow
def test_classic_problems_are_solved_at_least_as_often_as_by_slsqp():
    ours = theirs = 0
    for number, classic in enumerate(CLASSICS.values()):
        n, size = len(classic.start), max(1, abs(classic.optimum))
        _, inequalities, equalities = classic.functions(np, *np.ones(n))
        lower, upper, start = (
            np.pad(np.broadcast_to(v, n) * 1.0, (0, WIDTH - n)) for v in (classic.lower, classic.upper, classic.start)
        )

        def values(x, number=number):  # a float is a number of the model, where an integer would be its structure
            return padded((float(number) + jnp.zeros(())).astype(int), x)

        goal = fgp.at_most(lambda x: values(x)[0], classic.optimum - size)
        rows = fgp.Constraint(lambda x: values(x)[1:], 0, np.where(np.arange(ROWS) < len(inequalities), np.inf, 0))
        solution = fgp.solve(fgp.Model(fgp.Variable(WIDTH, lower, upper, start=start), [goal], [rows]))
        assert not solution.certified
        ours += bool(solution.ok and abs(solution.value[0] - classic.optimum) < 1e-6 * size)

        def part(index, classic=classic):
            return lambda x: classic.functions(np, *x)[index]

        kinds = [
            {"type": kind, "fun": part(i)} for i, kind, has in ((1, "ineq", inequalities), (2, "eq", equalities)) if has
        ]
        bounds = optimize.Bounds(lower[:n], upper[:n])
        peer = optimize.minimize(
            part(0), np.clip(start, lower, upper)[:n], method="SLSQP", bounds=bounds, constraints=kinds, tol=1e-9
        )
        theirs += bool(peer.success and abs(peer.fun - classic.optimum) < 1e-6 * size)
    assert ours >= theirs and ours >= len(CLASSICS) - 1


@pytest.mark.parametrize("start", [None, [0, 0, 0]])
def test_log_and_sqrt_solve_from_a_bound_of_0_and_are_never_evaluated_past_it(start):
    lowest = []

    def utility(x):
        jax.debug.callback(lambda x: lowest.append(np.asarray(x).min()), x)
        return jnp.log(x[0]) + jnp.sqrt(x[1]) - jnp.sqrt(x[2])

    model = fgp.Model(
        fgp.Variable(3, start=start), [fgp.at_least(utility, 9, -9)], [fgp.Constraint(np.ones(3), upper=3)]
    )
    close(fgp.solve(model).x, [2, 1, 0], 1e-6)
    jax.effects_barrier()
    assert min(lowest) >= 0


@pytest.mark.slow
def test_a_ratio_tied_along_an_edge_leaves_the_edge_to_the_next_level():
    goals = [fgp.at_least(lambda x: x[0] / x[1], 4, 0), fgp.at_least([0, 1], 20, 0, priority=2)]
    model = fgp.Model(fgp.Variable(2, lower=[0, 1], upper=[12, 20]), goals, [fgp.Constraint([1, -2], upper=0)])
    close(fgp.solve(model).x, [12, 6], 1e-6)


@pytest.mark.slow
def test_a_curved_level_frees_only_its_flat_direction():
    def model(radius_squared):
        goals = [fgp.at_least([1, 1, 0], 4, 0), fgp.at_least([1, 0, 1], 9, 0, priority=2)]
        disc = fgp.Constraint(lambda x: x[0] ** 2 + x[1] ** 2, upper=radius_squared)
        return fgp.Model(fgp.Variable(3, upper=5), goals, [disc])

    close(fgp.solve(model(2.0)).x, [1, 1, 5])
    outside = fgp.solve(model(-1.0))
    assert outside.status == fgp.Status.INFEASIBLE and outside.certified


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.slow
def test_a_model_with_no_affine_row_finds_its_own_scale(unit):
    goal = fgp.at_least(lambda x: x[0] * x[1], 9 * unit**2, 0)
    model = fgp.Model(fgp.Variable(2), [goal], [fgp.Constraint(lambda x: x @ x, upper=8 * unit**2)])
    close(fgp.solve(model).achievement, [4 / 9])


def test_an_expression_that_is_nowhere_finite_says_so():
    model = fgp.Model(fgp.Variable(1, upper=1), [fgp.at_least(lambda x: jnp.log(x[0] - 2), 1, 0)])
    assert fgp.solve(model).status == fgp.Status.NON_FINITE


@pytest.mark.slow
def test_many_starts_escape_a_local_optimum_and_stay_uncertified():
    goal = fgp.at_least([[1, 0], [0, 1]], 1, 0, membership=fgp.Custom(lambda z: z**3), weight=[1, 1.2])
    model = fgp.Model(fgp.Variable(2, start=[1, 0]), [goal], [fgp.Constraint([1, 1], upper=1)])
    close(fgp.solve(model).objective, [1])
    best = fgp.solve(model, solver=fgp.AugmentedLagrangian(starts=12, seed=3))
    close(best.objective, [1.2])
    assert not best.certified and best.gap == np.inf


GAIN = np.array([0.05, 0.08, 0.12, 0.15])
RISK = np.diag([0.01, 0.02, 0.05, 0.09]) + 0.004


def gain_per_risk(x):
    return GAIN @ x / jnp.sqrt(x @ RISK @ x)


def test_a_ratio_that_is_zero_over_zero_in_the_corner_is_solved_from_the_linear_rows():
    goals = [fgp.maximize(GAIN), fgp.maximize(gain_per_risk, priority=2)]
    table = fgp.payoff(fgp.Model(fgp.Variable(4, upper=1), goals, fgp.Constraint(np.ones(4), 1, 1)))
    close(table.best, [0.15, np.sqrt(GAIN @ np.linalg.solve(RISK, GAIN))], 1e-6)


@pytest.mark.parametrize("total", [1e-4, 1.0, 1e5])
def test_linear_rows_that_have_a_plan_are_never_infeasible(total):
    rows = fgp.Constraint([[1, 1, 1, 1], [1, -1, 0, 0]], [total, 0], [total, 0])
    solution = fgp.solve(fgp.Model(fgp.Variable(4), fgp.maximize(gain_per_risk), rows))
    assert solution.ok
    close(solution.x.sum() / total, 1)


def test_linear_rows_that_conflict_are_proved_to_beside_any_expression():
    rows = fgp.Constraint([[1, 1, 1, 1], [1, 1, 0, 0]], lower=[-np.inf, 2], upper=[1, np.inf])
    solution = fgp.solve(fgp.Model(fgp.Variable(4), fgp.maximize(gain_per_risk), rows))
    assert solution.status == fgp.Status.INFEASIBLE and solution.certified


@pytest.mark.parametrize("start", [None, 0.0])
@pytest.mark.parametrize(
    ("gain", "best"),
    [(lambda x: x[0] * x[1], 1), (lambda x: x @ x, 4), (lambda x: jnp.sin(x[0] * x[1]), np.sin(1))],
    ids=["product", "squares", "sine"],
)
def test_a_flat_corner_from_which_every_move_gains_is_not_taken_for_an_optimum(gain, best, start):
    solution = fgp.solve(fgp.Model(fgp.Variable(2, start=start), fgp.maximize(gain), fgp.Constraint([1, 1], upper=2)))
    assert solution.ok
    close(solution.value, [best], 1e-6)
