"""A sweep of portfolios, each with a variance goal and then a return goal, beside SLSQP and Clarabel.

A scenario has its own expected returns and its own variance target, which about a third cannot reach. The covariance
is either shared by all, or each scenario's own.
"""

from collections.abc import Callable

import numpy as np
from harness import ROUNDS, disagreement, in_turns, report, timed
from scipy import optimize, sparse

import fgpjax as fgp

ASSETS = 50
LARGEST_SHARE = 0.2
VARIANCE_LIMIT = 0.1
RETURN_TARGET = 0.25
PEER_SCENARIOS = 50

Scenarios = dict[str, np.ndarray]


def covariances(rng: np.random.Generator, count: int) -> np.ndarray:
    """Of a market and four other factors."""
    loads = rng.normal([0.15, 0, 0, 0, 0], 0.05, (count, ASSETS, 5))
    return loads @ loads.mT + rng.uniform(0.01, 0.06, (count, ASSETS, 1)) * np.eye(ASSETS)


SHARED = covariances(np.random.default_rng(0), 1)[0]


def draw(count: int, seed: int, has_own_covariance: bool) -> Scenarios:
    rng = np.random.default_rng([1, seed])
    scenarios = {"gain": rng.normal(0.08, 0.04, (count, ASSETS)), "target": rng.uniform(0.003, 0.025, count)}
    return scenarios | ({"covariance": covariances(rng, count)} if has_own_covariance else {})


def build(gain: np.ndarray, target: float, covariance: np.ndarray = SHARED) -> fgp.Model:
    goals = [
        fgp.at_most(lambda x: x @ covariance @ x, target, VARIANCE_LIMIT),
        fgp.at_least(gain, RETURN_TARGET, -RETURN_TARGET, priority=2),
    ]
    return fgp.Model(fgp.Variable(ASSETS, upper=LARGEST_SHARE), goals, fgp.Constraint(np.ones(ASSETS), 1, 1))


def achievements(shares: np.ndarray, gain: np.ndarray, target: float, covariance: np.ndarray = SHARED) -> np.ndarray:
    safety = (VARIANCE_LIMIT - shares @ covariance @ shares) / (VARIANCE_LIMIT - target)
    return np.minimum([safety, (gain @ shares + RETURN_TARGET) / (2 * RETURN_TARGET)], 1)


# Each peer finds the least variance. Only if that meets the target is there room for a second solve.


def slsqp(gain: np.ndarray, target: float, covariance: np.ndarray = SHARED) -> np.ndarray:
    ones = np.ones(ASSETS)
    invested = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": lambda x: ones}
    safe = {"type": "ineq", "fun": lambda x: target - x @ covariance @ x, "jac": lambda x: -2 * covariance @ x}
    settings = {
        "method": "SLSQP",
        "bounds": optimize.Bounds(0, LARGEST_SHARE),
        "options": {"ftol": 1e-10, "maxiter": 300},
    }
    least = optimize.minimize(
        lambda x: x @ covariance @ x, ones / ASSETS, jac=lambda x: 2 * covariance @ x, constraints=invested, **settings
    )
    if least.fun >= target:
        return least.x
    return optimize.minimize(
        lambda x: -gain @ x, least.x, jac=lambda x: -gain, constraints=[invested, safe], **settings
    ).x


def clarabel(gain: np.ndarray, target: float, covariance: np.ndarray = SHARED) -> np.ndarray:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    rows = np.vstack([np.ones(ASSETS), -np.eye(ASSETS), np.eye(ASSETS)])
    bounds = np.r_[1, np.zeros(ASSETS), np.full(ASSETS, LARGEST_SHARE)]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * ASSETS)]
    risk = sparse.csc_array(np.triu(2 * covariance))
    least = clarabel.DefaultSolver(risk, np.zeros(ASSETS), sparse.csc_array(rows), bounds, cones, settings).solve()
    if least.obj_val >= target:
        return np.array(least.x)

    rows = sparse.csc_array(np.vstack([rows, np.zeros(ASSETS), np.linalg.cholesky(covariance).T]))
    bounds = np.r_[bounds, np.sqrt(target), np.zeros(ASSETS)]
    cones.append(clarabel.SecondOrderConeT(1 + ASSETS))
    return np.array(clarabel.DefaultSolver(0 * risk, -gain, rows, bounds, cones, settings).solve().x)


def beside_peers(count: int, has_own_covariance: bool) -> None:
    first = timed(fgp.sweep, build, draw(count, ROUNDS, has_own_covariance))[0]
    draws = [draw(count, turn, has_own_covariance) for turn in range(ROUNDS)]

    def one_by_one(peer: Callable[..., np.ndarray]) -> Callable[[int], np.ndarray]:
        def run(turn: int) -> np.ndarray:
            rows = ({name: column[row] for name, column in draws[turn].items()} for row in range(PEER_SCENARIOS))
            return np.array([achievements(peer(**row), **row) for row in rows])

        return run

    peers = {peer.__name__: one_by_one(peer) for peer in (slsqp, clarabel)}
    results = in_turns({"ours": lambda turn: fgp.sweep(build, draws[turn]), **peers})
    seconds, ours = results.pop("ours")
    assert all(result.certified.all() for result in ours), [result.summary() for result in ours]
    found = np.vstack([result.objective[:PEER_SCENARIOS] for result in ours])
    for peer, (peer_seconds, expected) in results.items():
        each, theirs = seconds / count, peer_seconds / PEER_SCENARIOS
        label = "its own" if has_own_covariance else "shared"
        report(label, peer, each * 1e6, theirs * 1e6, theirs / each, disagreement(found, np.vstack(expected)), first)
