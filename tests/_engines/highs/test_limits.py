"""What `Highs()` refuses, and how it ends early. The clock is the test's own, so nothing is timed."""

import io
import itertools
import signal
import sys
import threading
import time
import types

import highspy
import numpy as np
import pytest
import search
import workloads
from helpers import close, pair

import fgpjax as fgp
from fgpjax._engines.highs import instance
from fgpjax._engines.highs.clock import Clock

HIGHS = fgp.Highs()


@pytest.fixture(scope="module")
def hard():
    """A proof takes millions of nodes."""
    return search.competing_goals(0, 60, 6, 0.0, True)


def set_clock(monkeypatch, at_tick=lambda tick: None):
    """A clock by which a second passes whenever HiGHS looks up from its work."""
    ticks = itertools.count(1)
    now = [0.0]
    show = Clock.show

    def tick_and_show(self, standing):
        now[0] = next(ticks)
        at_tick(now[0])
        show(self, standing)

    monkeypatch.setattr(Clock, "show", tick_and_show)
    monkeypatch.setattr("fgpjax._engines.highs.clock.time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    return now


def assert_stopped_with_a_true_gap(solution, hard):
    better = fgp.solve(hard, solver=fgp.Highs(time_limit=200))
    assert solution.ok and not solution.certified
    close(solution.x, np.round(solution.x), 0)
    close(solution.objective[0], 3)
    assert better.objective[1] <= solution.objective[1] + solution.gap <= 3


def test_a_time_limit_covers_all_the_levels_and_returns_the_best_plan(hard, monkeypatch):
    now = set_clock(monkeypatch)
    solution = fgp.solve(hard, solver=fgp.Highs(time_limit=40))
    assert 40 <= now[0] < 45
    assert_stopped_with_a_true_gap(solution, hard)
    assert "not proved" in str(solution)


def test_a_search_that_would_be_repeated_keeps_its_gap_at_a_time_limit(hard, monkeypatch):
    budget = fgp.Constraint(1_000_000 + np.arange(60), upper=1e10)
    costly = fgp.Model(hard.variables, hard.goals, [*hard.constraints, budget])
    set_clock(monkeypatch)
    solution = fgp.solve(costly, solver=fgp.Highs(time_limit=100))
    assert_stopped_with_a_true_gap(solution, hard)


@pytest.mark.parametrize("integer", [False, True])
def test_a_limit_that_ends_before_any_plan_makes_no_claim(integer):
    solution = fgp.solve(pair(integer=integer), solver=fgp.Highs(time_limit=1e-9))
    assert solution.status == fgp.Status.NOT_CONVERGED and not solution.certified
    assert "time_limit" in str(solution)


def test_a_limit_between_linear_levels_keeps_the_earlier_one(monkeypatch):
    monkeypatch.setattr(Clock, "left", property(lambda self: 0.0 if self.level else 1.0))
    solution = fgp.solve(pair(), solver=fgp.Highs(time_limit=1))
    assert solution.ok and not solution.certified
    close(solution.objective[0], 1)
    assert solution.objective[1] + solution.gap >= 0.25 - 1e-9


def test_a_long_linear_programme_is_stopped_between_pivots(monkeypatch):
    work = workloads.transport(80)
    model = workloads.builder(work, 0)(**{name: column[0] for name, column in work.scenarios.items()})
    set_clock(monkeypatch)
    solution = fgp.solve(model, solver=fgp.Highs(time_limit=2))
    assert not solution.certified
    assert fgp.solve(model, solver=HIGHS).certified


def test_a_loose_gap_is_kept_to_and_reported(hard):
    solution = fgp.solve(hard, solver=fgp.Highs(gap=0.2))
    assert solution.ok and not solution.certified and 0 < solution.gap <= 0.2


def test_ctrl_c_returns_the_best_plan_and_gives_the_signal_back(hard, monkeypatch):
    set_clock(monkeypatch, lambda tick: tick == 40 and signal.raise_signal(signal.SIGINT))
    with pytest.warns(UserWarning, match="interrupted"):
        solution = fgp.solve(hard, solver=HIGHS)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_stopped_with_a_true_gap(solution, hard)


def send(number):
    """From one of HiGHS's callbacks, which waits until the main thread has taken it."""
    signal.pthread_kill(threading.main_thread().ident, number)
    time.sleep(0.2)


@pytest.mark.parametrize(("tool", "presses"), [(fgp.payoff, 1), (fgp.solve, 2)])
def test_ctrl_c_raises_in_a_tool_or_the_second_time_and_spoils_nothing(tool, presses, hard, monkeypatch):
    set_clock(monkeypatch, lambda tick: tick == 5 and [send(signal.SIGINT) for _ in range(presses)])
    with pytest.raises(KeyboardInterrupt):
        tool(hard, solver=HIGHS)
    assert fgp.solve(pair(integer=True), solver=HIGHS).certified


def give_up(*_):
    raise TimeoutError


def test_what_a_signal_handler_raises_reaches_the_caller(hard, monkeypatch):
    set_clock(monkeypatch, lambda tick: tick == 5 and send(signal.SIGUSR1))
    before = signal.signal(signal.SIGUSR1, give_up)
    try:
        with pytest.raises(TimeoutError):
            fgp.solve(hard, solver=HIGHS)
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_what_a_callback_raises_reaches_the_caller(hard, monkeypatch):
    set_clock(monkeypatch, lambda tick: tick == 5 and give_up())
    with pytest.raises(TimeoutError):
        fgp.solve(hard, solver=HIGHS)
    assert fgp.solve(pair(integer=True), solver=HIGHS).certified


def test_a_search_gets_the_time_that_is_left_whatever_was_solved_before(monkeypatch):
    limits = []
    run = highspy.Highs.run

    def noting_run(highs):
        if highspy.HighsVarType.kInteger in highs.getLp().integrality_:
            limits.append((highs.getRunTime(), highs.getOptionValue("time_limit")[1]))
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", noting_run)
    monkeypatch.setattr("fgpjax._engines.highs.clock.time", types.SimpleNamespace(perf_counter=lambda: 0.0))
    fgp.solve(pair(), solver=HIGHS)
    assert fgp.solve(pair(integer=True), solver=fgp.Highs(time_limit=np.float32(60), gap=np.float32(0))).certified
    assert set(limits) == {(0, 60)}


def test_an_option_that_highs_refuses_is_an_error(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "setOptionValue", lambda *_: highspy.HighsStatus.kError)
    with pytest.raises(RuntimeError, match="HiGHS refused"):
        fgp.solve(pair(), solver=HIGHS)


def test_a_change_that_highs_refuses_is_made_by_passing_the_model_again(monkeypatch):
    fgp.solve(pair(), solver=HIGHS)
    monkeypatch.setattr(highspy.Highs, "changeColsCost", lambda *_: highspy.HighsStatus.kError)
    close(fgp.solve(pair(high=[9, np.inf]), solver=HIGHS).x, [8, 1])


def test_a_run_that_returns_an_error_proves_nothing(monkeypatch):
    run = highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: run(highs) and highspy.HighsStatus.kError)
    assert not fgp.solve(pair(integer=True), solver=HIGHS).certified


def test_a_branch_that_only_presolve_loses_is_found(monkeypatch):
    """With presolve, this HiGHS sees no plan with over 5 of the first variable."""
    run = highspy.Highs.run

    def lossy_run(highs):
        lp = highs.getLp()
        if highspy.HighsVarType.kInteger in lp.integrality_ and highs.getOptionValue("presolve")[1] != "off":
            highs.changeColBounds(0, lp.col_lower_[0], lp.col_lower_[0] + 5)
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", lossy_run)
    solution = fgp.solve(pair(integer=True), solver=HIGHS)
    assert solution.certified
    close(solution.x, [8, 2])


def test_ctrl_c_stops_the_searches_of_a_sweep(hard, monkeypatch):
    main = threading.main_thread().ident
    set_clock(monkeypatch, lambda tick: tick == 20 and signal.pthread_kill(main, signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        fgp.sweep(lambda _: hard, {"_": np.arange(4)}, solver=HIGHS)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "is_shown"), [(Terminal, True), (io.StringIO, False)])
def test_a_long_search_shows_its_gap_in_a_terminal_only(hard, monkeypatch, stream, is_shown):
    set_clock(monkeypatch)
    monkeypatch.setattr(sys, "stderr", stream())
    fgp.solve(hard, solver=fgp.Highs(time_limit=40))
    assert ("nodes, gap 0." in sys.stderr.getvalue()) == is_shown


@pytest.mark.quick
def test_every_status_of_highs_has_a_meaning():
    assert set(highspy.HighsModelStatus.__members__) <= set(instance.ENDINGS)


@pytest.mark.parametrize("integer", [False, True])
def test_no_status_makes_a_false_claim(integer, monkeypatch):
    for name in instance.ENDINGS.keys() - {"kInfeasible"} if integer else instance.ENDINGS:
        monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _, name=name: types.SimpleNamespace(name=name))
        solution = fgp.solve(pair(integer=integer), solver=HIGHS)
        assert solution.status != fgp.Status.INFEASIBLE
        assert not solution.ok or solution.x.sum() <= 10
        if solution.certified:
            close(solution.x, [8, 2])
        if name == "kOptimal":
            assert solution.certified
        elif instance.ENDINGS[name] == instance.Ending.STOPPED:
            assert solution.ok, name  # HiGHS does have a plan
        elif instance.ENDINGS[name] == instance.Ending.FAILED:
            assert not solution.certified, name


@pytest.mark.parametrize("name", ["kUnboundedOrInfeasible", "kInfeasible", "kSolveError"])
def test_what_only_presolve_says_is_tried_again_without_it(name, monkeypatch):
    true_status = highspy.Highs.getModelStatus

    def status(highs):
        is_doubted = highs.getOptionValue("presolve")[1] != "off" and len(highs.getLp().integrality_)
        is_search = is_doubted and highspy.HighsVarType.kInteger in highs.getLp().integrality_
        return types.SimpleNamespace(name=name) if is_search else true_status(highs)

    monkeypatch.setattr(highspy.Highs, "getModelStatus", status)
    solution = fgp.solve(pair(integer=True), solver=HIGHS)
    assert solution.certified
    close(solution.x, [8, 2])


def test_a_bound_of_nan_from_presolve_is_searched_for_again(monkeypatch):
    true_info = highspy.Highs.getInfo

    def info(highs):
        numbers = true_info(highs)
        if highs.getOptionValue("presolve")[1] != "off" and highspy.HighsVarType.kInteger in highs.getLp().integrality_:
            numbers.mip_dual_bound = np.nan
            numbers.primal_solution_status = highspy.SolutionStatus.kSolutionStatusNone
        return numbers

    monkeypatch.setattr(highspy.Highs, "getInfo", info)
    solution = fgp.solve(pair(integer=True), solver=HIGHS)
    assert solution.ok and solution.certified
    close(solution.x, [8, 2])


def test_threads_can_change_and_leave_the_users_own_highs_working():
    for threads in (2, 1):
        assert fgp.solve(pair(integer=True), solver=fgp.Highs(threads=threads)).certified
    own = highspy.Highs()
    own.silent()
    own.setOptionValue("threads", 3)
    own.addVar(0, 1)
    assert own.run() == highspy.HighsStatus.kOk
    assert fgp.solve(pair(), solver=HIGHS).certified


@pytest.mark.quick
def test_a_nonlinear_expression_is_refused_by_name():
    rows = [fgp.Constraint(lambda x: x[0] * x[1], upper=4, name="area")]
    with pytest.raises(ValueError, match="Constraint 'area' has an expression that is not known to be convex"):
        fgp.solve(fgp.Model(fgp.Variable(2), [fgp.at_least([1, 1], 8, 0)], rows), solver=HIGHS)


@pytest.mark.quick
def test_a_missing_package_is_named_with_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ImportError, match=r"fgpjax\[highs\].*pip install"):
        fgp.solve(pair(), solver=HIGHS)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "value"),
    [("time_limit", 0), ("gap", -1), ("gap", np.nan), ("gap", "1%"), ("threads", 0), ("threads", 1.5)],
)
def test_a_bad_setting_is_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} is"):
        fgp.Highs(**{name: value})


def test_a_later_level_that_highs_fails_on_is_never_proved_by_a_search(monkeypatch):
    solve = instance.Instance.solve

    def fails_when_warm(self, *arguments, is_warm, **options):
        reply = solve(self, *arguments, is_warm=is_warm, **options)
        return instance.Reply(instance.Ending.FAILED) if is_warm else reply

    monkeypatch.setattr(instance.Instance, "solve", fails_when_warm)
    solution = fgp.solve(pair(integer=[True, False]), solver=HIGHS)
    assert solution.ok and not solution.certified


def test_a_process_with_no_console_shows_no_bar(hard, monkeypatch):
    set_clock(monkeypatch)
    monkeypatch.setattr(sys, "stderr", None)
    assert fgp.solve(hard, solver=fgp.Highs(time_limit=40)).ok
    assert fgp.sweep(lambda top: pair(high=[top, np.inf]), {"top": [9.0]}, solver=HIGHS, progress=True).ok
