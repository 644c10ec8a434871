"""A sweep of bounds alone reuses a few bases, and claims just what pivots would."""

from unittest import mock

import numpy as np
import pytest
import workloads
from helpers import all_compiled, close, pair

import fgpjax as fgp
from fgpjax._base.backend import in_numpy
from fgpjax._certify.certificate import certify_complementary
from fgpjax._reformulate.reformulation import Reformulation
from fgpjax._solve import driver
from fgpjax._solve.inputs import prepare, widen
from fgpjax._sweep import job

TEXTILE = workloads.textile(3_000)


def textile(lower, target=TEXTILE.scenarios["target"][0]):
    return workloads.builder(TEXTILE, 0)(np.zeros(0), target, lower)


def by_pivots(build, scenarios):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "takes_bunching", lambda *_: False)
        return fgp.sweep(build, scenarios)


def test_two_bases_solve_every_minimum_of_textile_in_both_backends_and_any_chunks():
    scenarios = {"lower": TEXTILE.scenarios["lower"]}
    expected = by_pivots(textile, scenarios)
    result = fgp.sweep(textile, scenarios)
    with all_compiled():
        compiled = fgp.sweep(textile, scenarios)
    assert expected.steps.any() and not result.steps.any() and not compiled.steps.any()
    for each in (result, compiled):
        assert each.certified.all()
        close(each.achievement, expected.achievement, 1e-12)
    resumed = np.concatenate([chunk.x for chunk in fgp.sweep_chunks(textile, scenarios, chunk_size=50, start=2_900)])
    close(resumed, result.x[2_900:], 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_random_bounds_with_ties_equalities_gaps_and_conflicts_get_the_claims_of_pivots(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-4, 5, 4)
    rows, gains = rng.integers(0, 4, (2, 3, 4)) / units

    def build(lower, upper, least, most):
        goals = [fgp.at_least(gains[:2], 20, 1, priority=[1, 2]), fgp.maximize(gains[2], priority=3)]
        return fgp.Model(fgp.Variable(4, lower * units, upper * units), goals, fgp.Constraint(rows, least, most))

    def column(usual, size, *odd):
        values = usual + rng.uniform(-0.3, 0.3, (1_000, size))
        return np.where(rng.random(values.shape) < 0.02, rng.choice(odd, values.shape), values)

    scenarios = {
        "lower": column(0.5, 4, -np.inf, 2, 0, np.nan),
        "upper": column(3, 4, np.inf, 2, 0, 1e9),
        "least": column(-1, 3, -np.inf, 9, 12),
        "most": column(12, 3, np.inf, 9, 0),
    }
    with mock.patch.object(driver, "certify_complementary", wraps=certify_complementary) as bunching:
        result = fgp.sweep(build, scenarios)
    expected = by_pivots(build, scenarios)
    assert bunching.called
    assert np.array_equal(result.status, expected.status) and (result.certified >= expected.certified).all()
    np.testing.assert_allclose(result.objective, expected.objective, rtol=1e-9, atol=1e-9)
    assert len(result.summary()) >= 3 and (result.steps <= expected.steps).all()


def test_the_rounding_of_32_bit_numbers_excuses_no_basis_that_is_infeasible():
    def build(cap):
        goals = fgp.at_least([1, 1], 1e6 + 1, 1e6), fgp.at_most([0, 1], 0, 10, priority=2)
        return fgp.Model(fgp.Variable(2, upper=cap), goals)

    cap = np.full(1_000, 1e6 + 5, np.float32)
    cap[1] = 1e6 + 0.625
    result = fgp.sweep(build, {"cap": cap})
    assert result.certified.all() and not result.steps[2:].any()
    close(result.achievement[1], [1, 1 - 0.0375])


def test_a_sweep_of_anything_but_bounds_is_not_bunched(monkeypatch):
    monkeypatch.setattr(job, "find_bunches", None)
    assert fgp.sweep(textile, {name: TEXTILE.scenarios[name] for name in ("lower", "target")}).certified.all()


TRUE = [[0, 0, 0, 0], [-1 / 8, -1 / 8, 1 / 8, 0]]  # the rows are the two goals, the wood, and an idle one


@pytest.mark.quick
@pytest.mark.parametrize(
    ("point", "multipliers", "is_proved"),
    [
        ([8, 2, 1, 0.25], TRUE, True),
        ([8, 1, 1, 0.125], TRUE, False),  # the wood is not used up
        ([8, 3, 1, 0.375], TRUE, False),  # or is overdrawn
        ([2, 8, 0.25, 1], TRUE, False),  # the first level is not met
        ([8, 2, 1, 0.25], np.zeros((2, 4)), False),
        ([8, 2, 1, 0.25], np.negative(TRUE), False),
        ([8, 2, 1, 0.25], np.multiply(TRUE, [1, 1, 1 + 1e-11, 1]), False),
        ([8, 2, 1, np.nan], TRUE, False),
        ([8, 2, 1, 0.25], np.full((2, 4), np.nan), False),
    ],
)
def test_complementary_slackness_accepts_only_a_true_proof(point, multipliers, is_proved):
    solver = fgp.AugmentedLagrangian()
    with in_numpy():
        problem = Reformulation(*widen(prepare(pair(), fgp.Lexicographic(), solver)), solver).problem
        certificate, _ = certify_complementary(problem, np.array(point, float), np.array([multipliers], float), 0)
    assert certificate.certified == is_proved and (certificate.status == fgp.Status.SOLVED) == is_proved
