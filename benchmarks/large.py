"""Large models beside HiGHS and IPOPT: one solve from a cold start, after compilation."""

import jax
import numpy as np
import peers
import production_plan
import workloads
from harness import disagreement, in_turns, peak_mib, pick, report, timed
from jax.flatten_util import ravel_pytree
from scipy import sparse

import fgpjax as fgp


def _planning_workload(model: fgp.Model) -> workloads.Workload:
    """The planning example as matrices, for the peers."""
    leaves = jax.tree.leaves(model.variables, is_leaf=lambda node: isinstance(node, fgp.Variable))
    upper = np.concatenate([np.broadcast_to(variable.upper, variable.shape).ravel() for variable in leaves])
    origin = np.zeros(len(upper))

    def matrix(parts: tuple) -> np.ndarray:
        return np.vstack([jax.jacrev(part.expr)(origin) for part in parts])

    lower, bound = (
        np.concatenate(
            [np.broadcast_to(getattr(c, side), c._shape).ravel() - c.expr(origin) for c in model.constraints]
        )
        for side in ("lower", "upper")
    )
    target, limit = (
        np.array(ravel_pytree([getattr(goal, field) for goal in model.goals])[0]) for field in ("target", "limit")
    )
    scenarios = {"h": bound[None], "target": target[None], "lower": origin[None]}
    rows, equalities = sparse.csr_array(matrix(model.constraints)), tuple(np.flatnonzero(lower == bound))
    return workloads.Workload(rows, matrix(model.goals), limit, np.arange(1, 4), scenarios, upper, equalities)


def against_peer(sites: int | None, rate: float) -> None:
    """Transport between that many sites, or the planning example."""
    if sites is None:
        label, model = "production plan", production_plan.build(production_plan.demand_scenarios(1)[0], rate)
    else:
        work = workloads.transport(sites)
        label, model = f"transport({sites})", workloads.builder(work, rate)(**pick(work, 0))
    first, memory = timed(fgp.solve, model)[0], peak_mib()
    work = _planning_workload(model) if sites is None else work
    if rate:
        ipopt = peers.ipopt(work, rate)
        rivals = {"IPOPT": lambda _: ipopt([0])}
    else:
        rivals = {
            f"HiGHS {method}": lambda _, method=method: peers.highs(work, method=method)([0])
            for method in ("simplex", "ipm")
        }
    results = in_turns({"fgpjax": lambda _: fgp.solve(model), **rivals}, 1 if (sites or 0) > 200 else 3)
    seconds, (solution, *_) = results.pop("fgpjax")
    solution.raise_for_status()
    rival = min(results, key=lambda name: results[name][0])
    theirs, gaps = results[rival][0], disagreement(np.asarray(solution.objective), results[rival][1][0])
    report(f"{label}, rate {rate:g}", rival, seconds, theirs, theirs / seconds, gaps, first, memory)


def crossover(n: int) -> None:
    """The three paths on plant models of growing size."""
    work = workloads.plant(4, n=n, rows=n // 2)
    models = [workloads.builder(work, -1.0)(**pick(work, row)) for row in range(4)]
    solvers = {
        "pivots": fgp.AugmentedLagrangian(),
        "dense": fgp.AugmentedLagrangian(linear_algebra="dense", pivots=False),
        "matrix_free": fgp.AugmentedLagrangian(linear_algebra="matrix_free"),
    }
    paths = {
        path: lambda _, solver=solver: [fgp.solve(model, solver=solver).objective for model in models]
        for path, solver in solvers.items()
    }
    results = in_turns(paths).values()
    milliseconds = [seconds / len(models) * 1e3 for seconds, _ in results]
    objectives = np.array([answers[0] for _, answers in results])
    report(n, *milliseconds, disagreement(objectives.min(axis=0), objectives.max(axis=0)))
