import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from generate import concave, random_problem, to_model
from helpers import close, pair, slow
from jax.experimental import sparse as jax_sparse
from scipy import optimize, sparse
from textile_model import textile

import fgpjax as fgp
from fgpjax._model.sparsity import find_pattern

MATRIX_FREE = fgp.AugmentedLagrangian(linear_algebra="matrix_free")


@pytest.mark.parametrize("nonlinear", [False, slow(True)])
def test_both_paths_give_the_same_levels(nonlinear):
    for seed in range(12):
        model = to_model(random_problem(seed, concave, nonlinear=nonlinear))
        forced = fgp.solve(model, solver=MATRIX_FREE)
        assert forced.ok
        close(forced.objective, fgp.solve(model).objective, 1e-6)


@pytest.mark.slow
def test_the_matrix_free_path_searches_and_proves_infeasibility():
    close(fgp.solve(textile(0.1, 1.0, 0.9), fgp.Hierarchy(), solver=MATRIX_FREE).objective, [0.990979], 1e-6)
    solution = fgp.solve(textile(0.2, 1.0), fgp.Hierarchy(), solver=MATRIX_FREE)
    assert solution.status == fgp.Status.INFEASIBLE and solution.certified


def transport(work, limit, rows=None):
    row = {name: column[0] for name, column in work.scenarios.items()}
    model = workloads.builder(work, 0)(**row)
    goals = [fgp.at_most(work.C, row["target"], limit, priority=work.priority)]
    return fgp.Model(
        model.variables, goals, model.constraints if rows is None else [fgp.Constraint(rows, upper=row["h"])]
    )


def transport_with_highs(work, limit):
    span, size = limit - work.scenarios["target"][0], work.C.shape[1]
    costs = [work.C[0] / span[0] + work.C[1] / span[1], work.C[2] / span[2]]
    rows, bounds = sparse.vstack([work.G, sparse.csr_array(work.C)]), np.r_[work.scenarios["h"][0], limit]
    for cost in costs:
        x = optimize.linprog(cost * size, rows, bounds).x
        rows, bounds = (
            sparse.vstack([rows, sparse.csr_array(cost[None] * size)]),
            np.r_[bounds, (cost @ x + 1e-13) * size],
        )
    return (limit - work.C @ x) / span


@pytest.mark.slow
def test_transport_and_its_gradient_agree_with_highs():
    work, direction = workloads.transport(40), np.array([1.0, -0.5, 0.7])

    def achievements(step):
        solution = fgp.solve(transport(work, work.limit * (1 + step * direction)))
        return solution.achievement, solution.achievement

    slope, found = jax.jacrev(achievements, has_aux=True)(0.0)
    behind, here, ahead = (transport_with_highs(work, work.limit * (1 + h * direction)) for h in (-1e-4, 0, 1e-4))
    close(found, here, 1e-6)
    close(slope, (ahead - behind) / 2e-4, 1e-3)


def test_sparse_matrices_of_every_kind_are_expressions():
    work = workloads.transport(15)
    expected = transport_with_highs(work, work.limit)
    doubled = sparse.coo_array((np.tile(work.G.tocoo().data / 2, 2), np.tile(work.G.tocoo().coords, 2)))
    for rows in (
        work.G,
        sparse.csc_matrix(work.G),
        doubled,
        jax_sparse.BCOO.from_scipy_sparse(work.G),
        work.G.toarray(),
    ):
        close(fgp.solve(transport(work, work.limit, rows)).achievement, expected, 1e-6)


@pytest.mark.slow
def test_thousands_of_rows_go_through_conjugate_gradients():
    caps = np.random.default_rng(0).uniform(1, 2, 3_000)
    rows = fgp.Constraint(sparse.kron(sparse.eye_array(3_000), [[1.0, 2.0]]), upper=caps)
    solution = fgp.solve(fgp.Model(fgp.Variable(6_000), [fgp.at_least(np.ones(6_000), 9_000, 0)], [rows]))
    close(solution.achievement, [caps.sum() / 9_000])


def test_a_large_model_is_refused_by_the_dense_path_at_once(compilations):
    model = fgp.Model(fgp.Variable(50_000), [fgp.at_least(sparse.eye_array(50_000), 1, 0)])
    with pytest.raises(ValueError, match=r"50,000 variables.*matrix_free"):
        fgp.solve(model, solver=fgp.AugmentedLagrangian(linear_algebra="dense"))
    assert not compilations


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: jnp.diff(x.reshape(4, 3), axis=0, prepend=0.0).ravel(),
        lambda x, a: x[:6] - x[:6] * a,
        lambda x, a: jnp.maximum(a - 5, 0) * x[::2] + jnp.where(a > 5, x[1::2], 0),
        lambda x, a: jax.nn.relu(x - 2)[1:] * jnp.pad(x[:10], (1, 0)),
        lambda x, a: jnp.cumsum(x[:4]) + x.reshape(4, 3).max(axis=1),
        lambda x, a: jnp.zeros(3).at[np.arange(12) % 3].add(x**2) @ np.array([[1.0, 0], [-1, 0], [0, 2]]),
    ],
)
def test_a_pattern_covers_every_slope_at_any_point_and_for_any_traced_number(function):
    x, patterns = np.random.default_rng(0).uniform(1, 4, 12), []
    jacobian = jax.jacobian(function)(x, 7.0)
    jax.make_jaxpr(lambda a: patterns.append(find_pattern(lambda x: function(x, a), *jacobian.shape)))(0.0)
    rebuilt = np.zeros(jacobian.shape)
    rebuilt[patterns[0].rows, patterns[0].columns] = patterns[0].entries_of(lambda x: function(x, 7.0), x)
    close(rebuilt, jacobian, 1e-12)
    assert len(patterns[0].rows) < 0.6 * jacobian.size


def test_a_forced_path_keeps_the_statuses():
    assert fgp.solve(pair(limits=(6, 6)), solver=MATRIX_FREE).status == fgp.Status.INFEASIBLE
