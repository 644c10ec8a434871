"""The textile problem of Iskander (2015), after Elamvazuthi et al. (2009): three products and five goals."""

import numpy as np
from numpy.typing import ArrayLike

import fgpjax as fgp

PRODUCTS = ["sheets", "pillow cases", "quilts"]
DEPARTMENTS = ["cutting", "sewing", "pleating", "packaging"]
HOURS = np.array([[0.0033, 0.001, 0.0033], [0.056, 0.025, 0.1], [0.0067, 0.004, 0.017], [0.01, 0.01, 0.01]])
CAPACITY = np.array([208.0, 4368.0, 520.0, 780.0])
PROFIT = fgp.Triangular(low=[1.02, 0.2, 1.7], likely=[1.05, 0.3, 1.8], high=[1.08, 0.4, 2.0])
MINIMUM = np.array([25_000.0, 40_000.0, 10_000.0])


def most_profit(confidence: float) -> float:
    """The most that can be counted on, if the departments may use all their hours."""
    profit = fgp.maximize(PROFIT, confidence=confidence)
    model = fgp.Model(fgp.Variable(3, lower=MINIMUM), profit, fgp.Constraint(HOURS, upper=CAPACITY))
    return fgp.solve(model).to_dict()["objective"][0]


PROFIT_LIMIT = most_profit(confidence=1.0)
PROFIT_TARGET = most_profit(confidence=0.0)


def textile(
    alpha: ArrayLike,
    rate: ArrayLike = -1.0,
    minimums: ArrayLike = 1.0,
    *,
    profit_first: bool = False,
    confidence: ArrayLike | None = None,
) -> fgp.Model:
    """Each department aims to leave a share `alpha` of its hours free. `minimums` scales the least quantities.

    With no `confidence`, the profits are the likely ones, as in the paper.
    """
    curve = fgp.Exponential(rate)
    hours, profit = (2, 1) if profit_first else (1, 2)
    return fgp.Model(
        fgp.Variable(3, lower=minimums * MINIMUM, labels=PRODUCTS),
        [
            fgp.at_most(HOURS, (1 - alpha) * CAPACITY, CAPACITY, membership=curve, priority=hours, name=DEPARTMENTS),
            fgp.at_least(
                PROFIT.likely if confidence is None else PROFIT,
                PROFIT_TARGET,
                PROFIT_LIMIT,
                membership=curve,
                priority=profit,
                name="profit",
                confidence=confidence,
            ),
        ],
    )
