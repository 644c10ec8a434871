"""Six months of making, storing and selling, with stock balances, set-ups and a least batch, in labelled algebra."""

import pandas as pd

import fgpjax as fgp

MONTHS = pd.period_range("2026-01", periods=6, freq="M", name="month")
PRODUCTS = pd.DataFrame(
    {"margin": [12.0, 20, 31], "hours": [0.5, 0.9, 1.6], "opening": [80.0, 40, 0], "batch": [100.0, 60, 40]},
    pd.Index(["stools", "chairs", "tables"], name="product"),
)
DEMAND = pd.DataFrame(
    [[90.0, 110, 140, 220, 260, 150], [60, 70, 90, 160, 180, 100], [20, 25, 40, 70, 90, 45]], PRODUCTS.index, MONTHS
)
HOURS = pd.Series([260.0, 260, 300, 300, 180, 260], MONTHS)
SET_UP_HOURS = 20
STORAGE_COST = 1.5  # for a unit and a month


def build(growth: float = 1.0) -> fgp.Model:
    make = fgp.Variable.over(PRODUCTS.index, MONTHS)
    store = fgp.Variable.over(PRODUCTS.index, MONTHS)
    sell = fgp.Variable.over(PRODUCTS.index, MONTHS, upper=fgp.labelled(DEMAND) * growth)
    is_set_up = fgp.Variable.over(PRODUCTS.index, MONTHS, upper=1, integer=True)

    profit = (PRODUCTS["margin"] * sell - STORAGE_COST * store).sum()
    hours = (PRODUCTS["hours"] * make + SET_UP_HOURS * is_set_up).sum("product")
    goals = {
        "profit": fgp.at_least(profit, 30_000, limit=25_000),
        "closing stock": fgp.at_least(store.isel(month=-1), 30, limit=0, priority=2),
    }
    rules = {
        "balance": store == store.shift(month=1, fill_value=PRODUCTS["opening"]) + make - sell,
        "hours": hours <= HOURS,
        "idle": (make <= 0).when(1 - is_set_up),
        "batch": (make >= PRODUCTS["batch"]).when(is_set_up),
    }
    return fgp.Model({"make": make, "store": store, "sell": sell, "is_set_up": is_set_up}, goals, rules)


if __name__ == "__main__":
    print(fgp.solve(build(), solver=fgp.Highs()))
