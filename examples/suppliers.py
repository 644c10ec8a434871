"""Supplier selection: which suppliers to sign (yes or no), and how many tonnes to order from each."""

import numpy as np

import fgpjax as fgp

SUPPLIERS = ["north", "south", "east", "west", "overseas", "local"]
PRICE = np.array([52.0, 47.0, 55.0, 49.0, 41.0, 60.0])
SIGNING_FEE = np.array([900.0, 1500.0, 600.0, 1200.0, 2500.0, 300.0])
DEFECT_RATE = np.array([0.010, 0.030, 0.008, 0.020, 0.045, 0.005])
LATE_RATE = np.array([0.05, 0.08, 0.04, 0.10, 0.22, 0.01])
CAPACITY = np.array([400.0, 550.0, 300.0, 450.0, 800.0, 200.0])
SMALLEST_ORDER, DEMAND = 100.0, 1000.0


def build() -> fgp.Model:
    variables = {
        "signed": fgp.Variable(6, upper=1, integer=True, labels=SUPPLIERS),
        "order": fgp.Variable(6, upper=CAPACITY, labels=SUPPLIERS),
    }
    goals = [
        fgp.at_most(
            lambda x: PRICE @ x["order"] + SIGNING_FEE @ x["signed"],
            50_000,
            58_000,
            membership=fgp.Logistic(8),
            name="cost",
        ),
        fgp.at_most(lambda x: DEFECT_RATE @ x["order"], 12, 30, membership=fgp.Exponential(-1), name="defective"),
        fgp.at_most(lambda x: LATE_RATE @ x["order"], 40, 80, priority=2, hard=False, name="late"),
    ]
    constraints = [
        fgp.Constraint(lambda x: x["order"].sum(), DEMAND, DEMAND, name="demand"),
        fgp.Constraint(lambda x: x["order"] - CAPACITY * x["signed"], upper=0, name="order only if signed"),
        fgp.Constraint(lambda x: x["order"] - SMALLEST_ORDER * x["signed"], lower=0, name="smallest order"),
        fgp.Constraint(lambda x: x["signed"].sum(), 2, 3, name="two or three suppliers"),
    ]
    return fgp.Model(variables, goals, constraints)


if __name__ == "__main__":
    print(fgp.solve(build()))
