"""A solve under the user's own transformations, and the cost of a gradient."""

import dataclasses

import jax
import numpy as np
import peers
import workloads
from harness import disagreement, in_turns, pick, report, timed

import fgpjax as fgp

STEP = 1e-5


def beside_highs(call: str) -> None:
    """Linear `plant` under `jit`. HiGHS only solves, and the gradient is that of all the levels in every target."""
    count = 2_000
    work = workloads.plant(count)
    build = workloads.builder(work, 0)

    def total(target: jax.Array, row: dict) -> tuple[jax.Array, jax.Array]:
        objective = fgp.solve(build(**row | {"target": target})).objective
        return objective.sum(), objective

    def with_gradient(row: dict) -> tuple[jax.Array, jax.Array]:
        (_, objective), gradient = jax.value_and_grad(total, has_aux=True)(row["target"], row)
        return objective, gradient

    label, function = {
        "vmap": ("jit(vmap(solve))", jax.vmap(lambda row: (fgp.solve(build(**row)).objective,))),
        "sweep": ("jit(sweep)", lambda rows: (fgp.sweep(build, rows).objective,)),
        "value_and_grad": ("jit(vmap(value_and_grad))", jax.vmap(with_gradient)),
    }[call]
    jitted = jax.jit(function)
    first = timed(jitted, work.scenarios)[0]
    highs = peers.highs(work)
    shared = np.arange(count // 2)
    results = in_turns({"fgpjax": lambda _: jitted(work.scenarios), "highs": lambda _: highs(shared)})
    ours = results["fgpjax"][0] / count
    theirs = results["highs"][0] / len(shared)
    gaps = disagreement(np.asarray(results["fgpjax"][1][0][0])[shared], results["highs"][1][0])
    report(f"`{label}`", ours * 1e6, theirs * 1e6, theirs / ours, gaps, first)


def small(name: str, count: int) -> None:
    """The first level's slope in every target. The cost is that of the gradient of all the levels."""
    work = getattr(workloads, name)(2_000)
    build, rows = workloads.builder(work, -1.0), pick(work, slice(count))

    def total(target: jax.Array, row: dict, weights: jax.Array, steps: int | None = None) -> jax.Array:
        return (
            fgp.solve(build(**row | {"target": target}), solver=fgp.AugmentedLagrangian(max_steps=steps)).objective
            @ weights
        )

    every, first = np.ones(work.priority.max()), np.eye(work.priority.max())[0]
    arguments, axes = (rows["target"], rows, every), (0, 0, None)
    value = jax.jit(jax.vmap(total, axes)).lower(*arguments).compile()
    both, longer = (
        jax.jit(jax.vmap(jax.value_and_grad(lambda *a, steps=steps: total(*a, steps)), axes))
        .lower(*arguments)
        .compile()
        for steps in (None, 100_000)
    )

    def differences(_: int) -> np.ndarray:
        def at(goal: int, sign: int) -> np.ndarray:
            target = work.scenarios["target"] * (1 + sign * STEP * (np.arange(len(work.limit)) == goal))
            return peers.slsqp(dataclasses.replace(work, scenarios=work.scenarios | {"target": target}), -1.0)(
                np.arange(3)
            )[:, 0]

        return np.transpose([at(goal, 1) - at(goal, -1) for goal in range(len(work.limit))]) / (2 * STEP)

    results = in_turns({"value": lambda _: value(*arguments), "both": lambda _: both(*arguments)}, 7) | in_turns(
        {"scipy": differences}, 1
    )
    alone, together, scipy = results["value"][0] / count, results["both"][0] / count, results["scipy"][0] / 3
    ours = np.asarray(both(rows["target"], rows, first)[1] * rows["target"])[:3]
    memory = ", ".join(f"{each.memory_analysis().temp_size_in_bytes / count / 1024:.1f}" for each in (both, longer))
    report(
        name,
        alone * 1e6,
        together * 1e6,
        together / alone,
        scipy / together,
        np.abs(ours - results["scipy"][1][0]).max(),
        memory,
    )


def large(sites: int) -> None:
    """The achievements' slopes in the limits, against central differences of the solve itself."""
    work = workloads.transport(sites)
    row = pick(work, 0)
    model = workloads.builder(work, 0)(**row)

    def achievements(scale: jax.Array) -> jax.Array:
        goals = [fgp.at_most(work.C, row["target"], work.limit * scale, priority=work.priority)]
        return fgp.solve(fgp.Model(model.variables, goals, model.constraints)).achievement

    value, both, ones = (
        jax.jit(achievements),
        jax.jit(jax.jacrev(lambda scale: (achievements(scale),) * 2, has_aux=True)),
        np.ones(3),
    )
    differences = np.transpose([value(ones + move) - value(ones - move) for move in STEP * np.eye(3)]) / (2 * STEP)
    error = np.abs(both(ones)[0] - differences).max()
    alone, together = (
        seconds for seconds, _ in in_turns({"value": lambda _: value(ones), "both": lambda _: both(ones)}).values()
    )
    report(f"transport({sites})", alone * 1e6, together * 1e6, together / alone, "-", error, "-")


def rollout(hours: int) -> None:
    """`examples/battery.py`: the bill, and its gradient in the tolerances beside central differences."""
    import battery

    data = battery.forecasts(hours)
    value, both = (
        jax.jit(function).lower(battery.TOLERANCES, *data).compile()
        for function in (battery.run, jax.value_and_grad(battery.run, has_aux=True))
    )
    results = in_turns(
        {"value": lambda _: value(battery.TOLERANCES, *data), "both": lambda _: both(battery.TOLERANCES, *data)}
    )
    alone, together = (results[name][0] / hours for name in results)
    (_, record), slopes = results["both"][1][0]

    def difference(name: str) -> float:
        ends = [value(battery.TOLERANCES | {name: battery.TOLERANCES[name] + step}, *data)[0] for step in (1e-4, -1e-4)]
        return abs((ends[0] - ends[1]) / 2e-4 - slopes[name])

    memory = both.memory_analysis().temp_size_in_bytes / 2**20
    steps = f"{record.steps[0]}, {record.steps[1:].mean():.0f}"
    report(hours, steps, alone * 1e3, together / alone, max(map(difference, slopes)), memory, memory / hours)
