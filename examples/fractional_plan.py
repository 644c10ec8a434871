"""A production plan whose goals are ratios: profit per machine hour, and output per tonne of carbon dioxide."""

import numpy as np

import fgpjax as fgp

PRODUCTS = ["bricks", "tiles", "pipes", "pavers"]
MARGIN = np.array([38.0, 95.0, 70.0, 46.0])  # per tonne, as are the next three
HOURS = np.array([0.4, 0.9, 0.8, 0.45])
CARBON = np.array([0.21, 0.42, 0.26, 0.15])
RECYCLED = np.array([0.30, 0.05, 0.12, 0.45])
ORDERS = np.array([400.0, 150.0, 100.0, 200.0])  # tonnes that are promised
MARKET = np.array([1500.0, 900.0, 700.0, 600.0])  # and that can be sold
OVERHEAD = 40_000.0
SET_UP_HOURS = 60.0


def build() -> fgp.Model:
    goals = [
        fgp.at_least(lambda x: (MARGIN @ x - OVERHEAD) / (HOURS @ x + SET_UP_HOURS), 72, 55, name="profit per hour"),
        fgp.at_least(lambda x: x.sum() / (CARBON @ x), 4.4, 3.4, name="tonnes per tonne of CO2"),
    ]
    constraints = [
        fgp.Constraint(HOURS, upper=1500, name="machine hours"),
        fgp.Constraint(lambda x: RECYCLED @ x / x.sum(), lower=0.22, name="recycled share"),
    ]
    return fgp.Model(fgp.Variable(4, lower=ORDERS, upper=MARKET, labels=PRODUCTS), goals, constraints)


if __name__ == "__main__":
    print(fgp.solve(build(), fgp.MaxMin()))
