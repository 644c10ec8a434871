"""How a sweep's speed-up over HiGHS moves with the size of the model, as a table and as `docs/sizes.png`."""

import itertools
from pathlib import Path

import numpy as np
import peers
import workloads
from harness import disagreement, in_turns, report, unseen

import fgpjax as fgp

PICTURE = Path(__file__).parent.parent / "docs" / "sizes.png"

# Variables: rows, goals and scenarios.
SIZES = {
    3: (2, 3, 100_000),
    10: (5, 6, 20_000),
    20: (10, 9, 5_000),
    30: (15, 12, 2_000),
    50: (25, 18, 1_000),
    100: (50, 24, 500),
    200: (100, 36, 100),
    300: (150, 48, 50),
}
PEER_SHARE = 0.02  # of the scenarios, or 20 of them if that is more


def speed_ups() -> None:
    _draw([_measure(variables, *rest) for variables, rest in SIZES.items()])


def _measure(variables: int, rows: int, goals: int, count: int) -> float:
    drawn = (workloads.plant(count, seed, variables, rows, goals) for seed in itertools.count(1))
    work = next(each for each in drawn if each.C.any(axis=1).all())  # a tiny model may draw a goal with no variable
    build = workloads.builder(work, 0)
    fgp.sweep(build, work.scenarios)
    draws = [unseen(work, turn) for turn in range(3)]
    solvers = [peers.highs(draw) for draw in draws]
    shared = np.arange(max(20, int(PEER_SHARE * count)))
    results = in_turns(
        {
            "fgpjax": lambda turn: fgp.sweep(build, draws[turn].scenarios),
            "highs": lambda turn: solvers[turn](shared),
        }
    )
    seconds, solutions = results["fgpjax"]
    assert all(solution.certified.all() for solution in solutions)
    ours = seconds / count
    theirs = results["highs"][0] / len(shared)
    gaps = disagreement(np.vstack([each.objective[shared] for each in solutions]), np.vstack(results["highs"][1]))
    pivots = np.mean([solution.steps for solution in solutions])
    report(variables, rows, goals, count, pivots, ours * 1e6, theirs * 1e6, theirs / ours, gaps)
    return theirs / ours


def _draw(ratios: list[float]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(list(SIZES), ratios, marker="o")
    for variables, ratio in zip(SIZES, ratios, strict=True):
        axes.annotate(f"{ratio:.3g}x", (variables, ratio), (4, 6), textcoords="offset points")
    axes.axhline(1, color="grey", linestyle="--")
    axes.set_xticks(list(SIZES), map(str, SIZES))
    axes.set_yticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axes.minorticks_off()
    axes.margins(0.1)
    axes.set(xlabel="variables", ylabel="speed-up over HiGHS", title="A linear sweep on one core")
    figure.savefig(PICTURE, dpi=120)
