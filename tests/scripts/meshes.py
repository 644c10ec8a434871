"""A solve under the user's own mesh, in both of JAX's modes. Run with two devices; it prints what it has checked."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from helpers import close
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import fgpjax as fgp

jax.config.update("jax_enable_x64", sys.argv[1] == "64")
CAPACITIES = np.array([1.0, 2.0, 2.5, 3.5])  # each achieves capacity / target, and they add up to 9


def build(capacity, target=10.0):
    row = fgp.Constraint(lambda x: x[0] / capacity + x[1], upper=1)
    return fgp.Model(fgp.Variable(2), [fgp.at_least([1, 0], target, 0)], [row])


def total(target, capacities):
    solutions = jax.vmap(lambda capacity: fgp.solve(build(capacity, target)))(capacities)
    return jnp.where(solutions.certified, solutions.achievement[:, 0], 0).sum()


def check(name, function, capacities):
    value, (shared, own) = jax.jit(jax.value_and_grad(function, (0, 1)))(10.0, capacities)
    close([value, shared], [0.9, -0.09], 1e-6)
    close(own, [0.1] * 4, 1e-6)
    print(name)


def under_shard_map(mesh):
    def share(target, capacities):
        return jax.lax.psum(total(target, capacities), "rows")

    check("shard_map", jax.shard_map(share, mesh=mesh, in_specs=(P(), P("rows")), out_specs=P()), CAPACITIES)


def under_explicit_sharding(mesh):
    def one_model(target, upper):
        """The split array is a vector of one model, not a batch of models."""
        goal = fgp.at_least(lambda x: x.sum() / target, 1, 0)
        return fgp.solve(fgp.Model(fgp.Variable(4, upper=upper), [goal])).achievement[0]

    def closing_over(target, prices):
        goal = fgp.at_least(lambda x: jax.nn.relu(prices * x + 1).sum() - 4, target, 0)
        return fgp.solve(fgp.Model(fgp.Variable(4, upper=1), [goal])).achievement[0]

    split = jax.device_put(CAPACITIES, NamedSharding(mesh, P("rows")))
    with jax.set_mesh(mesh):
        check("split batch", total, split)
        check("split vector", one_model, split)
        check("split coefficients", closing_over, split)
        close(jax.value_and_grad(total)(10.0, split), [0.9, -0.09], 1e-6)
        close(fgp.solve(build(split.sum())).achievement, [0.9], 1e-6)
        close(fgp.sweep(build, {"capacity": split}, chunk_size=1).achievement[:, 0], CAPACITIES / 10, 1e-6)
        print("set_mesh")


under_shard_map(jax.make_mesh((2,), ("rows",), (AxisType.Auto,)))
under_explicit_sharding(jax.make_mesh((2,), ("rows",), (AxisType.Explicit,)))
