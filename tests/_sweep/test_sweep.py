import functools
import socket
import threading
import types
from unittest import mock

import jax
import numpy as np
import pandas as pd
import peers
import pytest
import workloads
from helpers import close, finish, pair, python
from textile_model import textile

import fgpjax as fgp
from fgpjax._sweep import job


def build(capacity, target=8.0):
    return pair(high=[capacity, np.inf], targets=(target, 8), limits=(2, 0))


def expected(capacity):
    return np.clip(np.c_[(capacity - 2) / 6, (capacity - 8) / 8], 0, 1)


def test_grid_makes_the_cartesian_product():
    scenarios = fgp.grid(a=[1, 2], b=np.eye(3))
    assert scenarios["a"].tolist() == [1, 1, 1, 2, 2, 2]
    close(scenarios["b"], np.r_[np.eye(3), np.eye(3)])


@pytest.mark.quick
def test_each_scenario_has_its_own_status_and_ignores_its_neighbours(compilations):
    capacity = np.linspace(2.5, 20, 2_501)
    clean = fgp.sweep(build, {"capacity": capacity})
    close(clean.achievement, expected(capacity))
    compilations.clear()
    spoilt = np.where(np.arange(2_501) % 5 == 0, np.resize([1.0, np.nan], 2_501), capacity)
    mixed = fgp.sweep(build, {"capacity": spoilt[::-1]})[::-1]
    assert mixed.summary() == {"SOLVED": 2_000, "INFEASIBLE": 251, "INVALID_INPUT": 250}
    close(mixed.x[mixed.ok], clean.x[mixed.ok], 1e-12)
    assert mixed.steps.max() < 30
    assert fgp.sweep(build, {"capacity": capacity[:0]}).achievement.shape == (0, 2)
    assert not compilations
    assert "251 INFEASIBLE" in str(mixed)
    with pytest.raises(fgp.SolveError, match="501 of 2,501"):
        mixed.raise_for_status()


def test_a_sweep_sees_a_change_in_what_build_closes_over():
    def closing(capacity):
        return build(capacity, target)

    for target in (8.0, 4.0):
        close(fgp.sweep(closing, {"capacity": [10.0]}).x, [[target, 10 - target]])


def test_a_frame_keeps_its_index_and_an_empty_cell_spoils_one_row():
    frame = pd.DataFrame(
        {"capacity": pd.array([10, None, 12, 9], "Int64"), "target": pd.array([8, 8, 8, None], "Float64")},
        index=list("wxyz"),
    )
    result = fgp.sweep(build, frame)
    table = result.to_frame()
    assert table.index.tolist() == list("wxyz") and result[result.ok].to_frame().index.tolist() == ["w", "y"]
    assert table["status"].tolist() == ["SOLVED", "INVALID_INPUT", "SOLVED", "INVALID_INPUT"]
    assert table.columns.tolist() == [
        "capacity",
        "target",
        "status",
        "certified",
        "objective_1",
        "objective_2",
        "first",
        "second",
        "x[0]",
        "x[1]",
    ]
    close(table["second"], [0.25, np.nan, 0.5, np.nan])
    close(table["capacity"], [10, np.nan, 12, 9])


@pytest.mark.parametrize(
    ("scenarios", "words"),
    [
        (pd.DataFrame({"capacity": ["10", "many"]}), "'capacity' holds text"),
        (pd.DataFrame({"capacity": pd.to_datetime(["2020-01-01"])}), "'capacity'"),
        (pd.DataFrame({"capacity": [1], "note": [2]}), "does not take the scenario column 'note'"),
        ({"target": [1]}, "needs 'capacity'"),
        ({"capacity": [1, 2], "target": [1]}, "lengths"),
        ({"capacity": 1.0}, "is one number"),
        ([1, 2], "dict of arrays"),
    ],
)
def test_bad_scenarios_are_refused_by_name(scenarios, words):
    with pytest.raises(ValueError, match=words):
        fgp.sweep(build, scenarios)


def test_a_build_that_branches_in_python_is_told_why_it_cannot():
    with pytest.raises(ValueError, match=r"jnp\.where"):
        fgp.sweep(lambda capacity: build(capacity if capacity > 0 else 0), {"capacity": [1.0]})


def test_chunks_stream_in_order_and_resume(tmp_path, capsys):
    np.save(tmp_path / "capacity.npy", np.linspace(3, 20, 30))
    scenarios = {"capacity": np.load(tmp_path / "capacity.npy", mmap_mode="r")}
    stream = fgp.sweep_chunks(build, scenarios, chunk_size=7)
    kept = [next(stream), next(stream)]
    stream.close()
    assert capsys.readouterr().err == ""
    kept += fgp.sweep_chunks(build, scenarios, chunk_size=7, start=14, progress=True)
    assert "16/16" in capsys.readouterr().err
    table = pd.concat(chunk.to_frame() for chunk in kept)
    assert [len(chunk.status) for chunk in kept] == [7, 7, 7, 7, 2] and table.index.tolist() == list(range(30))
    close(table[["first", "second"]], expected(scenarios["capacity"]))


def test_a_bar_appears_once_a_sweep_has_proved_long_and_counts_what_is_done(monkeypatch):
    seconds = iter([0.0, 0.0, 1.0, 60.0])
    monkeypatch.setattr(job, "time", types.SimpleNamespace(perf_counter=lambda: next(seconds)))
    with mock.patch.object(job, "progress_bar", wraps=job.progress_bar) as bar:
        result = fgp.sweep(build, {"capacity": np.linspace(3, 20, 30)}, chunk_size=7)
    bar.assert_called_once_with(30, "scenarios", show=None, done=14)
    close(result.achievement, expected(np.linspace(3, 20, 30)))


def test_sensitivities_per_scenario():
    report = fgp.sweep(build, {"capacity": [20.0, 8.0, 10.0, 1.0]}, sensitivity=True, chunk_size=4).sensitivity
    close(report.shadow_price("row[0].upper")[[0, 2, 3]], [[0, 0], [0, 1 / 8], [np.nan] * 2])
    assert report.kink.tolist() == [False, True, False, False]
    close(report.to_frame().loc[(2, "row[0].upper"), "d second"], 1 / 8)


@pytest.mark.slow
def test_a_sweep_is_differentiable_under_a_trace():
    slope = jax.grad(
        lambda target: fgp.sweep(functools.partial(build, target=target), {"capacity": [10.0, 12.0]}).achievement.sum()
    )
    close(slope(8.0), -2 / 8)


@pytest.mark.slow
def test_a_searching_sweep_in_32_bits_matches_single_solves(default_mode):
    scenarios = fgp.grid(alpha=np.linspace(0.03, 0.25, 40), rate=[-1, 1, 3], minimums=[0.9, 1.0])
    result = fgp.sweep(textile, scenarios, fgp.Hierarchy())
    assert result.achievement.dtype == np.float32 and result.certified.all() and 0 < result.ok.sum() < 240
    for row in np.flatnonzero(scenarios["rate"] > 0)[::7]:
        single = fgp.solve(textile(*(column[row] for column in scenarios.values())), fgp.Hierarchy())
        close(result.achievement[row], single.achievement, 1e-5)


@pytest.mark.parametrize(("name", "count"), [("textile", 20_000), ("plant", 100)])
@pytest.mark.slow
def test_workloads_are_solved_and_agree_with_slsqp(name, count):
    work = getattr(workloads, name)(count)
    result = fgp.sweep(workloads.builder(work, -1.0), work.scenarios)
    assert result.ok.all() and result.certified.all()
    close(result.objective[:10, 0], peers.slsqp(work, -1.0)(np.arange(10))[:, 0], 1e-6)


@pytest.mark.slow
def test_a_tiny_sweep_prints_for_its_own_scenarios_alone(capsys):
    def printing(capacity):
        jax.debug.print("capacity {}", capacity)
        return build(capacity)

    close(fgp.sweep(printing, {"capacity": [9.0, 12.0]}).x, [[8, 1], [8, 4]])
    jax.effects_barrier()
    assert capsys.readouterr().out.splitlines() == ["capacity 9.0", "capacity 12.0"]


@pytest.mark.slow
def test_an_expression_prints_in_a_tiny_sweep_and_in_order_under_jit(default_mode, capsys):
    def printing(capacity):
        def first(x):
            jax.debug.print("capacity {:.0f}", capacity, ordered=True)
            return x[0]

        return pair(first=first, high=[capacity, np.inf])

    close(fgp.sweep(printing, {"capacity": [9.0, 12.0]}).x, [[8, 1], [8, 4]], 1e-6)
    close(jax.jit(lambda capacity: fgp.solve(printing(capacity)).x)(10.0), [8, 2], 1e-6)
    jax.effects_barrier()
    assert set(capsys.readouterr().out.splitlines()) == {"capacity 9", "capacity 12", "capacity 10"}


def test_on_a_mesh_a_chunk_runs_only_when_asked_for_and_in_the_callers_thread(monkeypatch):
    """Hosts could not otherwise agree on the order of the chunks' collectives and their own."""
    threads = []
    run = job.Job._run
    monkeypatch.setattr(job.Job, "_run", lambda *each: threads.append(threading.current_thread()) or run(*each))
    mesh = jax.make_mesh((1,), ("all",))
    stream = fgp.sweep_chunks(build, {"capacity": np.arange(9.0, 15)}, chunk_size=1, mesh=mesh)
    close(next(stream).x, [[8, 1]])
    stream.close()
    assert threads == [threading.current_thread()]


PLANT = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 2:
    options = {"coordinator_bind_address": sys.argv[2], "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), **options)
import fgpjax as fgp, workloads
work = workloads.plant(100)
mesh = jax.make_mesh((jax.device_count(),), ("all",)) if len(sys.argv) > 2 else None
scenarios = {name: column[:37] for name, column in work.scenarios.items()}
result = fgp.sweep(workloads.builder(work, -1.0), scenarios, chunk_size=5, mesh=mesh)
np.save(sys.argv[1], result.x)
print(jax.device_count(), "devices")
"""


@pytest.mark.slow
def test_several_devices_and_two_processes_match_one_device_at_plant_size(tmp_path):
    """Each run has a time limit, as parallel LAPACK calls can deadlock at this size."""
    assert "1 devices" in finish(python("-c", PLANT, tmp_path / "one.npy"))
    assert "3 devices" in finish(
        python("-c", PLANT, tmp_path / "three.npy", flags="--xla_force_host_platform_device_count=3")
    )
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    hosts = [python("-c", PLANT, tmp_path / f"host{rank}.npy", address, rank) for rank in range(2)]
    try:
        assert all("2 devices" in finish(host) for host in hosts)
    finally:
        for host in hosts:
            host.kill()
    for name in ("three", "host0", "host1"):
        close(np.load(tmp_path / f"{name}.npy"), np.load(tmp_path / "one.npy"), 1e-9)
