"""A fault in presolve cannot certify itself, and the check lets true reductions through."""

import jax
import numpy as np
import pytest
from helpers import close, pair

import fgpjax as fgp
from fgpjax._certify import presolve as checks
from fgpjax._problem.presolve import kink_caps, presolve
from fgpjax._problem.stage import Congruence, Interval

pytestmark = pytest.mark.quick

CAREFUL = fgp.AugmentedLagrangian(pivots=False)  # which has no shortcut


def continuous():
    return pair(high=(10, np.inf)), [8, 2]


def whole():
    return pair([[2, 2], [0, 0]], high=[21, 1], integer=True), [8, 2]


def congruent():
    return pair([[3, 5], [0, 0]], [34, 0], [34, 0], integer=True), [8, 2]


def big_m():
    variables = fgp.Variable(2, upper=[8, 1], integer=[False, True])
    goals = [fgp.at_least([1, 0], 10, 0), fgp.at_most([0, 1], 0, 2, priority=2)]
    return fgp.Model(variables, goals, [fgp.Constraint([1, -1e6], upper=0)]), [8, 1]


def with_bounds_halved(reductions, derivation):
    implied = Interval(reductions.implied.lower, reductions.implied.upper / 2)
    return reductions._replace(implied=implied), derivation


def with_a_false_pass(reductions, derivation):
    """The claim agrees with the last pass, which does not follow from the one before."""
    reductions, _ = with_bounds_halved(reductions, derivation)
    passes = jax.tree.map(lambda each, last: np.vstack([each[:-1], last]), derivation.passes, reductions.implied)
    return reductions, derivation._replace(passes=passes)


def with_rows_rounded_too_far(reductions, derivation):
    rows = Interval(reductions.rows.lower, reductions.rows.upper - derivation.divisors)
    return reductions._replace(rows=rows), derivation._replace(rounded=rows)


def with_false_divisors(reductions, derivation):
    divisors = 4 * derivation.divisors
    upper = np.where(divisors > 0, divisors * np.floor(reductions.rows.upper / np.maximum(divisors, 1)), np.inf)
    rows = Interval(reductions.rows.lower, np.minimum(reductions.rows.upper, upper))
    return reductions._replace(rows=rows), derivation._replace(rounded=rows, divisors=divisors)


def with_false_residues(reductions, derivation):
    stride, residue = reductions.congruence.stride, reductions.congruence.residue
    return reductions._replace(congruence=Congruence(stride, residue + (stride > 1))), derivation


def with_an_m_too_small(reductions, derivation):
    matrix = reductions.matrix.map(lambda entry: np.where(entry < -2, entry / 2, entry))
    return reductions._replace(matrix=matrix), derivation


@pytest.fixture
def checked(monkeypatch):
    """What each check of the reductions has said."""
    said = []
    check = checks._reductions_follow
    monkeypatch.setattr(checks, "_reductions_follow", lambda *given: said.append(check(*given)) or said[-1])
    return said


@pytest.mark.parametrize(
    ("case", "fault"),
    [
        (continuous, with_bounds_halved),
        (continuous, with_a_false_pass),
        (whole, with_bounds_halved),
        (whole, with_a_false_pass),
        (whole, with_rows_rounded_too_far),
        (whole, with_false_divisors),
        (congruent, with_false_residues),
        (big_m, with_an_m_too_small),
    ],
)
@pytest.mark.parametrize("engine", [CAREFUL, fgp.Highs()], ids=["default", "highs"])
def test_a_false_reduction_is_dropped_and_the_plan_is_still_right(case, fault, engine, checked, monkeypatch):
    model, best = case()
    monkeypatch.setattr(checks, "presolve", lambda problem: fault(*presolve(problem)))
    solution = fgp.solve(model, solver=engine)
    assert checked and not any(checked)
    assert solution.certified
    close(solution.x, best, 1e-6)


def test_a_cap_that_a_kink_can_pass_is_dropped(monkeypatch):
    model = fgp.Model(fgp.Variable((), lower=-9, upper=4), [fgp.at_least(abs, 10, 0)])
    monkeypatch.setattr(checks, "kink_caps", lambda *given: kink_caps(*given) / 2)
    solution = fgp.solve(model)
    assert solution.certified
    close(solution.x, -9)


@pytest.mark.parametrize("case", [continuous, whole, congruent, big_m])
def test_true_reductions_pass(case, checked):
    model, best = case()
    close(fgp.solve(model, solver=CAREFUL).x, best, 1e-6)
    assert checked and all(checked)


@pytest.mark.parametrize("integer", [False, True])
def test_the_reductions_of_random_models_pass_at_any_scale(integer, checked):
    hasty = fgp.AugmentedLagrangian(pivots=False, max_nodes=1, max_steps=1)
    rng = np.random.default_rng(0)
    for _ in range(60):
        rows = rng.integers(-3, 9, (2, 2)) * 10.0 ** rng.integers(0 if integer else -6, 9, (2, 1))
        high = rows @ rng.integers(0, 9, 2) + rng.integers(-1, 2, 2)
        low = np.where(rng.random(2) < 0.3, high, -np.inf)
        fgp.solve(pair(rows, low, high, upper=20, integer=integer), solver=hasty)
    assert len(checked) == 60 and all(checked)
