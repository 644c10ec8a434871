"""A part keeps the numbers that it was made with, and means the same in whichever model it is put."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import sparse

import fgpjax as fgp
from fgpjax._jax.precision import numpy_promotion
from fgpjax._model.tabulation import tabulate
from fgpjax._solve.inputs import widen


def value(model, x):
    """Of each goal and constraint."""
    with numpy_promotion():
        return widen(tabulate(model)).values(jnp.asarray(x, float))


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (lambda: np.array([1.0, 2]), lambda row: row.fill(9)),
        (lambda: [[1.0, 2]], lambda rows: rows[0].reverse()),
        (lambda: pd.Series([1.0, 2], ["a", "b"]), lambda row: row.update(row * 9)),
        (lambda: {"a": 1.0, "b": 2.0}, lambda row: row.update(a=9)),
        (lambda: {"x": np.array([1.0, 2])}, lambda row: row["x"].fill(9)),
        (lambda: sparse.csr_array([[1.0, 2]]), lambda row: row.data.fill(9)),
    ],
)
@pytest.mark.parametrize("stated", [lambda row: row, lambda row: fgp.Triangular(row, row, row)])
def test_coefficients_are_kept_as_they_were_stated(make, change, stated):
    row = make()
    goal, rule = fgp.maximize(stated(row)), fgp.Constraint(stated(row), upper=1)
    change(row)
    close(value(fgp.Model(fgp.Variable.over(["a", "b"]), goal, rule), [1, 10]), [21, 21])


def test_a_distribution_and_a_membership_keep_their_numbers():
    class Power(fgp.Membership):
        def __init__(self, power):
            self.power = power

        def degree(self, position):
            return position**self.power

    numbers = np.array([2.0])
    draws, goal = fgp.Samples([numbers]), fgp.at_least([[1]], 1, 0, membership=Power(numbers))
    numbers[:] = 3
    close(value(fgp.Model(fgp.Variable(1), fgp.maximize(draws)), [1]), [2])
    close(goal.membership(np.array([0.5])), [0.25])


def test_a_model_keeps_its_own_dict_of_variables():
    variables = {"b": fgp.Variable((), upper=1), "a": [fgp.Variable((), upper=2)]}
    model = fgp.Model(variables, fgp.maximize({"b": 1}))
    variables["a"][0] = variables["b"] = fgp.Variable((), upper=9)
    close(tabulate(model).upper, [2, 1])
    assert list(model.variables) == ["b", "a"]


def test_an_array_that_a_function_reads_cannot_change_unnoticed():
    row = np.ones(2)
    for function in (lambda x: row @ x, lambda x, row=row: row @ x, functools.partial(jnp.dot, row)):
        goal = fgp.maximize(function)
        fgp.Model(fgp.Variable(2), goal)
        row[0] += 1
        with pytest.warns(UserWarning, match="reads `(row|argument_1)`, which has changed"):
            fgp.Model(fgp.Variable(2), goal)


def curved(x):
    return x["sell"][0] ** 2 + 3 * x["sell"][1] - x["make"]


def like(scale):
    return {"sell": scale * pd.Series({"a": 2.0, "b": 3.0}), "make": -1.0}


OLD = {"make": fgp.Variable(()), "sell": fgp.Variable.over(["a", "b"])}
NEW = {"hire": fgp.Variable(2), "make": fgp.Variable(()), "sell": fgp.Variable.over(["b", "c", "a"])}


@pytest.mark.parametrize(
    "expression",
    [
        like(1),
        sparse.csr_array([[-1.0, 2, 3]]),
        curved,
        lambda x: jnp.abs(x["sell"] - x["make"]),
        fgp.Triangular(like(0.5), like(1), like(3)),
        fgp.Normal(like(1), {"sell": pd.Series({"a": 1.0, "b": 4.0})}),
        fgp.Samples([[1.0, 2, 3], [3, 1, 7], [0, 5, 2]]),
    ],
    ids=["dense", "sparse", "function", "kinks", "triangular", "normal", "samples"],
)
def test_a_goal_from_one_model_has_the_same_value_in_another(expression):
    confidence = 0.8 if isinstance(expression, fgp.Triangular | fgp.Normal | fgp.Samples) else None
    old = fgp.Model(OLD, fgp.maximize(expression, confidence=confidence))
    new = fgp.Model(NEW, old.goals)
    close(value(new, [50, 60, 1, 7, 70, 4]), value(old, [1, 4, 7]), 1e-12)
    if expression is curved or not callable(expression):
        close(value(pickle.loads(pickle.dumps(new)), [50, 60, 1, 7, 70, 4]), value(old, [1, 4, 7]), 1e-12)


def test_a_goal_follows_its_labels_to_transposed_axes_and_under_jit():
    def moved(margin):
        old = fgp.Model(fgp.Variable.over(["a", "b"], ["u", "v", "w"]), fgp.maximize(margin))
        return value(fgp.Model({"renamed": fgp.Variable.over(["u", "v", "w"], ["a", "b"])}, old.goals), np.arange(6))

    margin = np.array([[1.0, 2, 3], [4, 5, 6]])
    close([moved(margin), jax.jit(moved)(margin)], [[margin.T.ravel() @ np.arange(6)]] * 2)


def test_a_variable_that_is_gone_matters_only_if_it_is_used():
    old = fgp.Model(OLD, [fgp.maximize({"sell": [2, 3]}), fgp.minimize({"make": 1}, name="effort")])
    fewer = {"sell": OLD["sell"]}
    close(value(fgp.Model(fewer, old.goals[0]), [1, 10]), [32])
    with pytest.raises(ValueError, match=r"Goal 'effort'.*'make', which this one lacks"):
        fgp.Model(fewer, old.goals)
    with pytest.warns(UserWarning, match="'make', which this one lacks, so it goes by position"):
        fgp.Model(fewer | {"brew": fgp.Variable(())}, old.goals)


def test_a_solution_warm_starts_a_model_with_its_labels_in_another_order():
    def two_wells(labels, start):
        wells = fgp.minimize(lambda x: jnp.sum((x**2 - 1) ** 2))
        return fgp.Model(fgp.Variable.over(labels, lower=-2, upper=2, start=start), wells)

    first = fgp.solve(two_wells(["a", "b"], [-0.8, 0.8]))
    close(fgp.solve(two_wells(["b", "a"], [-0.8, 0.8]), warm_start=first).x, [1, -1], 1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fgp.Variable((10**6, 10**6)),
        lambda: fgp.Variable.over(range(10**12)),
        lambda: fgp.Model([fgp.Variable(10**8)] * 2, []),
    ],
)
def test_too_many_variables_are_refused_at_once(make):
    with pytest.raises(ValueError, match="a model may have 100,000,000"):
        make()


def test_a_goal_keeps_its_axes_where_both_have_grown():
    old = fgp.Model(fgp.Variable.over(range(2), range(3)), fgp.maximize([[0, 1, 0], [0, 0, 0]]))
    close(value(fgp.Model(fgp.Variable.over(range(3), range(4)), old.goals), np.arange(12)), [1])
    with pytest.warns(UserWarning, match="goes by position"):
        fgp.Model(fgp.Variable((3, 2)), old.goals)
