"""NumPy must give what JAX does, for every rule and at the edges of each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from fgpjax._jax import interpreter, numpy_rules
from fgpjax._jax.precision import pack, unpack, working_precision

pytestmark = pytest.mark.quick

TABLE = np.array([[0.5, -2.5, 3.5, 0.0], [np.inf, 1.5, -1.0, 7.0], [4.0, np.nan, 2.0, -0.25]])
PLACES = np.array([2, -1, 0, 9, 2, -7])


def arithmetic(a, i):
    unary = jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round, jnp.sqrt, jnp.exp, jnp.expm1, jnp.log, jnp.log1p
    curves = jnp.tanh, jnp.arctanh, jnp.sin, jnp.cos, jnp.arctan, jnp.cbrt, lax.rsqrt, jax.nn.sigmoid, jnp.square
    b = a[::-1]
    return (
        [each(a) for each in (*unary, *curves, jnp.isfinite)],
        [a + b, a - b, a * b, a / b, -a, a**3, a**-2, a**b, a % b, jnp.maximum(a, b), jnp.minimum(a, b)],
        [a < b, a <= b, a > b, a >= b, a == b, a != b, ~(a > 0) ^ (b > 0) & (a < 3) | (b < 0)],
        [i // 2, i % 4, lax.div(i, -2), lax.rem(i, 4), i >> 1, jnp.gcd(i, 6), i.astype(float), unpack(pack(a))],
    )


def reductions(a, i):
    finite = jnp.nan_to_num(a, posinf=9)
    return (
        [reduce(a, axis) for reduce in (jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all) for axis in (0, None)],
        [jnp.cumsum(a, 1), lax.reduce_sum(i.astype(np.int32), (0,)), finite @ finite.T, finite[:, 0] @ finite],
        [
            jnp.einsum("ab,cb->ca", finite, finite),
            jax.vmap(jnp.outer)(finite, finite),
            jax.vmap(jnp.dot, 1)(finite, finite),
        ],
    )


def shapes(a, i):
    return (
        [a.T, a.reshape(2, 6), a[None, :, None], jnp.tile(a, (2, 1)), jnp.hstack([a, a]), jnp.stack([a, -a], 1)],
        [jnp.unstack(a, axis=1), jnp.split(a, [1, 3], 1), a[1:, ::2], jnp.eye(3) + a[:, :3]],
        [jnp.pad(a, ((1, 0), (0, 2)), constant_values=4), lax.pad(a, 0.0, ((0, 0, 1), (1, 1, 0)))],
        [jnp.broadcast_to(a, (count, *a.shape)) for count in (2, 2_000)],
        [jnp.where(flag, a, -a) for flag in (i[0] > 0, i[1] > 0, a > 0)],
    )


def indexing(a, i):
    row = a[0]
    updates = jnp.arange(6.0)
    return (
        [row[i], a[i], a[:, i], a[i, i[::-1]], a[i[:, None], i], a[i[0]], lax.dynamic_slice(a, (i[3], i[1]), (2, 2))],
        [jax.vmap(lambda k: a[k])(i), lax.dynamic_update_slice(a, a[:2, :2], (i[3], i[2]))],
        [row.at[i].add(updates), row.at[i].min(updates), row.at[i].max(updates), row.at[i[1:4]].set(updates[:3])],
        [a.at[i].add(1.0), a.at[:, i].add(updates), a.at[i, i[::-1]].add(updates)],
    )


def control(a, i):
    def halvings(number):
        return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] // 2, s[1] + a[0]), (number, a[2]))

    def running(rows, reverse):
        return lax.scan(lambda total, row: (total + row * i[0], total), a[0], rows, reverse=reverse)

    scans = [running(rows, reverse) for rows in (a, TABLE, jnp.tile(a, (3, 1))) for reverse in (False, True)]
    branches = [lax.cond(flag, jnp.negative, jnp.abs, a) for flag in (i[0] > 0, i[1] > 0)]
    return halvings(i[3]), jax.vmap(halvings)(i), scans, branches


def lookalikes(a, i):
    """Steps are shared only if their operands, in order, and their settings are the same."""
    b = a[::-1]
    return a - b, b - a, a.sum(0), a.sum(1), 1 / (a * 0.0), 1 / (a * -0.0), i + 0, i + 0.0


def empty(a, i):
    """A step whose result has no elements is never run, so it needs no rule."""
    extremes = a[:0].max(0, initial=-np.inf), a[:0].min(0, initial=np.inf)
    return jnp.sort(a[:0]), a[:0].sum(0), a[0].at[i[:0]].add(1.0), jnp.vstack([jnp.tan(a[:0]), a]), extremes


def left_to_jax(a, i):
    return jnp.sort(a), lax.scan(lambda total, _: (total + i, None), i, length=100)[0], jnp.take(a[0], i)


@pytest.mark.parametrize(
    "function", [arithmetic, reductions, shapes, indexing, control, lookalikes, empty, left_to_jax]
)
def test_it_gives_what_jax_does(function, monkeypatch):
    by_jax = []
    fall_back = interpreter._by_jax
    monkeypatch.setattr(interpreter, "_by_jax", lambda step: by_jax.append(step) or fall_back(step))
    found = interpreter.interpreted(function, TABLE, PLACES)(TABLE, PLACES)
    with working_precision():
        expected = jax.jit(function)(TABLE, PLACES)
    assert bool(by_jax) == (function is left_to_jax), by_jax
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, np.asarray(b), rtol=1e-14, strict=True), found, expected)


def test_a_step_that_recurs_is_run_once(monkeypatch):
    def function(a):
        return jnp.exp(a) + lax.fori_loop(0, 3, lambda _, total: total * jnp.exp(a), a)

    calls = []
    monkeypatch.setitem(numpy_rules._UFUNCS, "exp", lambda array: calls.append(array) or np.exp(array))
    found = interpreter.interpreted(function, TABLE)(TABLE)
    assert len(calls) == 1
    np.testing.assert_allclose(found, np.exp(TABLE) + TABLE * np.exp(TABLE) ** 3)


def test_every_rule_is_tested():
    with working_precision():
        traced = [jax.make_jaxpr(each)(TABLE, PLACES) for each in (arithmetic, reductions, shapes, indexing)]
    seen = set().union(*map(interpreter.jaxprs.primitives, traced))
    tables = numpy_rules._UFUNCS, numpy_rules._REDUCTIONS, numpy_rules._SCATTERS, numpy_rules._RULES
    assert set().union(*tables) - seen <= {"add_any"}  # which only derivatives use, and is `add`
