"""Train a forecaster of margins through a planner whose plan jumps, in three ways, and compare them with least squares.

The best product mix is a vertex, so its exact slope in the margins is zero. Each way gets a useful one:

- `smoothing` differentiates the one exact solve as if its bounds were soft.
- The SPO+ loss (Elmachtoub and Grigas, 2022) is a convex bound on the regret. It needs only the optimal value's slope.
- `optax.perturbations` averages the plans for many noisy margins.

The forecaster is linear and the true margins are not, so it must choose where to be wrong. The data are synthetic.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fgpjax as fgp

HOURS = np.array([[1.0, 2.0, 1.5, 0.8, 1.2, 1.8], [1.6, 0.9, 1.4, 1.9, 1.0, 0.7]])
CAPACITY = np.array([3.0, 3.0])
EFFECTS = np.random.default_rng(0).normal(0, 0.45, (4, 6))  # of each feature on each product's margin

SMOOTHING = 0.05
NOISE = 0.3  # on the margins
DRAWS = 16  # of it, for each day
DAYS_PER_STEP = 64

Loss = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], jax.Array]  # of a key, forecast, margins and best plan


def history(days: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each day's features, after a constant, and its margins."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(days, len(EFFECTS)))
    margins = np.exp(features @ EFFECTS) * rng.uniform(0.8, 1.2, (days, EFFECTS.shape[1]))
    return np.c_[np.ones(days), features], margins


def build(margins: jax.Array) -> fgp.Model:
    return fgp.Model(fgp.Variable(6, upper=1), fgp.maximize(margins), fgp.Constraint(HOURS, upper=CAPACITY))


def smoothed(key: jax.Array, forecast: jax.Array, margins: jax.Array, best: jax.Array) -> jax.Array:
    return margins @ (best - fgp.solve(build(forecast), smoothing=SMOOTHING).x)


def spo_plus(key: jax.Array, forecast: jax.Array, margins: jax.Array, best: jax.Array) -> jax.Array:
    exaggerated = 2 * forecast - margins
    return fgp.solve(build(exaggerated)).value[0] - exaggerated @ best


def perturbed(key: jax.Array, forecast: jax.Array, margins: jax.Array, best: jax.Array) -> jax.Array:
    mean_plan = optax.perturbations.make_perturbed_fun(
        lambda noisy: fgp.solve(build(noisy)).x, DRAWS, NOISE, optax.perturbations.Normal()
    )
    return margins @ (best - mean_plan(key, forecast))


LOSSES = {"smoothing": smoothed, "SPO+": spo_plus, "perturbations": perturbed}


class Trained(NamedTuple):
    weights: np.ndarray
    first_seconds: float  # of the first step, which compiles
    other_seconds: float


def plans(margins: np.ndarray) -> np.ndarray:
    return fgp.sweep(build, {"margins": margins}).x


def train(loss: Loss, start: np.ndarray, features: np.ndarray, margins: np.ndarray, steps: int) -> Trained:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    days = jax.device_put((features, margins, plans(margins)))

    def mean_loss(weights: jax.Array, key: jax.Array) -> jax.Array:
        day_key, noise_key = jax.random.split(key)
        chosen = jax.random.choice(day_key, len(features), (DAYS_PER_STEP,), replace=False)
        seen, true, best = (column[chosen] for column in days)
        return jnp.mean(jax.vmap(loss)(jax.random.split(noise_key, DAYS_PER_STEP), seen @ weights, true, best))

    @jax.jit
    def step(weights: jax.Array, state: optax.OptState, key: jax.Array) -> tuple[jax.Array, optax.OptState]:
        update, state = optimiser.update(jax.grad(mean_loss)(weights, key), state)
        return weights + update, state

    weights = jnp.asarray(start)
    state = optimiser.init(weights)
    times = [time.perf_counter()]
    for key in jax.random.split(jax.random.key(0), steps):
        weights, state = jax.block_until_ready(step(weights, state, key))
        times.append(time.perf_counter())
    return Trained(np.asarray(weights), times[1] - times[0], times[-1] - times[1])


def regrets(weights: np.ndarray, seed: int = 2) -> np.ndarray:
    """On each of 2,000 held-out days, how much less the plan for the forecast earns than that for the true margins."""
    features, margins = history(2_000, seed)
    return np.sum((plans(margins) - plans(features @ weights)) * margins, axis=1)


def main() -> None:
    training = history(1_000, seed=1)
    least_squares = np.linalg.lstsq(*training)[0]
    usual = regrets(least_squares)
    print(f"{'forecaster':<16}{'regret a day':>13}{'gain':>17}{'first step':>12}{'299 more':>10}")
    print(f"{'least squares':<16}{usual.mean():13.3f}")
    for name, loss in LOSSES.items():
        trained = train(loss, least_squares, *training, steps=300)
        own = regrets(trained.weights)
        gain = f"{np.mean(usual - own):.3f} ± {np.std(usual - own) / len(own) ** 0.5:.3f}"
        print(f"{name:<16}{own.mean():13.3f}{gain:>17}{trained.first_seconds:10.1f} s{trained.other_seconds:8.1f} s")


if __name__ == "__main__":
    main()
