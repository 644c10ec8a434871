"""Properties that hold for any model. Each family has one shape, so it compiles once."""

import families
import numpy as np
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize

import fgpjax as fgp

quickly = settings(max_examples=150, derandomize=True, database=None, deadline=None)


def drawer(data):
    def draw(low, high, *shape):
        return data.draw(arrays(np.int64, (1, *shape), elements=st.integers(low, high), fill=st.nothing()))

    return draw


def solve_one(build, scenarios, **options):
    return fgp.solve(build(**{name: column[0] for name, column in scenarios.items()}), **options)


def assert_proved(solution, found, right, tolerance):
    assert solution.certified
    assert solution.status == (fgp.Status.INFEASIBLE if np.isnan(right).any() else fgp.Status.SOLVED)
    close(np.where(solution.ok, found, np.nan), right, tolerance)


def levels_by_highs(rows, capacity, goals, limit, target, **_):
    matrix = np.block([[rows, np.zeros((len(rows), 3))], [-goals, np.diag(target - limit)]])
    bounds, found = np.minimum(np.r_[capacity, -limit], 1e6), []
    for level in ([1, 1, 0], [0, 0, 1]):
        loss = -np.r_[np.zeros(4), level]
        best = optimize.linprog(loss, matrix, bounds, bounds=[(0, None)] * 4 + [(0, 1)] * 3)
        if not best.success:
            return [np.nan, np.nan]
        found.append(-best.fun)
        matrix, bounds = np.r_[matrix, [loss]], np.r_[bounds, best.fun + 1e-12]
    return found


@quickly
@given(st.data())
def test_rewriting_a_model_or_its_warm_start_changes_no_answer(data):
    draw = drawer(data)
    plain = families.plain_linear(draw)
    right = levels_by_highs(**{name: column[0] for name, column in plain.items()})
    first = solve_one(families.linear_model, plain)
    assert_proved(first, first.objective, right, 1e-7)
    other = families.rewritten(plain, draw)
    warm_start = data.draw(st.sampled_from([None, first, 10.0 ** draw(0, 9, 4)[0]]))
    second = solve_one(families.linear_model, other.model, warm_start=warm_start)
    assert_proved(second, other.levels(second)[0], right, 1e-5)


@quickly
@given(st.data())
def test_small_integer_models_agree_with_exact_enumeration(data):
    scenarios = families.tight_integers(drawer(data))
    solution = solve_one(families.integer_model, scenarios)
    assert_proved(solution, solution.value, families.best_by_enumeration(**scenarios)[0], 0)
    if solution.ok:
        plan = [int(each) for each in solution.x]
        used = scenarios["rows"][0].astype(np.int64) @ plan
        assert plan == solution.x.tolist()
        assert np.all((used >= scenarios["lower"][0]) & (used <= scenarios["upper"][0]))


@pytest.mark.slow
@quickly
@given(st.data())
def test_the_size_of_a_big_m_changes_no_answer(data):
    scenarios = families.big_setups(drawer(data))
    solution = solve_one(families.setup_model, scenarios)
    assert_proved(solution, solution.value, families.cheapest_by_enumeration(**scenarios)[0], 1e-3)
    if solution.ok:
        close(np.where(solution.x["open"] == 0, solution.x["make"], 0), 0)
