"""Each program gets the compiler options that suit it, and XLA survives them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from fgpjax._jax.compilation import compute_once, options_for, tuned_jit


def doubled_past_100(value):
    """A loop small enough to be hoisted, with a barrier inside."""
    return lax.while_loop(lambda x: x < 100, lambda x: compute_once(2 * x), value)


def by_scatter(values):
    sums = jax.ops.segment_sum(values, np.arange(len(values)) % 2, 2)
    return doubled_past_100(jnp.sum(sums))


def by_scan(values):
    total, _ = lax.scan(lambda total, value: (total + value, None), 0.0, values)
    return doubled_past_100(total)


@pytest.mark.parametrize("function", [by_scatter, by_scan])
@pytest.mark.parametrize(("length", "expected"), [(10, 160), (1000, 1000)])
def test_a_tiny_loop_with_a_barrier_runs_beside_a_loop_of_any_length(function, length, expected):
    assert tuned_jit(function)(np.ones(length)) == expected


@pytest.mark.parametrize("function", [by_scatter, by_scan])
def test_a_short_program_keeps_its_barriers_and_a_long_loop_is_still_hoisted(function):
    assert "barrier" in options_for(function, np.ones(10))["xla_disable_hlo_passes"]
    assert "hoisting" not in options_for(function, np.ones(1000)).get("xla_disable_hlo_passes", "")
