"""Memberships written outside the package: their proofs, and the check of what they declare."""

import dataclasses
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from extensions import Hyperbolic
from generate import hyperbolic, plans_on_a_grid, random_problem, to_model
from helpers import close
from reference import Rule, violation

import fgpjax as fgp


def curve(degree, shape):
    return type("Mine", (fgp.Membership,), {"degree": staticmethod(degree), "shape": shape})()


def model(membership):
    goal = fgp.at_least(np.eye(2), 1, 0, membership=membership, weight=[1, 2], name="g")
    return fgp.Model(fgp.Variable(2), [goal], [fgp.Constraint([1, 1], upper=1)])


@pytest.mark.slow
def test_enumeration_never_beats_a_certified_plan_with_hyperbolic_curves():
    for seed in range(20):
        problem = random_problem(seed, hyperbolic, n=3, goals=4, levels=2)
        solution, mu = fgp.solve(to_model(problem)), plans_on_a_grid(problem)
        first = np.array([goal.weight for goal in problem.goals[:2]]) @ mu[:2]
        assert solution.ok and solution.certified
        assert first.max() - 1e-6 <= solution.objective[0] <= first.max() + 0.2
        close(solution.achievement, [goal.achievement(np.asarray(solution.x)) for goal in problem.goals], 1e-12)
        assert violation(problem, Rule("Lexicographic"), np.asarray(solution.x)) < 1e-6


def test_a_concave_curve_is_proved_with_no_search_and_never_keeps_old_numbers(compilations):
    membership = curve(lambda z: z + bulge * z * (1 - z), "concave")
    for bulge in (1.0, 0.8):
        compilations.clear()
        solution = fgp.solve(model(membership))
        assert solution.certified and solution.nodes == 0
        first = (3 * bulge - 1) / (6 * bulge)
        close(solution.x, [first, 1 - first])
    assert not compilations


@pytest.mark.parametrize(
    ("degree", "shapes"),
    [
        (lambda z: z, {"concave", "convex", "s-shaped"}),
        (jnp.sqrt, {"concave", "s-shaped"}),
        (lambda z: z**4, {"convex", "s-shaped"}),
        (Hyperbolic(60.0, 0.1).degree, {"s-shaped"}),
        (lambda z: 0.5 + 4 * (z - 0.5) ** 3, set()),
        (lambda z: z + 1e-5 * jnp.sin(4 * np.pi * z), set()),
        (lambda z: 0.999 * z + 0.001 * (z > 0.3001), {"s-shaped"}),
    ],
)
def test_a_true_shape_is_taken_and_a_false_one_refused(degree, shapes):
    for shape in (None, *shapes):
        assert model(curve(degree, shape)).goals[0].membership.shape == shape
    for shape in {"concave", "convex", "s-shaped"} - shapes:
        with pytest.raises(ValueError, match=rf"Goal 'g\[0\]'.*Mine is declared {shape}, but is not so near"):
            model(curve(degree, shape))


@pytest.mark.parametrize(
    ("membership", "words"),
    [
        (curve(lambda z: z, "wavy"), "Choose one of"),
        (curve(lambda z: 1 - z, None), "increasing"),
        (curve(jnp.log, "concave"), "finite"),
        (curve(lambda z: 0.5 + jnp.tanh(3 * (z - 0.5)) / 2, "s-shaped"), "must be 0 at position 0"),
        (curve(lambda z: z * z.mean(), "convex"), "elementwise"),
        (curve(lambda z: z.mean(), None), "degrees of shape"),
        (curve(math.sqrt, "concave"), "jax.numpy"),
        (Hyperbolic(np.ones(3)), "shapes of its parameters"),
        (curve(lambda z: z ** np.array([0.5, 2.0]), "concave"), r"'g\[1\]'.*declared concave"),
    ],
)
def test_a_malformed_membership_is_refused_by_name(membership, words):
    with pytest.raises(ValueError, match=words):
        model(membership)


def test_a_subclass_of_a_built_in_membership_is_checked_too():
    class Squared(fgp.Linear):
        def degree(self, position):
            return position**2

    with pytest.raises(ValueError, match="Squared is declared concave"):
        model(Squared())


class Power(fgp.Membership):
    def __init__(self, exponent, terms=1):
        self.numbers = {"exponent": exponent}
        self.terms = terms

    def degree(self, position):
        return sum(position ** self.numbers["exponent"] for _ in range(self.terms)) / self.terms


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered(fgp.Membership):
    exponent: float

    def degree(self, position):
        return position**self.exponent


@pytest.mark.parametrize("membership", [Power(2.0, terms=3), Registered(2.0)])
def test_a_subclass_is_a_pytree_of_its_floats_however_it_keeps_them(membership):
    assert jax.tree.leaves(membership) == [2.0]
    close(jax.tree.leaves(jax.grad(lambda each: each(0.5))(membership)), [0.25 * np.log(0.5)])
    batch = jax.tree.map(lambda exponent: exponent * jnp.array([1.0, 0.5]), membership)
    close(jax.vmap(lambda each: each(0.5), in_axes=(jax.tree.map(lambda _: 0, membership),))(batch), [0.25, 0.5])
    close(pickle.loads(pickle.dumps(model(membership))).goals[0].membership.inverse(0.25), 0.5)
