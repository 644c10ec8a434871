"""The scheme of a method that a user wrote. It keeps what a scheme owes, whatever the signs in the user's sums.

A credited achievement may fall short of the true one, which is harmless only while more of it is never worse. So a
negative term `-c u` is written as `c (1 - u) - c`, with a new variable under `1 - u`, and a goal that has such a term
is credited fully. Every coefficient of a goal, and every one in an objective, is then positive.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Numbers, PerLevel
from .._base.backend import xp
from .._base.trees import ByValue, pytree, static
from .._formulation.forms import Forms
from .._formulation.lifting import Lifting
from .._formulation.scheme import Scheme
from .._model.rules import Rule, not_finite
from .._model.table import Table


@dataclasses.dataclass(frozen=True, eq=False)
class Signs(ByValue):
    """Each is `[sums, unknowns]`."""

    may_be_positive: np.ndarray
    may_be_negative: np.ndarray


@pytree
class Signed:
    """Sums over the unknowns: the goals' achievements, then the method's variables, all from 0 to 1."""

    coefficients: jax.Array  # [sums, 1 + unknowns], with the constants first
    signs: Signs = static()

    def constants(self, is_turned: np.ndarray) -> jax.Array:
        """The constants, once the negative terms in some unknowns have been turned round."""
        factors = self.coefficients[:, 1:]
        return self.coefficients[:, 0] + xp.sum(xp.where((factors < 0) & is_turned, factors, 0), axis=1)


class _Unknowns(NamedTuple):
    plain: Forms
    has_complement: np.ndarray
    complements: Forms  # each at or under 1 minus its unknown


@pytree
class Formulated(Scheme):
    requirements: Signed  # each at least 0
    levels: Signed
    has_bad_bounds: Numbers  # which were traced

    def _lift(self, lifting: Lifting) -> None:
        goals = len(lifting.degree)
        is_goal = np.arange(self.levels.signs.may_be_negative.shape[1]) < goals
        in_requirements = self.requirements.signs.may_be_negative.any(axis=0) & is_goal
        has_complement = in_requirements | self.levels.signs.may_be_negative.any(axis=0)

        plain = Forms.stack([lifting.degree, lifting.variables(int(np.sum(~is_goal)))])
        complements = lifting.variables(int(has_complement.sum()))
        lifting.require(-plain[np.flatnonzero(has_complement)] - complements, at_least=-1.0)
        if has_complement[:goals].any():
            lifting.credit_fully(np.flatnonzero(has_complement[:goals]))

        unknowns = _Unknowns(plain, has_complement, complements)
        lifting.require(_forms(self.requirements, unknowns, is_goal), at_least=-self.requirements.constants(is_goal))
        objectives = _forms(self.levels, unknowns, np.ones_like(is_goal))
        for level in range(len(objectives)):
            lifting.maximise(objectives[np.array([level])])

    def _level_values(self, table: Table, credited: PerLevel) -> PerLevel:
        return credited + self.levels.constants(np.array(True))

    def _rules(self) -> Iterator[Rule]:
        message = "it has a NaN or infinite number in a sum. Mend its `formulate`."
        for part in jax.tree.leaves((self.requirements, self.levels)):
            yield Rule(not_finite(part), message)
        yield Rule(self.has_bad_bounds, message)


def _forms(sums: Signed, unknowns: _Unknowns, is_turned: np.ndarray) -> Forms:
    """The sums less their constants, with the negative terms in some unknowns on their complements."""
    factors = sums.coefficients[:, 1:]
    signs = sums.signs
    moves = (factors < 0) & is_turned
    may_stay = signs.may_be_positive | (signs.may_be_negative & ~is_turned)
    staying = unknowns.plain.combined(xp.where(moves, 0, factors), may_stay)
    columns = unknowns.has_complement
    may_move = signs.may_be_negative & is_turned
    return staying + unknowns.complements.combined(xp.where(moves, -factors, 0)[:, columns], may_move[:, columns])
