"""A portfolio: keep the risk down first, then earn the most. The second plan holds only four of twelve assets."""

import jax.numpy as jnp
import numpy as np

import fgpjax as fgp

ASSETS = [f"{sector} {number}" for sector in ("banks", "energy", "health", "retail") for number in (1, 2, 3)]
LARGEST_SHARE = 0.4


def history(days: int = 500, seed: int = 0) -> np.ndarray:
    """Synthetic daily returns, `[days, assets]`, in which each asset follows the market and its own sector."""
    rng = np.random.default_rng(seed)
    market = rng.normal(0, 0.008, (days, 1)) * rng.uniform(0.5, 1.5, len(ASSETS))
    sectors = np.repeat(rng.normal(0, 0.006, (days, 4)), 3, axis=1)
    return 0.0005 + market + sectors + rng.normal(0, 0.008, (days, len(ASSETS)))


def build(most_holdings: int | None = None) -> fgp.Model:
    returns = history()
    gain = 250 * returns.mean(axis=0)
    covariance = 250 * np.cov(returns.T)

    variables = {"share": fgp.Variable(len(ASSETS), upper=LARGEST_SHARE, labels=ASSETS)}
    goals = [
        fgp.at_most(lambda x: x["share"] @ covariance @ x["share"], 0.13**2, limit=0.2**2, name="variance"),
        fgp.at_least({"share": gain}, 0.3, limit=0.0, priority=2, name="return"),
    ]
    constraints = [
        fgp.Constraint({"share": 1}, 1, 1, name="invested"),
        fgp.Constraint(lambda x: jnp.linalg.norm(x["share"]), upper=0.6, name="concentration"),
    ]
    if most_holdings is not None:
        variables["held"] = fgp.Variable(len(ASSETS), upper=1, integer=True, labels=ASSETS)
        constraints += [
            fgp.Constraint(lambda x: x["share"] - LARGEST_SHARE * x["held"], upper=0, name="only if held"),
            fgp.Constraint({"held": 1}, upper=most_holdings, name="holdings"),
        ]
    return fgp.Model(variables, goals, constraints)


if __name__ == "__main__":
    print(fgp.solve(build()))
    print(fgp.solve(build(most_holdings=4), solver=fgp.Highs()))
