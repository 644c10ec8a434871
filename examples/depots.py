"""Which of 20 depots to open, and which one serves each of 60 towns: 1,220 yes/no decisions, solved with HiGHS.

Cost comes first, then the distance that goods travel and the towns within a day's reach, then the jobs in the poorer
regions. The data are synthetic. It needs the extra `fgpjax[highs]`.
"""

import time

import jax
import numpy as np

import fgpjax as fgp

DEPOTS = [f"D{number:02}" for number in range(1, 21)]
TOWNS = [f"T{number:02}" for number in range(1, 61)]

rng = np.random.default_rng(0)
DEPOT_PLACES = rng.uniform(0, 500, (20, 2))  # km
TOWN_PLACES = rng.uniform(0, 500, (60, 2))
DISTANCE = np.linalg.norm(DEPOT_PLACES[:, None] - TOWN_PLACES, axis=-1).round()  # depot by town
DEMAND = rng.integers(5, 35, 60)  # lorries a week
CAPACITY = rng.integers(200, 400, 20)
RENT = (CAPACITY * rng.uniform(8, 14, 20)).round(-1)
JOBS = (CAPACITY / 10).round() * (DEPOT_PLACES[:, 1] > 250)  # the north is the poorer half
A_DAYS_REACH = 90


def build() -> fgp.Model:
    variables = {
        "open": fgp.Variable(20, upper=1, integer=True, labels=DEPOTS),
        "serves": fgp.Variable((20, 60), upper=1, integer=True, labels=[DEPOTS, TOWNS]),
    }

    def mean_distance(x: dict[str, jax.Array]) -> jax.Array:
        return (x["serves"] * DISTANCE * DEMAND).sum() / DEMAND.sum()

    def towns_in_reach(x: dict[str, jax.Array]) -> jax.Array:
        return (x["serves"] * (DISTANCE <= A_DAYS_REACH)).sum()

    concave = fgp.Exponential(-2.0)
    s_shaped = fgp.Logistic(6.0)
    goals = [
        fgp.at_most(lambda x: RENT @ x["open"], 20_000, 30_000, membership=concave, name="rent"),
        fgp.at_most(mean_distance, 50, 120, membership=concave, priority=2, name="km a lorry"),
        fgp.at_least(towns_in_reach, 58, 20, membership=s_shaped, priority=2, name="towns in reach"),
        fgp.at_least(lambda x: JOBS @ x["open"], 160, 0, membership=concave, priority=3, name="northern jobs"),
    ]
    constraints = [
        fgp.Constraint(lambda x: x["serves"].sum(axis=0), 1, 1, name="one depot"),
        fgp.Constraint(lambda x: x["serves"] - x["open"][:, None], upper=0, name="only if open"),
        fgp.Constraint(lambda x: x["serves"] @ DEMAND - CAPACITY * x["open"], upper=0, name="capacity"),
    ]
    return fgp.Model(variables, goals, constraints)


def main() -> None:
    began = time.perf_counter()
    solution = fgp.solve(build(), solver=fgp.Highs(time_limit=300))
    solution.raise_for_status()
    proof = "proved optimal" if solution.certified else f"within {solution.gap:.2g} of the best"
    print(f"{proof}, in {time.perf_counter() - began:.1f} s\n")
    for name in solution.goal_names:
        print(f"{name:<16}{solution[name].value:>10,.1f}{solution[name].achievement:>8.3f}")
    for depot, serves in zip(DEPOTS, np.asarray(solution.x["serves"]), strict=True):
        if serves.any():
            print(f"\n{depot} serves", *np.array(TOWNS)[serves > 0], end="")
    print()


if __name__ == "__main__":
    main()
