"""A long sweep of bounds, targets, limits or weights reuses a few bases, and claims just what pivots would."""

import concurrent.futures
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


def by_pivots(build, scenarios, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "takes_bunching", lambda *_: False)
        return fgp.sweep(build, scenarios, **options)


def bunched(build, scenarios, **options):
    """The sweep, which must try bases, and the same by pivots alone."""
    with mock.patch.object(driver, "certify_complementary", wraps=certify_complementary) as bunching:
        result = fgp.sweep(build, scenarios, **options)
    assert bunching.called
    return result, by_pivots(build, scenarios, **options)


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
    result, expected = bunched(build, scenarios)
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


def test_a_dozen_bases_solve_the_targets_of_textile_in_both_backends():
    work = workloads.textile(20_000)
    build = workloads.builder(work, 0)
    expected = by_pivots(build, work.scenarios)
    result = fgp.sweep(build, work.scenarios)
    with mock.patch.object(job, "decide_to_compile", lambda _, __, attempts, *___, **____: attempts.name == "BUNCHING"):
        compiled = fgp.sweep(build, work.scenarios)
    assert np.mean(expected.steps > 0) > 0.5
    for each in (result, compiled):
        assert each.certified.all() and np.mean(each.steps > 0) < 0.01
        close(each.achievement, expected.achievement, 1e-11)


@pytest.mark.parametrize("seed", range(8))
def test_random_targets_limits_and_weights_with_ties_and_faults_get_the_claims_of_pivots(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-4, 5, 3)
    rows, gains = rng.integers(1, 4, (2, 3)) / units, rng.integers(0, 4, (4, 3)) / units

    def build(target, limit, weight, most):
        goals = fgp.at_least(gains, target, limit, weight=weight, priority=[1, 1, 2, 3])
        return fgp.Model(fgp.Variable(3, upper=3 * units), goals, fgp.Constraint(rows, upper=most))

    def column(usual, size, *odd):
        values = usual * rng.choice([0.9, 1, 1.1], (20_000, size))  # so that many tie
        return np.where(rng.random(values.shape) < 0.005, rng.choice(odd, values.shape), values)

    scenarios = {
        "target": column(12, 4, 2, 1e6, np.nan),
        "limit": column(-1, 4, 1, 10),
        "weight": column(1, 4, 0, 1e-3, 1e3),
        "most": column(9, 2, np.inf, 0, -1),
    }
    result, expected = bunched(build, scenarios)
    assert np.array_equal(result.status, expected.status) and (result.certified >= expected.certified).all()
    np.testing.assert_allclose(result.objective, expected.objective, rtol=1e-8, atol=1e-8)
    assert len(result.summary()) >= 3 and np.mean(result.steps > 0) < 0.2


def test_a_slight_preference_of_one_level_is_not_taken_for_a_tie_nor_a_tie_for_a_preference():
    def build(weight):
        goals = fgp.at_least(np.eye(2), 8, 0, weight=weight), fgp.at_least([0, 1], 10, 0, priority=2)
        return fgp.Model(fgp.Variable(2), goals, fgp.Constraint([1, 1], upper=10))

    leads = np.resize([-0.5, 0.5, 0.25], 20_000)
    slight = np.r_[0, 10.0 ** -np.arange(2, 17), -(10.0 ** -np.arange(2, 17))]
    leads[1 : 1 + len(slight)] = slight
    result, expected = bunched(build, {"weight": np.c_[1 + leads, np.ones_like(leads)]})
    close(result.achievement, expected.achievement, 1e-6)
    close(result.x[leads > 1e-7], np.broadcast_to([8, 2], (np.sum(leads > 1e-7), 2)))
    close(result.x[leads <= 0], np.broadcast_to([2, 8], (np.sum(leads <= 0), 2)))


def test_targets_that_change_the_scaled_matrix_are_not_bunched():
    work = workloads.textile(20_000)

    def build(target):  # every goal's span multiplies the one variable that stands for the least achievement
        goals = fgp.at_most(work.C[:4], target[:4], work.limit[:4]), fgp.at_least(work.C[4], target[4], work.limit[4])
        return fgp.Model(fgp.Variable(3), goals)

    with mock.patch.object(driver, "propose", None):
        assert fgp.sweep(build, {"target": work.scenarios["target"]}, method=fgp.MaxMin()).certified.all()


def test_a_basis_that_leaves_a_free_variable_between_its_bounds_is_not_tried():
    def build(wood):
        goals = fgp.at_least([[1, 0, 0], [0, 1, 0]], 8, 0, priority=[1, 2])
        return fgp.Model(fgp.Variable(3, lower=[0, 0, -np.inf]), goals, fgp.Constraint([1, 1, 0], upper=wood))

    with mock.patch.object(driver, "propose", None):
        close(fgp.sweep(build, {"wood": np.linspace(9, 11, 1_000)}).x[:, 1], np.linspace(1, 3, 1_000))


def test_a_long_chunk_that_nobody_waits_for_stops_between_its_calls(monkeypatch):
    monkeypatch.setattr(job, "is_asked_to_stop", lambda: True)
    with pytest.raises(concurrent.futures.CancelledError):
        fgp.sweep(textile, {"lower": TEXTILE.scenarios["lower"]})


def test_a_sweep_of_coefficients_or_a_short_one_of_targets_takes_no_sample(monkeypatch):
    monkeypatch.setattr(job, "find_bunches", None)
    assert fgp.sweep(textile, {name: TEXTILE.scenarios[name] for name in ("lower", "target")}).certified.all()

    def build(use):
        return fgp.Model(fgp.Variable(2), fgp.at_least(np.eye(2), 8, 0), fgp.Constraint(use, upper=10))

    assert fgp.sweep(build, {"use": np.random.default_rng(0).uniform(1, 2, (20_000, 2))}).certified.all()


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
