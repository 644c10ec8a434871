"""The two engines beside each other, and `fgp.Highs()` beside HiGHS used directly."""

import functools
from collections.abc import Callable

import depots
import numpy as np
import peers
import production_plan
import search
import workloads
from harness import disagreement, peak_mib, pick, report, timed

import fgpjax as fgp

SECONDS = 60  # for a search


def _one(name: str, rate: float, *size: int) -> fgp.Model:
    work = getattr(workloads, name)(*size or (1,))
    return workloads.builder(work, rate)(**pick(work, 0))


MODELS: dict[str, Callable[[], fgp.Model]] = {
    "textile, rate 0": functools.partial(_one, "textile", 0.0),
    "plant, rate -1": functools.partial(_one, "plant", -1.0),
    "production plan, rate 0": lambda: production_plan.build(production_plan.demand_scenarios(1)[0]),
    "transport(316), rate 0": functools.partial(_one, "transport", 0.0, 316),
    "20 convex goals": functools.partial(search.competing_goals, 0, 20, 20, 1.0, False),
    "10 integers": functools.partial(search.competing_goals, 0, 10, 6, 0.0, True),
    "depots": depots.build,
}


def one_solve(name: str) -> None:
    model = MODELS[name]()
    cells = []
    objectives = []
    for solver in (fgp.AugmentedLagrangian(time_limit=SECONDS), fgp.Highs(time_limit=SECONDS)):
        solve = functools.partial(fgp.solve, model, solver=solver)
        first, solution = timed(solve)
        again = timed(solve)[0] if solution.certified else "unproved" if solution.ok else "no plan"
        cells += [first, again]
        objectives.append(np.atleast_2d(solution.objective))
    report(name, *cells, "-" if np.isnan(objectives).any() else disagreement(*objectives))


def one_sweep(name: str, count: int) -> None:
    work = getattr(workloads, name)(count)
    cells = []
    objectives = []
    for solver in (fgp.AugmentedLagrangian(), fgp.Highs()):
        sweep = functools.partial(fgp.sweep, workloads.builder(work, 0), work.scenarios, solver=solver)
        first, result = timed(sweep)
        assert result.certified.all()
        cells += [first, timed(sweep)[0]]
        objectives.append(result.objective)
    report(f"sweep of {name}({count:,}), rate 0", *cells, disagreement(*objectives))


def beside_highs_itself(sites: int) -> None:
    """Our time is that of a first call, with building the model. HiGHS's is that of its faster method."""
    work = workloads.transport(sites)
    ours, solution = timed(lambda: fgp.solve(workloads.builder(work, 0)(**pick(work, 0)), solver=fgp.Highs()))
    memory = peak_mib()
    assert solution.certified
    runs = {method: timed(lambda method=method: peers.highs(work, method=method)([0])) for method in ("simplex", "ipm")}
    method = min(runs, key=lambda method: runs[method][0])
    theirs, objective = runs[method]
    gaps = disagreement(np.atleast_2d(solution.objective), objective)
    report(f"transport({sites:,})", ours, f"{theirs:.3g} ({method})", ours / theirs, gaps, memory)
