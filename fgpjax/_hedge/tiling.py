"""Where each scenario's variables and values go in the extensive form.

Its table is unfolded, and keeps the order of one: the user's variables, then helpers, then kinks, and the goals, then
the user's constraints, the helpers' and the gaps. Within each, one scenario follows another.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .._base.trees import replace
from .._model.structure import NO_TRUE_VALUE, Folds, Helpers, Structure
from .._model.table import Table


class Run(NamedTuple):
    """Some of a scenario's values that follow each other, in one section of its table."""

    values: range
    nonlinear: int | None  # the expression that they are all of, unless they are affine


class Tiling:
    """Made from one scenario's unfolded table, whose numbers play no part.

    Attributes:
        columns: `[scenarios, variables]`.
        places: `[scenarios, values]`, among the expressions' values.
        crossings: those of further rows, one for each shared variable, which hold if its bounds can all be met.
        runs: the values, in the pieces that are repeated.
    """

    def __init__(self, table: Table, is_shared: np.ndarray, scenarios: int) -> None:
        self.own = own = table.structure
        self.scenarios = scenarios
        self.shared = np.flatnonzero(is_shared)
        self.goals = len(own.level)
        self.sizes = [expression.size for expression in table.expressions]
        self.columns = self._columns(is_shared)
        self.width = int(self.columns.max()) + 1

        count = len(own.rounded)
        self.users_values = count - own.hidden_constraints
        gaps = 0 if own.folds is None else own.folds.gaps
        self.runs = _runs(table, sections={0, self.goals, self.users_values, count - gaps, count})
        self.crossings = scenarios * self.users_values + np.arange(len(self.shared))
        self.places = np.hstack([self._places(run.values) for run in self.runs])
        self.height = self.places.size + len(self.shared)

    def _columns(self, is_shared: np.ndarray) -> np.ndarray:
        own = self.own
        kinks = 0 if own.folds is None else len(own.folds.options)
        width = len(own.integer)
        columns = np.empty((self.scenarios, width), int)
        columns[:, self.shared] = np.arange(len(self.shared))
        first = len(self.shared)
        for group in (
            np.flatnonzero(~is_shared),
            np.arange(len(is_shared), width - kinks),
            np.arange(width - kinks, width),
        ):
            columns[:, group] = first + np.arange(self.scenarios * len(group)).reshape(self.scenarios, len(group))
            first += self.scenarios * len(group)
        return columns

    def _places(self, values: range) -> np.ndarray:
        first = self.scenarios * values.start + len(self.shared) * (values.start >= self.users_values)
        return first + np.arange(self.scenarios * len(values)).reshape(self.scenarios, -1)

    @property
    def goal_sources(self) -> np.ndarray:
        """For each goal, where it is in `[scenarios, goals]` laid flat."""
        return np.argsort(self.places[:, : self.goals].reshape(-1))

    @property
    def constraint_sources(self) -> np.ndarray:
        """The same for the constraints, with the crossings after all those."""
        return np.argsort(np.append(self.places[:, self.goals :], self.crossings))

    @property
    def variable_sources(self) -> np.ndarray:
        """The same for the variables. A shared one is the first scenario's."""
        return np.unique(self.columns, return_index=True)[1]

    def structure(self) -> Structure:
        own = self.own
        goals = self.goal_sources % self.goals
        per_goal = "level", "guards_below", "guards_above", "crisp", "is_open", "soft", "family"
        rounded = np.full(self.height, own.rounded.any())
        rounded[self.places] = own.rounded
        return replace(
            own,
            **{field: getattr(own, field)[goals] for field in per_goal},
            integer=own.integer[self.variable_sources % len(own.integer)],
            rounded=rounded,
            shared_variables=len(self.shared),
            folds=None if own.folds is None else self._folds(own.folds),
            helpers=None if own.helpers is None else self._helpers(own.helpers),
        )

    def _folds(self, own: Folds) -> Folds:
        return Folds(
            options=np.tile(own.options, self.scenarios),
            is_exact=np.tile(own.is_exact, self.scenarios),
            first_owner=self.places[:, own.first_owner].reshape(-1),
            end_of_owners=self.places[:, own.end_of_owners - 1].reshape(-1) + 1,
            depth=own.depth,
        )

    def _helpers(self, own: Helpers) -> Helpers:
        rows = self.places[:, self.goals :] - self.scenarios * self.goals
        in_order = np.argsort(self.places[:, self.users_values : self.users_values + len(own.owners)].reshape(-1))
        true_values = np.full((self.scenarios, self.goals), NO_TRUE_VALUE)
        has_true_value = own.true_values != NO_TRUE_VALUE
        true_values[:, has_true_value] = rows[:, own.true_values[has_true_value]]
        return Helpers(
            variables=self.scenarios * own.variables,
            owners=self.places[:, own.owners].reshape(-1)[in_order],
            spreads=self.columns[:, own.spreads].reshape(-1),
            heads=rows[:, own.heads].reshape(-1),
            tails=rows[:, own.tails].reshape(-1),
            cone_of_tail=(len(own.heads) * np.arange(self.scenarios)[:, None] + own.cone_of_tail).reshape(-1),
            excesses=self.columns[:, own.excesses].reshape(-1),
            thresholds=self.columns[:, own.thresholds].reshape(-1),
            may_be_underrated=own.may_be_underrated[self.goal_sources % self.goals],
            true_values=true_values.reshape(-1)[self.goal_sources],
        )


def _runs(table: Table, sections: set[int]) -> list[Run]:
    pairs = enumerate(zip(table.expressions, table.slices, strict=True))
    nonlinear = {own.start: (number, own.stop) for number, (each, own) in pairs if not each.is_affine}
    cuts = sorted(sections | set(nonlinear) | {stop for _, stop in nonlinear.values()})
    return [
        Run(range(start, stop), nonlinear[start][0] if start in nonlinear else None)
        for start, stop in itertools.pairwise(cuts)
    ]
