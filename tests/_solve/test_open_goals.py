"""`maximize` and `minimize`, and the proof of `UNBOUNDED`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow
from scipy.optimize import linprog

import fgpjax as fgp

HIGHS = fgp.Highs()
DEFAULT = fgp.AugmentedLagrangian()


def two_levels(first, second, rows, room):
    goals = [fgp.maximize(first, name="first"), fgp.minimize(second, priority=2, name="second")]
    return fgp.Model(fgp.Variable(3), goals, fgp.Constraint(rows, upper=room))


def reference(first, second, rows, room):
    """The status, and the values or else the goal that has no bound."""
    if linprog(0 * first, rows, room).status == 2:
        return "INFEASIBLE", None
    top = linprog(-first, rows, room)
    if not top.success:
        return "UNBOUNDED", "first"
    bottom = linprog(second, np.vstack([rows, -first]), np.append(room, top.fun + 1e-10))
    return ("SOLVED", [-top.fun, bottom.fun]) if bottom.success else ("UNBOUNDED", "second")


@pytest.mark.parametrize(
    "solver", [HIGHS, slow(DEFAULT), slow(fgp.AugmentedLagrangian(pivots=False))], ids=["highs", "pivots", "lagrangian"]
)
def test_random_programmes_in_any_units_end_as_scipy_says(solver):
    random = np.random.default_rng(0)
    count = 60
    first, second = random.integers(-2, 3, (2, count, 3)) * 1.0
    plain = {"first": first, "second": second, "rows": random.integers(-2, 4, (count, 3, 3)) * 1.0}
    plain["room"] = random.integers(-2, 9, (count, 3)) * 1.0
    units = 10.0 ** random.integers(-4, 5, (count, 3))
    scaled = plain | {"first": first * units, "second": second * units, "rows": plain["rows"] * units[:, None]}
    result = fgp.sweep(two_levels, scaled, solver=solver)
    endings = set()
    for number in range(count):
        status, detail = reference(*(column[number] for column in plain.values()))
        solution = result[number]
        assert solution.certified and fgp.Status(int(solution.status)).name == status
        if status == "SOLVED":
            close([solution.value, solution.objective * np.array([1, -1])], [detail] * 2, 1e-6)
        elif status == "UNBOUNDED":
            assert f"Goal '{detail}' can be improved without end" in str(solution)
        endings.add(detail if status == "UNBOUNDED" else status)
    assert endings == {"SOLVED", "INFEASIBLE", "first", "second"}


def shipping(seed, penalty, has_fixed_costs):
    """Four depots that may be opened, and six towns whose demand may go unmet at a price that never pays."""
    random = np.random.default_rng(seed)
    freight = random.uniform(1, 10, 24)
    demand = random.integers(50, 500, 6) * 1.0
    capacity = np.round(random.uniform(0.3, 0.5, 4) * demand.sum())
    rent = random.uniform(100, 500, 4) * has_fixed_costs
    sent, received = np.kron(np.eye(4), np.ones(6)), np.kron(np.ones(4), np.eye(6))
    rows = np.block([[sent, -np.diag(capacity), np.zeros((4, 6))], [-received, np.zeros((6, 4)), -np.eye(6)]])
    room = np.append(np.zeros(4), -demand)
    is_depot = np.repeat([False, True, False], [24, 4, 6])
    variables = fgp.Variable(34, upper=np.where(is_depot, 1, np.inf), integer=is_depot & has_fixed_costs)
    costs = np.concatenate([freight, rent, np.full(6, penalty)])

    choices = np.array(list(itertools.product([0, 1], repeat=4)))
    plans = [linprog(freight, sent, capacity * is_open, received, demand) for is_open in choices]
    least = min(plan.fun + rent @ is_open for plan, is_open in zip(plans, choices, strict=True) if plan.success)
    return fgp.Model(variables, fgp.minimize(costs), fgp.Constraint(rows, upper=room)), least


@pytest.mark.parametrize("solver", [HIGHS, DEFAULT], ids=["highs", "default"])
@pytest.mark.parametrize("has_fixed_costs", [False, True])
@pytest.mark.parametrize("penalty", [1e8, 1e10])
def test_a_penalty_that_is_not_paid_hides_no_other_cost(penalty, has_fixed_costs, solver):
    proofs = 0
    for seed in range(4):
        model, least = shipping(seed, penalty, has_fixed_costs)
        solution = fgp.solve(model, solver=solver)
        assert solution.ok
        assert -1e-6 * least <= solution.value[0] - least <= solution.gap + 1e-6 * least
        proofs += bool(solution.certified)
    assert proofs >= 2


def test_a_leftover_coefficient_does_not_cost_a_met_crisp_goal_its_proof():
    gains = np.append(np.random.default_rng(0).uniform(1, 9, 5) * 1e6, 1e-16)
    goals = [fgp.about(gains, gains[:2].sum()), fgp.maximize(np.ones(6), priority=2)]
    solution = fgp.solve(fgp.Model(fgp.Variable(6, upper=1, integer=True), goals))
    assert solution.certified
    close(solution.x, [1, 1, 0, 0, 0, 1])


def test_the_default_engine_names_an_unbounded_goal_and_solves_its_bounded_twin():
    rows = np.array([[1.0, -1, 0], [0, 0, 1], [0, 0, 0]])
    solution = fgp.solve(two_levels(np.ones(3), np.ones(3), rows, np.ones(3)))
    assert solution.certified and not solution.ok and np.isnan(solution.objective).all()
    with pytest.raises(fgp.SolveError, match=r"UNBOUNDED\. Goal 'first'"):
        solution.raise_for_status()
    rows[2, 1] = 1e-9
    solution = fgp.solve(two_levels(np.ones(3), np.ones(3), rows, np.ones(3)))
    assert solution.certified and np.isnan(solution.achievement).all() and np.isnan(solution.shortfall).all()
    np.testing.assert_allclose(solution.value, [2e9 + 2] * 2, rtol=1e-12)


def status(variable, goals, rows=(), method=fgp.Lexicographic()):  # noqa: B008
    solution = fgp.solve(fgp.Model(variable, goals, rows), method, solver=HIGHS)
    assert solution.certified
    return fgp.Status(int(solution.status)).name


def test_an_earlier_level_can_stop_a_later_one():
    more = fgp.maximize([1], priority=2)
    soft = fgp.at_most([1], 5, 10, hard=False)
    assert status(fgp.Variable(1), [fgp.at_most([1], 5), more]) == "SOLVED"
    assert status(fgp.Variable(1), [soft, more]) == "SOLVED"
    assert status(fgp.Variable(1, lower=20), [soft, more]) == "UNBOUNDED"
    assert status(fgp.Variable(1), [soft, more], method=fgp.Additive()) == "UNBOUNDED"


def test_a_level_is_unbounded_only_if_its_sum_is():
    assert status(fgp.Variable(1), [fgp.maximize([2]), fgp.minimize([1], weight=3)]) == "SOLVED"
    assert status(fgp.Variable(1), [fgp.maximize([2]), fgp.minimize([1], weight=1.5)]) == "UNBOUNDED"


def test_a_ray_needs_a_whole_plan_to_start_from():
    variables = fgp.Variable(2, upper=[5, np.inf], integer=True)
    assert status(variables, fgp.maximize([0, 1]), fgp.Constraint([2, 0], 3, 3)) == "INFEASIBLE"
    assert status(variables, fgp.maximize([0, 1]), fgp.Constraint([2, 0], 4, 4)) == "UNBOUNDED"


def test_a_ray_follows_the_pieces_of_kinks():
    free = fgp.Variable(1, lower=None)
    assert status(free, fgp.maximize([1]), fgp.Constraint(jnp.abs, lower=2)) == "UNBOUNDED"
    assert status(free, fgp.maximize([1]), fgp.Constraint(lambda x: jnp.minimum(x, 5.0), upper=1)) == "SOLVED"
    assert status(free, fgp.maximize(lambda x: jnp.clip(x, -1.0, 3.0))) == "SOLVED"


@pytest.mark.slow
def test_under_jit_each_scenario_has_its_status_and_its_slope():
    def best(cost):
        model = fgp.Model(fgp.Variable(2), fgp.maximize(jnp.stack([3.0, -cost])), fgp.Constraint([1, -1], upper=2))
        solution = fgp.solve(model)
        return solution.objective[0], solution.status

    (_, statuses), slopes = jax.jit(jax.vmap(jax.value_and_grad(best, has_aux=True)))(jnp.array([4.0, 1.0]))
    assert statuses.tolist() == [fgp.Status.SOLVED, fgp.Status.UNBOUNDED] and slopes.tolist() == [0, 0]


def test_payoff_gives_such_goals_their_targets_and_other_methods_refuse_them():
    model = fgp.Model(fgp.Variable(2), [fgp.maximize([3, 1]), fgp.minimize([1, 0])], fgp.Constraint([1, 1], upper=10))
    with pytest.raises(ValueError, match="'goal_1' has no target, and MaxMin"):
        fgp.solve(model, fgp.MaxMin())
    goals = fgp.payoff(model, solver=HIGHS).model.goals
    close([[goal.target, goal.limit] for goal in goals], [[30, 10], [0, 10]])


def test_the_tools_show_the_value_of_a_goal_with_no_target():
    goals = [fgp.maximize([3, 1], name="profit"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
    model = fgp.Model(fgp.Variable(2, upper=[6, 9]), goals, fgp.Constraint([1, 1], upper=10, name="wood"))
    comparison = fgp.compare(model, solver=fgp.Highs())
    assert ["profit", "22"] in [line.split() for line in str(comparison).splitlines()]
    close(comparison.to_frame()["profit value"], [22])

    report = fgp.sensitivity(model, solver=fgp.Highs())
    close([report.slope("profit", "wood.upper"), report.slope("profit", "x[0].upper")], [1, 2])
    assert not report.kink and "d profit" in str(report)
    close([bar.get_width() for bar in fgp.plot_sensitivity(report, goals="profit").patches], [0.12, 0.1])
    bars = {each.get_label(): each for each in fgp.plot_sensitivity(report).containers}
    close(sorted(bars["profit"].datavalues), [0, 0.1 / 22, 0.12 / 22])
