"""Check the library on JAX's default device against the CPU backend, and time it at growing batch sizes.

Nearly all the time goes to compiling, so each job has a process of its own. Only one at a time is being timed, but
another may be making its first call, so the best of a few repeats counts.
With no GPU the same jobs run small on the CPU. It ends within eight minutes, and fails unless every job has passed.
"""

import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from multiprocessing.pool import AsyncResult
from typing import Any

import numpy as np
import workloads

SECONDS = 450
TOLERANCE = 1e-5  # results have 32 bits
CHECKED_SCENARIOS = 256
REPEATS = 3

SWEPT = {"textile": (1_000, 30_000, 1_000_000), "plant": (1_000, 10_000, 100_000)}
DIFFERENTIATED = {"textile": (64, 4_096, 262_144), "plant": (64, 1_024, 8_192)}

Numbers = dict[str, np.ndarray]


# The checks. JAX is imported late, so that each process can choose its backend first.


def _claims(solution: Any) -> Numbers:  # noqa: ANN401 (a `Solution`)
    solution.raise_for_status()
    return {name: np.asarray(getattr(solution, name), float) for name in ("objective", "certified")}


def solve() -> Numbers:
    import fgpjax as fgp

    work = workloads.plant(1)
    return _claims(fgp.solve(workloads.builder(work, -1)(**{name: row[0] for name, row in work.scenarios.items()})))


def sweep() -> Numbers:
    import fgpjax as fgp

    work = workloads.plant(CHECKED_SCENARIOS)
    return _claims(fgp.sweep(workloads.builder(work, 0), work.scenarios))


def search() -> Numbers:
    import fgpjax as fgp

    sizes = np.random.default_rng(0).integers(5, 40, (3, 12))
    goals = fgp.at_least(sizes[:2], sizes[:2].sum(axis=1), 0, priority=[1, 2])
    room = fgp.Constraint(sizes[2], upper=sizes[2].sum() // 2)
    return _claims(fgp.solve(fgp.Model(fgp.Variable(12, upper=1, integer=True), goals, room)))


def nonlinear() -> Numbers:
    import jax.numpy as jnp

    import fgpjax as fgp

    harvest = fgp.at_least(lambda x: jnp.log1p(x) @ np.arange(1.0, 6), 30, 0)
    return _claims(fgp.solve(fgp.Model(fgp.Variable(5), harvest, fgp.Constraint(lambda x: x @ x, upper=20))))


def gradient() -> Numbers:
    work = workloads.textile(CHECKED_SCENARIOS)
    values, slopes = _values_and_slopes(work)(work.scenarios)
    return {"value": np.asarray(values), "slopes": np.asarray(slopes["target"]) * work.scenarios["target"]}


CHECKS = solve, sweep, search, nonlinear, gradient


def _values_and_slopes(work: workloads.Workload) -> Callable[..., Any]:
    import jax

    import fgpjax as fgp

    build = workloads.builder(work, 0)
    return jax.jit(jax.vmap(jax.value_and_grad(lambda row: fgp.solve(build(**row)).objective.sum())))


# The timings. Each gives rows of a table.


def time_sweeps(name: str, counts: tuple[int, ...], turn: AbstractContextManager) -> list[str]:
    import fgpjax as fgp

    def row(count: int) -> str:
        work = getattr(workloads, name)(count)
        build = workloads.builder(work, 0)
        return _timed(f"sweep of {name}", count, lambda: fgp.sweep(build, work.scenarios).certified, turn)

    return list(map(row, counts))


def time_gradients(name: str, count: int, turn: AbstractContextManager) -> list[str]:
    work = getattr(workloads, name)(count)
    run = _values_and_slopes(work)
    return [_timed(f"gradient of {name}", count, lambda: np.isfinite(run(work.scenarios)[1]["target"]), turn)]


def _timed(label: str, count: int, run: Callable[[], np.ndarray], turn: AbstractContextManager) -> str:
    """`run` says which of its results are sound: certified, or finite."""

    def seconds() -> float:
        start = time.perf_counter()
        if not np.all(is_sound := run()):
            raise AssertionError(f"{1 - np.mean(is_sound):.2%} of the results are not sound.")
        return time.perf_counter() - start

    first = seconds()
    with turn:
        again = min(seconds() for _ in range(REPEATS))
    return f"| {label} | {count:,} | {first:.1f} s | {again:.3g} s | {1e6 * again / count:.3g} us |"


# Running them.


def _in_worker(job: Callable[..., object], arguments: tuple, on_cpu: bool) -> object:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the processes share the device
    if on_cpu:
        os.environ["JAX_PLATFORMS"] = "cpu"
    return job(*arguments)


def _device() -> tuple[str, str]:
    import jax

    return jax.default_backend(), f"{jax.devices()[0].device_kind}, JAX {jax.__version__}"


def _difference(found: Numbers, right: Numbers) -> float:
    return np.max([np.max(np.abs(found[name] - right[name]) / np.maximum(1, np.abs(right[name]))) for name in right])


def main() -> int:
    deadline = time.monotonic() + SECONDS
    context = multiprocessing.get_context("spawn")
    failures = []

    def result_of(label: str, job: AsyncResult) -> Any:  # noqa: ANN401 (the job's own)
        try:
            return job.get(max(0, deadline - time.monotonic()))
        except multiprocessing.TimeoutError:
            print(f"{label}: out of time", flush=True)
        except Exception:
            print(f"{label}: {traceback.format_exc()}", flush=True)
        failures.append(label)
        return None

    with context.Manager() as manager, context.Pool(maxtasksperchild=1) as pool:

        def start(job: Callable[..., object], *arguments: object, on_cpu: bool = False) -> AsyncResult:
            return pool.apply_async(_in_worker, (job, arguments, on_cpu))

        backend, device = start(_device).get(SECONDS)
        print(
            f"JAX has no GPU here, so this runs small on the CPU ({device})." if backend == "cpu" else f"On {device}."
        )
        sizes = slice(1 if backend == "cpu" else None)
        turn = manager.Lock()
        checks = {check.__name__: (start(check), start(check, on_cpu=True)) for check in CHECKS}
        timings = {f"sweeps of {name}": start(time_sweeps, name, counts[sizes], turn) for name, counts in SWEPT.items()}
        for name, counts in DIFFERENTIATED.items():
            timings |= {
                f"{count:,} gradients of {name}": start(time_gradients, name, count, turn) for count in counts[sizes]
            }

        for label, jobs in checks.items():
            found, right = (result_of(label, job) for job in jobs)
            if found is not None and right is not None:
                difference = _difference(found, right)
                failures += [] if difference <= TOLERANCE else [label]
                print(f"{label}: differs from the CPU backend by {difference:.1g}", flush=True)
        print("\n| work | scenarios | first call | again | each |\n| --- | --- | --- | --- | --- |")
        for label, job in timings.items():
            print(*result_of(label, job) or [], sep="\n", flush=True)
    print(f"\nFailed: {', '.join(failures)}." if failures else "\nEverything passed.")
    return len(failures)


if __name__ == "__main__":
    sys.exit(main())
