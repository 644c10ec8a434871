"""Train a demand forecaster through the planner, and compare its plans with a least-squares forecaster's.

The planner treats the forecast as true. What counts is how the plan does against the demand that comes:
a shortage is punished harder than a surplus, and the products share one oven. The data are synthetic.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fgpjax as fgp

OVEN_MINUTES, OVEN_LIMIT = np.array([1.0, 1.5, 0.8]), 330.0
WEIGHT = np.array([3.0, 2.0, 1.0])
SERVICE = fgp.Exponential(-1.0)


def history(days: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    features = np.c_[np.ones(days), rng.normal(size=(days, 2))]
    mean = features @ np.array([[90.0, 70.0, 110.0], [15.0, -5.0, 10.0], [5.0, 12.0, -15.0]])
    return features, mean * rng.lognormal(0, 0.2, (days, 3))


def plan(forecast: jax.Array) -> jax.Array:
    forecast = jnp.maximum(forecast, 1.0)
    goal = fgp.about(np.eye(3), forecast, 0.0, 2 * forecast, membership=SERVICE, weight=WEIGHT)
    return fgp.solve(
        fgp.Model(fgp.Variable(3), [goal], [fgp.Constraint(OVEN_MINUTES, upper=OVEN_LIMIT)]), fgp.Additive()
    ).x


def daily_scores(coefficients: jax.Array, features: jax.Array, demand: jax.Array) -> jax.Array:
    """The weighted achievement of each day's plan: none at half the true demand, or at three times it."""
    share = jax.vmap(plan)(features @ coefficients) / demand
    return SERVICE(jnp.minimum(2 * share - 1, (3 - share) / 2)) @ WEIGHT / WEIGHT.sum()


def main() -> None:
    training, held_out = history(300, seed=0), history(2_000, seed=1)
    least_squares = jnp.asarray(np.linalg.lstsq(*training)[0])
    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, 150))
    gradient = jax.jit(jax.grad(lambda coefficients: -daily_scores(coefficients, *training).mean()))
    trained, state = least_squares, optimiser.init(least_squares)
    for _ in range(150):
        update, state = optimiser.update(gradient(trained), state)
        trained += update

    print(f"{'forecaster':<22}{'forecast error':>16}{'achievement':>13}   on {len(held_out[0]):,} held-out days")
    scores = []
    for name, coefficients in {"least squares": least_squares, "through the planner": trained}.items():
        scores.append(daily_scores(coefficients, *held_out))
        error = jnp.sqrt(jnp.mean((held_out[0] @ coefficients - held_out[1]) ** 2))
        print(f"{name:<22}{error:16.2f}{scores[-1].mean():13.4f}")
    gain = scores[1] - scores[0]
    print(f"difference in achievement: {gain.mean():+.4f}, standard error {gain.std() / len(gain) ** 0.5:.4f}")


if __name__ == "__main__":
    main()
