"""The rule for labels in `docs/tables.md`: a label that both sides have is never put elsewhere."""

import itertools
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import fgpjax as fgp
from fgpjax._model.tabulation import tabulate

pytestmark = pytest.mark.quick
seeded = settings(max_examples=60, derandomize=True, deadline=None)

KINDS_OF_LABEL = (
    lambda name, length: pd.Index([f"{name} {number}" for number in range(length)], name=name),
    lambda name, length: pd.Index([f"{name} {number}" for number in range(length)]),
    lambda name, length: pd.RangeIndex(length, name=name),
    lambda name, length: pd.Index(range(length, 0, -1), name=name),
    lambda name, length: pd.date_range("2025-10-26 01:00", periods=length, freq="h", tz="Europe/Berlin", name=name),
)


@st.composite
def axes(draw):
    """One to three, which may have the same labels under different names."""
    names = ["plant", "good", "hour"][: draw(st.integers(1, 3))]
    return [draw(st.sampled_from(KINDS_OF_LABEL))(name, draw(st.integers(2, 3))) for name in names]


@st.composite
def tables(draw, indexes):
    """Distinct numbers on some of the axes, in any order and layout, and the same broadcast to all of them."""
    chosen = draw(st.permutations(range(len(indexes))))[: draw(st.integers(1, len(indexes)))]
    shape = [len(index) if number in chosen else 1 for number, index in enumerate(indexes)]
    right = np.broadcast_to(np.arange(1.0, np.prod(shape) + 1).reshape(shape), [len(index) for index in indexes])

    cells = draw(st.permutations(list(itertools.product(*map(range, shape)))))
    levels = [indexes[number][[cell[number] for cell in cells]] for number in chosen]
    levels = [level.tz_convert("UTC") if hasattr(level, "tz") else level for level in levels]
    table = pd.Series([right[cell] for cell in cells], pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0])
    if len(chosen) > 1 and draw(st.booleans()):
        table = table.unstack()
        table = table.T if draw(st.booleans()) else table
    return table, right


def upper(variable):
    return np.broadcast_to(variable.upper, variable.shape)


def coefficients(variables, expression):
    return tabulate(fgp.Model(variables, fgp.maximize(expression))).expressions[0].matrix


@seeded
@given(st.data(), axes())
def test_shuffling_transposing_or_stacking_a_table_changes_no_number(data, indexes):
    table, right = data.draw(tables(indexes))
    variable = fgp.Variable.over(*indexes, upper=table)
    close(upper(variable), right, 0)
    close(coefficients({"make": variable}, {"make": table}), [right.ravel()], 0)
    goal = fgp.at_least(lambda x: x, table, labels=indexes)
    close(tabulate(fgp.Model(variable, goal)).target, right.ravel(), 0)


@seeded
@given(st.data(), axes().filter(lambda indexes: len(indexes) > 1))
def test_a_table_serves_any_few_combinations_of_its_labels(data, indexes):
    table, right = data.draw(tables(indexes))
    rows = data.draw(st.permutations(range(right.size)))[: data.draw(st.integers(2, right.size))]
    variable = fgp.Variable.over(pd.MultiIndex.from_product(indexes)[rows], upper=table)
    close(upper(variable), right.ravel()[rows], 0)
    close(coefficients({"make": variable}, {"make": table}), [right.ravel()[rows]], 0)


@seeded
@given(st.permutations("abcde"), st.permutations("abcde"), st.integers(2, 4), st.integers(2, 4))
def test_whatever_the_two_sides_have_a_shared_label_keeps_its_number(ours, theirs, our_count, their_count):
    table = pd.Series(np.arange(1.0, their_count + 1), theirs[:their_count])
    labels = ours[:our_count]
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            found = pd.Series(upper(fgp.Variable.over(labels, upper=table)), labels)
        except ValueError:
            assert set(labels) != set(table.index)
            return
    shared = found.index.intersection(table.index)
    close(found[shared], table[shared], 0)
    assert bool(heard) == (set(labels) != set(table.index))


@seeded
@given(st.lists(st.permutations("abc"), min_size=3, max_size=3))
def test_rows_are_matched_in_a_list_of_series_and_in_a_table_with_no_index(orders):
    right = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], columns=list("abc"))
    variable = fgp.Variable.over(orders[0])
    rows = [pd.Series(right.loc[row, order].to_dict()) for row, order in enumerate(orders[1:])]
    columns = right[orders[1]].to_dict("list")
    for table in (rows, pl.DataFrame(columns), pa.table(columns)):
        close(coefficients(variable, table), right[orders[0]], 0)


def test_a_tables_row_numbers_are_not_labels():
    table = pd.DataFrame({"shift": [1, 2, 0], "most": [10, 20, 30]})
    for rows in (table, table.sort_values("shift"), table.iloc[1:]):
        close(upper(fgp.Variable.over(rows["shift"], upper=rows["most"])), rows["most"], 0)


def test_row_numbers_that_meet_the_same_numbers_as_labels_are_ambiguous():
    with pytest.warns(UserWarning, match="row numbers 0, 1, 2.*by position"):
        close(upper(fgp.Variable.over([1, 2, 0], upper=pd.Series([10, 20, 30]))), [10, 20, 30], 0)


def test_labels_that_fit_two_levels_are_ambiguous():
    arcs = pd.MultiIndex.from_tuples([("a", "b"), ("b", "a")], names=["from", "to"])
    capacity = pd.Series({"a": 1, "b": 2})
    with pytest.warns(UserWarning, match="more than one axis or level"):
        close(upper(fgp.Variable.over(arcs, upper=capacity)), [2, 1], 0)
    close(upper(fgp.Variable.over(arcs, upper=capacity.rename_axis("from"))), [1, 2], 0)


def test_labels_do_not_reorder_a_functions_values_and_say_so():
    demand = pd.Series({"west": 3, "east": 5})
    row = fgp.Constraint(lambda x: x.sum(axis=0), lower=demand, labels=demand.index)
    with pytest.warns(UserWarning, match="labels of variable 'x' in another order"):
        fgp.Model(fgp.Variable.over(["a", "b"], ["east", "west"]), fgp.minimize(np.ones(4)), row)


def test_numbers_that_may_be_labels_are_never_shifted_in_silence():
    with pytest.warns(UserWarning, match="row numbers 0, 1, 2"):
        fgp.Variable.over([1, 2, 3], upper=pd.Series([10, 20, 30], [0, 1, 2]))
    years = [pd.Series([1, 2, 3], range(first, first + 3)) for first in (2023, 2024)]
    with pytest.raises(ValueError, match="no entry for '2023'"):
        fgp.Model(fgp.Variable(3), fgp.maximize(years))
    table = pd.DataFrame({"name": ["b", "a"], "most": [1, 2]})
    with pytest.warns(UserWarning, match="rows are in another order"):
        fgp.Variable.over(table.sort_values("name")["name"], upper=table["most"])


def test_a_table_with_spare_labels_keeps_its_own_order_where_both_would_fit():
    table = pd.DataFrame(np.arange(12.0).reshape(3, 4), [1, 2, 3], [1, 2, 3, 4])
    close(upper(fgp.Variable.over(pd.MultiIndex.from_product([[1, 2], [1, 2, 3]]), upper=table)), [0, 1, 2, 4, 5, 6])


def test_an_array_in_a_list_of_tables_must_have_their_shape():
    with pytest.raises(ValueError, match=r"item 1 .* has shape \(3, 2\)"):
        fgp.Variable((2, 2, 3), upper=[pd.DataFrame(np.ones((2, 3)), ["a", "b"], ["u", "v", "w"]), np.ones((3, 2))])
