"""A JAX that this code does not know may make it slower, but changes no answer. Each surprise here is forced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import all_compiled, close, pair

import fgpjax as fgp
from fgpjax._jax import checks as indexing
from fgpjax._jax import compilation, dispatch, jaxprs, piecewise_affine, program
from fgpjax._jax import sparsity as dependence


def surprise(*_, **__):
    raise KeyError("a parameter that is gone")


def curved(capacity):
    return pair(first=lambda x: jax.nn.softplus(x[jnp.arange(1)]).sum() / capacity, high=[capacity, np.inf])


@pytest.mark.slow
def test_a_sweep_and_a_gradient_are_right_when_nothing_can_be_read(monkeypatch, fallbacks):
    monkeypatch.setattr(program._Reader, "apply", surprise)
    monkeypatch.setattr(indexing, "_overrun_length", surprise)
    with all_compiled():
        close(fgp.sweep(curved, {"capacity": [2.0, 3.0]}, chunk_size=2).x, [[2, 0], [3, 0]], 1e-6)
    close(jax.grad(lambda capacity: fgp.solve(curved(capacity)).x[0])(2.0), 1, 1e-6)
    assert fallbacks() == {"reading a function", "checking indices"}


def test_steps_that_jax_no_longer_takes_are_noticed_when_the_model_is_built(monkeypatch, fallbacks):
    monkeypatch.setattr(jaxprs, "run", surprise)
    expression = pair(first=lambda x: jnp.arcsinh(x[0]) * 3).goals[0].expr
    close(expression(np.array([0.5, 0.0])), [3 * np.arcsinh(0.5)])
    assert fallbacks() == {"reading a function"}


def test_a_pattern_that_cannot_be_found_is_taken_as_full(monkeypatch, fallbacks):
    monkeypatch.setattr(dependence, "_without_cancelling", surprise)
    expression = fgp.Model(fgp.Variable(80), [fgp.at_least(lambda x: 2 * x, 1, 0)]).goals[0].expr
    close(expression.entries(np.zeros(80)).reshape(80, 80), 2 * np.eye(80))
    assert fallbacks() == {"finding a sparsity pattern"}


def test_kinks_whose_signs_cannot_be_found_are_searched(monkeypatch, fallbacks):
    monkeypatch.setattr(piecewise_affine, "_probe", surprise)
    goal = fgp.at_most(lambda x: jnp.abs(x[0] - 3.25) + jnp.abs(x[1] - 1) / 7, 0, 10)
    solution = fgp.solve(fgp.Model(fgp.Variable(2, upper=[2.0, 5.0]), goal))
    close(solution.x, [2, 1])
    assert solution.certified and fallbacks() == {"finding the signs of slopes"}


def test_a_sweep_that_cannot_tell_what_its_scenarios_share_takes_them_to_share_nothing(monkeypatch, fallbacks):
    dispatch._jitted_for_batch.cache_clear()
    monkeypatch.setattr(jaxprs, "moving_outputs", surprise)
    close(fgp.sweep(lambda room: pair(high=[room, np.inf]), {"room": [9.0, 11.0]}).x, [[8, 1], [8, 3]])
    dispatch._jitted_for_batch.cache_clear()
    assert fallbacks() == {"finding what scenarios share"}


def test_an_error_at_run_time_repeats_no_work():
    calls = []

    def failing(values):
        calls.append(values)
        raise OSError("The disk is full.")

    run = compilation.compiled(lambda values: jax.pure_callback(failing, values, values))
    with pytest.raises(jax.errors.JaxRuntimeError, match="The disk is full"):
        jax.block_until_ready(run(np.ones(2)))
    assert len(calls) == 1


def test_the_sensitivity_of_a_model_of_one_variable():
    report = fgp.sensitivity(fgp.Model(fgp.Variable(1, upper=1.0), [fgp.at_least([1], 10.0, 0)]))
    close(report.shadow_price("x[0].upper"), [0.1])
