"""Check the library on JAX's default device against the CPU backend, and time it there beside peers.

Nearly all the time goes to compiling, so each job has a process of its own, and those of a kind compile at once.
So first calls share the cores, and the later ones are timed in turn. With no GPU the same jobs run small on the CPU.
It ends within eight minutes, and fails unless every job has passed. The peers are highspy and qpax.
"""

import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from threading import Barrier
from typing import Any, NamedTuple

import numpy as np
import peers
import workloads
from harness import compile_at_once, disagreement, in_turns, pick, report, timed, unseen

SECONDS = 450
TOLERANCE = 1e-5  # results have 32 bits
CHECKED_SCENARIOS = 256
PEER_SCENARIOS = 1_000

SWEPT = {"textile": (10_000, 2_000_000), "plant": (1_000, 200_000)}
DIFFERENTIATED = {"textile": (256, 65_536), "plant": (256, 8_192)}

Numbers = dict[str, np.ndarray]
Row = tuple[str | float, ...]


# The checks, with JAX's default of 32 bits. JAX is imported late, so that each process can choose its backend first.


def _claims(solution: Any) -> Numbers:  # noqa: ANN401 (a `Solution`)
    solution.raise_for_status()
    return {name: np.asarray(getattr(solution, name), float) for name in ("objective", "certified")}


def _on_device(model: object, **settings: object) -> Numbers:
    """Outside `jit`, a solve this small would run in NumPy."""
    import jax

    import fgpjax as fgp

    return _claims(jax.jit(lambda: fgp.solve(model, solver=fgp.AugmentedLagrangian(**settings)))())


def _first_model(work: workloads.Workload, rate: float) -> object:
    return workloads.builder(work, rate)(**pick(work, 0))


def pivots() -> Numbers:
    return _on_device(_first_model(workloads.plant(1), -1))


def matrix_free() -> Numbers:
    return _on_device(_first_model(workloads.transport(20), -1), linear_algebra="matrix_free")


def search() -> Numbers:
    import fgpjax as fgp

    sizes = np.random.default_rng(0).integers(5, 40, (3, 12))
    goals = fgp.at_least(sizes[:2], sizes[:2].sum(axis=1), 0, priority=[1, 2])
    room = fgp.Constraint(sizes[2], upper=sizes[2].sum() // 2)
    return _on_device(fgp.Model(fgp.Variable(12, upper=1, integer=True), goals, room))


def nonlinear() -> Numbers:
    import jax.numpy as jnp

    import fgpjax as fgp

    harvest = fgp.at_least(lambda x: jnp.log1p(x) @ np.arange(1.0, 6), 30, 0)
    return _on_device(fgp.Model(fgp.Variable(5), harvest, fgp.Constraint(lambda x: x @ x, upper=20)))


def sweep() -> Numbers:
    import fgpjax as fgp

    compile_at_once()
    work = workloads.plant(CHECKED_SCENARIOS)
    return _claims(fgp.sweep(workloads.builder(work, 0), work.scenarios))


def gradient() -> Numbers:
    work = workloads.textile(CHECKED_SCENARIOS)
    values, slopes = _training_step(_total(work))(work.scenarios)
    return {"value": np.asarray(values), "slopes": np.asarray(slopes["target"]) * work.scenarios["target"]}


CHECKS = pivots, matrix_free, search, nonlinear, sweep, gradient


def _total(work: workloads.Workload) -> Callable[..., Any]:
    import fgpjax as fgp

    build = workloads.builder(work, 0)
    return lambda row: fgp.solve(build(**row)).objective.sum()


def _training_step(total: Callable[..., Any]) -> Callable[..., Any]:
    import jax

    return jax.jit(jax.vmap(jax.value_and_grad(total)))


# The timings, in 64 bits. Each makes its first calls, and returns the function that then gives its row of the table.


def time_sweep(name: str, count: int) -> Callable[[], Row]:
    """Compiled, from host arrays in to host arrays out."""
    import fgpjax as fgp

    compile_at_once()
    work = getattr(workloads, name)(count)
    build = workloads.builder(work, 0)
    first, _ = timed(fgp.sweep, build, work.scenarios)
    fresh = unseen(work, seed=0)
    highs = peers.highs(fresh)
    rows = np.arange(PEER_SCENARIOS)

    def levels(_: int) -> np.ndarray:
        solution = fgp.sweep(build, fresh.scenarios)
        assert solution.certified.all(), solution.summary()
        return solution.objective[rows]

    def measure() -> Row:
        (ours, found), (theirs, right) = in_turns({"fgpjax": levels, "highs": lambda _: highs(rows)}).values()
        pace = _pace(ours / count, theirs / len(rows))
        return f"`sweep` of {name}({count:,})", "highs", *pace, disagreement(found[0], right[0]), first

    return measure


def time_gradients(name: str, count: int) -> Callable[[], Row]:
    """Beside qpax on the same device, where the inputs and the results stay."""
    import jax

    work = getattr(workloads, name)(count)
    scenarios = jax.device_put(work.scenarios)
    step = _training_step(_total(work))
    peer = _training_step(peers.total_in_qpax(work))
    first, (_, slopes) = timed(step, scenarios)
    assert np.isfinite(slopes["target"]).all()
    timed(peer, scenarios)

    def measure() -> Row:
        contenders = {"fgpjax": lambda _: step(scenarios), "qpax": lambda _: peer(scenarios)}
        (ours, found), (theirs, right) = in_turns(contenders).values()
        difference = f"{np.nanmedian(np.abs(np.subtract(found[0][0], right[0][0]))):.0e} (median of the sums)"
        return f"gradients of {name}({count:,})", "qpax", *_pace(ours / count, theirs / count), difference, first

    return measure


def _pace(ours: float, theirs: float) -> Row:
    return ours * 1e6, theirs * 1e6, theirs / ours


def _time_in_turn(prepare: Callable, name: str, count: int, all_ready: Barrier, turn: AbstractContextManager) -> Row:
    import jax

    jax.config.update("jax_enable_x64", True)
    try:
        measure = prepare(name, count)
    finally:
        all_ready.wait()
    with turn:
        return measure()


# Running them.


class Timing(NamedTuple):
    workload: str
    scenarios: int
    on_cpu: bool


class Job(NamedTuple):
    label: str
    function: Callable[..., Any]
    arguments: tuple = ()
    on_cpu: bool = False

    def run(self) -> object:
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the processes share the device
        if self.on_cpu:
            os.environ["JAX_PLATFORMS"] = "cpu"
        return self.function(*self.arguments)


class Runner:
    """Runs jobs side by side, and notes those that fail or run out of time."""

    def __init__(self) -> None:
        self.context = multiprocessing.get_context("spawn")
        self.deadline = time.monotonic() + SECONDS
        self.failures: list[str] = []

    def results(self, jobs: list[Job], processes: int | None = None) -> Iterator[Any]:
        """None for a job that fails."""
        with self.context.Pool(processes, maxtasksperchild=1) as pool:
            for job, started in [(job, pool.apply_async(job.run)) for job in jobs]:
                try:
                    yield started.get(max(0, self.deadline - time.monotonic()))
                except Exception:
                    print(f"{job.label}: {traceback.format_exc()}", flush=True)
                    self.failures.append(job.label)
                    yield None


def _device() -> tuple[str, str]:
    import jax

    return jax.default_backend(), f"{jax.devices()[0].device_kind}, JAX {jax.__version__}"


def _difference(found: Numbers, right: Numbers) -> float:
    return np.max([np.max(np.abs(found[name] - right[name]) / np.maximum(1, np.abs(right[name]))) for name in right])


def check_all(runner: Runner) -> None:
    jobs = [Job(check.__name__, check, on_cpu=on_cpu) for check in CHECKS for on_cpu in (False, True)]
    results = list(runner.results(jobs))
    for check, found, right in zip(CHECKS, results[::2], results[1::2], strict=True):
        if found is None or right is None:
            continue
        difference = _difference(found, right)
        print(f"{check.__name__}: differs from the CPU backend by {difference:.1g}", flush=True)
        if not difference <= TOLERANCE:
            runner.failures.append(check.__name__)


def time_all(runner: Runner, *, has_gpu: bool) -> None:
    """With a GPU, the longest sweeps run on the CPU's cores too."""
    sizes = slice(None if has_gpu else 1)
    sweeps = [Timing(name, count, not has_gpu) for name, counts in SWEPT.items() for count in counts[sizes]]
    if has_gpu:
        sweeps += [Timing(name, counts[-1], on_cpu=True) for name, counts in SWEPT.items()]
    gradients = [Timing(name, count, not has_gpu) for name, counts in DIFFERENTIATED.items() for count in counts[sizes]]

    header = "on", "work", "peer", "fgpjax µs", "peer µs", "speed-up", "difference per level", "first call s"
    print()
    report(*header)
    report(*["---"] * len(header))
    _time_together(runner, time_sweep, sweeps)
    _time_together(runner, time_gradients, gradients)


def _time_together(runner: Runner, prepare: Callable, timings: list[Timing]) -> None:
    with runner.context.Manager() as manager:
        schedule = manager.Barrier(len(timings)), manager.Lock()
        jobs = [
            Job(f"{prepare.__name__} of {name}({count:,})", _time_in_turn, (prepare, name, count, *schedule), on_cpu)
            for name, count, on_cpu in timings
        ]
        for job, row in zip(jobs, runner.results(jobs, len(jobs)), strict=True):
            if row is not None:
                report("CPU" if job.on_cpu else "GPU", *row)


def main() -> int:
    runner = Runner()
    ((backend, device),) = runner.results([Job("finding the device", _device)], 1)
    has_gpu = backend != "cpu"
    print(f"On {device}." if has_gpu else f"JAX has no GPU here, so this runs small on the CPU ({device}).")
    check_all(runner)
    time_all(runner, has_gpu=has_gpu)
    print(f"\nFailed: {', '.join(runner.failures)}." if runner.failures else "\nEverything passed.")
    return len(runner.failures)


if __name__ == "__main__":
    sys.exit(main())
