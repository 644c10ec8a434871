"""Convex expressions are solved and proved, and what only looks convex is not certified."""

import itertools
import pickle

import curved
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow
from jax.scipy import special

import fgpjax as fgp

ENGINES = pytest.mark.parametrize("engine", [fgp.AugmentedLagrangian(), fgp.Highs()], ids=["default", "highs"])
WHOLE = fgp.Constraint(np.ones(3), 1, 1)
COVARIANCE = np.array([[4, 1, 0], [1, 2, -1], [0, -1, 3.0]])
PRICES = np.array([1.0, 2.0, 4.0])


def least_variance(covariance):
    shares = np.linalg.solve(covariance, np.ones(len(covariance)))
    return shares / shares.sum()


def shares_that_minimise(cost):
    return fgp.Model(fgp.Variable(3), fgp.minimize(cost, name="cost"), WHOLE)


def in_proportion(weights):
    return weights / weights.sum()


# Each has its least value over the shares in closed form.
OPTIMA = {
    "quadratic form": (lambda x: x @ COVARIANCE @ x, least_variance(COVARIANCE)),
    "einsum": (lambda x: jnp.einsum("i,ij,j", x, COVARIANCE, x), least_variance(COVARIANCE)),
    "outer product": (lambda x: (COVARIANCE * jnp.outer(x, x)).sum(), least_variance(COVARIANCE)),
    "volatility": (lambda x: jnp.sqrt(x @ COVARIANCE @ x), least_variance(COVARIANCE)),
    "variance": (lambda x: jnp.var(PRICES * x), in_proportion(1 / PRICES)),
    "deviation": (lambda x: jnp.std(PRICES * x), in_proportion(1 / PRICES)),
    "norm": (lambda x: jnp.linalg.norm(PRICES * x), in_proportion(PRICES**-2)),
    "squared norm": (lambda x: jnp.linalg.norm(PRICES * x) ** 2, in_proportion(PRICES**-2)),
    "logarithms": (lambda x: -PRICES @ jnp.log(x), in_proportion(PRICES)),
    "roots": (lambda x: -PRICES @ jnp.sqrt(x), in_proportion(PRICES**2)),
    "cubes": (lambda x: PRICES @ x**3, in_proportion(PRICES**-0.5)),
    "reciprocals": (lambda x: (PRICES / x).sum(), in_proportion(PRICES**0.5)),
    "entropy": (lambda x: x @ jnp.log(x) + PRICES @ x, in_proportion(np.exp(-PRICES))),
    "entr": (lambda x: PRICES @ x - special.entr(x).sum(), in_proportion(np.exp(-PRICES))),
    "divergence": (lambda x: special.rel_entr(x, PRICES).sum(), in_proportion(PRICES)),
    "exponentials": (lambda x: jnp.exp(x + PRICES / 10).sum(), 17 / 30 - PRICES / 10),
    "logsumexp": (lambda x: jax.nn.logsumexp(x + PRICES / 10), 17 / 30 - PRICES / 10),
}


@ENGINES
@pytest.mark.parametrize("name", OPTIMA)
def test_a_convex_cost_is_proved_at_its_optimum(name, engine):
    cost, best = OPTIMA[name]
    solution = fgp.solve(shares_that_minimise(cost), solver=engine)
    assert solution.certified
    close(solution.x, best, 1e-6)
    close(solution.value, [cost(solution.x)], 1e-12)


@pytest.mark.parametrize("name", ["quadratic form", "logarithms", slow("entropy"), slow("logsumexp"), slow("cubes")])
def test_the_augmented_lagrangian_alone_proves_it_too(name):
    cost, best = OPTIMA[name]
    solution = fgp.solve(shares_that_minimise(cost), solver=fgp.AugmentedLagrangian(pivots=False))
    assert solution.certified
    close(solution.x, best, 1e-6)


@ENGINES
@pytest.mark.parametrize("kind", curved.KINDS)
def test_no_claim_about_a_random_model_is_wrong_by_scipy(kind, engine):
    for seed in range(3):
        case = curved.draw(seed, kind)
        assert not curved.fault(case, fgp.solve(case.model(), solver=engine)), seed


def tracking(matrix, wanted):
    goals = [fgp.minimize(lambda x: jnp.sum((matrix @ x - wanted) ** 2)), fgp.minimize(lambda x: x @ x, priority=2)]
    return fgp.Model(fgp.Variable(matrix.shape[1], lower=-10, upper=10), goals)


def tracked(last_row, engine):
    """Some solutions, each with the right plan."""
    rng = np.random.default_rng(0)
    units = np.array([1, 1, last_row])
    for _ in range(5):
        matrix, wanted = rng.normal(size=(3, 6)), rng.normal(size=3)
        model = tracking(units[:, None] * matrix, units * wanted)
        yield fgp.solve(model, solver=engine), np.linalg.pinv(matrix) @ wanted


@pytest.mark.parametrize(
    ("last_row", "engine"), [(1, fgp.AugmentedLagrangian()), (1e-4, fgp.AugmentedLagrangian()), (1, fgp.Highs())]
)
def test_a_later_level_gains_nothing_from_a_least_squares_level(last_row, engine):
    for solution, right in tracked(last_row, engine):
        assert solution.certified
        close(solution.x, right, 1e-6)


def test_a_square_too_slight_for_highs_to_place_is_not_certified_out_of_place():
    for solution, right in tracked(1e-4, fgp.Highs()):
        assert solution.ok
        close(solution.x, right, 1e-6 if solution.certified else 1e-2)


@ENGINES
@pytest.mark.parametrize("name", ["quadratic form", "norm", "logarithms", "entropy", "logsumexp"])
def test_a_cap_just_under_the_least_value_is_proved_infeasible(name, engine):
    cost, best = OPTIMA[name]

    def capped(room):
        rows = [WHOLE, fgp.Constraint(cost, upper=float(cost(best)) + room)]
        return fgp.solve(fgp.Model(fgp.Variable(3), fgp.maximize(PRICES), rows), solver=engine)

    under, over = capped(-1e-4), capped(1e-4)
    assert under.status == fgp.Status.INFEASIBLE and under.certified
    assert over.ok and over.certified


def few_holdings(covariance, most):
    assets = len(covariance)
    variables = {"share": fgp.Variable(assets, lower=-3, upper=3), "held": fgp.Variable(assets, upper=1, integer=True)}
    rows = [
        fgp.Constraint({"share": 1}, 1, 1),
        fgp.Constraint({"held": 1}, upper=most),
        fgp.Constraint(lambda x: jnp.abs(x["share"]) - 3 * x["held"], upper=0),
    ]
    risk = fgp.at_most(lambda x: x["share"] @ covariance @ x["share"], 0, 1, membership=fgp.Exponential(-1.0))
    return fgp.Model(variables, risk, rows)


@ENGINES
def test_the_best_few_holdings_are_those_of_enumeration(engine):
    loads = np.random.default_rng(0).normal(0, 0.2, (5, 2))
    covariance = loads @ loads.T + np.diag(np.linspace(0.02, 0.06, 5))
    sets = map(list, itertools.combinations(range(5), 2))
    least = min(1 / np.linalg.inv(covariance[held][:, held]).sum() for held in sets)
    solution = fgp.solve(few_holdings(covariance, 2), solver=engine)
    assert solution.certified
    close(solution.value, [least])


def risk_and_gain(membership=None, **risk):
    """With `x[0] = t`, the risk is `t ** 2` and the gain is `t`."""
    goals = [
        fgp.at_most(lambda x: x[0] ** 2, 0, 1, membership=membership or fgp.Linear(), name="risk", **risk),
        fgp.at_least([1], 1, 0, name="gain"),
    ]
    return fgp.Model(fgp.Variable(1, upper=2), goals)


@ENGINES
@pytest.mark.parametrize(
    "membership",
    [
        fgp.Linear(),
        fgp.Exponential(-2.0),
        fgp.Exponential(2.0),
        fgp.Logistic(8.0),
        fgp.Piecewise([0, 0.8, 1], [0, 0.3, 1]),
    ],
    ids=["linear", "concave", "convex", "s-shaped", "piecewise"],
)
@pytest.mark.parametrize(
    ("method", "score"), [(fgp.Additive(), np.add), (fgp.MaxMin(), np.minimum)], ids=["sum", "least"]
)
def test_every_membership_of_a_square_is_proved(membership, method, score, engine):
    grid = np.linspace(0, 1, 200_001)
    solution = fgp.solve(risk_and_gain(membership), method, solver=engine)
    assert solution.certified
    close(score(*solution.achievement), score(np.asarray(membership(1 - grid**2)), grid).max(), 1e-5)


@ENGINES
def test_a_soft_limit_on_a_square_is_passed_where_that_pays(engine):
    goals = [fgp.at_most(lambda x: x[0] ** 2, 0, 1, hard=False), fgp.at_least([1], 3, 0, weight=2)]
    solution = fgp.solve(fgp.Model(fgp.Variable(1, upper=3), goals), solver=engine)
    assert solution.certified
    close(solution.x, [3])


@ENGINES
def test_a_gain_that_no_square_holds_back_is_unbounded(engine):
    goal = fgp.maximize(lambda x: x[0] - (x[0] - x[1]) ** 2)
    solution = fgp.solve(fgp.Model(fgp.Variable(2), goal), solver=engine)
    assert solution.status == fgp.Status.UNBOUNDED and solution.certified


@ENGINES
def test_a_gain_that_a_square_holds_back_needs_no_bounds(engine):
    solution = fgp.solve(fgp.Model(fgp.Variable(1), fgp.maximize(lambda x: x[0] - 1e-6 * x[0] ** 2)), solver=engine)
    assert solution.certified
    close(solution.x / 5e5, [1])


@ENGINES
@pytest.mark.parametrize("curve", [jnp.sqrt, special.entr])
def test_a_curve_that_is_steep_at_zero_may_be_held_there(curve, engine):
    model = fgp.Model(
        fgp.Variable(2, upper=0.25), fgp.maximize(lambda x: curve(x).sum()), fgp.Constraint([1, 0], upper=0)
    )
    solution = fgp.solve(model, solver=engine)
    assert solution.ok
    close(solution.x, [0, 0.25], 1e-6)


@ENGINES
@pytest.mark.parametrize("rank", [3, 2])
def test_a_matrix_in_32_bits_keeps_the_constant_of_its_form(rank, engine):
    loads = np.array([[1.4, 0.3, 0], [0.3, 1.1, 0.2], [0, 0.3, 1.7]])[:rank]
    weights, wanted = (loads.T @ loads).astype(np.float32), np.array([10_000, 10_010, 9_990.0])
    miss = fgp.Constraint(lambda x: (x[0] - wanted) @ weights @ (x[0] - wanted), upper=5)
    solution = fgp.solve(fgp.Model(fgp.Variable(1), fgp.maximize([1]), miss), solver=engine)
    assert solution.status == fgp.Status.INFEASIBLE


@ENGINES
def test_a_slight_power_of_zero_is_zero(engine):
    need = fgp.Constraint(lambda x: 1e4 * x[0] ** 0.05 + x[1], lower=9.5)
    solution = fgp.solve(fgp.Model(fgp.Variable(2, upper=9, integer=True), fgp.minimize([100, 1]), need), solver=engine)
    assert solution.x.tolist() == [1, 0] if solution.ok else isinstance(engine, fgp.Highs)  # no tangent fits at 0


def test_an_exponential_too_large_to_follow_is_never_taken_to_hold():
    solution = fgp.solve(fgp.Model(fgp.Variable(1, upper=600), fgp.maximize([1]), fgp.Constraint(jnp.exp, upper=1e150)))
    assert not solution.ok or solution.x[0] <= np.log(1e150)


# Each has a local minimum at or near its start, inside `-1 <= x <= 2`, which is not its least value.
NEAR_MISSES = {
    "slight saddle": (lambda x: x[0] ** 2 - 1e-9 * x[1] ** 2, [0, -1]),
    "hidden saddle": (lambda x: x @ np.array([[1, 1.0001], [1.0001, 1]]) @ (x - np.array([0, 1e-5])), [1, -1]),
    "product": (lambda x: x[0] * x[1] - 0.1 * x[0], [-1, 2]),
    "cube": (lambda x: x[0] ** 3 - 0.1 * x[0], [0.2, 0]),
    "negated norm": (lambda x: -jnp.linalg.norm(x), [-1, -1]),
    "root of a size": (lambda x: jnp.sqrt(jnp.abs(x[0]) + 0.01) - 0.8 * x[0], [0, 0]),
    "square of a square": (lambda x: (x[0] ** 2 - 0.5) ** 2 - 0.1 * x[0], [-0.7, 0]),
    "logarithm of squares": (lambda x: jnp.log(x[0] ** 2 + 0.1) - 2 * x[0], [0.1, 0]),
    "root with a term taken off": (lambda x: jnp.sqrt(5 + x[0] ** 2 - x[1] ** 2), [0, -1]),
    "negated logsumexp": (lambda x: -jnp.logaddexp(x[0], -x[0]), [-1, 0]),
    "entropy of another": (lambda x: (x[0] + 1) * jnp.log(x[1] + 1.5) + 2 * (x[1] - 2) ** 2 / 10, [-1, 2]),
}


@pytest.mark.parametrize("name", [name if index < 3 else slow(name) for index, name in enumerate(NEAR_MISSES)])
def test_what_is_not_convex_is_not_certified_and_the_report_names_it(name):
    cost, start = NEAR_MISSES[name]
    solution = fgp.solve(fgp.Model(fgp.Variable(2, lower=-1, upper=2, start=start), fgp.minimize(cost, name="cost")))
    assert solution.ok and not solution.certified
    assert "Goal 'cost'" in str(solution) and "convex" in str(solution)


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_highs_makes_no_claim_for_what_is_not_convex(name):
    model = fgp.Model(fgp.Variable(2, lower=-1, upper=2), fgp.minimize(NEAR_MISSES[name][0], name="cost"))
    if name == "hidden saddle":  # which rounded digits could explain, so it is solved
        assert not fgp.solve(model, solver=fgp.Highs()).certified
        return
    with pytest.raises(ValueError, match=r"'cost'.*convex"):
        fgp.solve(model, solver=fgp.Highs())


@pytest.mark.parametrize(
    "part",
    [
        fgp.about(lambda x: x @ x, 1, 0, 2, name="wrong"),
        fgp.at_least(lambda x: x @ x, 1, 0, name="wrong"),
        fgp.Constraint(lambda x: x @ x, 1, 1, name="wrong"),
        fgp.Constraint(lambda x: jnp.log(x + 2), upper=1, name="wrong"),
    ],
    ids=["about", "at least", "equality", "cap on a concave one"],
)
def test_a_convex_expression_that_is_pushed_the_wrong_way_is_refused_by_highs(part):
    goals, rows = ([fgp.maximize([1, 1])], [part]) if isinstance(part, fgp.Constraint) else ([part], [])
    with pytest.raises(ValueError, match=r"'wrong.*convex"):
        fgp.solve(fgp.Model(fgp.Variable(2, upper=2), goals, rows), solver=fgp.Highs())


def test_a_strict_hierarchy_may_need_a_square_to_be_worse_and_is_not_certified():
    model = risk_and_gain(priority=2)
    strict, loose = fgp.solve(model, fgp.Hierarchy()), fgp.solve(model, fgp.Hierarchy(strict=False))
    assert strict.ok and not strict.certified and "'risk'" in str(strict)
    assert strict.achievement[1] >= strict.achievement[0] - 1e-7
    assert loose.certified


def of_covariance(covariance):
    return shares_that_minimise(lambda x: x @ covariance @ x)


@pytest.mark.parametrize("engine", [fgp.AugmentedLagrangian(), slow(fgp.Highs())], ids=["default", "highs"])
def test_a_swept_covariance_is_checked_in_each_scenario(engine):
    saddle = np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1.0]])
    result = fgp.sweep(of_covariance, {"covariance": np.stack([COVARIANCE, saddle, np.eye(3)])}, solver=engine)
    assert result.certified.tolist() == [True, False, True]
    close(result.x[::2], [least_variance(COVARIANCE), np.full(3, 1 / 3)])
    assert "is not convex with these numbers" in str(result[1])


@pytest.mark.parametrize("curve", [jnp.linalg.norm, jax.nn.logsumexp, lambda x: jnp.exp(x).sum()])
def test_a_swept_factor_of_a_curve_is_checked_in_each_scenario(curve):
    def build(factor):
        return fgp.Model(fgp.Variable(3, start=[0.6, 0.3, 0.1]), fgp.minimize(lambda x: factor * curve(x)), WHOLE)

    result = fgp.sweep(build, {"factor": np.array([2.0, -1.0])})
    assert result.ok.all() and result.certified.tolist() == [True, False]
    close(result.x[0], np.full(3, 1 / 3), 1e-6)
    close(np.sort(result.x[1]), [0, 0, 1], 1e-6)


@pytest.mark.slow
def test_the_slopes_of_tracking_are_the_pseudo_inverses():
    matrix, wanted = np.array([[2, 1, 1, -1], [3, -3, 1, 2.0]]), np.array([3.0, 2.0])
    found = jax.jacrev(lambda *numbers: fgp.solve(tracking(*numbers)).x, (0, 1))(matrix, wanted)
    expected = jax.jacrev(lambda matrix, wanted: jnp.linalg.pinv(matrix) @ wanted, (0, 1))(matrix, wanted)
    for each, right in zip(found, expected, strict=True):
        close(each, right, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [COVARIANCE, np.eye(3)], ids=["plain", "repeated eigenvalues"])
def test_two_derivatives_in_a_covariance_are_those_of_the_closed_form(covariance):
    change = np.array([[1, 0.5, 0], [0.5, 0, 2], [0, 2, -1]])

    def solved(step):
        return fgp.solve(of_covariance(covariance + step * change)).x

    def exact(step):
        return in_proportion(jnp.linalg.solve(covariance + step * change, jnp.ones(3)))

    def slopes(function):
        return jax.jvp(jax.jacfwd(function), (0.0,), (1.0,))

    close(slopes(solved), slopes(exact), 1e-6)


@pytest.mark.slow
@ENGINES
@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda prices, x: -prices @ jnp.log(x), in_proportion),
        (lambda prices, x: x @ jnp.log(x) + prices @ x, lambda prices: jax.nn.softmax(-prices)),
        (lambda prices, x: jnp.linalg.norm(prices * x), lambda prices: in_proportion(prices**-2)),
    ],
    ids=["logarithms", "entropy", "norm"],
)
def test_slopes_under_jit_are_those_of_the_closed_form(cost, best, engine):
    def plan(prices):
        solution = fgp.solve(shares_that_minimise(lambda x: cost(prices, x)), solver=engine)
        return solution.x, solution.certified

    slopes, is_certified = jax.jit(jax.jacfwd(plan, has_aux=True))(PRICES)
    assert is_certified
    close(slopes, jax.jacfwd(best)(PRICES), 1e-6)


@pytest.mark.slow
def test_a_model_that_is_passed_to_jit_is_read_from_its_traced_numbers():
    solve = jax.jit(fgp.solve)
    solution = solve(of_covariance(COVARIANCE))
    assert solution.certified and not solve(of_covariance(-COVARIANCE)).certified
    close(solution.x, least_variance(COVARIANCE))


def variance_of(x):
    return x @ COVARIANCE @ x


def test_a_model_and_its_solution_are_pickled_once_it_has_been_read():
    model = shares_that_minimise(variance_of)
    solution = fgp.solve(model)
    model, stored = pickle.loads(pickle.dumps((model, solution)))
    assert str(stored) == str(solution) == str(fgp.solve(model))


def capped_risk(cap):
    rows = [fgp.Constraint(lambda x: x @ x, upper=cap, name="risk"), fgp.Constraint([1, 1], lower=2, name="need")]
    return fgp.Model(fgp.Variable(2), fgp.maximize([3, 4], name="gain"), rows)


def test_explain_finds_a_conflict_with_a_square():
    explanation = fgp.explain(capped_risk(1.5))
    assert {each.name for each in explanation.conflict} == {"risk.upper", "need.lower"}


@pytest.mark.slow
def test_a_square_has_a_shadow_price():
    report = fgp.sensitivity(capped_risk(4))
    close(report.shadow_price("risk.upper"), [5 / 4], 1e-6)


def test_payoff_proves_each_goal_alone():
    model = fgp.Model(fgp.Variable(3), [fgp.minimize(variance_of), fgp.maximize(PRICES)], WHOLE)
    table = fgp.payoff(model)
    close(table.best, [variance_of(least_variance(COVARIANCE)), 4])
    close(table.worst, [3, PRICES @ least_variance(COVARIANCE)], 1e-6)


@ENGINES
def test_hedging_a_squared_miss_orders_the_mean(engine):
    def build(demand):
        return fgp.Model({"order": fgp.Variable((), upper=50)}, fgp.minimize(lambda x: (x["order"] - demand) ** 2))

    result = fgp.hedge(build, {"demand": np.array([4.0, 10, 31])}, shared="order", solver=engine)
    assert result.certified
    close(result.shared["order"], 15, 1e-6)
