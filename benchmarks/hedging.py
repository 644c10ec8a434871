"""`hedge` on plant with ten variables shared, beside HiGHS used directly on the same extensive form."""

import functools

import numpy as np
import peers
import workloads
from harness import disagreement, in_turns, peak_mib, report, timed
from scipy import sparse

import fgpjax as fgp

SHARED = 10
PRICED = 1e-9
LONG_SECONDS = 100  # a first call that takes longer is not repeated, as its compilation hardly counts


def beside_highs(count: int, engine: str) -> None:
    """Both times include building the form from the table. HiGHS's is that of its faster method."""
    work = workloads.plant(count)
    solver = fgp.Highs(threads=1) if engine == "Highs()" else fgp.AugmentedLagrangian()
    shared = [f"x[{number}]" for number in range(SHARED)]
    hedge = functools.partial(fgp.hedge, workloads.builder(work, 0), work.scenarios, shared, solver=solver)
    first, plan = timed(hedge)
    memory = peak_mib()
    assert plan.certified
    methods = {method: lambda _, method=method: by_highs(work, method) for method in ("simplex", "ipm")}
    is_long = first > LONG_SECONDS
    results = in_turns(methods if is_long else {"ours": lambda _: hedge(), **methods})
    ours = first if is_long else results.pop("ours")[0]
    method = min(results, key=lambda method: results[method][0])
    theirs, (objective, *_) = results[method]
    gaps = disagreement(np.atleast_2d(plan.objective), np.atleast_2d(objective))
    report(count, engine, ours, f"{theirs:.3g} ({method})", ours / theirs, gaps, first, memory)


def by_highs(work: workloads.Workload, method: str) -> list[float]:
    """The variables are the shared ones, then each scenario's own, then the goals' positions.

    A level is locked by fixing what it has a price on. A row on its value takes HiGHS ten times as long, and can fail.
    """
    import highspy

    count, goals = work.scenarios["target"].shape
    spans = work.scenarios["target"] - work.limit
    rows = np.vstack([work.G, -np.sign(spans[0])[:, None] * work.C])
    each = sparse.eye_array(count)
    credits = sparse.kron(each, sparse.eye_array(len(rows), goals, k=-len(work.G))) * np.abs(spans).ravel()
    matrix = sparse.hstack(
        [sparse.kron(np.ones((count, 1)), rows[:, :SHARED]), sparse.kron(each, rows[:, SHARED:]), credits], format="csr"
    )
    matrix.eliminate_zeros()
    height, width = matrix.shape
    bounds = np.hstack([work.scenarios["h"], -np.sign(spans) * work.limit]).ravel()
    positions = np.arange(width - count * goals, width, dtype=np.int32)

    solver = highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, "solver": method}.items():
        solver.setOptionValue(option, value)
    solver.addVars(width, np.zeros(width), np.where(np.arange(width) < positions[0], np.inf, 1))
    solver.addRows(height, np.full(height, -np.inf), bounds, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    best = []
    for mask in peers.level_masks(work):
        solver.changeColsCost(len(positions), positions, -np.tile(mask, count))
        solver.run()
        is_solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        best.append(-solver.getObjectiveValue() / count if is_solved else np.nan)
        solution = solver.getSolution()
        fixed = np.flatnonzero(np.abs(solution.col_dual) > PRICED).astype(np.int32)
        values = np.array(solution.col_value)[fixed]
        solver.changeColsBounds(len(fixed), fixed, values, values)
        tight = np.flatnonzero(np.abs(solution.row_dual) > PRICED).astype(np.int32)
        solver.changeRowsBounds(len(tight), tight, bounds[tight], bounds[tight])
        solver.setOptionValue("simplex_strategy", 0)  # primal, as the basis stays feasible
    return best
