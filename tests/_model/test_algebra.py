"""An expression means what the same steps mean in xarray, and never loses or crosses a label."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import fgpjax as fgp

ENGINES = pytest.mark.parametrize("engine", [fgp.AugmentedLagrangian(), fgp.Highs()], ids=["default", "highs"])
PLANTS = pd.Index(["south", "north", "west"], name="plant")
MONTHS = pd.period_range("2025-01", periods=4, freq="M", name="month")
RNG = np.random.default_rng(0)
PLAN = pd.DataFrame(RNG.uniform(1, 9, (3, 4)), PLANTS, MONTHS)
COST = xr.DataArray(pd.DataFrame(RNG.uniform(1, 9, (3, 4)), PLANTS, MONTHS))
PRICE = xr.DataArray(pd.Series([3.0, 5, 4, 6], MONTHS))
REGION = xr.DataArray(pd.Series(["coast", "hills", "coast"], PLANTS, name="region"))
SIZES = xr.DataArray(pd.Series([1.0, 2.5], pd.Index(["small", "large"], name="pack")))


def at_plan(step, plan=PLAN):
    """The values of an expression of variables that are fixed at a plan, by the names of its rows."""
    axes = plan.axes
    x = fgp.Variable.over(*axes, lower=plan, upper=plan)
    solution = fgp.solve(fgp.Model(x, fgp.minimize(0 * x.sum()), fgp.Constraint(step(x), upper=1e9, name="row")))
    return solution.constraints()["value"]


def by_name(array):
    if not array.ndim:
        return pd.Series({"row": float(array)})
    series = array.to_series()
    return series.set_axis([f"row[{', '.join(map(str, np.ravel([label])))}]" for label in series.index])


STEPS = {
    "arithmetic": lambda x: (2 * x - COST) / PRICE + 1 - (-x),
    "data on the left": lambda x: ((COST - x) + PRICE * x + (PRICE + x)).transpose("plant", "month"),
    "a new axis": lambda x: x * SIZES,
    "an array by position": lambda x: x * np.arange(4.0) + np.ones((3, 1)),
    "sum": lambda x: x.sum("plant"),
    "sum of two axes": lambda x: (x * SIZES).sum(["pack", "month"]),
    "total": lambda x: x.sum(),
    "mean": lambda x: x - x.mean("month"),
    "sel of one label": lambda x: x.sel(plant="north"),
    "sel of several": lambda x: x.sel(plant=["west", "south"], month=slice("2025-02", "2025-03")),
    "isel": lambda x: x.isel(month=-1) - x.isel(month=0),
    "shift": lambda x: x.shift(month=1, fill_value=7),
    "shift back": lambda x: x.shift(month=-2).fillna(0),
    "dropna": lambda x: (x - x.shift(month=1)).dropna("month"),
    "roll": lambda x: x.roll(month=1, plant=-1),
    "diff": lambda x: x.diff("month", 2),
    "cumsum": lambda x: x.cumsum("month"),
    "rolling sum": lambda x: x.rolling(month=2).sum().dropna("month"),
    "rolling mean": lambda x: x.rolling(month=3, min_periods=1, center=True).mean(),
    "rolling over a gap": lambda x: x.shift(month=1).rolling(month=2, min_periods=1).sum().dropna("month"),
    "rolling max": lambda x: x.rolling(month=3, min_periods=1).max(),
    "groupby": lambda x: x.groupby(REGION).sum(),
    "least of each group": lambda x: x.groupby(REGION).min(),
    "where": lambda x: x.where(COST > 5, PRICE),
    "where of two expressions": lambda x: x.where(PRICE > 4, 2 * x.roll(plant=1)),
    "reindex": lambda x: x.reindex(plant=["east", *PLANTS[::-1]], fill_value=2),
    "rename": lambda x: x.isel(month=0) * x.isel(month=1).rename(plant="other"),
    "abs": lambda x: abs(x - COST).sum("month"),
    "max": lambda x: x.max("plant") + x.min(),
    "clip": lambda x: x.clip(min=3, max=PRICE + 1),
    "products and powers": lambda x: x * x.roll(month=1) + x**2 + x**1.5,
    "ratio": lambda x: x / x.sum("plant"),
    "ufuncs": lambda x: np.log(x) + np.maximum(np.sqrt(x), 2) + np.exp(-x),
    "variance": lambda x: x.var("month") + x.std("month", ddof=1),
    "dot": lambda x: x @ PRICE,
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_means_what_it_does_in_xarray(name):
    pd.testing.assert_series_equal(
        at_plan(STEPS[name]), by_name(STEPS[name](xr.DataArray(PLAN))), check_names=False, check_index_type=False
    )


def test_pandas_serves_on_either_side_in_any_order():
    cost, price = COST.to_pandas().iloc[::-1].T, PRICE.to_series()[::-1]
    close(
        at_plan(lambda x: (cost - x) / price + price * x),
        ((COST - PLAN.to_numpy()) / PRICE + PLAN.to_numpy() * PRICE.values).values.ravel(),
    )
    x = fgp.Variable.over(MONTHS)
    assert str(price >= x) == str(x <= price) == str(x <= PRICE) and str(np.ones(4) == x) == str(x == 1)


def test_an_opening_stock_may_be_a_table_or_a_variable():
    opening = pd.Series([1.0, 2, 3], PLANTS)[::-1]
    close(at_plan(lambda x: x.shift(month=1, fill_value=opening).isel(month=0)), [1, 2, 3])
    close(at_plan(lambda x: x.shift(month=1, fill_value=x.isel(month=-1))), np.roll(PLAN, 1, axis=1).ravel())


def test_an_axis_with_no_name_goes_on_the_one_with_its_labels():
    bare = pd.Series([1.0, 2, 3], list(PLANTS))[::-1]
    close(at_plan(lambda x: x * bare), PLAN.mul([1, 2, 3], axis=0).to_numpy().ravel())
    unnamed = PLAN.rename_axis(index=None, columns=None)
    close(at_plan(lambda x: (x * PRICE).sum("month") * bare, unnamed), PLAN @ PRICE.values * [1, 2, 3])


ARCS = pd.MultiIndex.from_tuples([("a", "b"), ("b", "c"), ("a", "c"), ("c", "d")], names=["from", "to"])
FLOW = pd.Series([1.0, 2, 4, 8], ARCS)
TOLL = pd.Series([10.0, 20, 30, 40], pd.Index(list("dcba"), name="from"))


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (lambda x: x.groupby("to").sum(), {"b": 1, "c": 6, "d": 8}),
        (lambda x: x.sum("from"), {"b": 1, "c": 6, "d": 8}),
        (lambda x: x.groupby("from").max(), {"a": 4, "b": 2, "c": 8}),
        (lambda x: x.sel(to="c"), {"b": 2, "a": 4}),
        (lambda x: x.sel(to=["d", "b"]), {"a, b": 1, "c, d": 8}),
        (lambda x: x.unstack(fill_value=0).cumsum("to").sel(to="c"), {"a": 5, "b": 2, "c": 0}),
        (lambda x: x - FLOW.unstack(fill_value=0), dict.fromkeys(["a, b", "b, c", "a, c", "c, d"], 0)),
        (lambda x: (x * TOLL).sum("to"), {"a": 200, "b": 60, "c": 160}),
        (lambda x: (x * FLOW.swaplevel()[::-1]).sum("to"), {"a": 17, "b": 4, "c": 64}),
        (lambda x: (x * FLOW.unstack()).sum("to"), {"a": 17, "b": 4, "c": 64}),
        (lambda x: (FLOW * x.sum("to") - x).sum("from"), {"b": 4, "c": 18, "d": 56}),
        (lambda x: x.groupby(pd.Series(list("yxyx"), ARCS)[::-1]).mean(), {"x": 5, "y": 2.5}),
        (lambda x: x.groupby(pd.Series(list("yxxx"), TOLL.index[::-1])).sum(), {"x": 10, "y": 5}),
    ],
)
def test_a_step_on_sparse_arcs(step, expected):
    assert at_plan(step, FLOW).to_dict() == {f"row[{label}]": value for label, value in expected.items()}


def test_row_numbers_are_labels_where_both_sides_have_them():
    cost = pd.Series([1.0, 3, 2])
    shuffled = cost.sort_values()
    close(at_plan(lambda x: x * shuffled, cost), [1, 9, 4])
    close(at_plan(lambda x: x * cost, shuffled), [1, 4, 9])
    close(at_plan(lambda x: x.isel(month=0) * cost), PLAN.iloc[:, 0] * cost.to_numpy())


def test_months_keep_their_order_through_a_sum_over_a_level_and_as_ordered_groups():
    months = pd.CategoricalIndex(["Jan", "Feb", "Mar"], ["Jan", "Feb", "Mar"], ordered=True, name="month")
    plan = pd.Series(np.arange(1.0, 7), pd.MultiIndex.from_product([PLANTS[:2], months.astype(str)]))
    close(at_plan(lambda x: x.sum("plant").cumsum("month"), plan), [5, 12, 21])
    close(at_plan(lambda x: x.groupby(pd.Series(months.append(months), plan.index)).sum().diff("month"), plan), [2, 2])


def test_a_relation_keeps_only_the_rows_of_a_mask_with_their_bounds():
    rule = (X <= PLAN).where((PLAN > 7).T)
    rows = fgp.solve(fgp.Model(X, fgp.minimize(X.sum()), {"cap": rule})).constraints()["upper"]
    assert rows.to_dict() == {f"cap[{plant}, {month}]": cap for (plant, month), cap in PLAN.stack().items() if cap > 7}


def test_pandas_on_the_left_of_a_dot_product_is_told_what_to_write():
    with pytest.raises(TypeError, match="x @ cost"):
        BY_PLANT @ X
    assert np.array([X, X], object)[1] is X


def transport(cost, supply, demand, plants, markets):
    ship = fgp.Variable.over(plants, markets)
    rules = {"supply": ship.sum("market") <= supply, "demand": demand <= ship.sum("plant")}
    return fgp.Model({"ship": ship}, fgp.at_most((cost * ship).sum(), 0, 1e4, name="cost"), rules)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**31), st.lists(st.integers(0, 5), min_size=3, max_size=3))
def test_shuffling_or_transposing_any_input_changes_no_answer(seed, forms):
    rng = np.random.default_rng(seed)
    plants, markets = pd.Index(list("abc"), name="plant"), pd.Index([10, 20, 30], name="market")
    cost = pd.DataFrame(rng.uniform(1, 9, (3, 3)), plants, markets)
    supply, demand = pd.Series(rng.uniform(20, 30, 3), plants), pd.Series(rng.uniform(5, 19, 3), markets)
    rows = np.vstack([np.kron(np.eye(3), np.ones(3)), -np.kron(np.ones(3), np.eye(3))])
    expected = linprog(cost.to_numpy().ravel(), rows, np.append(supply, -demand)).x.reshape(3, 3)

    def disguised(table, form):
        table = table.sample(frac=1, random_state=rng)
        if table.ndim == 2:
            table = table.T.sample(frac=1, random_state=rng)
            table = [table, table.T, table.stack(), table.unstack().sample(frac=1, random_state=rng)][rng.integers(4)]
        if form == 0 and table.index.nlevels == 1:
            return table.rename_axis(None)
        return xr.DataArray(table) if form == 1 else fgp.labelled(table) if form == 2 else table

    axes = [axis[rng.permutation(3)] for axis in (plants, markets)][:: rng.choice([1, -1])]
    plan = fgp.solve(transport(*map(disguised, (cost, supply, demand), forms), *axes)).plan("ship")
    close((plan if plan.index.name == "plant" else plan.T).loc[plants, markets], expected)


X = fgp.Variable.over(PLANTS, MONTHS)
BY_PLANT = pd.Series([1.0, 2, 3], PLANTS)
SLIPS = {
    "no entry for 'west'": lambda: X * BY_PLANT[:2],
    r"unknown or repeated \('east'\)": lambda: pd.concat([BY_PLANT, pd.Series({"east": 1})]).rename_axis("plant") >= X,
    r"repeated \('south'": lambda: X * pd.concat([BY_PLANT, BY_PLANT[:1]]),
    "along 'month'.*'2025-01'": lambda: X + X.diff("month"),
    "no name.*'a'": lambda: X * pd.Series([1, 2, 3], list("abc")),
    "more than one axis": lambda: fgp.Variable.over(list("ab"), list("ab")) * pd.Series([1, 2], list("ab")),
    "one name": lambda: X * pd.DataFrame(1, PLANTS, PLANTS),
    r"shape \(3,\).*position": lambda: X * np.ones(3),
    "NaN at 'north, 2025-01'": lambda: X * BY_PLANT.where(BY_PLANT != 2),
    "NaN at 'west'": lambda: X.sum("month") <= BY_PLANT.where(BY_PLANT != 3),
    "no entry for 'west, 2025-04'": lambda: X * PLAN.stack()[:-1],
    "no entry for 'a'": lambda: fgp.Variable.over(ARCS) * TOLL[:-1],
    "no place for the other side's value at 'd'": lambda: fgp.Variable.over(ARCS) >= TOLL,
    "no place.*'a, d'": lambda: fgp.Variable.over(ARCS) - fgp.Variable.over(ARCS).unstack(fill_value=1),
    "'to' is a level.*unstack": lambda: fgp.Variable.over(ARCS).shift(to=1),
    r"`rule.when\(is_open\)`": lambda: (X <= 0).when(X == 1),
    "no value at 'south, 2025-01'.*fill_value": lambda: X.shift(month=1) <= 3,
    "no value, as": lambda: fgp.Model(X, fgp.maximize(X.where(BY_PLANT > 1).sum())),
    "no axis 'product'.*'plant', 'month'": lambda: X.sum("product"),
    "would drop 'west'": lambda: X.reindex(plant=["south", "north"]),
    "mask.*position": lambda: X.sel(plant=BY_PLANT > 1),
    "booleans": lambda: X.where(BY_PLANT, 0),
    "empty label": lambda: X.groupby(pd.Series(["a", None, "b"], PLANTS)),
    "division by 0": lambda: fgp.Model(X, fgp.maximize((X / (BY_PLANT - 1)).sum())),
    "not among the model's": lambda: fgp.Model(fgp.Variable(2), fgp.maximize(X.sum())),
    "as 'a', 'b'": lambda: fgp.Model({"a": X, "b": X}, fgp.maximize(X.sum())),
    "comparison": lambda: fgp.at_most(X <= 3, 1),
    "Leave out `labels`": lambda: fgp.at_most(X.sum("month"), 1, labels=PLANTS[::-1]),
    "cannot stand for numbers": lambda: fgp.at_most(X.sum(), X.max()),
    "whole number": lambda: (X <= 0).when(X),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises(ValueError, match=message):
        SLIPS[message]()


@pytest.mark.parametrize(
    "slip", [lambda: 0 <= X.sum() <= 5, lambda: X < 3, lambda: max(X.sum(), 0), lambda: X.sum() != 1]
)
def test_a_comparison_that_would_be_lost_is_refused(slip):
    with pytest.raises(TypeError, match="constraint"):
        slip()


def test_two_axes_that_look_like_one_are_warned_of_unless_every_pair_is_asked_for():
    by_site = BY_PLANT.rename_axis("site")
    with pytest.warns(UserWarning, match="'plant' and 'site'.*every pair"):
        _ = X.sum("month") <= by_site
    flow = fgp.Variable.over(ARCS)
    with pytest.warns(UserWarning, match="'to' and 'from'"):
        flow.sum("from") - flow.sum("to")
    assert (X.broadcast_like(by_site) * by_site).dims == ("plant", "month", "site")


def test_variables_still_serve_in_lists_and_dicts_and_xarray_among_its_own():
    other = fgp.Variable(5)
    assert [other, X].index(X) == 1 and other != X and {X: 1}[X] == 1 and X not in [None, "x", 3]
    assert (PRICE * PRICE.isel(month=slice(2))).values.tolist() == [9, 25]


def test_rows_are_printed_by_label():
    y = fgp.Variable.over(PLANTS)
    rule = (X.isel(month=0) * BY_PLANT - abs(y - 2) >= 4, 2 * y + 1 == BY_PLANT)
    assert str(rule[0]).splitlines()[1] == "north: 2 x[north, 2025-01] - abs(y[north] - 2) >= 4"
    model = fgp.Model({"make": X, "sell": y}, fgp.maximize(y.sum()), dict(zip(["first", "second"], rule, strict=True)))
    assert str(model.constraints[0]).splitlines()[2] == "first[west]:  3 make[west, 2025-01] - abs(sell[west] - 2) >= 4"
    assert str(model.constraints[1]).splitlines()[0] == "second[south]: 2 sell[south] + 1 == 1"
    assert str(fgp.Constraint(y, BY_PLANT[::-1], 9)).splitlines()[0] == "south: 1 <= x[south] <= 9"
    assert len(str(fgp.Variable((1000, 50)).sum("dim_1")).splitlines()) == 21


def test_a_goal_takes_its_labels_from_its_expression_and_its_targets_by_them():
    goals = {"output": fgp.about(X.sum("month"), BY_PLANT[::-1], 0, xr.DataArray(9 * BY_PLANT[::-1]))}
    solution = fgp.solve(fgp.Model(X, goals))
    assert solution.goal_names == ("output[south]", "output[north]", "output[west]")
    close(solution.value, [1, 2, 3])


COVARIANCE = pd.DataFrame([[4, 1, 0], [1, 2, -1], [0, -1, 3.0]], PLANTS, PLANTS.rename("other"))
SHARE = fgp.Variable.over(PLANTS)
LEAST_RISK = np.linalg.solve(COVARIANCE, np.ones(3))
PROVED = {
    "squares": (lambda x: (BY_PLANT * x**2).sum(), np.array([6, 3, 2]) / 11),
    "quadratic form": (lambda x: x @ COVARIANCE @ x.rename(plant="other"), LEAST_RISK / LEAST_RISK.sum()),
    "deviation": (lambda x: (BY_PLANT * x).std(), np.array([6, 3, 2]) / 11),
    "largest": (lambda x: (BY_PLANT * x).max(), np.array([6, 3, 2]) / 11),
    "sizes": (lambda x: (BY_PLANT * abs(x - 0.4)).sum(), [0.2, 0.4, 0.4]),
    "logarithms": (lambda x: -(BY_PLANT * np.log(x)).sum(), np.array([1, 2, 3]) / 6),
    "some logarithms": (lambda x: -np.log(x).where(BY_PLANT > 1, 0).sum(), [0, 0.5, 0.5]),
    "ratio": (lambda x: (x.sum() + 1) / (x @ BY_PLANT), [0, 0, 1]),
}


@ENGINES
@pytest.mark.parametrize("name", PROVED)
def test_kinks_curves_and_ratios_are_proved_with_no_search_and_pickle_whole(name, engine):
    cost, best = PROVED[name]
    model = pickle.loads(pickle.dumps(fgp.Model(SHARE, fgp.minimize(cost(SHARE)), SHARE.sum() == 1)))
    solution = fgp.solve(model, solver=engine)
    assert solution.certified and solution.nodes == 0
    close(solution.x, best, 1e-6)


def test_a_stored_or_copied_model_takes_more_algebra():
    model = pickle.loads(pickle.dumps(fgp.Model(SHARE, fgp.maximize(SHARE @ BY_PLANT), SHARE.sum() == 1)))
    more = fgp.Model(model.variables, model.goals, [*model.constraints, model.variables <= 0.6])
    close(fgp.solve(more).x, [0, 0.4, 0.6])
    share, rule = copy.deepcopy((SHARE, SHARE <= BY_PLANT))
    close(fgp.solve(fgp.Model(share, fgp.maximize(share.sum()), rule)).x, [1, 2, 3])


def growing(growth, price=1.0):
    need = fgp.labelled(BY_PLANT[::-1]) * growth
    make = fgp.Variable.over(PLANTS, upper=2 * need)
    cost = fgp.minimize((price * fgp.labelled(BY_PLANT[::-1]) * make).sum())
    return fgp.Model(make, [cost, fgp.at_least(make, 4 * need, 0, priority=2)], {"need": need <= make})


def test_labels_survive_a_sweep():
    result = fgp.sweep(growing, {"growth": [1.0, 1.5], "price": [1.0, 2.0]})
    assert result.certified.all()
    close(result.x, [[1, 2, 3], [1.5, 3, 4.5]])
    close(result.value[:, 0], [14, 42])
    close(result.achievement[:, 1:], np.full((2, 3), 0.25))


def test_a_scenarios_own_row_keeps_its_labels():
    def build(need):
        return fgp.Model(SHARE, fgp.minimize(SHARE.sum()), [2 * fgp.labelled(need) <= SHARE, SHARE + need <= 99])

    close(fgp.sweep(build, {"need": PLAN.T.iloc[:, ::-1]}).x, 2 * PLAN.T)


@pytest.mark.slow
def test_algebra_has_derivatives():
    close(jax.grad(lambda *numbers: fgp.solve(growing(*numbers)).value[0], (0, 1))(1.5, 2.0), [28, 21])


def test_a_network_of_many_arcs_holds_only_its_entries():
    nodes = np.arange(20_000)
    arcs = pd.MultiIndex.from_arrays(
        [np.tile(nodes, 2), np.append(nodes + 1, nodes + 7) % len(nodes)], names=["from", "to"]
    )
    flow = fgp.Variable.over(arcs)
    balance = flow.sum("from").rename(to="node") - flow.sum("to").rename({"from": "node"})
    model = fgp.Model(flow, fgp.minimize(flow.sum()), {"balance": balance == 0})
    assert sum(leaf.size for leaf in jax.tree.leaves(model)) < 10 * len(arcs)
