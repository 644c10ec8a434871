"""Pseudo-costs and dives, which choose the splits of a search for whole numbers."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import optimize

import fgpjax as fgp
from fgpjax._engines.search import branching
from fgpjax._engines.search.branching import PseudoCosts
from fgpjax._engines.search.nodes import Branch


def learn(costs, integer, distance, loss):
    branch = Branch(jnp.int32(integer), jnp.asarray(distance), jnp.int32(0), jnp.asarray(10.0))
    return costs.after(branch, jnp.int32(0), jnp.asarray(10.0 - loss), jnp.array(True))


@pytest.mark.quick
def test_a_split_that_has_hurt_both_children_goes_first_and_an_untried_one_counts_as_average(default_mode):
    costs = PseudoCosts.unknown(1, 3)
    close(costs.scores(0, jnp.array([0.5, 0.2, 0.9])), [0.25, 0.16, 0.09], 1e-6)
    for integer, distance, loss in [(0, -0.5, 2), (0, 0.5, 0), (1, -0.25, 1), (1, 0.5, 2), (1, 0.5, np.inf)]:
        costs = learn(costs, integer, distance, loss)
    close(costs.scores(0, jnp.full(3, 0.5)), [2 / 3 * 1e-4, 4 / 9, 1 / 4], 1e-6)


@pytest.mark.quick
def test_a_dive_rounds_the_way_that_breaks_fewer_rows_and_takes_the_nearest_first():
    scores, go_up = branching.roundings(np.array([[3, 0, 1], [0, 2, 1]]), np.array([0.2, 0.3, 0.9]))
    assert go_up.tolist() == [True, False, True]
    close(scores, [0.2, 0.7, 0.9])


def covering(seed, sets=60, items=40):
    """A model of the cheapest sets that cover every item twice, and its optimum by HiGHS."""
    rng = np.random.default_rng(seed)
    covers = rng.integers(1, 4, (items, sets)) * (rng.random((items, sets)) < 0.2)
    costs = 1.0 * rng.integers(5, 100, sets)
    best = optimize.milp(
        costs, constraints=(covers, 4, np.inf), integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0}
    )
    variables = fgp.Variable(sets, upper=1, integer=True)
    return fgp.Model(variables, [fgp.at_most(costs, 0, costs.sum())], [fgp.Constraint(covers, lower=4)]), best.fun


@pytest.mark.slow
def test_pseudo_costs_prove_the_same_optima_in_fewer_nodes(monkeypatch):
    models, optima = zip(*map(covering, range(6)), strict=True)
    guided = [fgp.solve(model) for model in models]
    monkeypatch.setattr(branching.PseudoCosts, "after", lambda costs, *_: costs)
    unguided = [fgp.solve(model, solver=fgp.AugmentedLagrangian(seed=4)) for model in models]
    assert all(solution.certified for solution in guided + unguided)
    close([solution.value[0] for solution in guided + unguided], optima * 2)
    assert sum(int(each.nodes) for each in guided) < 0.8 * sum(int(each.nodes) for each in unguided)
