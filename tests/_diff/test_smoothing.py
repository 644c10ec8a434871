"""Smoothed derivatives: the plan stays exact, and gains slopes in its coefficients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, pair

import fgpjax as fgp


def mix(margins, hours=1.0):
    """The hours go to the better of two products. What the first leaves of a shelf then goes to a third."""
    goals = [fgp.maximize(jnp.append(margins, 0)), fgp.at_least([0, 0, 1], 2, 0, priority=2)]
    rows = fgp.Constraint([[1, 1, 0], [1, 0, 1]], upper=jnp.stack([hours, 1.5]))
    return fgp.Model(fgp.Variable(3, upper=2), goals, rows)


@jax.jit
def plan_and_slopes(margins, smoothing):
    def plan(margins, hours):
        return fgp.solve(mix(margins, hours), smoothing=smoothing).x

    return plan(margins, 1.0), *jax.jacfwd(plan, (0, 1))(margins, 1.0), jax.jacrev(plan)(margins, 1.0)


@pytest.mark.slow
def test_the_plan_is_exact_and_leans_towards_a_margin_that_rises_through_every_level():
    plan, in_margins, _, backward = plan_and_slopes(np.array([1.0, 0.9]), 0.05)
    close(plan, [1, 0, 0.5], 0)
    close(backward, in_margins)
    assert np.array_equal(np.sign(in_margins[:, 1]), [-1, 1, 1]) and in_margins[1, 1] > 0.1
    close(in_margins[0] + in_margins[1], 0, 0.05 * in_margins[1, 1])  # the hours stay used up


@pytest.mark.slow
def test_it_leans_more_near_a_tie_and_becomes_exact_as_the_smoothing_fades():
    near, far = (plan_and_slopes(np.array([1.0, other]), 0.05)[1][1, 1] for other in (0.95, 0.5))
    assert near > 5 * far > 0
    for smoothing in (1e-5, 0.0):
        _, in_margins, in_hours, _ = plan_and_slopes(np.array([1.0, 0.9]), smoothing)
        close(in_margins, 0, 1e-6)
        close(in_hours, [1, 0, -1], 1e-6)
    for smoothing in (np.nan, np.inf, -0.05):
        plan, in_margins, *_ = plan_and_slopes(np.array([1.0, 0.9]), smoothing)
        assert np.isfinite(plan).all() and np.isnan(in_margins).all()


@pytest.mark.slow
def test_a_sweep_smooths_as_a_solve_does_whatever_the_units_and_the_engine():
    margins = np.array([[1.0, 0.9], [0.8, 1.0]])
    expected = [plan_and_slopes(row, 0.05)[1][1] for row in margins]

    def second(margins):
        return fgp.sweep(mix, {"margins": 1e6 * margins}, solver=fgp.Highs(), smoothing=0.05).x[:, 1].sum()

    close(jax.grad(second)(margins), expected, 1e-3)  # the engines leave the first level at different tied plans


@pytest.mark.quick
@pytest.mark.parametrize("smoothing", [-0.1, np.nan, np.inf, "0.1", [0.1, 0.2], None, True])
def test_a_bad_smoothing_is_named(smoothing):
    with pytest.raises(ValueError, match="smoothing is"):
        fgp.solve(pair(), smoothing=smoothing)
    with pytest.raises(ValueError, match="smoothing is"):
        fgp.sweep(lambda wood: pair(high=[wood, np.inf]), {"wood": [9.0]}, smoothing=smoothing)
