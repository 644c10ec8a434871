"""One main path as users run it: in 32 bits, with XLA's optimisation on. The argument names the path."""

import logging
import sys
from unittest import mock

import jax
import numpy as np
from helpers import close, pair
from textile_model import textile

import fgpjax as fgp
from fgpjax._sweep import job


def concave(position):
    return np.expm1(-np.clip(position, 0, 1)) / np.expm1(-1)


def textile_optimum(alpha):
    """Until packaging has hours to spare, the best plan makes the least of everything."""
    hours, capacity = np.array([155.5, 3400, 497.5, 750]), np.array([208, 4368, 520, 780])
    return concave((capacity - hours) / (np.asarray(alpha)[..., None] * capacity))


def solve():
    solution = fgp.solve(textile(0.1))
    assert solution.certified and solution.x.dtype == np.float32
    close(solution.x, [25_000, 40_000, 10_000], 0)
    close(solution.achievement[:4], textile_optimum(0.1), 1e-6)


def sweep():
    alpha = np.linspace(0.05, 0.25, 3_000)
    result = fgp.sweep(textile, {"alpha": alpha})
    assert result.certified.all()
    close(result.achievement[:, :4], textile_optimum(alpha), 1e-6)


def long_sweep():
    """Long enough to be compiled: it runs optimised, on every core. SciPy checks a sample."""
    from scipy.optimize import linprog
    from workloads import builder, textile

    work = textile(600_000)
    with mock.patch.object(job, "kernel_for", wraps=job.kernel_for) as compiled:
        result = fgp.sweep(builder(work, 0), work.scenarios)
    assert compiled.called and result.certified.all()
    for row in range(0, 600_000, 14_999):
        spans = work.scenarios["target"][row] - work.limit
        rows = np.hstack([-work.C / spans[:, None], np.eye(5)])  # no degree is above its goal's position
        room = -work.limit / spans
        bounds = [(lower, None) for lower in work.scenarios["lower"][row]] + [(0, 1)] * 5
        for level in (1, 2):
            costs = np.append(np.zeros(3), -1.0 * (work.priority == level))
            least = linprog(costs, rows, room, bounds=bounds).fun
            close(result.objective[row, level - 1], -least, 1e-5)
            rows, room = np.vstack([rows, costs]), np.append(room, least + 1e-10)


def gradient():
    def chairs(capacity):
        return fgp.solve(pair(high=[capacity, np.inf])).achievement[1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(chairs)))(np.array([5.0, 10.0, 20.0]))
    close([values, slopes], [[0, 0.25, 1], [0, 1 / 8, 0]], 1e-6)


def search():
    curve = fgp.Exponential(1.0)
    goal = fgp.at_least(np.eye(2), 4, 0, membership=curve, weight=[1, 1.5])
    solution = fgp.solve(fgp.Model(fgp.Variable(2, integer=True), [goal], [fgp.Constraint([2, 3], upper=13)]))
    assert solution.certified and solution.nodes > 1
    close(solution.x, [0, 4], 0)


def matrix_free():
    caps = np.random.default_rng(0).uniform(1, 2, 150)
    rows = fgp.Constraint(lambda x: x[:, 0] + 2 * x[:, 1], upper=caps)
    solution = fgp.solve(fgp.Model(fgp.Variable((150, 2)), [fgp.at_least(np.ones(300), 450, 0)], [rows]))
    assert solution.certified
    close(solution.x[:, 0], caps, 1e-6)


assert not jax.config.jax_enable_x64
logging.getLogger("fgpjax").setLevel(logging.DEBUG)
logging.getLogger("fgpjax").addHandler(logging.StreamHandler(sys.stdout))  # a fallback would show in the output
globals()[sys.argv[1]]()
print("right")
