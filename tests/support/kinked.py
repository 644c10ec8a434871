"""Random models with kinks and goals with no target, and their answers from one SciPy programme for each piece."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import fgpjax as fgp

SIZE = 3


class Draw(NamedTuple):
    """Three affine terms with a kink each, an affine row, and the factors that put them into two goals and a row."""

    terms: np.ndarray  # [3, SIZE + 1]
    first: np.ndarray  # [SIZE + 3]: on the variables, then on the kinks
    second: np.ndarray
    row: np.ndarray
    plain: np.ndarray  # [SIZE]
    room: np.ndarray  # of the two rows
    upper: np.ndarray


def draw(seed, *, convex, bounded):
    random = np.random.default_rng(seed)

    def factors(sign):
        on_kinks = sign * random.integers(1, 4, 3) if convex else random.integers(-3, 4, 3)
        return np.append(random.integers(-4, 9, SIZE), on_kinks) * 1.0

    upper = np.where(bounded | (random.random(SIZE) < 0.4), random.integers(2, 9, SIZE), np.inf)
    terms = random.integers(-3, 4, (3, SIZE + 1)) * 1.0
    plain = random.integers(-2, 4, SIZE) * 1.0
    row = factors(1) - np.append(np.full(SIZE, 4), np.zeros(3))
    return Draw(terms, factors(-1), factors(-1), row, plain, random.integers(-2, 20, 2) * 1.0, upper)


def build(numbers, *, integer=False):
    def with_kinks(factors):
        def expression(x):
            a, b, c = numbers.terms[:, :-1] @ x + numbers.terms[:, -1]
            kinks = jnp.stack([jnp.abs(a), jax.nn.relu(b), jnp.max(jnp.stack([a, b, c]))])
            return factors[:SIZE] @ x + factors[SIZE:] @ kinks

        return expression

    goals = [
        fgp.maximize(with_kinks(numbers.first), name="first"),
        fgp.maximize(with_kinks(numbers.second), priority=2, name="second"),
    ]
    rows = [
        fgp.Constraint(with_kinks(numbers.row), upper=numbers.room[0]),
        fgp.Constraint(numbers.plain, upper=numbers.room[1]),
    ]
    return fgp.Model(fgp.Variable(SIZE, upper=numbers.upper, integer=integer), goals, rows)


def _pieces(numbers):
    """For each piece, its `rows @ [x, 1] <= 0`, and the two goals' coefficients."""
    a, b, c = numbers.terms
    one = np.eye(SIZE + 1)[-1]
    for sign, relu, top in itertools.product((1, -1), (b, 0 * b), (a, b, c)):
        first, second, row = (
            np.append(factors[:SIZE], 0) + factors[SIZE:] @ np.stack([sign * a, relu, top])
            for factors in (numbers.first, numbers.second, numbers.row)
        )
        rows = [-sign * a, b - relu, -relu, a - top, b - top, c - top]
        yield np.stack([*rows, row - numbers.room[0] * one, np.append(numbers.plain, -numbers.room[1])]), first, second


def best_values(numbers, *, integer=False):
    """Each goal's, in turn. It is -inf if there is no plan, and inf for the first that has no bound."""
    far = np.minimum(numbers.upper, 1e4)

    def most(rows, gain):
        problem = -gain[:-1], rows[:, :-1], -rows[:, -1]
        within = linprog(*problem, bounds=np.c_[0 * far, far], integrality=int(integer), options={"mip_rel_gap": 0})
        if not within.success:
            return -np.inf
        is_endless = not linprog(*problem, bounds=np.c_[0 * far, numbers.upper]).success
        return np.inf if is_endless else gain[-1] - within.fun

    pieces = list(_pieces(numbers))
    best = max(most(rows, first) for rows, first, _ in pieces)
    if np.isinf(best):
        return best, np.nan
    floor = (best - 1e-9) * np.eye(SIZE + 1)[-1]
    return best, max(most(np.vstack([rows, floor - first]), second) for rows, first, second in pieces)


def check(solution, best):
    """Say whether the answer is proved, and fail if it is wrong."""
    status = fgp.Status(int(solution.status))
    if not solution.certified:
        assert status in (fgp.Status.SOLVED, fgp.Status.NOT_CONVERGED)
    elif best[0] == -np.inf:
        assert status == fgp.Status.INFEASIBLE
    elif np.inf in best:
        assert status == fgp.Status.UNBOUNDED and ("'first'" if best[0] == np.inf else "'second'") in str(solution)
    else:
        assert status == fgp.Status.SOLVED
        np.testing.assert_allclose(solution.value, best, rtol=1e-5, atol=1e-5)
    return bool(solution.certified)
