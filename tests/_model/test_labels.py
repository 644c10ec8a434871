"""Series, DataFrames and dicts are matched to labels. Most of this needs no solve."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import fgpjax as fgp
from fgpjax._model.tabulation import tabulate

pytestmark = pytest.mark.quick
CROPS = ["wheat", "corn", "oats"]
MONTHS = pd.period_range("2025-01", periods=2, freq="M", name="month")
PROFIT = pd.Series([5.0, 3.0, 1.0], CROPS)
NEEDS = pd.DataFrame([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]], ["land", "water"], CROPS)
GRID = pd.DataFrame([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]], CROPS, MONTHS)
ACRES = fgp.Variable.over(CROPS)
SOWN = fgp.Variable.over(CROPS, MONTHS)


def matrix(variables, expression, **keywords):
    table = tabulate(fgp.Model(variables, fgp.maximize(expression, **keywords)))
    with jax.numpy_rank_promotion("allow"):
        return np.transpose([table.values(unit) for unit in np.eye(len(table.lower))])


def bounds(variable):
    return np.broadcast_to(variable.upper, variable.shape)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.permutations(range(3)), min_size=9, max_size=9))
def test_no_number_depends_on_the_order_of_its_table(orders):
    shuffled = iter(orders)

    def series(*values):
        return pd.Series(values, CROPS).iloc[next(shuffled)]

    variable = fgp.Variable.over(
        CROPS, lower=series(1, 2, 3), upper=series(4, 5, 6), integer=series(True, False, False)
    )
    curve = fgp.Exponential(series(-1, -2, -3))
    numbers = {"weight": series(1, 2, 3), "priority": series(1, 2, 3), "membership": curve}
    coefficients = pd.DataFrame(np.diag([1.0, 2.0, 3.0]), CROPS, CROPS).iloc[:, next(shuffled)]
    table = tabulate(fgp.Model(variable, fgp.at_least(coefficients, series(7, 8, 9), series(1, 2, 3), **numbers)))
    close([table.lower, table.upper, table.target], [[1, 2, 3], [4, 5, 6], [7, 8, 9]])
    close([table.lower_limit, table.weight, -table.curves[0].rate, table.structure.level + 1], [[1, 2, 3]] * 4)
    close(table.expressions[0].matrix, np.diag([1, 2, 3]))
    assert table.structure.integer.tolist() == [True, False, False]


@pytest.mark.parametrize(
    "table",
    [
        GRID.iloc[::-1, ::-1],
        GRID.T,
        GRID.stack().iloc[::-1],
        GRID.set_axis(["2025-01", " 2025-02"], axis=1).set_axis(["WHEAT ", "Corn", "oats"]).iloc[::-1],
    ],
    ids=["reversed", "transposed", "long", "respelt"],
)
def test_a_table_for_two_axes_is_read_in_any_layout(table):
    close(bounds(fgp.Variable.over(CROPS, MONTHS, upper=table)), GRID)
    close(matrix(SOWN, table), [np.ravel(GRID)])
    close(matrix({"sown": SOWN}, {"sown": table}), [np.ravel(GRID)])


def test_a_series_finds_its_own_axis_or_level():
    by_crop = np.repeat(PROFIT.to_numpy(), 2)
    close(bounds(fgp.Variable.over(CROPS, MONTHS, upper=PROFIT[::-1])).ravel(), by_crop)
    close(bounds(fgp.Variable.over(GRID.stack().index, upper=PROFIT[::-1])), by_crop)
    close(matrix({"sown": SOWN}, {"sown": PROFIT[::-1]}), [by_crop])
    close(bounds(fgp.Variable.over(CROPS, MONTHS, upper=GRID.iloc[0, ::-1])), [[1, 2]] * 3)


def test_axes_with_the_same_labels_are_told_apart_by_name():
    origins, destinations = (pd.Index(["a", "b"], name=name) for name in ("from", "to"))
    close(bounds(fgp.Variable.over(origins, destinations, upper=pd.Series([1, 2], origins))), [[1, 1], [2, 2]])
    backwards = pd.DataFrame([[1, 2], [3, 4]], destinations, origins)
    close(bounds(fgp.Variable.over(origins, destinations, upper=backwards)), [[1, 3], [2, 4]])
    close(bounds(fgp.Variable.over(origins, destinations, upper=backwards.stack())), [[1, 3], [2, 4]])


def test_letter_case_counts_only_where_it_tells_labels_apart():
    close(bounds(fgp.Variable.over(["a", "A"], upper=pd.Series([1, 2], ["A", "a"]))), [2, 1])
    close(bounds(fgp.Variable.over([2024, 2025], upper=pd.Series([1, 2], ["2025", "2024"]))), [2, 1])
    with pytest.raises(ValueError, match=r"'AB'.*no entry for 'ab'"):
        fgp.Variable.over(["ab", "Ab", "c"], upper=pd.Series([1, 2, 3], ["c", "AB", "aB"]))


def test_without_labels_on_both_sides_position_holds():
    close(matrix(fgp.Variable(3), PROFIT[::-1]), [[1, 3, 5]])
    close(matrix(ACRES, pd.Series([1, 3, 5])), [[1, 3, 5]])
    close(bounds(fgp.Variable.over([1, 2, 3], upper=pd.Series([4, 5, 6]))), [4, 5, 6])


def test_labels_that_do_not_match_are_named():
    with pytest.warns(UserWarning, match="'goal_1'.*'barley'.*no entry for 'oats'.*by position"):
        close(matrix(ACRES, PROFIT.rename({"oats": "barley"})), [[5, 3, 1]])
    with pytest.warns(UserWarning, match="repeated .'corn'"):
        matrix(ACRES, PROFIT.rename({"oats": "corn"}))
    with pytest.raises(ValueError, match=r"upper bound has no entry for 'corn', 'oats'"):
        fgp.Variable.over(CROPS, upper=PROFIT[:1])
    with pytest.raises(ValueError, match=r"no entry for 'oats'"):
        fgp.Variable.over(CROPS, MONTHS, upper=PROFIT[:2])
    with pytest.raises(ValueError, match=r"'use': its target has labels that are unknown or repeated .'seed'"):
        fgp.Model(ACRES, fgp.at_most(NEEDS, pd.Series(1, ["land", "water", "seed"]), name="use"))


def test_labels_of_ones_own_count_even_if_they_run_from_zero():
    from_one = pd.Series([4, 5, 6], [1, 2, 3])
    with pytest.raises(ValueError, match=r"unknown or repeated .'3'.*no entry for '0'"):
        fgp.Variable.over(range(3), upper=from_one)
    with pytest.raises(ValueError, match="no entry for '0'"):
        matrix(fgp.Variable.over(range(3)), from_one)
    with pytest.raises(ValueError, match=r"its target.*no entry for '0'"):
        fgp.Model(ACRES, fgp.at_least(np.eye(3), from_one, labels=range(3)))
    unlabelled_rows = pd.DataFrame(np.eye(3), columns=CROPS)
    close(fgp.Model(ACRES, fgp.at_least(unlabelled_rows, from_one)).goals[0].target, [4, 5, 6])
    close(bounds(fgp.Variable.over(range(3), upper=pd.Series([4, 5, 6], [2, 0, 1]))), [5, 6, 4])


def test_orders_that_contradict_each_other_where_there_are_no_labels_are_noticed():
    with pytest.warns(UserWarning, match="labels of A variable's upper bound in another order"):
        matrix(fgp.Variable(3, upper=PROFIT), PROFIT[::-1])
    with pytest.warns(UserWarning, match="its target has the labels of variable 'x' in another order"):
        fgp.Model(SOWN, fgp.at_least(lambda x: x.sum(axis=1), PROFIT[::-1]))
    close(fgp.Model(SOWN, fgp.at_least(lambda x: x.sum(axis=1), PROFIT[::-1], labels=CROPS)).goals[0].target, PROFIT)


@pytest.mark.parametrize("table", [NEEDS.iloc[:, ::-1], NEEDS.T.iloc[::-1]], ids=["across", "down"])
def test_a_frame_of_coefficients_gives_a_row_for_each_label(table):
    close(matrix(ACRES, table), NEEDS)
    model = fgp.Model(ACRES, [fgp.maximize(table), fgp.maximize(table, name="use"), fgp.maximize(table)])
    assert model._legend.goal_names == ("land", "water", "use[land]", "use[water]", "goal_3[land]", "goal_3[water]")
    assert [model._legend.goal_index(name) for name in ("use[1]", "goal_1[0]", "water")] == [3, 0, 1]


@pytest.mark.parametrize("keyword", ["labels", "name"])
def test_a_goals_own_labels_or_names_put_its_rows_in_order(keyword):
    close(matrix(ACRES, NEEDS, **{keyword: ["water", "land"]}), NEEDS[::-1])


def test_a_constraint_takes_labels_on_each_axis():
    model = fgp.Model(
        SOWN, fgp.maximize(GRID), fgp.Constraint(lambda x: x, upper=GRID.T, labels=[CROPS, MONTHS], name="cap")
    )
    close(model.constraints[0].upper, GRID)
    assert model._legend.constraints[0](1) == "cap[wheat, 2025-02]"
    with pytest.raises(ValueError, match=r"shape \(3, 2\), so it needs one list of distinct labels per axis"):
        fgp.Model(SOWN, fgp.maximize(lambda x: x, labels=CROPS))


def test_a_dict_is_the_sum_of_its_entries_times_their_variables():
    variables = {"sow": ACRES, "hire": fgp.Variable(()), "buy": {"seed": fgp.Variable(2)}}  # buy, hire, sow
    close(matrix(variables, {"sow": PROFIT[::-1], "Hire": -1}), [[0, 0, -1, 5, 3, 1]])
    close(matrix(variables, {"buy": {"seed": 2}, "corn": 7}), [[2, 2, 0, 0, 7, 0]])
    rows = {"sow": NEEDS, "hire": pd.Series([-2, -1], ["water", "land"]), "buy.seed": [0, 9]}
    close(matrix(variables, rows), [[0, 9, -1, 1, 2, 3], [0, 9, -2, 4, 5, 6]])
    close(
        matrix({"tables": fgp.Variable(()), "chairs": fgp.Variable(())}, pd.Series({"tables": 5, "chairs": 1})),
        [[1, 5]],
    )


def test_a_dict_keeps_its_known_digits_beside_a_traced_entry(default_mode):
    def objective(price):
        variables = {"a": fgp.Variable((), 1, 1), "b": fgp.Variable((), 1, 1), "c": fgp.Variable((), 1, 1)}
        model = fgp.Model(variables, fgp.maximize({"a": 1e9 + 1, "b": -1e9, "c": price}))
        return fgp.solve(model, solver=fgp.Highs()).objective[0]

    close(jax.value_and_grad(objective)(2.0), [3, 1], 1e-6)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ({"sown": 1}, "'sown' names no one variable. The variables are 'x'"),
        ({"x": [1, 2]}, r"entry 'x' has shape \(2,\)"),
        (PROFIT.where(PROFIT > 1), "NaN or infinite coefficient at 'oats'"),
        (NEEDS.where(NEEDS != 5), "NaN or infinite coefficient at 'water', 'corn'"),
        (pd.Series(["1,5", "2", "3"], CROPS, name="cost"), "row 'wheat' of column 'cost' has '1,5'.*decimal"),
    ],
)
def test_bad_coefficients_are_refused_by_name(expression, message):
    with pytest.raises(ValueError, match=message):
        matrix(ACRES, expression)


@pytest.mark.parametrize("axis", [3, "abc", GRID, ["a", "a"], ["a", np.nan]])
def test_over_refuses_what_is_not_distinct_labels(axis):
    with pytest.raises(ValueError, match=r"list or an index per axis|'a' twice|empty label"):
        fgp.Variable.over(axis)


@pytest.mark.parametrize(
    "function", [lambda x: PROFIT @ x, lambda x: (x * PROFIT).sum(), lambda x: jnp.dot(PROFIT, x), lambda x: NEEDS @ x]
)
def test_a_series_in_a_function_is_told_in_two_lines_what_to_write(function):
    with pytest.raises(ValueError, match=r"\A.*Series or DataFrame.*\nWrite `series\[labels\].to_numpy\(\)`.*\Z"):
        matrix(ACRES, function)


@pytest.mark.parametrize("values", [[1.0, 2.0], np.ones(2), {0: 1.0, 1: 2.0}, pd.Series([1.0, 2.0])], ids=type)
def test_indexing_by_a_swept_value_is_told_in_two_lines_what_to_write(values):
    with pytest.raises(ValueError, match=r"\AIn `build`.*\n.*`jnp.asarray\(values\)\[index\]`") as caught:
        fgp.sweep(lambda which: fgp.Model(ACRES, fgp.at_least(PROFIT, values[which])), {"which": [0, 1]})
    assert str(caught.value).count("\n") == 1


def test_a_line_of_totals_that_became_a_variable_is_noticed():
    with_total = pd.concat([PROFIT, pd.Series({"Total": 9.0})])
    with pytest.warns(UserWarning, match="upper bound ends with 'Total', the sum of the others"):
        variable = fgp.Variable.over(with_total.index, upper=with_total)
    with pytest.warns(UserWarning, match="entry 'x' ends with 'Total'"):
        matrix(variable, {"x": with_total})
    close(matrix(variable, with_total.replace(9, -1)), [[5, 3, 1, -1]])


def test_a_labelled_model_is_stored_with_its_labels():
    model = fgp.Model(SOWN, fgp.maximize(GRID), fgp.Constraint(lambda x: x.sum(axis=0), upper=1, labels=MONTHS))
    reopened = pickle.loads(pickle.dumps(model))
    assert reopened._legend == model._legend
    assert fgp.solve(reopened, solver=fgp.Highs()).plan().columns.equals(MONTHS)
