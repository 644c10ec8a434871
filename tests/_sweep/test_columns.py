"""`build` gets each scenario's own numbers, whatever held them, and means what it does in JAX."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import threadpoolctl
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import fgpjax as fgp

pytestmark = pytest.mark.usefixtures("default_mode")
HIGHS = fgp.Highs()
TOWNS = ["east", "north", "west"]
DEMAND = pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["low", "high"], TOWNS)


def up_to(most):
    return fgp.Model(fgp.Variable((), lower=-100, upper=most), fgp.maximize([1]))


def results(function, columns):
    """What a function of some columns comes to in each scenario."""
    return fgp.sweep(lambda **row: up_to(function(**row)), columns, solver=HIGHS).plan().to_numpy().ravel()


@pytest.mark.parametrize(
    ("function", "column"),
    [
        (lambda n: n - 5, np.uint32([3, 7])),
        (lambda n: n - 5, np.uint64([3, 7])),
        (lambda n: n + n, np.int32([2**31 - 1])),
        (lambda n: n * n / 1e18, [5_000_000_000]),
        (lambda n: 8 * 2**-n, [1, 2]),
        (lambda n: n**-1, [2]),
        (lambda n: n**-1, np.int32([2])),
        (lambda n: 10**n / 1e20, [21]),
        (lambda n: n // 2 * 3 + n % 2, [7, -7]),
        (lambda n: n / 1e18, pd.Series([2**63 + 5], dtype="uint64")),
    ],
)
def test_whole_numbers_behave_as_pythons_do(function, column):
    close(results(function, {"n": column}), [function(int(n)) for n in column])


def test_an_index_and_a_random_key_keep_their_types_beside_columns_that_do_not():
    keys = np.asarray(jax.random.split(jax.random.PRNGKey(0)))

    def function(key, place, n):
        return jnp.array([10.0, 20.0])[place] + (n - 5) * n + jax.random.uniform(key)

    right = [10 - 6 + jax.random.uniform(keys[0]), 20 - 4 + jax.random.uniform(keys[1])]
    close(results(function, {"key": keys, "place": [0, 1], "n": np.uint32([3, 4])}), right, 1e-5)


def test_a_power_of_a_column_that_must_stay_whole_is_warned_of():
    with pytest.warns(UserWarning, match="power of whole numbers"):
        results(lambda n: jnp.ones(3)[n] * 2**-n, {"n": [1]})


@pytest.mark.parametrize(
    "column",
    [
        pa.array([3, None]).dictionary_encode(),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array([3, None]).dictionary_encode())),
        pd.Categorical([3, None]),
        pd.array([3, None]),
        pl.Series([3, None]),
    ],
)
def test_a_null_is_never_another_rows_value(column):
    for scenarios in ({"n": column}, fgp.grid(n=column), pa.table({"n": pa.array(column)})):
        close(results(lambda n: n, scenarios), [3, np.nan])


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.permutations(TOWNS), min_size=3, max_size=3))
def test_series_side_by_side_and_their_probabilities_are_matched_by_label(orders):
    def build(most, price):
        return fgp.Model(fgp.Variable((), upper=most), fgp.maximize([price]))

    most, price, chance = (pd.Series(each, TOWNS) for each in ([1.0, 2, 3], [10.0, 200, 3000], [0.5, 0.3, 0.2]))
    scenarios = {"most": most[orders[0]], "price": price[orders[1]]}
    plan = fgp.hedge(build, scenarios, [], chance[orders[2]], solver=HIGHS)
    close(plan.scenarios.value[:, 0], (most * price)[orders[0]])
    close(plan.objective, [most * price @ chance], 1e-3)


def test_series_side_by_side_that_would_put_a_label_elsewhere_are_refused():
    with pytest.raises(ValueError, match=r"Scenario column 'b'.*no entry for 'east'"):
        results(lambda a, b: a + b, {"a": DEMAND.loc["low"], "b": pd.Series([1, 2, 3], ["north", "west", "south"])})


def test_probabilities_with_shuffled_row_numbers_go_by_position_with_a_warning():
    table = pd.DataFrame({"most": [1.0, 2.0], "chance": [0.25, 0.75]}).iloc[::-1]
    with pytest.warns(UserWarning, match="row numbers out of order"):
        plan = fgp.hedge(up_to, {"most": table["most"].to_numpy()}, [], table["chance"], solver=HIGHS)
    close(plan.objective, [1.75])


def supply(demand):
    return fgp.Model(fgp.Variable.over(TOWNS, lower=demand), fgp.minimize([1, 1, 1]))


@pytest.mark.parametrize(
    "table",
    [DEMAND.iloc[:, ::-1], [DEMAND.iloc[0, ::-1], DEMAND.iloc[1]], pl.DataFrame(DEMAND.iloc[:, ::-1].to_dict("list"))],
    ids=["frame", "list", "polars"],
)
def test_each_row_of_a_table_in_one_column_keeps_its_labels(table):
    for scenarios in ({"demand": table}, fgp.grid(demand=table)):
        close(fgp.sweep(supply, scenarios, solver=HIGHS).x, DEMAND)
    plan = fgp.hedge(supply, {"demand": table}, "x[west]", solver=HIGHS, compare=True)
    close(plan.foresight_gain, [1.5], 1e-6)


def test_computing_with_such_a_row_is_warned_of_if_its_order_is_not_the_models():
    close(fgp.sweep(lambda demand: supply(2 * demand), {"demand": DEMAND}, solver=HIGHS).x, 2 * DEMAND)
    with pytest.warns(UserWarning, match="'demand' has the labels of 'x' in another order"):
        fgp.sweep(lambda demand: supply(2 * demand), {"demand": DEMAND.iloc[:, ::-1]}, solver=HIGHS)
    with pytest.warns(UserWarning, match="'demand' has the labels of 'x' in another order"):
        fgp.sweep(lambda demand: supply(jnp.array(demand)), {"demand": DEMAND.iloc[:, ::-1]}, solver=HIGHS)


def test_a_grids_rows_keep_their_labels_through_arithmetic():
    doubled = 2 * fgp.grid(demand=DEMAND.iloc[:, ::-1])["demand"].copy()
    close(fgp.sweep(supply, {"demand": doubled}, solver=HIGHS).x, 2 * DEMAND)


def test_a_yes_no_column_that_is_used_as_a_mask_is_warned_of():
    with pytest.warns(UserWarning, match="indexes with the yes/no column 'is_open'"):
        results(lambda is_open: jnp.arange(3.0)[is_open].sum(), {"is_open": [[True, False, True]]})


KEY = jax.random.key(1)
UNUSUAL = (
    lambda a: jnp.array([1.0, 2.0, 3.0])[jnp.stack([a, -a]).astype(int)].sum(),
    lambda a: jnp.stack([a, a]).at[0].apply(jnp.sqrt)[0],
    lambda a: (a.astype(jnp.bfloat16) / jnp.bfloat16(2)).astype(float),
    lambda a: jnp.clip((a * jnp.inf).astype(int), 0, 6).astype(float),
    lambda a: jax.random.uniform(jax.random.fold_in(KEY, a.astype(int))),
)


@pytest.mark.parametrize(("solver", "rows"), [(HIGHS, 1), (fgp.AugmentedLagrangian(), 20_000)], ids=["numpy", "lanes"])
def test_jax_itself_runs_build(solver, rows):
    def build(a):
        return fgp.Model(fgp.Variable(5, upper=jnp.stack([step(a) for step in UNUSUAL])), fgp.maximize(np.ones(5)))

    found = fgp.sweep(build, {"a": np.full(rows, 9.0)}, solver=solver).x[-1]
    close(found, [step(jnp.array(9.0)) for step in UNUSUAL], 1e-6)


def test_jax_itself_runs_an_expression():
    goal = fgp.minimize(lambda x: jnp.array([1.0, 3.0]).at[1].apply(jnp.square) @ jnp.abs(x))
    close(fgp.solve(fgp.Model(fgp.Variable(2, lower=1), goal), solver=HIGHS).value, [10])


def test_a_sweep_leaves_blas_as_it_was():
    def threads():
        return [each["num_threads"] for each in threadpoolctl.threadpool_info()]

    scenarios = {"most": np.arange(40.0)}
    fgp.sweep(up_to, scenarios, solver=HIGHS)  # which loads the libraries
    before = threads()
    fgp.sweep(up_to, scenarios, solver=HIGHS, chunk_size=1)
    assert len(list(fgp.sweep_chunks(up_to, scenarios, solver=HIGHS, chunk_size=1))) == 40
    assert threads() == before


@pytest.mark.parametrize("saved", [lambda table: table, pl.from_pandas, pa.table])
def test_long_ids_empty_cells_and_time_zones_are_exported_whole(saved):
    times = pd.to_datetime(["2025-01-01 03:00", None]).tz_localize("Europe/Berlin")
    kept = {"id": pd.array([1234567890123456789, None]), "at": times, "note": pd.array(["a", None], "string")}
    result = fgp.sweep(up_to, saved(pd.DataFrame(kept).assign(most=1.0)), keep=kept, solver=HIGHS)
    result.to_excel(file := io.BytesIO())
    rows = [row[1:4] for row in openpyxl.load_workbook(file)["summary"].values]
    assert rows[1:] == [("1234567890123456789", "2025-01-01 03:00:00+01:00", "a"), (None, None, None)]
    first, second = (scenario["parameters"] for scenario in result.to_dict()["scenarios"])
    assert first["id"] == 1234567890123456789 and second == dict.fromkeys(kept) | {"most": 1}
