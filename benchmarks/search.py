"""How the time and the nodes of a proof grow."""

import numpy as np
from harness import report, timed

import fgpjax as fgp

SEEDS = 3


def competing_goals(seed: int, variables: int, goals: int, rate: float, integer: bool) -> fgp.Model:
    """Goals on two levels compete for five capacities."""
    rng = np.random.default_rng(seed)
    plan, rows = rng.uniform(2, 8, variables), rng.uniform(0.1, 1, (5, variables))
    coefficients = rng.uniform(0.1, 1, (goals, variables)) * (rng.random((goals, variables)) < 0.4) + 0.01
    level, curve = coefficients @ plan, fgp.Exponential(rate) if rate else fgp.Linear()
    goal = fgp.at_least(
        coefficients,
        level * rng.uniform(1.3, 2, goals),
        level / 2,
        membership=curve,
        priority=1 + np.arange(goals) * 2 // goals,
    )
    return fgp.Model(
        fgp.Variable(variables, upper=20, integer=integer), [goal], [fgp.Constraint(rows, upper=rows @ plan)]
    )


def growth(goals: int, integers: int) -> None:
    models = [
        competing_goals(seed, integers or goals, goals, 0.0 if integers else 1.0, bool(integers))
        for seed in range(SEEDS)
    ]
    fgp.solve(models[0])
    seconds, solutions = zip(*(timed(fgp.solve, model) for model in models), strict=True)
    nodes, proved = [int(s.nodes) for s in solutions], sum(bool(s.certified) for s in solutions)
    label = f"{integers} integers" if integers else f"{goals} convex goals"
    report(
        label,
        np.median(seconds),
        np.median(nodes),
        max(nodes),
        f"{proved} of {SEEDS}",
        max(float(s.gap) for s in solutions),
    )
