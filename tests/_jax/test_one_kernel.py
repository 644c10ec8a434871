"""XLA ends the process over a kernel that it cannot emit, so these would not merely fail."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax import lax

from fgpjax._jax.compilation import compute_once, tuned_jit
from fgpjax._jax.one_kernel import can_be_one_kernel

pytestmark = pytest.mark.quick


def powers(matrix, vector, unused, empty):
    return lax.fori_loop(0, 3, lambda _, each: compute_once(matrix @ each), vector)


@pytest.mark.parametrize("size", [1, 5, 400])
@pytest.mark.parametrize("is_brief", [False, True])
def test_unused_arguments_barriers_and_large_products_are_safe(size, is_brief):
    matrix, vector = np.random.default_rng(0).random((2, size, size)) / size
    result = tuned_jit(powers, is_brief=is_brief, has_tiny_steps=True)(matrix, vector, np.ones(3), np.ones(0))
    close(result, np.linalg.matrix_power(matrix, 3) @ vector)


@pytest.mark.parametrize("function", [jnp.sort, lambda x: x.at[x.astype(int)].add(1), jnp.fft.rfft])
def test_a_program_with_any_other_step_is_compiled_as_usual(function):
    values = np.array([2.0, 0.0, 1.0])
    assert not can_be_one_kernel(function, values)
    close(jnp.abs(tuned_jit(function, has_tiny_steps=True)(values)), jnp.abs(function(jnp.asarray(values))))
