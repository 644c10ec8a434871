"""Uncertain coefficients and bounds mean what the manual says, however they are written."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import sparse, stats

import fgpjax as fgp

HIGHS = fgp.Highs()
NAMES = ["a", "b", "c"]
PLAN = np.array([2.0, -1.0, 3.0])
LOW, LIKELY, HIGH = np.array([[1.0, 0.5, -2.0], [2.0, 1.0, -1.0], [5.0, 1.25, -1.0]])
MEAN, SD = np.array([[2.0, 1.0, -1.0], [0.5, 0.0, 0.25]])
COV = np.array([[4.0, 1.0, -1.0], [1.0, 2.0, 0.5], [-1.0, 0.5, 1.0]])
DRAWS = np.random.default_rng(0).normal(MEAN, 1, (10, 3))


def value_at_the_plan(goal):
    solution = fgp.solve(fgp.Model(fgp.Variable(3, PLAN, PLAN, labels=NAMES), goal), solver=HIGHS)
    assert solution.certified
    return solution.value


def by_credibility(confidence):
    """The coefficients for a goal that wants more."""
    ends = np.where(PLAN < 0, [LOW, LIKELY, HIGH], [HIGH, LIKELY, LOW])
    return np.array([np.interp(confidence, [0, 0.5, 1], each) for each in ends.T])


def tail_mean(values, confidence):
    """By Rockafellar and Uryasev's formula, whose best threshold is one of the values."""
    return max(edge - np.maximum(edge - values, 0).mean() / (1 - confidence) for edge in values)


def backwards(numbers):
    return pd.Series(numbers, NAMES).iloc[::-1]


@pytest.mark.parametrize("confidence", [0, 0.2, 0.5, 0.9, 1])
def test_triangular_coefficients_run_by_credibility_and_swap_for_a_negative_variable(confidence):
    fuzzy = fgp.Triangular(LOW, LIKELY, HIGH)
    close(value_at_the_plan(fgp.maximize(fuzzy, confidence=confidence)), [by_credibility(confidence) @ PLAN])
    close(value_at_the_plan(fgp.minimize(fuzzy, confidence=confidence)), [by_credibility(1 - confidence) @ PLAN])


@pytest.mark.parametrize("confidence", [0.5, 0.8, 0.999])
def test_normal_coefficients_give_the_quantile_that_hurts(confidence):
    for normal, cov in ((fgp.Normal(MEAN, SD), np.diag(SD**2)), (fgp.Normal(MEAN, cov=COV), COV)):
        outcome = stats.norm(MEAN @ PLAN, np.sqrt(PLAN @ cov @ PLAN))
        close(value_at_the_plan(fgp.at_least(normal, 50, -50, confidence=confidence)), [outcome.isf(confidence)])
        close(value_at_the_plan(fgp.at_most(normal, -50, 50, confidence=confidence)), [outcome.ppf(confidence)])


@pytest.mark.parametrize("confidence", [0, 0.3, 0.75, 0.99])
def test_samples_give_the_mean_of_the_worst_share(confidence):
    drawn = fgp.Samples(DRAWS)
    close(value_at_the_plan(fgp.maximize(drawn, confidence=confidence)), [tail_mean(DRAWS @ PLAN, confidence)])
    close(value_at_the_plan(fgp.minimize(drawn, confidence=confidence)), [-tail_mean(-DRAWS @ PLAN, confidence)])


def test_with_no_confidence_each_kind_gives_its_middle():
    kinds = fgp.Triangular(LOW, LIKELY, HIGH), fgp.Normal(MEAN, SD), fgp.Samples(DRAWS)
    close(value_at_the_plan(list(map(fgp.maximize, kinds))), np.array([LIKELY, MEAN, DRAWS.mean(axis=0)]) @ PLAN)


def test_an_about_goal_shows_its_worse_side():
    outcome = stats.norm(MEAN @ PLAN, np.linalg.norm(SD * PLAN))
    goals = [fgp.about(fgp.Normal(MEAN, SD), 0, *limits, confidence=0.9) for limits in ((-5, 20), (-20, 5))]
    close(value_at_the_plan(goals), [outcome.ppf(0.1), outcome.ppf(0.9)])


COV_TABLE = pd.DataFrame(COV, NAMES, NAMES)
SPELLINGS = {
    "Series": (fgp.Triangular(LOW, LIKELY, HIGH), fgp.Triangular(pd.Series(LOW, NAMES), backwards(LIKELY), HIGH)),
    "one sd for all": (fgp.Normal(MEAN, [0.3] * 3), fgp.Normal(backwards(MEAN), 0.3)),
    "a table of covariances": (fgp.Normal(MEAN, cov=COV), fgp.Normal(backwards(MEAN), cov=COV_TABLE.iloc[[1, 2, 0]])),
    "a singular covariance": (fgp.Normal(MEAN, SD), fgp.Normal(MEAN, cov=np.diag(SD**2))),
    "sparse": (fgp.Normal([MEAN], [SD]), fgp.Normal(sparse.csr_array([MEAN]), sparse.csr_array([SD]))),
    "a table of draws": (fgp.Samples(DRAWS), fgp.Samples(pd.DataFrame(DRAWS, columns=NAMES).iloc[:, ::-1])),
    "a dict in a distribution": (fgp.Normal(MEAN, SD), fgp.Normal({"x": backwards(MEAN)}, {"x": pd.Series(SD, NAMES)})),
    "a distribution in a dict": (fgp.Samples(DRAWS), {"x": fgp.Samples(DRAWS)}),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_another_spelling_means_the_same(name):
    plain, other = value_at_the_plan([fgp.maximize(each, confidence=0.8) for each in SPELLINGS[name]])
    close(other, plain)


@pytest.mark.parametrize("name", ["sd", "cov"])
def test_an_array_beside_a_series_in_another_order_follows_it_with_a_warning(name):
    spread = {"sd": SD, "cov": COV}[name]
    normals = fgp.Normal(MEAN, **{name: spread}), fgp.Normal(backwards(MEAN), **{name: np.flip(spread)})
    with pytest.warns(UserWarning, match=r"order of the table beside it \('c', 'b', 'a'\)"):
        plain, other = value_at_the_plan([fgp.maximize(each, confidence=0.8) for each in normals])
    close(other, plain)


def test_a_table_gives_a_named_row_for_each_entry_with_its_own_confidence():
    mean = pd.DataFrame([MEAN, LOW], ["first", "second"], NAMES)
    sd = pd.DataFrame([SD, 2 * SD], ["first", "second"], NAMES).iloc[::-1, ::-1]
    goal = fgp.at_least(fgp.Normal(mean, sd), 50, -50, confidence=pd.Series({"second": 0.99, "first": 0.6}))
    values = fgp.solve(fgp.Model(fgp.Variable(3, PLAN, PLAN, labels=NAMES), goal), solver=HIGHS).goals()["value"]
    margins = stats.norm.ppf([0.6, 0.99]) * [1, 2] * np.linalg.norm(SD * PLAN)
    close(values[["first", "second"]], mean.to_numpy() @ PLAN - margins)


def test_certain_entries_of_a_dict_stand_beside_uncertain_ones():
    variables = {"make": fgp.Variable(3, PLAN, PLAN), "hire": fgp.Variable((), 4, 4)}
    kinds = fgp.Triangular(LOW, LIKELY, HIGH), fgp.Normal(MEAN, cov=COV), fgp.Samples(DRAWS)
    goals = [fgp.maximize({"hire": -2, "make": kind}, confidence=0.8) for kind in kinds]
    alone = value_at_the_plan([fgp.maximize(kind, confidence=0.8) for kind in kinds])
    close(fgp.solve(fgp.Model(variables, goals), solver=HIGHS).value, alone - 8)


def reach(constraint):
    """The least and the most that a constraint allows one variable."""
    models = (fgp.Model(fgp.Variable(1, upper=1e3), goal([1]), constraint) for goal in (fgp.minimize, fgp.maximize))
    return np.array([fgp.solve(model, solver=HIGHS).plan()[0] for model in models])


def test_an_uncertain_bound_is_guarded_on_the_side_that_hurts():
    demand, capacity = fgp.Triangular(10, 20, 40), fgp.Triangular(60, 100, 110)
    close(reach(fgp.Constraint([1], demand, capacity)), [20, 100])
    close(reach(fgp.Constraint([1], demand, capacity, confidence=0.75)), [30, 80])
    close(reach(fgp.Constraint([1], demand, capacity, confidence=0)), [10, 110])
    normal = fgp.Constraint(lambda x: x[0], fgp.Normal(20, 2), fgp.Normal(100, 10), confidence=0.95)
    close(reach(normal), [stats.norm(20, 2).ppf(0.95), stats.norm(100, 10).isf(0.95)])


@pytest.mark.slow
def test_a_two_sided_row_guards_each_side():
    close(reach(fgp.Constraint(fgp.Triangular([1], [2], [5]), 10, 100, confidence=1)), [10, 20])
    close(reach(fgp.Constraint(fgp.Samples([[1], [3], [4], [6]]), 10, 100, confidence=0.5)), [5, 20])
    close(reach(fgp.Constraint(fgp.Normal([3], 1), 10, 100, confidence=stats.norm.cdf(1))), [5, 25], 1e-6)


def test_a_labelled_bound_is_matched_to_its_rows():
    hours = pd.DataFrame(np.eye(3), ["cut", "sew", "pack"], NAMES)
    capacity = fgp.Normal(pd.Series({"pack": 30, "cut": 10, "sew": 20}), pd.Series({"sew": 2, "pack": 3, "cut": 1}))
    row = fgp.Constraint(hours, upper=capacity, confidence=stats.norm.cdf(2))
    solution = fgp.solve(fgp.Model(fgp.Variable.over(NAMES), fgp.maximize(np.ones(3)), row), solver=HIGHS)
    close(solution.x, [8, 16, 24])
    close(solution.constraints().loc[["cut", "sew", "pack"], "upper"], [8, 16, 24])


def test_uncertain_bounds_that_leave_no_room_are_infeasible():
    row = fgp.Constraint([1], fgp.Normal(10, 1), fgp.Normal(12, 1), confidence=0.95)
    solution = fgp.solve(fgp.Model(fgp.Variable(1), fgp.maximize([1]), row), solver=HIGHS)
    assert solution.status == fgp.Status.INFEASIBLE and solution.certified


def goal_of(expr, confidence=None):
    return lambda: fgp.maximize(expr() if callable(expr) else expr, confidence=confidence, name="profit")


SLIPS = {
    r"profit.*confidence is 1.5.*from 0 to 1": goal_of(fgp.Triangular(LOW, LIKELY, HIGH), 1.5),
    r"profit.*confidence is 95.*0.5 to under 1": goal_of(fgp.Normal(MEAN, SD), 95),
    r"confidence is 0.4.*0.5 to under 1": goal_of(fgp.Normal(MEAN, SD), 0.4),
    r"confidence is 1.*0 to under 1": goal_of(fgp.Samples(DRAWS), 1),
    r"confidence is nan": goal_of(fgp.Samples(DRAWS), np.nan),
    r"profit.*`confidence`.*uncertain": goal_of(MEAN, 0.9),
    r"profit.*coefficient of.*b.*0.5, 2.* and 1.25.*rising": goal_of(fgp.Triangular(LOW, [2, 2, -1], HIGH)),
    r"coefficient of.*c.*standard deviation is -1": goal_of(fgp.Normal(MEAN, [1, 1, -1])),
    r"either `sd` or `cov`": goal_of(lambda: fgp.Normal(MEAN)),
    r"`cov` is not symmetric": goal_of(fgp.Normal(MEAN, cov=np.triu(COV))),
    r"negative variance": goal_of(fgp.Normal(MEAN, cov=COV - 2 * np.eye(3))),
    r"`cov`.*\(3,\)": goal_of(fgp.Normal(MEAN, cov=SD)),
    r"`cov`.*\(2,": goal_of(fgp.Normal(MEAN, cov=np.eye(2))),
    r"`sd` has shape \(2,\)": goal_of(fgp.Normal(MEAN, [1, 1])),
    r"`Samples`.*\(3, 10\)": goal_of(fgp.Samples(DRAWS.T)),
    r"no draws.*first axis": goal_of(fgp.Samples(MEAN)),
    r"no draws": goal_of(fgp.Samples(DRAWS[:0])),
    r"profit.*(NaN|nan|finite)": goal_of(fgp.Samples(np.where(DRAWS > 3, np.nan, DRAWS))),
    r"`mean` must be.*function": goal_of(fgp.Normal(lambda x: x[0], 1)),
    r"`mean`.*'d'": goal_of(fgp.Normal(pd.Series({"a": 1, "d": 1}), 1)),
    r"target must be.*Normal": lambda: fgp.at_least(MEAN, fgp.Normal(5, 1), 0),
    r"upper bound is `Samples`": lambda: fgp.Constraint(MEAN, upper=fgp.Samples([1, 2])),
    r"upper bound has a `cov`": lambda: fgp.Constraint(np.eye(3), upper=fgp.Normal(MEAN, cov=COV)),
    r"3.*2.* and 4.*rising": lambda: fgp.Constraint(MEAN, upper=fgp.Triangular(3, 2, 4)),
    r"standard deviation is -1": lambda: fgp.Constraint(MEAN, upper=fgp.Normal(3, -1)),
    r"confidence is 0.2.*`Normal`": lambda: fgp.Constraint(MEAN, upper=fgp.Normal(3, 1), confidence=0.2),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises(ValueError, match=message):
        made = SLIPS[message]()
        parts = (fgp.maximize(MEAN), made) if isinstance(made, fgp.Constraint) else (made,)
        fgp.solve(fgp.Model(fgp.Variable(3, upper=1, labels=NAMES), *parts), solver=HIGHS)


def test_a_dict_may_not_mix_kinds():
    entries = {"u": fgp.Normal(1, 1), "v": fgp.Triangular(0, 1, 2)}
    with pytest.raises(ValueError, match="mix `Normal` and `Triangular`"):
        fgp.solve(fgp.Model({"u": fgp.Variable(()), "v": fgp.Variable(())}, fgp.minimize(entries)), solver=HIGHS)


def test_an_uncertain_model_and_its_solution_can_be_stored():
    row = fgp.Constraint(fgp.Normal(pd.Series(1.0, NAMES), 0.1), upper=fgp.Triangular(8, 9, 10), confidence=0.9)
    model = fgp.Model(fgp.Variable.over(NAMES), fgp.maximize(fgp.Samples(DRAWS), confidence=0.5), row)
    solution = fgp.solve(model, solver=HIGHS)
    stored_model, stored_solution = pickle.loads(pickle.dumps((model, solution)))
    assert fgp.solve(stored_model, solver=HIGHS).to_dict() == stored_solution.to_dict() == solution.to_dict()


@pytest.mark.parametrize(
    "saved", [lambda cov: cov.round(6), lambda cov: cov.round(4), np.vectorize(lambda entry: float(f"{entry:.5g}"))]
)
def test_a_covariance_that_is_singular_but_for_its_printed_digits_is_accepted(saved):
    returns = np.random.default_rng(0).normal(0.5, 1.5, (4, 8))
    exact = np.cov(returns.T)
    assert np.linalg.eigvalsh(saved(exact))[0] < -1e-7

    def best(cov):
        goal = fgp.maximize(fgp.Normal(returns.mean(axis=0), cov=cov), confidence=0.95)
        return fgp.solve(fgp.Model(fgp.Variable(8), goal, fgp.Constraint(np.ones(8), 1, 1)), solver=HIGHS)

    assert best(saved(exact)).certified
    close(best(saved(exact)).value, best(exact).value, 0.03)
    with pytest.raises(ValueError, match="negative variance"):
        best(saved(exact - 0.01 * np.eye(8)))
