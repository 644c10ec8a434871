"""Ordinary models with one far-off number, and the certificate on evidence that is false."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import best_by_enumeration, integer_model, setup_model
from generate import convex, random_problem, to_model
from helpers import close, pair

import fgpjax as fgp
from fgpjax._base.indexing import at
from fgpjax._base.trees import replace
from fgpjax._certify.bounds import Evidence
from fgpjax._certify.certificate import certify
from fgpjax._certify.presolve import with_presolve
from fgpjax._jax.precision import working_precision
from fgpjax._reformulate.reformulation import Reformulation
from fgpjax._solve import refinement
from fgpjax._solve.inputs import prepare, widen

SOLVED, INFEASIBLE, NOT_CONVERGED = fgp.Status.SOLVED, fgp.Status.INFEASIBLE, fgp.Status.NOT_CONVERGED


def assert_proved(solution, status=SOLVED):
    assert solution.status == status and solution.certified and solution.gap == 0


# Large numbers with small differences


@pytest.mark.parametrize("limit", [5e8, 5e11])
@pytest.mark.quick
def test_a_narrow_tolerance_on_a_large_number(limit):
    solution = fgp.solve(pair(high=np.inf, targets=(limit + 40, 1), limits=(limit, 0)))
    assert_proved(solution)
    close(solution.achievement, [1, 1], 1e-5)


@pytest.mark.parametrize("target", [2e9, 2e13])
def test_a_large_goal_then_a_small_one_on_the_same_variable(target):
    solution = fgp.solve(pair(high=np.inf, second=(1, 0), targets=(target, 1)))
    assert_proved(solution)
    close(solution.achievement, [1, 1])


@pytest.mark.parametrize(("first", "high"), [((0, 0), 3.0), ((1, 0), (0.0, 3.0))], ids=["constant", "fixed"])
def test_a_far_target_does_not_excuse_a_goal_that_cannot_reach_its_limit(first, high):
    goals = [fgp.at_least(np.array(first, float), 1e11, 4), fgp.at_least([1, 1], 9, 0)]
    model = fgp.Model(fgp.Variable(2, upper=np.array(high)), goals, [fgp.Constraint([1e11, 1e11], upper=4e11)])
    assert_proved(fgp.solve(model), INFEASIBLE)


@pytest.mark.parametrize("favoured", [0, 1])
def test_the_rounding_of_a_narrow_span_breaks_no_tie(favoured):
    """Both spans are 0.3 as written, and differ by 3e-9 of that in 64 bits."""
    goals = [
        fgp.at_least(lambda x: x + np.array([2e6, 5e6]), [2_000_000.4, 5_000_000.4], [2_000_000.1, 5_000_000.1]),
        fgp.at_least(np.eye(2)[favoured], 1, 0, priority=2),
    ]
    solution = fgp.solve(fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=0.5)]))
    assert_proved(solution)
    close(solution.x[favoured], 0.4, 1e-6)


@pytest.mark.parametrize(("deadline", "status"), [(899.9, INFEASIBLE), (900, SOLVED)])
def test_a_timetable_in_epoch_seconds(deadline, status):
    now = 1_750_000_000
    model = pair([[-1, 1], [0, 0]], [900, -np.inf], np.inf, targets=(now + 9,) * 2, lower=now, upper=now + deadline)
    assert_proved(fgp.solve(model), status)


@pytest.mark.slow
@pytest.mark.parametrize("membership", [fgp.Linear(), fgp.Exponential(-2.0), fgp.Exponential(2.0)], ids=repr)
def test_a_far_target_or_limit_is_pushed_as_far_as_it_goes_and_has_slopes(membership):
    def model(target, limit, capacity):
        goals = [fgp.at_least([[2, 1], [0, 1]], target, limit, membership=membership, priority=[1, 2])]
        return fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([[1, -1], [-1, 2]], upper=[capacity, 2])])

    for target, limit in ((1e12, 0), (1e6, -1), (100, -1e9)):
        solution = fgp.solve(model(target, limit, 3.0))
        assert_proved(solution)
        close(solution.x, [8, 5], 1e-5)
    if isinstance(membership, fgp.Linear):
        slopes = jax.jacfwd(lambda capacity: fgp.solve(model(1e12, 0, capacity)).achievement)(3.0)
        close(1e12 * slopes, [5, 1], 1e-5)


def test_a_least_achievement_is_proved_where_its_curve_is_flat():
    goals = [fgp.at_least([1, 0], 8, 0, membership=fgp.Logistic(60.0)), fgp.at_least([0, 1], 8, 0)]
    solution = fgp.solve(fgp.Model(fgp.Variable(2), goals, fgp.Constraint([1, 1], upper=16)), fgp.MaxMin())
    assert_proved(solution)
    close(solution.objective, [1])


def test_a_far_start_does_not_blunt_a_nonlinear_solve():
    def hill(x):
        return -((x[0] - 3) ** 2) - (x[1] - x[0]) ** 4 - x[1] ** 2 / 1e3

    near, far = (fgp.solve(fgp.Model(fgp.Variable(2, start=start), [fgp.at_least(hill, 1)])) for start in (1, 1e6))
    assert near.ok and far.ok
    close(far.value, near.value)


@pytest.mark.parametrize("temperature", [0.01, 0.3])
def test_entropy_down_to_a_bound_of_zero(temperature):
    scores = np.array([0.9, 0.5, 0.1, 0.85])
    goal = fgp.at_least(lambda x: scores @ x - temperature * (x * jnp.log(x)).sum(), 2, 0)
    solution = fgp.solve(fgp.Model(fgp.Variable(4), [goal], [fgp.Constraint(np.ones(4), 1, 1)]))
    close(solution.value, [temperature * np.logaddexp.reduce(scores / temperature)])
    assert solution.ok


def test_payoff_tells_generous_bounds_from_none():
    def model(upper, share):
        goals = [fgp.at_least([1, 0], 0), fgp.at_most([1, 1], 0)]
        return fgp.Model(
            fgp.Variable(2, upper=[np.inf, upper]), goals, [fgp.Constraint([[1, -share], [0, 0]], upper=5)]
        )

    close(fgp.payoff(model(1e9, 2)).best, [2e9 + 5, 0], 1e-2)
    with pytest.raises(ValueError, match="'goal_1' is unbounded"):
        fgp.payoff(model(np.inf, 2))


# Whole numbers


def test_a_project_that_is_one_over_the_budget_is_left_out():
    costs, nothing = [6_000_001, 4_000_000, 3_000_000, 2_500_000], [0, 0, 0, 0]
    solution = fgp.solve(integer_model([costs, nothing], [-np.inf] * 2, [10_000_000, 0], [[16, 9, 5, 3], nothing]))
    assert_proved(solution)
    assert solution.x.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("sizes", "order", "fewest"), [((250, 500, 1001), 1_000_003, [1, 492, 753]), ((5, 10, 25), 10_003, None)]
)
def test_pack_sizes_are_settled_by_divisibility(sizes, order, fewest):
    goal, row = fgp.at_most(np.ones(3), 0, order), fgp.Constraint(sizes, order, order)
    solution = fgp.solve(fgp.Model(fgp.Variable(3, integer=True), [goal], [row]))
    assert_proved(solution, SOLVED if fewest else INFEASIBLE)
    assert solution.nodes < 100 and (solution.x.tolist() if solution.ok else None) == fewest


@pytest.mark.slow
@pytest.mark.parametrize("money", [3e8, 3e10])
def test_jobs_decide_between_projects_that_tie_on_money(money):
    goals = [fgp.at_least([money, money, money / 3], 2 * money), fgp.at_least([3, 10, 1], 20)]
    solution = fgp.solve(fgp.Model(fgp.Variable(3, upper=1, integer=True), goals, [fgp.Constraint([1, 1, 1], upper=1)]))
    assert_proved(solution)
    assert solution.x.tolist() == [0, 1, 0]


def whole_case(rows, upper, goals, *, is_equality=False):
    lower = [-np.inf, upper[1] if is_equality else -np.inf]
    parts = {"rows": rows, "lower": lower, "upper": upper, "goals": goals}
    return {name: np.array([part], float) for name, part in parts.items()}


NEARLY_FREE_STEPS = {
    "a variable locked at a tiny price": whole_case(
        [[70000002, 2, 69999999, -10000001], [6002, 5998, 5000, -2000]],
        [320000007, 40001],
        [[9, 0, 1, 9], [8, 3, -1, 4]],
    ),
    "a row nearly parallel to the goal": whole_case(
        [[30000000, -9999998, 10000002, -9999999], [-999999, 8000000, 3999998, 7000002]],
        [40000010, 25999996],
        [[7, -3, -4, -3], [4, 3, 0, -1]],
    ),
    "prices spoilt by a tiny pivot": whole_case(
        [[-1999998, 3000001, 3000001, 2000000], [1, 100000001, 200000001, 499999999]],
        [15000004, 800000004],
        [[7, 0, 8, 7], [-1, 6, 1, 3]],
    ),
    "a bound lost in its own rounding": whole_case(
        [[3, 8, -2, 8], [-2, 5000002, 3999999, 2999998]],
        [49, 20999996],
        [[1, 0, 4, 7], [-5, -3, 1, -3]],
        is_equality=True,
    ),
    "a plan overrated by its bound": whole_case(
        [[800000000, 600000000, 200000000, 1], [-21, 8, 12, 20]],
        [4200000000, -19],
        [[6, 9, 4, 9], [7, -3, -1, 4]],
    ),
}


@pytest.mark.parametrize("case", NEARLY_FREE_STEPS.values(), ids=NEARLY_FREE_STEPS)
def test_a_whole_step_that_costs_a_level_almost_nothing_is_open_to_the_next(case):
    solution = fgp.solve(integer_model(**{name: part[0] for name, part in case.items()}))
    assert_proved(solution)
    close(solution.value, best_by_enumeration(**case)[0], 0)


@pytest.mark.slow
def test_a_shrunk_big_m_leaves_the_slopes_in_the_users_numbers():
    def cost(capacities):
        as_bound, as_row = jnp.array([capacities[0], np.inf, 1]), jnp.array([np.inf, capacities[1], 1])
        model = setup_model(1e11, np.array([3.0, 2, 9]), np.array([8.0, 9, 7]), as_bound, as_row, 30.0, 3)
        return fgp.solve(model).value[0]

    value, slopes = jax.value_and_grad(cost)(jnp.array([20.0, 20.0]))
    close(value, 87, 1e-5)
    close(slopes, [0, -1], 1e-6)


# Settings, and false evidence


def test_a_loose_tolerance_weakens_no_claim():
    model = to_model(random_problem(1, convex, levels=1))
    loose = fgp.solve(model, solver=fgp.AugmentedLagrangian(tolerance=0.1))
    assert_proved(loose)
    close(loose.objective, fgp.solve(model).objective)


@jax.jit
def certificate_on(inputs, evidence):
    with working_precision():
        return certify(with_presolve(Reformulation(*widen(inputs), fgp.AugmentedLagrangian()).problem), evidence)[0]


def judged(status, x, first_prices, second_prices=(0, 0, 0, 0), *, model=None, first_x=None):
    """The certificate on `pair`. Its rows are the two goals' and then the two constraints'."""
    points = np.array([np.r_[each, np.minimum(np.array(each) / 8, 1)] for each in (first_x or x, x)])
    evidence = Evidence(jnp.int32(status), points[-1], points, np.array([first_prices, second_prices], float), None)
    return certificate_on(prepare(model or pair(), fgp.Lexicographic(), fgp.AugmentedLagrangian()), evidence)


@pytest.mark.quick
def test_the_certificate_accepts_true_evidence_and_no_other():
    none, second = (0, 0, 0, 0), (-1 / 8, -1 / 8, 1 / 8, 0)
    assert_proved(judged(SOLVED, [8, 2], none, second))

    lazy = judged(SOLVED, [8, 1], none, second)
    assert lazy.status == SOLVED and not lazy.certified
    close(lazy.gap, 1 / 8)
    unpriced = judged(SOLVED, [8, 2], none)
    assert unpriced.status == SOLVED and not unpriced.certified and unpriced.gap > 0

    broken = judged(SOLVED, [8, 2.00001], none, second)
    assert broken.status == NOT_CONVERGED and broken.broken_row == 2
    assert judged(SOLVED, [7.9999, 2], none, second, first_x=[8, 2]).status == NOT_CONVERGED

    ray = (-1, -1, 1, 0)
    assert judged(INFEASIBLE, [0, 0], ray).status == NOT_CONVERGED
    assert_proved(judged(INFEASIBLE, [0, 0], ray, model=pair(limits=(6, 6))), INFEASIBLE)


@pytest.mark.parametrize("wood", [0.3, np.nextafter(0.3, 0)])
def test_a_ray_that_is_read_far_from_its_rows_cannot_pass_off_rounding_as_a_conflict(wood):
    model = pair(rows=((1, 1), (-1, -1)), high=(wood, -(0.1 + 0.2)))
    assert judged(INFEASIBLE, [0, 0], (0, 0, 1, 1), model=model).status == NOT_CONVERGED
    assert_proved(fgp.solve(model))


@pytest.mark.parametrize("size", [1e3, 1e12, 1e20])
def test_huge_multipliers_that_cancel_cannot_hide_the_way_to_a_plan(size):
    """The rows say that the two are equal, and the first must reach 2, which the ray claims it cannot."""
    model = pair(rows=((1, -1), (-1, 1)), high=(0, 0), limits=(2, 0))
    assert judged(INFEASIBLE, [0, 0], (-1, 0, size, size), model=model).status == NOT_CONVERGED


def test_a_plan_that_refinement_cannot_mend_names_its_row(monkeypatch):
    def spoilt(*arguments, **options):
        attempt = attempt_levels(*arguments, **options)
        evidence = attempt.evidence
        return replace(attempt, evidence=replace(evidence, point=at(evidence.point)[1].add(0.5)))

    attempt_levels = refinement.attempt_levels
    monkeypatch.setattr(refinement, "attempt_levels", spoilt)
    solution = fgp.solve(pair(), solver=fgp.AugmentedLagrangian(pivots=False))
    assert solution.status == NOT_CONVERGED and "breaks constraint 'row[0]'" in str(solution)
    with pytest.raises(fgp.SolveError, match=r"breaks constraint 'row\[0\]'"):
        solution.raise_for_status()
