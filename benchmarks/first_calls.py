"""How long the first answer takes, with its compilation. Each call is made in a process of its own."""

import concurrent.futures
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import workloads
from harness import disagreement, in_turns, peak_mib, pick, report, timed

PEER_SCENARIOS = 200  # a peer's time is the same for each, so that of the whole table is worked out from these


def beside_a_peer(name: str, count: int, rate: float, rival: str) -> None:
    """One `solve`, or a `sweep` of several scenarios. The peer is built once and changed in place."""
    contenders = {side: lambda _, side=side: _afresh(side, name, count, rate, rival) for side in (_ours, _theirs)}
    ours, theirs = (runs for _, runs in in_turns(contenders).values())
    own, others = (np.median([seconds for seconds, _ in runs]) for runs in (ours, theirs))
    label = f"`solve` of {name}" if count == 1 else f"`sweep` of {name}({count:,})"
    report(f"{label}, rate {rate:g}", rival, own, others, others / own, disagreement(ours[0][1], theirs[0][1]))


def training_step() -> None:
    """The first `jit(vmap(value_and_grad))` of 256 linear plant scenarios."""
    contenders = {side: lambda _, side=side: _afresh(_training_step, side) for side in ("fgpjax", "qpax")}
    ours, theirs = (runs for _, runs in in_turns(contenders).values())
    own, others = (np.median([seconds for seconds, _ in runs]) for runs in (ours, theirs))
    difference = f"{np.nanmedian(np.abs(ours[0][1] - theirs[0][1])):.0e} (median of the sums)"
    report("`jit(vmap(value_and_grad))` of plant(256), rate 0", "qpax", own, others, others / own, difference)


def second_derivative() -> None:
    """The first `hessian` of a model of two variables, beside its closed form. It has no peer."""
    seconds, error = _afresh(_hessian)
    report("`hessian` of 2 variables, rate -2", "-", seconds, "-", "-", error)


def long_expression(terms: int) -> None:
    """A sum of distances, written with arrays and as a Python loop."""
    arrays, loop = (_afresh(_sum_of_distances, terms, as_loop) for as_loop in (False, True))
    report(terms, *arrays[:2], *loop[:2], "yes" if loop[2] else "no", abs(arrays[3] - loop[3]))


def _afresh(function: Callable[..., Any], *arguments: object) -> Any:  # noqa: ANN401 (it is the function's own result)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _ours(name: str, count: int, rate: float, _: str) -> tuple[float, np.ndarray]:
    """The model's construction counts, and the imports do not."""
    import jax

    import fgpjax as fgp

    jax.config.update("jax_enable_x64", True)
    work = getattr(workloads, name)(count)
    build = workloads.builder(work, rate)
    seconds, solution = timed(
        lambda: fgp.solve(build(**pick(work, 0))) if count == 1 else fgp.sweep(build, work.scenarios)
    )
    return seconds, np.atleast_2d(solution.objective)[:PEER_SCENARIOS]


def _theirs(name: str, count: int, rate: float, rival: str) -> tuple[float, np.ndarray]:
    import peers

    rows = np.arange(min(count, PEER_SCENARIOS))
    building, solver = timed(getattr(peers, rival), getattr(workloads, name)(count), rate)
    seconds, objective = timed(solver, rows)
    return building + seconds * count / len(rows), objective


def _training_step(side: str) -> tuple[float, np.ndarray]:
    import jax
    import peers

    import fgpjax as fgp

    jax.config.update("jax_enable_x64", True)
    work = workloads.plant(256)
    build = workloads.builder(work, 0)
    total = peers.total_in_qpax(work) if side == "qpax" else lambda row: fgp.solve(build(**row)).objective.sum()
    seconds, (values, _) = timed(jax.jit(jax.vmap(jax.value_and_grad(total))), work.scenarios)
    return seconds, np.asarray(values)


def _hessian() -> tuple[float, float]:
    import jax

    import fgpjax as fgp

    def second(wood: jax.Array) -> jax.Array:
        goals = fgp.at_least(np.eye(2), 8, 0, membership=fgp.Exponential(-2.0))
        return fgp.solve(fgp.Model(fgp.Variable(2), goals, fgp.Constraint([1, 1], upper=wood))).achievement[1]

    jax.config.update("jax_enable_x64", True)
    seconds, found = timed(jax.hessian(second), 10.0)
    return seconds, abs(float(found) - np.exp(-10 / 8) / 64 / np.expm1(-2))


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
