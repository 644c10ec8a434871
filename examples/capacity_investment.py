"""Choose the hours of two machines by gradient descent, with a plan solved for each of 400 demand scenarios."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fgpjax as fgp

HOURS = np.array([[1.0, 2.0, 1.5], [2.0, 0.5, 1.0]])  # per unit of each product, on each machine
MARGIN = np.array([30.0, 45.0, 25.0])
PRICE_PER_HOUR = np.array([0.0040, 0.0025])  # in units of total achievement
DEMAND = np.random.default_rng(0).lognormal(np.log([100, 80, 120]), 0.25, (400, 3))


def satisfaction(capacity: jax.Array, demand: jax.Array) -> jax.Array:
    curve = fgp.Exponential(-2.0)
    goals = [
        fgp.at_least(np.eye(3), demand, 0.0, membership=curve, name="service"),
        fgp.at_least(MARGIN, 10_000, 0.0, membership=curve, weight=2.0, name="margin"),
    ]
    model = fgp.Model(fgp.Variable(3, upper=demand), goals, [fgp.Constraint(HOURS, upper=capacity)])
    return fgp.solve(model, fgp.Additive()).objective[0]


def net_benefit(capacity: jax.Array) -> jax.Array:
    return jax.vmap(satisfaction, (None, 0))(capacity, DEMAND).mean() - PRICE_PER_HOUR @ capacity


def main() -> None:
    optimiser = optax.adam(optax.cosine_decay_schedule(10.0, 120), b1=0.7)
    capacity = jnp.array([150.0, 150.0])
    state, evaluate = optimiser.init(capacity), jax.jit(jax.value_and_grad(net_benefit))
    for step in range(121):
        benefit, gradient = evaluate(capacity)
        if step % 20 == 0:
            hours = f"{capacity[0]:6.1f} and {capacity[1]:6.1f}"
            print(f"step {step:3}: hours {hours}, net benefit {benefit:.4f}, slope {jnp.abs(gradient).max():.1e}")
        update, state = optimiser.update(-gradient, state)
        capacity = jnp.maximum(capacity + update, 1.0)


if __name__ == "__main__":
    main()
