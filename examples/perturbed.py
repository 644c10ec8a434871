"""Train a forecaster of margins through a planner whose plan jumps, and compare its plans with least squares'.

The best product mix is a vertex, so its slope in the margins is zero. Averaged over noisy margins the mix moves
smoothly, and `optax.perturbations` estimates that slope from solves alone. The forecaster is linear and the true
margins are not, so it must choose where to be wrong. The data are synthetic.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fgpjax as fgp

HOURS = np.array([[1.0, 2.0, 1.5, 0.8, 1.2, 1.8], [1.6, 0.9, 1.4, 1.9, 1.0, 0.7]])
CAPACITY = np.array([3.0, 3.0])
EFFECTS = np.random.default_rng(0).normal(0, 0.45, (4, 6))  # of each feature on each product's margin

NOISE = 0.3  # on the margins
DRAWS = 16  # of it, for each day
DAYS_PER_STEP = 64


def history(days: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each day's features, after a constant, and its margins."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(days, len(EFFECTS)))
    margins = np.exp(features @ EFFECTS) * rng.uniform(0.8, 1.2, (days, EFFECTS.shape[1]))
    return np.c_[np.ones(days), features], margins


def build(margins: jax.Array) -> fgp.Model:
    return fgp.Model(fgp.Variable(6, upper=1), fgp.maximize(margins), fgp.Constraint(HOURS, upper=CAPACITY))


def plan(margins: jax.Array) -> jax.Array:
    return fgp.solve(build(margins)).x


smoothed_plan = optax.perturbations.make_perturbed_fun(plan, DRAWS, NOISE, optax.perturbations.Normal())


def train(start: jax.Array, features: np.ndarray, margins: np.ndarray, steps: int) -> jax.Array:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    def loss(weights: jax.Array, key: jax.Array) -> jax.Array:
        day_key, noise_key = jax.random.split(key)
        days = jax.random.choice(day_key, len(features), (DAYS_PER_STEP,), replace=False)
        plans = jax.vmap(smoothed_plan)(jax.random.split(noise_key, len(days)), jnp.asarray(features)[days] @ weights)
        return -jnp.mean(jnp.sum(plans * jnp.asarray(margins)[days], axis=1))

    gradient = jax.jit(jax.grad(loss))
    weights = start
    state = optimiser.init(weights)
    for key in jax.random.split(jax.random.key(0), steps):
        update, state = optimiser.update(gradient(weights, key), state)
        weights += update
    return weights


def profits(forecasts: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """What each day's plan for the forecast earns at the margins that come."""
    return np.sum(fgp.sweep(build, {"margins": forecasts}).x * margins, axis=1)


def compare(steps: int = 300) -> dict[str, np.ndarray]:
    """Each forecaster's profit on each held-out day."""
    training = history(1_000, seed=1)
    features, margins = history(2_000, seed=2)
    least_squares = np.linalg.lstsq(*training)[0]
    trained = np.asarray(train(jnp.asarray(least_squares), *training, steps))
    forecasts = {
        "least squares": features @ least_squares,
        "through the planner": features @ trained,
        "foresight": margins,
    }
    return {name: profits(forecast, margins) for name, forecast in forecasts.items()}


def main() -> None:
    earned = compare()
    print(f"{'forecaster':<22}{'profit a day':>13}{'short of foresight':>20}   on 2,000 held-out days")
    for name, daily in earned.items():
        print(f"{name:<22}{daily.mean():13.3f}{1 - daily.mean() / earned['foresight'].mean():20.1%}")
    gain = earned["through the planner"] - earned["least squares"]
    print(f"difference in profit: {gain.mean():+.3f}, standard error {gain.std() / len(gain) ** 0.5:.3f}")


if __name__ == "__main__":
    main()
