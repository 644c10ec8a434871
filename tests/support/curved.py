"""Random convex and fractional models, with their optima from SciPy.

Each kind of expression is written once, for NumPy and for JAX. A model has one or two levels, and sometimes a curved
constraint or whole numbers. Its variables are then put in other units, which must change nothing.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import fgpjax as fgp

SIZE = 4
MOST = 3  # each variable's upper bound


def _logsumexp(xp, values):
    return jax.nn.logsumexp(values) if xp is jnp else scipy.special.logsumexp(values)


# Each is convex, or a ratio, for `0 <= x <= MOST`. `a` is a matrix, `b` has either sign, and `c` is positive.
CONVEX = {
    "squares": lambda xp, x, a, b, c: xp.sum((a[:2] @ x - b[:2]) ** 2),
    "quadratic form": lambda xp, x, a, b, c: (x - c) @ (a[:3].T @ a[:3]) @ (x - c) + b @ x,
    "variance": lambda xp, x, a, b, c: xp.var(c * x) + b @ x,
    "norm": lambda xp, x, a, b, c: xp.linalg.norm(a @ x - 3 * b) + xp.hypot(x[0] - c[0], c[1]),
    "exponentials": lambda xp, x, a, b, c: c @ xp.exp(a @ x / 3) - c @ x,
    "logarithms": lambda xp, x, a, b, c: xp.abs(b) @ x - c @ xp.log(x + c / 10),
    "roots": lambda xp, x, a, b, c: xp.abs(b) @ x - c @ xp.sqrt(x + 0.01),
    "powers": lambda xp, x, a, b, c: c[0] * x[0] ** 3 + x[1] ** 1.5 + c[2] / (x[2] + 1) + (x[3] - b[3]) ** 4 + b @ x,
    "entropy": lambda xp, x, a, b, c: xp.sum((x + 0.01) * xp.log((x + 0.01) / c)) + b @ x,
    "logsumexp": lambda xp, x, a, b, c: _logsumexp(xp, a @ x + b),
    "shortfalls": lambda xp, x, a, b, c: xp.sum(xp.maximum(b + 2 - a @ x, 0) ** 2) + c @ x / 5,
}
RATIOS = {
    "ratio": lambda xp, x, a, b, c: (a[0] @ x + b[0]) / (c @ x + 0.5),
    "ratio of shares": lambda xp, x, a, b, c: b @ (x / x.sum()),
}
KINDS = CONVEX | RATIOS


class Cost(NamedTuple):
    """An expression to keep low."""

    function: Callable  # of the namespace and the plan
    target: float | None = None
    limit: float | None = None

    def __call__(self, x):
        return float(self.function(np, x))


class Case(NamedTuple):
    first: Cost
    second: np.ndarray | None  # the linear costs of a later level
    cap: Cost | None  # its `limit` is a constraint
    rows: np.ndarray  # `rows @ x <= room`
    room: np.ndarray
    is_whole: bool
    unit: float
    rate: float  # of the first goal's membership

    def model(self):
        unit = self.unit

        def in_units(cost):
            return lambda x: cost.function(jnp, x / unit)

        if self.first.target is None:
            goals = [fgp.minimize(in_units(self.first))]
        else:
            membership = fgp.Exponential(self.rate) if self.rate else fgp.Linear()
            goals = [fgp.at_most(in_units(self.first), self.first.target, self.first.limit, membership=membership)]
        goals += [] if self.second is None else [fgp.minimize(self.second / unit, priority=2)]
        rows = [fgp.Constraint(self.rows / unit, upper=self.room)]
        rows += [] if self.cap is None else [fgp.Constraint(in_units(self.cap), upper=self.cap.limit)]
        return fgp.Model(fgp.Variable(SIZE, upper=MOST * unit, integer=self.is_whole), goals, rows)

    def margins(self, x):
        """None is negative at a plan."""
        bounded = [cost for cost in (self.first, self.cap) if cost is not None and cost.limit is not None]
        return np.concatenate([self.room - self.rows @ x, [cost.limit - cost(x) for cost in bounded]])

    def first_level(self, x):
        return max(self.first(x), -np.inf if self.first.target is None else self.first.target)


def draw(seed, kind):
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    samples = rng.uniform(0.2, MOST, (20, SIZE))

    def cost(kind):
        numbers = rng.normal(size=(SIZE, SIZE)), rng.normal(size=SIZE), rng.uniform(0.3, 2, SIZE)
        plain = Cost(lambda xp, x: KINDS[kind](xp, x, *numbers))
        values = list(map(plain, samples))
        return plain, min(values), np.median(values) - min(values)

    first, low, spread = cost(kind)
    if rng.random() < 0.5:
        target = low + spread * rng.uniform(-0.8, 0.3)
        first = first._replace(target=target, limit=target + spread * rng.uniform(0.2, 3))
    cap = None
    if rng.random() < 0.4:
        cap, low, spread = cost(rng.choice(list(KINDS)))
        cap = cap._replace(limit=low + spread * rng.uniform(-0.3, 1))
    rows = np.vstack([-np.ones(SIZE), rng.uniform(0, 2, SIZE)])
    is_whole = bool(rng.random() < 0.25)
    return Case(
        first=first,
        second=rng.normal(size=SIZE) if rng.random() < 0.6 else None,
        cap=cap,
        rows=rows,
        room=np.array([-1, rng.uniform(3, 9)]),
        is_whole=is_whole,
        unit=1.0 if is_whole else 10.0 ** rng.integers(-3, 5),
        rate=rng.choice([0.0, 0.0, -1.5, 1.5]),
    )


def _by_slsqp(cost, margins):
    """The points that it finds from a few starts, if they keep the margins."""
    rows = {"type": "ineq", "fun": margins}
    options = {"ftol": 1e-13, "maxiter": 200}
    for start in (np.full(SIZE, 0.5), np.linspace(0.3, 2.5, SIZE), np.linspace(2.5, 0.3, SIZE)):
        with np.errstate(all="ignore"):
            bounds = [(0, MOST)] * SIZE
            found = scipy.optimize.minimize(
                cost, start, method="SLSQP", bounds=bounds, constraints=rows, options=options
            )
            is_plan = np.all(margins(found.x) >= -1e-9)
        if is_plan:
            yield found.x


def rivals(case):
    """Plans that SciPy finds, or with whole numbers all there are."""
    if case.is_whole:
        points = map(np.array, itertools.product(np.arange(MOST + 1.0), repeat=SIZE))
        return [x for x in points if x.any() and np.all(case.margins(x) >= 0)]
    plans = list(_by_slsqp(case.first, case.margins))
    if plans and case.second is not None:
        best = min(map(case.first_level, plans))

        def margins(x):
            return np.append(case.margins(x), best - case.first(x))

        plans += _by_slsqp(lambda x: case.second @ x, margins)
    return plans


def fault(case, solution):
    """What is wrong with a claim, "unproved" if there is no proof, and otherwise nothing."""
    plans = rivals(case)
    if solution.status == fgp.Status.INFEASIBLE and plans:
        return "called infeasible"
    if not solution.ok:
        return "" if solution.certified else "unproved"
    x = np.asarray(solution.x) / case.unit
    if not np.all(case.margins(x) >= -1e-6):
        return "breaks a rule"
    if not solution.certified:
        return "unproved"
    own = case.first_level(x)
    if any(case.first_level(plan) < own - 1e-5 * max(1, abs(own)) for plan in plans):
        return "loses on the first level"
    # A rival that is a hair worse on a curved level can be far better on the next, so only true ties count.
    ties = [plan for plan in plans if case.second is not None and case.first_level(plan) <= own + 1e-12]
    if any(case.second @ plan < case.second @ x - (1e-6 if case.is_whole else 3e-3) for plan in ties):
        return "loses on the second level"
    return ""
