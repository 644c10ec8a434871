"""The study that the paper leaves open: one alpha per department, and each achievement's slope in each."""

import jax
import jax.numpy as jnp
from textile_model import DEPARTMENTS, textile

import fgpjax as fgp


def main() -> None:
    alphas = jnp.array([0.10, 0.15, 0.10, 0.10])
    print("Slope of each achievement (rows) in each department's alpha (columns), minimum quantities cut by 10%")
    for method in (fgp.Lexicographic(), fgp.Hierarchy()):

        def achievements(alphas: jax.Array, method: object = method) -> tuple[jax.Array, fgp.Solution]:
            plan = fgp.solve(textile(alphas, minimums=0.9), method)
            return plan.achievement, plan

        slopes, plan = jax.jacfwd(achievements, has_aux=True)(alphas)
        print(f"\n{type(method).__name__:<14}{'achievement':>11}", *(f"{name:>10}" for name in DEPARTMENTS))
        for name, achievement, row in zip(plan.goal_names, plan.achievement, slopes, strict=True):
            print(f"{name:<14}{achievement:11.3f}", *(f"{slope:z10.3f}" for slope in row))


if __name__ == "__main__":
    main()
