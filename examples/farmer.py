"""The farmer's problem of Birge and Louveaux: sow before the yields are known, and trade once they are."""

import jax
import numpy as np

import fgpjax as fgp

CROPS = ["wheat", "corn", "beets"]
LAND = 500  # acres
SOWING = np.array([150, 230, 260])  # cost per acre
YIELDS = np.array([2.5, 3, 20])  # tons per acre in an average year
FEED = np.array([200, 240, 0])  # tons that the cattle need
BUYING = np.array([238, 210, 0])  # price per ton
SELLING = np.array([170, 150, 36])
QUOTA = 6_000  # tons of beets that sell at that price
SURPLUS = 10  # and the price of any more

YEARS = {"harvest": np.array([1.2, 1.0, 0.8])}  # as a share of the average


def build(harvest: jax.Array | float) -> fgp.Model:
    variables = {
        "buy": fgp.Variable.over(CROPS, upper=[np.inf, np.inf, 0]),
        "sell": fgp.Variable.over(CROPS, upper=[np.inf, np.inf, QUOTA]),
        "sow": fgp.Variable.over(CROPS),
        "surplus": fgp.Variable(()),
    }
    left = {"sow": harvest * np.diag(YIELDS), "buy": np.eye(3), "sell": -np.eye(3), "surplus": np.array([0, 0, -1])}
    return fgp.Model(
        variables,
        fgp.maximize({"sow": -SOWING, "buy": -BUYING, "sell": SELLING, "surplus": SURPLUS}, name="profit"),
        [
            fgp.Constraint({"sow": 1}, upper=LAND, name="land"),
            fgp.Constraint(left, lower=FEED, name="feed", labels=CROPS),
        ],
    )


if __name__ == "__main__":
    print(fgp.hedge(build, YEARS, shared=["sow"], compare=True))
