"""How long the first answer takes, with its compilation. Each call is made in a process of its own."""

import concurrent.futures
import functools
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import workloads
from harness import disagreement, in_turns, peak_mib, pick, report, timed

ROOT = Path(__file__).parent.parent
RELEASE = "1339c06"
SWEPT = 500


def beside_the_release(call: str, name: str, rate: float) -> None:
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.run(["git", "archive", RELEASE, "fgpjax"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(released, filter="data")
        contenders = {
            folder: lambda _, folder=folder: _afresh(_first_call, folder, call, name, rate)
            for folder in (str(ROOT), released)
        }
        ours, theirs = (runs for _, runs in in_turns(contenders).values())
    now, before = (np.median([seconds for seconds, _ in runs]) for runs in (ours, theirs))
    report(f"`{call}`, {name}, rate {rate:g}", now, before, before / now, disagreement(ours[0][1], theirs[0][1]))


def long_expression(terms: int) -> None:
    """A sum of distances, written with arrays and as a Python loop."""
    arrays, loop = (_afresh(_sum_of_distances, terms, as_loop) for as_loop in (False, True))
    report(terms, *arrays[:2], *loop[:2], "yes" if loop[2] else "no", abs(arrays[3] - loop[3]))


def _afresh(function: Callable[..., Any], *arguments: object) -> Any:  # noqa: ANN401 (it is the function's own result)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _first_call(folder: str, call: str, name: str, rate: float) -> tuple[float, np.ndarray]:
    """With the package in this folder. The model's construction counts, and the imports do not."""
    sys.path.insert(0, folder)
    import jax

    import fgpjax as fgp

    assert Path(fgp.__file__).is_relative_to(folder)
    jax.config.update("jax_enable_x64", True)
    work = getattr(workloads, name)(SWEPT)
    build = workloads.builder(work, rate)
    calls = {
        "solve": lambda: fgp.solve(build(**pick(work, 0))),
        "sweep": functools.partial(fgp.sweep, build, work.scenarios),
    }
    seconds, solution = timed(calls[call])
    return seconds, np.atleast_2d(solution.objective)


def _sum_of_distances(terms: int, as_loop: bool) -> tuple[float, float, bool, float]:
    """The seconds, the memory, whether there was a warning, and the least sum."""
    import jax
    import jax.numpy as jnp

    import fgpjax as fgp

    jax.config.update("jax_enable_x64", True)
    east, north = np.random.default_rng(0).random((2, terms))

    def travel(x: jax.Array) -> jax.Array:
        if as_loop:
            return sum(jnp.sqrt((x[0] - a) ** 2 + (x[1] - b) ** 2) for a, b in zip(east, north, strict=True))
        return jnp.sum(jnp.hypot(x[0] - east, x[1] - north))

    with warnings.catch_warnings(record=True) as caught:
        seconds, solution = timed(lambda: fgp.solve(fgp.Model(fgp.Variable(2), [fgp.at_most(travel, 0, terms)])))
    return seconds, peak_mib(), bool(caught), float(solution.value[0])
