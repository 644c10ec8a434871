"""Timing and reporting. Every measurement runs in a fresh process, pinned to its cores, with no compilation cache."""

import dataclasses
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import workloads

ROUNDS = 3


def compile_at_once() -> None:
    """Act as if every kind of work had already spent enough time in NumPy to repay compiling."""
    from fgpjax._jax import dispatch

    dispatch._account = lambda work: dispatch._Account(np.inf)


def timed(function: Callable[..., Any], *arguments: object) -> tuple[float, Any]:
    import jax

    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began, result


def in_turns(contenders: dict[str, Callable[[int], Any]], rounds: int = ROUNDS) -> dict[str, tuple[float, list]]:
    """Each contender's median time and its results. They take turns, so a machine that changes pace slows all alike."""
    runs = [{name: timed(function, turn) for name, function in contenders.items()} for turn in range(rounds)]
    return {
        name: (float(np.median([run[name][0] for run in runs])), [run[name][1] for run in runs]) for name in contenders
    }


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def report(*cells: str | float) -> None:
    """One row of a Markdown table."""

    def text(cell: str | float) -> str:
        if isinstance(cell, str):
            return cell
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}" if abs(cell) >= 1e-3 else f"{cell:.0e}"

    print("|", " | ".join(map(text, cells)), "|", flush=True)


def disagreement(ours: np.ndarray, theirs: np.ndarray) -> str:
    """The largest difference in each level's optimum."""
    failed = int(np.isnan(theirs).any(axis=-1).sum())
    return ", ".join(f"{gap:.0e}" for gap in np.nanmax(np.abs(ours - theirs), axis=0)) + f" ({failed} failed)" * bool(
        failed
    )


def pick(work: workloads.Workload, rows: int | slice | np.ndarray) -> dict[str, np.ndarray]:
    return {name: column[rows] for name, column in work.scenarios.items()}


def unseen(work: workloads.Workload, seed: int) -> workloads.Workload:
    """The workload with each column shuffled on its own: scenarios of the same kind that no run has met."""
    rng = np.random.default_rng(seed)
    return dataclasses.replace(
        work, scenarios={name: rng.permutation(column) for name, column in work.scenarios.items()}
    )
