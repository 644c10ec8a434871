"""Sweeps beside every peer, from host arrays in to host arrays out, and how they scale."""

import concurrent.futures
import contextlib
import dataclasses
import os
import tempfile

import jax
import numpy as np
import peers
import workloads
from harness import ROUNDS, compile_at_once, disagreement, in_turns, peak_mib, pick, report, timed, unseen

import fgpjax as fgp

BALL = 40.0  # on plant's `x @ x`; it binds in most scenarios
PEER_SECONDS = 1.0  # a peer gets as many scenarios as it solves in about this long


def against_peers(name: str, count: int, rate: float, rivals: list[str], nonlinear: bool = False) -> None:
    work = getattr(workloads, name)(count)
    plain, options = workloads.builder(work, rate), {"ball": BALL} if nonlinear else {}

    def in_a_ball(h: np.ndarray, target: np.ndarray, lower: np.ndarray) -> fgp.Model:
        model = plain(h, target, lower)
        ball = fgp.Constraint(lambda x: x @ x, upper=BALL)
        return fgp.Model(model.variables, model.goals, [*model.constraints, ball])

    build = in_a_ball if nonlinear else plain
    first = timed(fgp.sweep, build, work.scenarios)[0]
    draws = [unseen(work, turn) for turn in range(ROUNDS)]
    memory, contenders, sizes = peak_mib(), {"fgpjax": lambda turn: fgp.sweep(build, draws[turn].scenarios)}, {}
    for rival in rivals:
        solvers = [getattr(peers, rival)(draw, rate, **options) for draw in draws]
        solvers[0](np.arange(4))
        sizes[rival] = rows = np.arange(int(np.clip(4 * PEER_SECONDS / timed(solvers[0], np.arange(4))[0], 8, count)))
        for solver in solvers if rival in ("qpax", "moreau") else ():
            solver(rows)  # these compile for a batch size
        contenders[rival] = lambda turn, solvers=solvers, rows=rows: solvers[turn](rows)
    results = in_turns(contenders)
    seconds, ours = results["fgpjax"]
    compiling = first - seconds
    assert all(result.ok.all() and (nonlinear or result.certified.all()) for result in ours), [
        r.summary() for r in ours
    ]
    for rival, rows in sizes.items():
        each, theirs = seconds / count, results[rival][0] / len(rows)
        gaps = disagreement(np.vstack([result.objective[rows] for result in ours]), np.vstack(results[rival][1]))
        label = f"{name}({count:,}), rate {rate:g}" + ", quadratic row" * nonlinear
        report(label, rival, each * 1e6, theirs * 1e6, theirs / each, gaps, compiling, memory)


def of_bounds(count: int, backend: str) -> None:
    """Textile with only its minimums varied. manylp keeps its bases from call to call, and we find ours afresh."""
    if backend == "compiled":
        compile_at_once()
    work = workloads.textile(count)
    fixed = pick(work, 0)
    plain, every = workloads.builder(work, 0), np.arange(count)
    tables = [unseen(work, turn).scenarios["lower"] for turn in range(8)]
    scenarios = work.scenarios | {"target": fixed["target"][None], "lower": np.concatenate(tables)}
    peer = peers.manylp(dataclasses.replace(work, scenarios=scenarios))
    contenders = {
        "fgpjax": lambda turn: fgp.sweep(lambda lower: plain(**fixed | {"lower": lower}), {"lower": tables[turn]}),
        "manylp": lambda turn: peer(turn * count + every),
    }
    first = [timed(function, len(tables) - 1)[0] for function in contenders.values()]
    (ours, results), (theirs, expected) = in_turns(contenders, len(tables) - 1).values()
    assert all(result.certified.all() for result in results)
    gaps = disagreement(np.vstack([result.objective for result in results]), np.vstack(expected))
    report(backend, *first, ours, theirs, theirs / ours, gaps)


def every_scenario(name: str, count: int) -> None:
    work = getattr(workloads, name)(count)
    result = fgp.sweep(workloads.builder(work, 0), work.scenarios)
    report(
        f"{name}({count:,})",
        int(result.ok.sum()),
        disagreement(result.objective, peers.highs(work, tolerance=1e-10)(np.arange(count))),
    )


def latency(name: str) -> None:
    work, rows = getattr(workloads, name)(2_000), range(200)
    build, highs = workloads.builder(work, 0), peers.highs(work)
    solve = jax.jit(lambda row: fgp.solve(build(**row)).objective)
    first = timed(solve, pick(work, 0))[0]
    results = in_turns(
        {
            "ours": lambda _: [np.asarray(solve(pick(work, row))) for row in rows],
            "highs": lambda _: highs(np.array(rows)),
        }
    )
    ours, theirs = (results[who][0] / len(rows) * 1e6 for who in results)
    report(
        name, ours, theirs, theirs / ours, disagreement(np.array(results["ours"][1][0]), results["highs"][1][0]), first
    )


def _pin(cores: list[int]) -> None:
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):  # the thread has ended
            os.sched_setaffinity(int(thread), cores)


def two_cores(name: str, count: int) -> None:
    """Beside a control that shares nothing: two threads that each multiply their own matrices."""
    work, cores, matrix = (
        getattr(workloads, name)(count),
        sorted(os.sched_getaffinity(0)),
        np.random.default_rng(0).random((200, 200)),
    )
    build = workloads.builder(work, -1.0)
    fgp.sweep(build, work.scenarios)

    def on(count: int, control: bool) -> None:
        _pin(cores[:count])
        if not control:
            fgp.sweep(build, work.scenarios)
            return
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda _: sum(np.dot(matrix, matrix)[0, 0] for _ in range(600)), range(2)))

    times = in_turns(
        {f"{n} {control}": lambda _, n=n, control=control: on(n, control) for control in (False, True) for n in (1, 2)},
        5,
    )
    one, two, control_one, control_two = (seconds for seconds, _ in times.values())
    report(f"two cores over one, {name}({count:,})", f"{one / two:.2f}x (control: {control_one / control_two:.2f}x)")


def scaling() -> None:
    work = workloads.textile(1_000_000)
    build, small = workloads.builder(work, -1.0), pick(work, slice(100_000))
    fgp.sweep(build, small)
    before = peak_mib()
    streamed = sum(int(chunk.ok.sum()) for chunk in fgp.sweep_chunks(build, work.scenarios))
    report(f"peak memory added by streaming {streamed:,} scenarios", f"{peak_mib() - before:.0f} MiB")
    seconds, result = timed(fgp.sweep, build, work.scenarios)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(result)) - sum(
        column.nbytes for column in work.scenarios.values()
    )
    report("and by keeping them", f"{peak_mib() - before:.0f} MiB, for {size / 2**20:.0f} MiB of results")
    spoilt = small | {"lower": small["lower"] * np.where(np.arange(100_000) % 10, 1, 1.3)[:, None]}
    times = in_turns({"clean": lambda _: fgp.sweep(build, small), "spoilt": lambda _: fgp.sweep(build, spoilt)})
    report("time for 1,000,000 over 100,000", f"{seconds / times['clean'][0]:.1f}x")
    report(
        f"time with {times['spoilt'][1][0].summary()['INFEASIBLE']:,} of 100,000 infeasible",
        f"{times['spoilt'][0] / times['clean'][0]:.2f}x",
    )


def persistent_cache() -> None:
    work = workloads.textile(10_000)
    with tempfile.TemporaryDirectory() as folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        cold = timed(fgp.sweep, workloads.builder(work, -1.0), work.scenarios)[0]
        jax.clear_caches()
        warm = timed(fgp.sweep, workloads.builder(work, -1.0), work.scenarios)[0]
    report("first sweep with an empty and a filled persistent cache", f"{cold:.1f} s and {warm:.1f} s")
