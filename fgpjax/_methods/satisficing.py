"""Sakawa's interactive satisficing method, written on the hooks that users have for their own."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._jax.tracing import is_traced
from .._model.labels import label_text
from .._model.numbers import as_numbers
from .formulation import Formulation
from .method import Method


class Satisficing(Method):
    """Minimise the largest shortfall from the planner's reference achievements, and then remove dominated plans.

    `objective` is minus that shortfall, and then the sum of the achievements. Priorities and weights play no part.

    Args:
        references: achievements from 0 to 1, by goal name. A goal that is left out has 1. An array goal takes one
            number, one per element, or a Series by its labels.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, fgp.Satisficing({"chairs": 0.75})).x.round(4).tolist()
        [6.0, 4.0]
    """

    def __init__(self, references: Mapping[str, ArrayLike] | None = None) -> None:
        if references is not None and not hasattr(references, "items"):
            raise ValueError(f"The references are {references!r}. Give a dict by goal name, such as {{'profit': 0.9}}.")
        self.references = {
            name: _checked(name, value) for name, value in _by_name({} if references is None else references)
        }

    def formulate(self, problem: Formulation) -> None:
        """State the method.

        Args:
            problem: the goals' achievements.
        """
        margin = problem.variables(1, lower=-1, upper=1)
        is_given = np.zeros(len(problem.goal_names), bool)
        places = {name: problem.places(name) for name in self.references}
        for name in sorted(places, key=lambda name: len(places[name])):  # an element goes before its array
            own = places[name]
            reference = self.references[name].reshape(-1)
            if len(reference) not in (1, len(own)):
                raise ValueError(f"Goal {name!r} has {len(own)} elements, but {len(reference)} references.")
            is_new = ~is_given[own]
            reference = reference if len(reference) == 1 else reference[is_new]
            if is_traced(reference):
                reference = jnp.where((reference >= 0) & (reference <= 1), reference, jnp.nan)
            problem.require(problem.achievement[own[is_new]] - margin >= reference)
            is_given[own] = True
        problem.require(problem.achievement[np.flatnonzero(~is_given)] - margin >= 1)
        problem.maximise(margin)
        problem.maximise(problem.achievement.sum())


def _by_name(references: Mapping[str, Any]) -> Iterator[tuple[str, ArrayLike]]:
    """A Series for an array goal names its elements."""
    for goal, given in references.items():
        if hasattr(given, "items"):
            yield from ((f"{goal}[{label_text(label)}]", each) for label, each in given.items())
        else:
            yield str(goal), given


def _checked(name: str, value: ArrayLike) -> Numbers:
    reference = as_numbers(value, f"The reference of {name!r}")
    if not is_traced(reference) and not np.all((reference >= 0) & (reference <= 1)):
        raise ValueError(f"The reference of {name!r} is {value!r}. Give an achievement from 0 to 1.")
    return reference
