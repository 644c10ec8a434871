"""A JAX that this code does not know may make it slower, but changes no answer. Each surprise here is forced."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import all_compiled, close, pair

import fgpjax as fgp
from fgpjax._jax import compilation, dependence, indexing, jaxprs, lanes, program
from fgpjax._solver.pivoting.basis import gather


def surprise(*_, **__):
    raise KeyError("a parameter that is gone")


def looping(row):
    """Every kind of step that the lanes have a rule for."""
    start = row[0], jnp.outer(row, row), jnp.int32(0)
    turns = compilation.uneven_loop(
        lambda s: s[0] < 1, lambda s: (s[0] + 0.07, jnp.sin(s[1] @ s[1].T), s[2] + 1), start, stride=2
    )
    running = jax.lax.scan(lambda total, item: (total + item * row[1], total), 0.0, row)[1]
    table = jnp.outer(row, jnp.arange(1.0, 4) + row)
    gathered = [gather(table, jnp.argsort(row), axis) for axis in (0, -1)]
    return (
        turns,
        running,
        gathered,
        table.sum(),
        row.sum(),
        row[jnp.argmax(row)],
        jnp.sort(row)[np.array([2, 0])],
        jnp.ones(2),
    )


def assert_lanes_match_vmap():
    rows = np.random.default_rng(0).uniform(-1, 1.5, (301, 3))
    found = jax.jit(functools.partial(lanes.map_lanes, looping))(rows)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(jax.vmap(looping)(rows)), strict=True):
        close(ours, theirs, 1e-9)


def test_on_this_jax_the_lanes_need_no_fallback(fallbacks):
    assert_lanes_match_vmap()
    assert not fallbacks()
    for equation in jaxprs.equations(jax.make_jaxpr(looping)(np.ones(3))):
        assert set(equation.params) <= lanes._KNOWN_PARAMETERS.get(equation.primitive.name, set(equation.params))


@pytest.mark.parametrize(("stragglers", "most"), [(0.0, 9), (0.25, 7), (1.0, 0)])
def test_a_lagging_loop_ends_once_only_the_stragglers_are_in_it(stragglers, most):
    def count_to(end):
        return compilation.lagging_loop(lambda count: count < end, lambda count: count + 1, jnp.zeros(()))

    ends = np.arange(10.0)
    close(lanes.map_lanes(count_to, ends, stragglers), np.minimum(ends, most), 0)


def test_a_rule_is_passed_over_for_a_parameter_that_it_does_not_know(monkeypatch, fallbacks):
    monkeypatch.setattr(lanes, "_KNOWN_PARAMETERS", dict.fromkeys(lanes._KNOWN_PARAMETERS, frozenset()))
    for rule in ("scan", "loop", "dot"):
        monkeypatch.setattr(lanes._Lanes, rule, surprise)
    assert_lanes_match_vmap()
    assert not fallbacks()


@pytest.mark.parametrize("dot", [surprise, lambda self, operands, *_: [operands[0].array[0]]])
def test_a_rule_that_fails_or_makes_the_wrong_shape_hands_over_to_vmap(dot, monkeypatch, fallbacks):
    monkeypatch.setattr(lanes._Lanes, "dot", dot)
    assert_lanes_match_vmap()
    assert fallbacks() == {"running scenarios in lanes"}


def curved(capacity):
    return pair(first=lambda x: jax.nn.softplus(x[jnp.arange(1)]).sum() / capacity, high=[capacity, np.inf])


@pytest.mark.slow
def test_a_sweep_and_a_gradient_are_right_when_nothing_can_be_read(monkeypatch, fallbacks):
    monkeypatch.setattr(program._Reader, "apply", surprise)
    monkeypatch.setattr(lanes._Lanes, "apply", surprise)
    monkeypatch.setattr(indexing, "_overrun_length", surprise)
    with all_compiled():
        close(fgp.sweep(curved, {"capacity": [2.0, 3.0]}, chunk_size=2).x, [[2, 0], [3, 0]], 1e-6)
    close(jax.grad(lambda capacity: fgp.solve(curved(capacity)).x[0])(2.0), 1, 1e-6)
    assert fallbacks() == {"reading a function", "running scenarios in lanes", "checking indices"}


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


def test_a_compiler_option_that_is_gone_is_dropped(monkeypatch):
    monkeypatch.setattr(compilation, "_CPU_OPTIONS", {"xla_gone": True, "xla_cpu_multi_thread_eigen": False})
    assert compilation.compiler_options.__wrapped__() == {"xla_cpu_multi_thread_eigen": False}


def test_a_function_that_xla_cannot_compile_with_the_options_is_compiled_without(monkeypatch, fallbacks):
    monkeypatch.setattr(compilation, "compiler_options", lambda: {"xla_gone": True})
    close(compilation.tuned_jit(lambda values: 2 * values)(np.arange(2.0)), [0, 2])
    assert fallbacks() == {"compiling"}


def test_an_error_at_run_time_is_not_taken_for_a_failure_to_compile():
    calls = []

    def failing(values):
        calls.append(values)
        raise OSError("The disk is full.")

    run = compilation.tuned_jit(lambda values: jax.pure_callback(failing, values, values))
    with pytest.raises(jax.errors.JaxRuntimeError, match="The disk is full"):
        jax.block_until_ready(run(np.ones(2)))
    assert len(calls) == 1


@pytest.mark.usefixtures("fallbacks")
def test_the_sensitivity_of_a_model_of_one_variable():
    """JAX 0.10 cannot compile this one with the options."""
    report = fgp.sensitivity(fgp.Model(fgp.Variable(1, upper=1.0), [fgp.at_least([1], 10.0, 0)]))
    close(report.shadow_price("x[0].upper"), [0.1])
