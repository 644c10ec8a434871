"""A year's production plan: 24 products, 4 shared machines, stock, overtime and a workforce, over demand scenarios.

It has 948 variables and 372 constraints, so it takes the matrix-free path. The data are synthetic.
"""

import jax
import jax.numpy as jnp
import numpy as np

import fgpjax as fgp

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
PRODUCTS = [f"P{number:02}" for number in range(1, 25)]
MACHINES = ["press", "lathe", "paint", "assembly"]

rng = np.random.default_rng(0)
SEASON = 1 + 0.35 * np.sin(np.arange(12)[:, None] * np.pi / 6 + rng.uniform(3.5, 5.5, 24))
DEMAND = rng.uniform(100, 400, 24) * SEASON  # month by product
MACHINE_HOURS = rng.uniform(0.1, 0.6, (24, 4)) * (rng.random((24, 4)) < 0.6)
LABOUR_HOURS, UNIT_COST = rng.uniform(0.5, 1.5, 24), rng.uniform(20, 60, 24)
CAPACITY = 0.97 * DEMAND.mean(axis=0) @ MACHINE_HOURS  # hours a month
HOURS_PER_WORKER, WAGE, OVERTIME_COST = 160.0, 3_000.0, 60.0
WORKERS = DEMAND.mean(axis=0) @ LABOUR_HOURS / HOURS_PER_WORKER
BUDGET = (DEMAND @ UNIT_COST).sum() + 12 * WAGE * WORKERS


def cost(x: dict[str, jax.Array]) -> jax.Array:
    making, holding = (x["make"] @ UNIT_COST).sum(), 0.02 * (x["stock"] @ UNIT_COST).sum()
    return making + holding + OVERTIME_COST * x["overtime"].sum() + WAGE * x["workers"].sum()


def change(series: jax.Array, opening: float) -> jax.Array:
    """Each month's level less the month before's."""
    return jnp.diff(series, axis=0, prepend=opening)


def build(demand: jax.Array, rate: float = 0.0) -> fgp.Model:
    """Service comes first, then cost, then a steady workforce."""
    by_product, curve = [MONTHS, PRODUCTS], fgp.Exponential(rate) if rate else fgp.Linear()
    variables = {
        "make": fgp.Variable((12, 24), labels=by_product),
        "stock": fgp.Variable((12, 24), labels=by_product),
        "lost": fgp.Variable((12, 24), upper=demand, labels=by_product),
        "overtime": fgp.Variable((12, 4), upper=0.08 * CAPACITY, labels=[MONTHS, MACHINES]),
        "workers": fgp.Variable(12, labels=MONTHS),
        "hired": fgp.Variable(12, labels=MONTHS),
        "released": fgp.Variable(12, labels=MONTHS),
    }
    yearly = demand.sum()
    goals = [
        fgp.at_most(
            lambda x: x["lost"].sum(), 0.005 * yearly, 0.15 * yearly, membership=curve, priority=1, name="lost sales"
        ),
        fgp.at_most(cost, 1.02 * BUDGET, 1.25 * BUDGET, membership=curve, priority=2, name="cost"),
        fgp.at_most(lambda x: (x["hired"] + x["released"]).sum(), 2, 60, membership=curve, priority=3, name="turnover"),
    ]
    constraints = [
        fgp.Constraint(lambda x: x["make"] + x["lost"] - change(x["stock"], 0.0), demand, demand, name="stock balance"),
        fgp.Constraint(lambda x: x["make"] @ MACHINE_HOURS - x["overtime"], upper=CAPACITY, name="machine hours"),
        fgp.Constraint(lambda x: x["make"] @ LABOUR_HOURS - HOURS_PER_WORKER * x["workers"], upper=0, name="labour"),
        fgp.Constraint(lambda x: change(x["workers"], WORKERS) - x["hired"] + x["released"], 0, 0, name="workforce"),
        fgp.Constraint(lambda x: x["stock"].sum(axis=1), upper=0.6 * DEMAND.sum(axis=1).mean(), name="warehouse"),
    ]
    return fgp.Model(variables, goals, constraints)


def demand_scenarios(count: int, seed: int = 1) -> np.ndarray:
    """A swing in the whole market, and noise in each product and month."""
    draw = np.random.default_rng(seed)
    return DEMAND * draw.normal(1, 0.04, (count, 1, 1)) * draw.lognormal(0, 0.1, (count, 12, 24))


def main() -> None:
    result = fgp.sweep(build, {"demand": demand_scenarios(24)})
    print(result)
    print("\nWorkers by month in the first scenario:")
    print(*(f"{month} {workers:.1f}" for month, workers in zip(MONTHS, result.x["workers"][0], strict=True)), sep=", ")


if __name__ == "__main__":
    main()
