"""The whole study of Iskander (2015), then a sweep of 10,000 scenarios. The figures are ours, not its tables."""

import functools
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from textile_model import DEPARTMENTS, PRODUCTS, PROFIT_LIMIT, PROFIT_TARGET, textile

import fgpjax as fgp

ALPHAS = [0.05, 0.1, 0.15, 0.2]
SHAPES = {1.0: "increasing", -1.0: "decreasing"}
BOTH = {"lexicographic": fgp.Lexicographic(), "hierarchy": fgp.Hierarchy()}


def show(title: str, methods: dict, minimums: float = 1.0, profit_first: bool = False) -> None:
    print(f"\n{title}\n")
    print(
        f"{'shape':<12}{'model':<14}{'alpha':>5}",
        *(f"{name:>12}" for name in PRODUCTS),
        *(f"{name:>9}" for name in [*DEPARTMENTS, "profit", "sum"]),
    )
    for rate, shape in SHAPES.items():
        for label, method in methods.items():
            for alpha in ALPHAS:
                plan = fgp.solve(textile(alpha, rate, minimums, profit_first=profit_first), method)
                cells = [f"{fgp.Status(int(plan.status)).name.lower():>12}"]
                if plan.ok:
                    cells = [f"{x:12,.3f}" for x in plan.x] + [
                        f"{mu:9.3f}" for mu in [*plan.achievement, plan.achievement.sum()]
                    ]
                print(f"{shape:<12}{label:<14}{alpha:5.2f}", *cells, flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)  # only so that the quantities print to three decimals
    print(f"The profit's limit is the most that is certain: {PROFIT_LIMIT:,.3f}")
    print(f"Its target is the most that is possible:       {PROFIT_TARGET:,.3f}")
    show("The paper's setting: hours first, then profit", BOTH)
    show("The hierarchy with the plain sum as its objective", {"hierarchy": fgp.Hierarchy(average=False)})
    show("Minimum quantities cut by 10%", BOTH, minimums=0.9)
    show("Priorities reversed: profit first", BOTH, profit_first=True)

    print("\nThe hierarchy for every alpha at once, with decreasing rates of change\n")
    study = fgp.breakpoints(textile, {"alpha": (0.05, 0.25)}, fgp.Hierarchy())
    fgp.plot_breakpoints(study)
    plt.savefig("breakpoints.png", dpi=110)
    print(f"{study}\n\nIts plot is in breakpoints.png.")

    print("\n10,000 scenarios: alpha from 0.02 to 0.3, minimum quantities from 85% to 105%\n")
    scenarios = fgp.grid(alpha=np.linspace(0.02, 0.3, 100), minimums=np.linspace(0.85, 1.05, 100))
    began = time.perf_counter()
    result = fgp.sweep(functools.partial(textile, rate=-1.0), scenarios)
    print(f"{result}\n\nThey took {time.perf_counter() - began:.2f} s.")


if __name__ == "__main__":
    main()
