"""A battery's controller: plan a day ahead, act on the first hour, and plan again. Then tune its tolerances.

The whole closed loop is one `scan`, so the bill has a slope in the tolerances. Each solve starts from the last, moved
up by an hour. The data are synthetic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fgpjax as fgp

HORIZON = 24  # hours
YIELD = 0.95  # of charging, and of releasing
CURVE = fgp.Exponential(-2.0)

TOLERANCES = {"reserve": 3.5, "peak": 2.5, "left": 6.5}  # how far each goal's limit is from its target


def forecasts(hours: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The load and the price, for some hours and a horizon more."""
    rng = np.random.default_rng(seed)
    clock = np.arange(hours + HORIZON)
    load = 3.8 + 2.2 * np.sin(2 * np.pi * (clock - 2) / 24) + 0.4 * rng.normal(size=len(clock))
    price = 1 + 0.5 * np.sin(2 * np.pi * (clock - 5) / 24) + 0.1 * rng.normal(size=len(clock))
    return load, price


def build(tolerances: dict, stored: jax.Array, load: jax.Array, price: jax.Array) -> fgp.Model:
    def level(x: dict) -> jax.Array:
        return stored + jnp.cumsum(YIELD * x["charge"] - x["release"] / YIELD)

    def bought(x: dict) -> jax.Array:
        return load + x["charge"] - x["release"]

    def cost(x: dict) -> jax.Array:
        return price @ bought(x) + 0.05 * jnp.sum(jnp.diff(bought(x)) ** 2)

    goals = [
        fgp.at_least(level, 4, 4 - tolerances["reserve"], membership=CURVE, name="reserve"),
        fgp.at_most(bought, 4, 4 + tolerances["peak"], membership=CURVE, name="peak"),
        fgp.at_least(lambda x: level(x)[-1], 7, 7 - tolerances["left"], priority=2, name="left"),
        fgp.minimize(cost, priority=3, name="cost"),
    ]
    variables = {"charge": fgp.Variable(HORIZON, upper=3), "release": fgp.Variable(HORIZON, upper=3)}
    return fgp.Model(variables, goals, fgp.Constraint(level, 0, 10, name="capacity"))


class Hour(NamedTuple):
    paid: jax.Array
    ok: jax.Array
    steps: jax.Array  # of the solver


def run(tolerances: dict, load: jax.Array, price: jax.Array, stored: float = 8.0) -> tuple[jax.Array, Hour]:
    """The bill, and how each hour went."""
    load = jnp.asarray(load)
    price = jnp.asarray(price)

    def act(carry: tuple[jax.Array, fgp.WarmStart], hour: jax.Array) -> tuple[tuple[jax.Array, fgp.WarmStart], Hour]:
        stored, start = carry
        ahead = [jax.lax.dynamic_slice(series, (hour,), (HORIZON,)) for series in (load, price)]
        plan = fgp.solve(build(tolerances, stored, *ahead), warm_start=start)
        charge = plan.x["charge"][0]
        release = plan.x["release"][0]
        paid = price[hour] * (load[hour] + charge - release)
        return (stored + YIELD * charge - release / YIELD, start.after(plan)), Hour(paid, plan.ok, plan.steps)

    blank = fgp.WarmStart(build(tolerances, stored, load[:HORIZON], price[:HORIZON]), horizon=HORIZON)
    _, hours = jax.lax.scan(act, (jnp.asarray(stored), blank), jnp.arange(len(load) - HORIZON))
    return hours.paid.sum(), hours


def main() -> None:
    (bill, hours), slopes = jax.jit(jax.value_and_grad(run, has_aux=True))(TOLERANCES, *forecasts(48))
    print(f"{hours.ok.sum()} of 48 hours solved, for a bill of {bill:.2f}.")
    print(f"The first solve took {hours.steps[0]} steps, and the others {hours.steps[1:].mean():.0f} on average.")
    for name, slope in slopes.items():
        print(f"One more unit of tolerance on {name!r} changes the bill by {slope:+.3f}.")


if __name__ == "__main__":
    main()
