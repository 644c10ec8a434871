"""A function that waits in a primitive until the platform is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from fgpjax._jax.batches import Lanes, call_batchable
from fgpjax._jax.compilation import any_in_batch

pytestmark = pytest.mark.quick


def halved_until_small(values, limit):
    def is_large(state):
        return jnp.max(state[0]) > limit

    return jax.lax.while_loop(is_large, lambda state: (state[0] / 2, state[1] + 1), (values, jnp.int32(0)))


def waiting(lanes):
    return lambda values, limit: call_batchable(halved_until_small, values, limit, lanes=Lanes(lanes))


VALUES = np.random.default_rng(0).uniform(1, 100, (5, 7, 3))
LIMITS = np.arange(1.0, 6)

BATCHINGS = {
    "none": (lambda f: f, (VALUES[0, 0], 1.0)),
    "one argument": (lambda f: jax.vmap(f, (1, None)), (VALUES[0].T, 1.0)),
    "nested": (lambda f: jax.vmap(jax.vmap(f, (0, None))), (VALUES, LIMITS)),
    "crossed": (lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0)), (VALUES[0], LIMITS)),
    "empty": (lambda f: jax.vmap(f, (0, None)), (VALUES[0, :0], 1.0)),
}


@pytest.mark.parametrize("lanes", [1, 4])
@pytest.mark.parametrize(("batched", "arguments"), BATCHINGS.values(), ids=BATCHINGS)
def test_any_batching_gives_what_vmap_does(batched, arguments, lanes):
    expected = batched(halved_until_small)(*arguments)
    for found in (batched(waiting(lanes))(*arguments), jax.jit(batched(waiting(lanes)))(*arguments)):
        for ours, theirs in zip(found, expected, strict=True):
            assert ours.shape == theirs.shape
            close(ours, theirs, 0)


def test_a_cpu_takes_scenarios_in_turn_and_cuda_takes_them_at_once():
    def program(platform):
        batched = jax.jit(jax.vmap(waiting(1), (0, None)))
        return jax.export.export(batched, platforms=[platform])(VALUES[0], 1.0).mlir_module()

    assert program("cpu").count("stablehlo.while") == 2
    assert program("cuda").count("stablehlo.while") == 1
    assert "dynamic_slice" not in program("cuda")


def test_a_branch_on_any_scenario_stays_a_branch_under_vmap():
    def doubled_if_any(value):
        return jax.lax.cond(any_in_batch(value > 2), lambda: 2 * value, lambda: value)

    assert "cond" in str(jax.make_jaxpr(jax.vmap(doubled_if_any))(LIMITS))
    close(jax.vmap(doubled_if_any)(LIMITS), 2 * LIMITS)
    close(jax.vmap(doubled_if_any)(LIMITS[:2]), LIMITS[:2])
