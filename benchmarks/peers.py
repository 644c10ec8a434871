"""Other solvers on the workloads, each used as an expert would: built once, with analytic derivatives.

A peer takes a workload and a rate, and returns a function from some scenario rows to each level's optimum.
All share one formulation: `v = (x, t)`, with `0 <= t <= 1` and `t` at most each goal's position.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse
from workloads import Workload

Solver = Callable[[np.ndarray], np.ndarray]

HIGHS_LOCK = 1e-12  # a looser lock lets HiGHS's own later levels drift
LOCK = 1e-8  # the tightest that the others take without failing
Term = TypeVar("Term")  # numbers, or a peer's own expressions


def degree(t: Term, rate: float, exp: Callable[[Term], Term] = np.exp) -> Term:
    return (exp(rate * t) - 1) / np.expm1(rate) if rate else t


def slope(t: np.ndarray, rate: float) -> np.ndarray:
    return rate * np.exp(rate * t) / np.expm1(rate) if rate else np.ones_like(t)


def level_masks(work: Workload) -> np.ndarray:
    return (work.priority == np.unique(work.priority)[:, None]).astype(float)


def unit_of(work: Workload) -> float:
    """A size for x. Unscaled, the local solvers stop early on the textile problem."""
    return max(1.0, float(work.scenarios["lower"].max()))


def inequalities(work: Workload, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`A v <= b` with x scaled, and the lower bounds of v."""
    unit, goals = unit_of(work), len(work.limit)
    span = work.scenarios["target"][row] - work.limit
    matrix = np.block(
        [[work.G * unit, np.zeros((work.G.shape[0], goals))], [-work.C * unit / span[:, None], np.eye(goals)]]
    )
    return (
        matrix,
        np.r_[work.scenarios["h"][row], -work.limit / span],
        np.r_[work.scenarios["lower"][row] / unit, np.zeros(goals)],
    )


def slsqp(work: Workload, rate: float, ball: float | None = None) -> Solver:
    """SciPy's SLSQP, each level starting from the one before. `ball` adds the constraint `x @ x <= ball`."""
    n, masks = work.C.shape[1], level_masks(work)
    upper, zeros = np.r_[np.full(n, np.inf), np.ones(len(work.limit))], np.zeros(n)

    def solve(row: int) -> list[float]:
        matrix, bound, lower = inequalities(work, row)
        point, best, negated = lower.copy(), [], -matrix
        constraints = [{"type": "ineq", "fun": lambda v: bound - matrix @ v, "jac": lambda v: negated}]
        if ball:
            constraints.append(
                {"type": "ineq", "fun": lambda v: ball - v[:n] @ v[:n], "jac": lambda v: np.r_[-2 * v[:n], 0 * v[n:]]}
            )
        for mask in masks:

            def value(v: np.ndarray, mask: np.ndarray = mask) -> float:
                return mask @ degree(v[n:], rate)

            def gradient(v: np.ndarray, mask: np.ndarray = mask) -> np.ndarray:
                return np.concatenate([zeros, mask * slope(v[n:], rate)])

            point = optimize.minimize(
                lambda v: -value(v), point, jac=lambda v: -gradient(v), method="SLSQP",
                bounds=optimize.Bounds(lower, upper), constraints=constraints, options={"ftol": 1e-9, "maxiter": 200},
            ).x  # fmt: skip
            best.append(value(point))
            constraints.append({"type": "ineq", "fun": lambda v, f=value, b=best[-1]: f(v) - b + LOCK, "jac": gradient})
        return best

    return lambda rows: np.array([solve(row) for row in rows])


def highs(work: Workload, rate: float = 0.0, *, method: str = "choose", tolerance: float = 1e-7) -> Solver:
    """HiGHS on one model, changed in place so that each solve starts from the last basis. Linear memberships only."""
    import highspy

    (m, n), goals, masks = work.G.shape, len(work.limit), level_masks(work)
    sign = np.sign(work.scenarios["target"][0] - work.limit)
    size = float(n) if n > 500 else 1.0  # a large model's reduced costs would sink under HiGHS's tolerances
    blocks = [
        [sparse.csr_array(work.G), None],
        [sparse.csr_array(-sign[:, None] * work.C), sparse.eye_array(goals)],
        [None, sparse.csr_array(-masks * size)],
    ]
    matrix = sparse.block_array(blocks, format="csr")
    solver = highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, "solver": method}.items():
        solver.setOptionValue(option, value)
    for side in ("primal", "dual"):
        solver.setOptionValue(f"{side}_feasibility_tolerance", tolerance)
    solver.addVars(n + goals, np.zeros(n + goals), np.r_[np.full(n, np.inf), np.ones(goals)])
    height = matrix.shape[0]
    bounds = np.r_[np.zeros(m), -sign * work.limit, np.full(len(masks), np.inf)]
    solver.addRows(height, np.full(height, -np.inf), bounds, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    xs, ts = np.arange(n, dtype=np.int32), n + np.arange(goals, dtype=np.int32)
    upper, equalities = np.full(n, work.upper), set(work.equalities)

    def wear_out(uses: np.ndarray) -> None:
        rows, columns = uses.nonzero()
        for entry in zip(rows.tolist(), columns.tolist(), uses[rows, columns].tolist(), strict=True):
            solver.changeCoeff(*entry)

    def solve(row: int) -> list[float]:
        if "wear" in work.scenarios:
            wear_out(work.G * work.scenarios["wear"][row])
        for goal, span in enumerate(np.abs(work.scenarios["target"][row] - work.limit)):
            solver.changeCoeff(m + goal, n + goal, span)
        for index, capacity in enumerate([*work.scenarios["h"][row], *[np.inf] * len(masks)]):
            solver.changeRowBounds(index + goals * (index >= m), capacity if index in equalities else -np.inf, capacity)
        solver.changeColsBounds(n, xs, work.scenarios["lower"][row], upper)
        best = []
        for level, mask in enumerate(masks):
            solver.changeColsCost(goals, ts, -mask * size)
            solver.run()
            solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
            best.append(-solver.getObjectiveValue() / size if solved else np.nan)
            solver.changeRowBounds(m + goals + level, -np.inf, (HIGHS_LOCK - best[-1]) * size if solved else np.inf)
        return best

    return lambda rows: np.array([solve(row) for row in rows])


def ipopt(work: Workload, rate: float, ball: float | None = None) -> Solver:
    """IPOPT through CasADi: one parametric problem with exact derivatives serves every level and scenario."""
    import casadi

    n, goals, masks, unit = work.C.shape[1], len(work.limit), level_masks(work), unit_of(work)
    symbol = casadi.SX.sym if n < 1_000 else casadi.MX.sym
    x, t, span, mask = symbol("x", n), symbol("t", goals), symbol("span", goals), symbol("mask", goals)
    capacities, values = (casadi.DM(sparse.csc_matrix(matrix * unit)) @ x for matrix in (work.G, work.C))
    degrees = degree(t, rate, casadi.exp)
    rows = [
        capacities,
        t - (values - work.limit) / span,
        *([casadi.sumsqr(x) - ball] if ball else []),
        -casadi.DM(masks) @ degrees,
    ]
    problem = {
        "x": casadi.vertcat(x, t),
        "p": casadi.vertcat(span, mask),
        "f": -casadi.dot(mask, degrees),
        "g": casadi.vertcat(*rows),
    }
    options = {"print_level": 0, "sb": "yes", "tol": 1e-8, "mu_strategy": "adaptive", "max_wall_time": 60.0}
    solver = casadi.nlpsol("stage", "ipopt", problem, {"ipopt": options, "print_time": False})
    upper = np.r_[np.full(n, work.upper) / unit, np.ones(goals)]

    def solve(row: int) -> list[float]:
        lower = np.r_[work.scenarios["lower"][row] / unit, np.zeros(goals)]
        bounds = np.r_[work.scenarios["h"][row], np.zeros(goals + bool(ball)), np.full(len(masks), np.inf)]
        point, best, floors = lower, [], np.where(np.isin(np.arange(len(bounds)), work.equalities), bounds, -np.inf)
        for level, weights in enumerate(masks):
            found = solver(
                x0=point,
                p=np.r_[work.scenarios["target"][row] - work.limit, weights],
                lbx=lower,
                ubx=upper,
                lbg=floors,
                ubg=bounds,
            )
            point = found["x"]
            best.append(-float(found["f"]))
            bounds[level - len(masks)] = -best[-1] + LOCK
        return best

    return lambda rows: np.array([solve(row) for row in rows])


def scip(work: Workload, rate: float) -> Solver:
    """SCIP's spatial branch and bound, which proves its optimum."""
    import pyscipopt

    n, masks = work.C.shape[1], level_masks(work)

    def solve(row: int) -> list[float]:
        matrix, bound, lower = inequalities(work, row)
        model = pyscipopt.Model()
        model.hideOutput()
        model.setParams({"limits/absgap": 1e-7, "numerics/feastol": 1e-8})
        v = [model.addVar(lb=low, ub=None if index < n else 1) for index, low in enumerate(lower)]
        degrees = [model.addVar(ub=1) for _ in v[n:]]
        for t, mu in zip(v[n:], degrees, strict=True):
            model.addCons(mu <= degree(t, rate, pyscipopt.exp))
        for coefficients, most in zip(matrix, bound, strict=True):
            model.addCons(pyscipopt.quicksum(a * each for a, each in zip(coefficients, v, strict=True) if a) <= most)
        best = []
        for mask in masks:
            total = pyscipopt.quicksum(mu for mu, counts in zip(degrees, mask, strict=True) if counts)
            model.setObjective(total, "maximize")
            model.optimize()
            best.append(model.getObjVal() if model.getNSols() else np.nan)
            if not model.getNSols():
                return best + [np.nan] * (len(masks) - len(best))
            model.freeTransform()
            model.addCons(total >= best[-1] - 1e-7)
        return best

    return lambda rows: np.array([solve(row) for row in rows])


def _batched(work: Workload, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every scenario's `A v <= b`, with bounds and open level locks as rows, and each level's cost."""
    (m, n), goals, masks, unit = work.G.shape, len(work.limit), level_masks(work), unit_of(work)
    costs, identity = np.c_[np.zeros((len(masks), n)), -masks], np.eye(n + goals)
    template = np.vstack([inequalities(work, 0)[0], -identity, identity[n:], costs[:-1]])
    matrices, span = np.repeat(template[None], len(rows), axis=0), work.scenarios["target"][rows] - work.limit
    matrices[:, m : m + goals, :n] = -work.C * unit / span[:, :, None]
    ones = np.ones((len(rows), goals))
    parts = (
        work.scenarios["h"][rows],
        -work.limit / span,
        -work.scenarios["lower"][rows] / unit,
        0 * ones,
        ones,
        ones[:, : len(masks) - 1],
    )
    return matrices, np.hstack(parts), costs


def _by_levels(work: Workload, rows: np.ndarray, minimise: Callable[..., np.ndarray]) -> np.ndarray:
    matrices, bounds, costs = _batched(work, rows)
    best = []
    for level, cost in enumerate(costs):
        best.append(-np.asarray(minimise(cost, matrices, bounds)) @ cost)
        if level < len(costs) - 1:
            bounds[:, level - len(costs) + 1] = -best[-1] + LOCK
    return np.transpose(best)


def qpax(work: Workload, rate: float = 0.0) -> Solver:
    """qpax's interior-point method under `jit` and `vmap`. Linear memberships only."""
    import jax
    import jax.numpy as jnp
    import qpax as library

    def one(cost: ArrayLike, matrix: ArrayLike, bound: ArrayLike) -> ArrayLike:
        size = len(cost)
        return library.solve_qp(
            jnp.zeros((size, size)), cost, jnp.zeros((0, size)), jnp.zeros(0), matrix, bound, solver_tol=1e-8
        )[0]

    minimise = jax.jit(jax.vmap(one, (None, 0, 0)))
    return lambda rows: _by_levels(work, rows, minimise)


def moreau(work: Workload, rate: float = 0.0) -> Solver:
    """Moreau's batched conic solver, compiled once for the sparsity pattern. Linear memberships only."""
    import functools

    import moreau as library

    pattern = sparse.csr_array(_batched(work, np.arange(1))[0][0])
    (height, width), places = pattern.shape, pattern.nonzero()

    @functools.cache
    def compiled(batch: int) -> Callable:
        return library.CompiledSolver(
            n=width, m=height, P_row_offsets=[0] * (width + 1), P_col_indices=[], A_row_offsets=pattern.indptr.tolist(),
            A_col_indices=pattern.indices.tolist(), cones=library.Cones(num_nonneg_cones=height),
            settings=library.Settings(batch_size=batch, device="cpu"),
        )  # fmt: skip

    def solve(rows: np.ndarray) -> np.ndarray:
        solver, ready = compiled(len(rows)), False

        def minimise(cost: np.ndarray, matrices: np.ndarray, bounds: np.ndarray) -> np.ndarray:
            nonlocal ready
            if not ready:
                solver.setup(np.zeros((len(rows), 0)), np.ascontiguousarray(matrices[:, places[0], places[1]]))
            ready = True
            return solver.solve(np.tile(cost, (len(rows), 1)), bounds).x

        return _by_levels(work, rows, minimise)

    return solve


def manylp(work: Workload, rate: float = 0.0) -> Solver:
    """manylp, which keeps the bases that it has met. Only the lower bounds may vary, with linear memberships."""
    from manylp import BatchLPSolver, LexLP

    n, goals, masks = work.C.shape[1], len(work.limit), level_masks(work)
    matrix, bound, lower = inequalities(work, 0)
    upper, gains = np.r_[np.full(n, np.inf), np.ones(goals)], np.hstack([np.zeros((len(masks), n)), masks])
    solver = BatchLPSolver(n_workers=1)
    group = solver.register_group(LexLP(matrix, gains, lower, upper, bound - np.inf, bound, param_cols=np.arange(n)))
    lowers = work.scenarios["lower"] / unit_of(work)
    return lambda rows: solver.solve_batch(group, lowers[rows], np.full((len(rows), n), np.inf)).objective


def total_in_qpax(work: Workload) -> Callable:
    """The sum of the levels, as a differentiable function of one scenario. Linear memberships only."""
    import jax.numpy as jnp
    import qpax

    (m, n), side = work.C.shape, np.sign(work.scenarios["target"][0] - work.limit)
    no_equalities = jnp.zeros((0, n + m)), jnp.zeros(0)
    unit = unit_of(work)

    def total(row: dict) -> ArrayLike:
        span = jnp.abs(row["target"] - work.limit)
        goals = [-(side / span)[:, None] * work.C * unit, np.eye(m)]
        rows = jnp.block([[work.G * unit, np.zeros((len(work.G), m))], goals, [-np.eye(n + m)], [np.eye(n + m)[n:]]])
        most = jnp.r_[row["h"], -side * work.limit / span, -row["lower"] / unit, np.zeros(m), np.ones(m)]
        reached = 0
        for level in level_masks(work):
            cost = -np.r_[np.zeros(n), level]
            x = qpax.solve_qp_primal(
                1e-9 * jnp.eye(n + m), cost, *no_equalities, rows, most, solver_tol=LOCK, target_kappa=1e-7
            )
            rows, most, reached = jnp.vstack([rows, cost]), jnp.r_[most, cost @ x + LOCK], reached - cost @ x
        return reached

    return total
