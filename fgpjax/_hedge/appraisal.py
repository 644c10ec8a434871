"""What a hedged plan is worth: beside perfect foresight, and beside planning for the mean scenario."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import PyTree
from .._base.status import Status
from .._base.trees import replace
from .._engines.settings import Solver
from .._methods.method import Method
from .._model.goals import Constraint
from .._model.labelled import LabelledRows
from .._model.model import Model
from .._solve.solution import Solution
from .._sweep.entry import sweep
from .._sweep.scenarios import Scenarios
from .result import Hedge

_LEEWAY = 1e-9  # of a shared variable's size: what it may move by, as its plan keeps the rules only so exactly


@dataclasses.dataclass(frozen=True)
class Appraiser:
    build: Callable[..., Model]
    scenarios: Scenarios
    result: Hedge
    method: Method
    solver: Solver

    @property
    def probabilities(self) -> np.ndarray:
        return np.asarray(self.result.probabilities, np.float64)

    def appraised(self, is_shared: np.ndarray) -> Hedge:
        own = self._expected(self.result.scenarios)
        for_the_mean, why = self._for_the_mean(is_shared)
        gain = self._with_foresight() - own
        return replace(self.result, foresight_gain=gain, mean_plan_loss=own - for_the_mean, _of_the_mean=why)

    def _with_foresight(self) -> np.ndarray:
        """The expected objective when each scenario has a plan all its own."""
        alone = self._swept(self.build, self.scenarios.columns)
        is_unbounded = np.any((alone.status == Status.UNBOUNDED) & (self.probabilities > 0))
        return np.where(is_unbounded & (self.result.confidence is None), np.inf, self._expected(alone))

    def _for_the_mean(self, is_shared: np.ndarray) -> tuple[np.ndarray | float, str]:
        """The expected objective when the shared decisions are the mean scenario's best, and why if not finite."""
        try:
            mean = self._swept(self.build, {name: self._mean(each) for name, each in self.scenarios.columns.items()})
        except (TypeError, IndexError, ValueError) as error:
            return np.nan, f"`build` does not take the columns' means. {type(error).__name__}: {error}"
        if not mean.ok[0]:
            return np.nan, f"The mean scenario is {Status(int(mean.status[0])).name}."
        decisions = mean._exact("x")[0, is_shared]
        leeway = _LEEWAY * np.abs(decisions)

        def shared(x: PyTree) -> jax.Array:
            return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(x)])[np.flatnonzero(is_shared)]

        def committed(**row: jax.Array) -> Model:
            model = self.build(**row)
            decided = Constraint(shared, decisions - leeway, decisions + leeway, name="the mean scenario's plan")
            return Model(model.variables, model.goals, [*model.constraints, decided])

        outcomes = self._swept(committed, self.scenarios.columns)
        if failures := int(np.sum(outcomes.status == Status.INFEASIBLE)):
            why = f"The mean scenario's plan breaks a hard rule in {failures:,} of {len(self.scenarios):,} scenarios."
            return np.full(outcomes.objective.shape[1], -np.inf), why
        return self._expected(outcomes), ""

    def _mean(self, column: np.ndarray | jax.Array) -> np.ndarray:
        """A column that never changes keeps its type, as it may be an index."""
        column = np.asarray(column)
        if np.all(column == column[0]):
            return column[:1]
        return np.average(column.astype(np.float64), axis=0, weights=self.probabilities, keepdims=True)

    def _swept(self, build: Callable[..., Model], columns: dict) -> Solution:
        within = self.scenarios.within
        labelled = {name: LabelledRows.of(column, within.get(name, ())) for name, column in columns.items()}
        return sweep(build, labelled, self.method, solver=self.solver)

    def _expected(self, outcomes: Solution) -> np.ndarray:
        return self.result._mean_of(outcomes._exact("objective"))
