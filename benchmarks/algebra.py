"""Build two large models in labelled algebra, beside linopy, from the tables to the matrix that a solver takes."""

import tracemalloc
from collections.abc import Callable
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from harness import in_turns, report

import fgpjax as fgp
from fgpjax._model.tabulation import tabulate

Tables = dict[str, Any]


def network_tables(nodes: int = 10_000, arcs_each: int = 10) -> Tables:
    """Each node has arcs to the next, and to nine others."""
    rng = np.random.default_rng(0)
    names = np.array([f"node {number}" for number in range(nodes)])
    steps = np.append(1, rng.choice(np.arange(2, nodes), arcs_each - 1, replace=False))
    starts = np.repeat(np.arange(nodes), arcs_each)
    ends = (starts + np.tile(steps, nodes)) % nodes
    arcs = pd.MultiIndex.from_arrays([names[starts], names[ends]], names=["from", "to"])
    need = rng.uniform(-9, 9, nodes)
    return {
        "cost": pd.Series(rng.uniform(1, 9, len(arcs)), arcs),
        "capacity": pd.Series(rng.uniform(20, 90, len(arcs)), arcs),
        "need": pd.Series(need - need.mean(), pd.Index(names, name="node")).sort_index(),
    }


def network(cost: pd.Series, capacity: pd.Series, need: pd.Series) -> fgp.Model:
    flow = fgp.Variable.over(cost.index, upper=capacity)
    inflow, outflow = (flow.groupby(end).sum().rename({end: "node"}) for end in ("to", "from"))
    return fgp.Model({"flow": flow}, fgp.minimize((cost * flow).sum()), {"balance": inflow - outflow == need})


def network_in_linopy(cost: pd.Series, capacity: pd.Series, need: pd.Series) -> linopy.Model:
    """It takes a plain index of arcs, and their ends as tables."""
    arcs = pd.RangeIndex(len(cost), name="arc")
    model = linopy.Model()
    flow = model.add_variables(0, capacity.set_axis(arcs), name="flow")
    ends = (pd.Series(cost.index.get_level_values(end), arcs, name="node") for end in ("to", "from"))
    inflow, outflow = (flow.groupby(end).sum() for end in ends)
    model.add_constraints(inflow - outflow == need, name="balance")
    model.add_objective((cost.set_axis(arcs) * flow).sum())
    return model


def plan_tables(products: int = 100, weeks: int = 52, plants: int = 10) -> Tables:
    rng = np.random.default_rng(0)
    axes = {
        "product": [f"product {number}" for number in range(products)],
        "week": np.arange(1, weeks + 1),
        "plant": [f"plant {number}" for number in range(plants)],
    }

    def table(low: float, high: float, *dims: str) -> xr.DataArray:
        return xr.DataArray(rng.uniform(low, high, [len(axes[dim]) for dim in dims]), {dim: axes[dim] for dim in dims})

    return {
        "demand": table(0, 20, "product", "week"),
        "cost": table(1, 9, "product", "plant"),
        "hours": table(0.5, 2, "product", "plant"),
        "capacity": table(150, 250, "week", "plant"),
    }


def plan(demand: xr.DataArray, cost: xr.DataArray, hours: xr.DataArray, capacity: xr.DataArray) -> fgp.Model:
    axes = [*demand.indexes.values(), cost.indexes["plant"]]
    make, store, sell = (fgp.Variable.over(*axes) for _ in range(3))
    rules = {
        "stock": store.shift(week=1, fill_value=0) + make - sell - store == 0,
        "hours": (hours * make).sum("product") <= capacity,
        "demand": sell.sum("plant") >= demand,
    }
    return fgp.Model(
        {"make": make, "store": store, "sell": sell}, fgp.minimize((cost * make + 0.1 * store).sum()), rules
    )


def plan_in_linopy(
    demand: xr.DataArray, cost: xr.DataArray, hours: xr.DataArray, capacity: xr.DataArray
) -> linopy.Model:
    axes = [*demand.indexes.values(), cost.indexes["plant"]]
    model = linopy.Model()
    make, store, sell = (model.add_variables(0, coords=axes, name=name) for name in ("make", "store", "sell"))
    model.add_constraints(store.shift(week=1).fillna(0) + make - sell - store == 0, name="stock")
    model.add_constraints((make * hours).sum("product") <= capacity, name="hours")
    model.add_constraints(sell.sum("plant") >= demand, name="demand")
    model.add_objective((make * cost + 0.1 * store).sum())
    return model


MODELS = {"network": (network_tables, network, network_in_linopy), "plan": (plan_tables, plan, plan_in_linopy)}


def peak_mib(build: Callable[[int], object]) -> float:
    tracemalloc.start()
    build(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def beside_linopy(name: str) -> None:
    """They are compared by their bounds, and by their rows and objective where every variable is 1."""
    tables, ours, theirs = MODELS[name]
    fresh = [tables() for _ in range(8)]  # since an index remembers what has been worked out of it

    def matrices(_: int) -> tuple:
        own = theirs(**fresh.pop()).matrices
        return own.c, own.A, own.b

    builders = {"ours": lambda _: tabulate(ours(**fresh.pop())), "linopy": matrices}
    (seconds, (table, *_)), (peer_seconds, ((costs, matrix, bounds), *_)) = in_turns(builders).values()
    memory, peer_memory = map(peak_mib, builders.values())

    found = (
        np.sort(table.values(np.ones(len(table.lower)))),
        np.sort(np.where(np.isfinite(table.constraint_lower), table.constraint_lower, table.constraint_upper)),
    )
    expected = np.sort(np.append(costs.sum(), matrix.sum(axis=1))), np.sort(bounds)
    difference = max(
        np.max(np.abs(own - right) / (1 + np.abs(right))) for own, right in zip(found, expected, strict=True)
    )
    report(
        name,
        seconds,
        peer_seconds,
        seconds / peer_seconds,
        memory,
        peer_memory,
        memory / peer_memory,
        len(bounds),
        f"{difference:.0e}",
    )
