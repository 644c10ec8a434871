"""An untraced search: its time limit, its progress bar and Ctrl-C. The clock is the test's own, so nothing is timed."""

import io
import itertools
import re
import signal
import sys
import types
from unittest import mock

import jax
import numpy as np
import pytest
import search
from helpers import close, pair

import fgpjax as fgp
from fgpjax._engines.search import watch
from fgpjax._jax import dispatch

NODES = 1_500  # far fewer than a proof needs


def limited(seconds=None):
    return fgp.AugmentedLagrangian(max_nodes=NODES, time_limit=seconds)


@pytest.fixture(scope="module")
def model():
    return search.competing_goals(0, 60, 6, 0.0, True)


@pytest.fixture(scope="module")
def whole_run(model):
    with mock.patch.object(dispatch, "_ENGINE_SECONDS", 0):
        solution = fgp.solve(model, solver=limited())
    assert solution.ok and solution.nodes == NODES
    return solution


@pytest.fixture(autouse=True)
def compiled_from_the_first_node(monkeypatch):
    monkeypatch.setattr(dispatch, "_ENGINE_SECONDS", 0)


def set_clock(monkeypatch, at_tick=lambda tick: None):
    """A clock by which every round takes a fifteenth of a second, and so has one turn."""
    ticks = itertools.count()

    def read():
        tick = next(ticks)
        at_tick(tick)
        return tick / 15

    monkeypatch.setattr(watch, "time", types.SimpleNamespace(perf_counter=read))


def assert_stopped_with_a_true_gap(solution, whole_run):
    assert solution.ok and not solution.certified and 0 < solution.nodes < NODES
    close(solution.x, np.round(solution.x), 0)
    assert solution.objective[0] - 1e-9 <= whole_run.objective[0] <= solution.objective[0] + solution.gap


def test_a_time_limit_returns_the_best_plan_and_compiles_nothing(model, whole_run, monkeypatch, compilations):
    set_clock(monkeypatch)
    solution = fgp.solve(model, solver=limited(20))
    assert not compilations and "fgp.Highs()" in str(solution)
    assert_stopped_with_a_true_gap(solution, whole_run)


def test_a_time_limit_stops_a_search_in_numpy_too(model, whole_run, monkeypatch, compilations):
    monkeypatch.setattr(dispatch, "_ENGINE_SECONDS", np.inf)
    set_clock(monkeypatch)
    assert_stopped_with_a_true_gap(fgp.solve(model, solver=limited(20)), whole_run)
    assert not compilations


def test_a_limit_that_ends_before_any_plan_makes_no_claim(model, whole_run, monkeypatch):
    set_clock(monkeypatch)
    solution = fgp.solve(model, solver=limited(1e-3))
    assert solution.status == fgp.Status.NOT_CONVERGED and not solution.certified
    assert "time_limit" in str(solution) and "fgp.Highs()" in str(solution)


def test_where_the_rounds_end_changes_nothing(model, whole_run, monkeypatch):
    set_clock(monkeypatch)
    solution = fgp.solve(model, solver=limited(1e9))
    assert solution.steps == whole_run.steps
    close(solution.x, whole_run.x, 0)


def test_ctrl_c_returns_the_best_plan_and_gives_the_signal_back(model, whole_run, monkeypatch):
    set_clock(monkeypatch, lambda tick: tick == 600 and signal.raise_signal(signal.SIGINT))
    with pytest.warns(UserWarning, match="interrupted"):
        solution = fgp.solve(model, solver=limited())
    assert_stopped_with_a_true_gap(solution, whole_run)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_raises(model, whole_run, monkeypatch):
    set_clock(monkeypatch, lambda tick: tick in (600, 601) and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        fgp.solve(model, solver=limited())
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "seconds", "is_shown"), [(Terminal, 30, True), (Terminal, 1, False), (io.StringIO, 30, False)]
)
def test_only_a_long_search_in_a_terminal_shows_its_gap(model, whole_run, monkeypatch, stream, seconds, is_shown):
    set_clock(monkeypatch)
    monkeypatch.setattr(sys, "stderr", stream())
    solution = fgp.solve(model, solver=limited(seconds))
    shown = sys.stderr.getvalue()
    assert bool(shown) == is_shown
    if is_shown:
        assert f"/{NODES}" in shown
        gaps = [float(gap) for gap in re.findall(r"gap ([^]]+)]", shown)]
        assert gaps == sorted(gaps, reverse=True) and 0.99 * solution.gap <= gaps[-1] <= 3


def test_a_time_limit_that_cannot_be_kept_is_warned_of():
    with pytest.warns(UserWarning, match="time_limit has no effect under `jit`"):
        jax.eval_shape(lambda: fgp.solve(pair(integer=True), solver=limited(5)))


@pytest.mark.quick
@pytest.mark.parametrize("seconds", [0, -1, np.nan, "5", True])
def test_a_time_limit_must_be_a_positive_number(seconds):
    with pytest.raises(ValueError, match="time_limit is"):
        limited(seconds)
