"""The result of `hedge`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax import Array

from .._base.arrays import Numbers
from .._base.showing import Shown
from .._base.status import SolveError, Status
from .._base.trees import pytree, static
from .._jax.tracing import is_traced
from .._model.alignment import listed
from .._model.numbers import library_for
from .._solve.solution import Solution


def mean_of_the_worst(objectives: Numbers, probabilities: Numbers, confidence: Numbers | None) -> Numbers:
    """For each level of `[scenarios, levels]`, over the worst `1 - confidence` of the probability, or else over all."""
    if confidence is None:
        return probabilities @ objectives
    library = library_for(objectives, probabilities, confidence)
    order = library.argsort(objectives, axis=0)
    tail = (1 - library.asarray(confidence, float)) * probabilities.sum()
    shares = library.diff(library.minimum(library.cumsum(probabilities[order], axis=0), tail), axis=0, prepend=0) / tail
    return library.sum(shares * library.take_along_axis(objectives, order, axis=0), axis=0)


@pytree
class Hedge(Shown):
    """The decisions that are taken before the scenario is known, and what then happens in each.

    Attributes:
        shared: each shared variable's plan, by name.
        objective: each level's expected objective or, with a `confidence`, its mean in the worst scenarios. NaN if `ok`
            is false.
        status: a `Status`, as an integer array.
        certified: whether the expected objectives, or infeasibility or unboundedness, are proved.
        gap: how much higher the first unproved level's expected objective might go.
        scenarios: a `Solution` with a leading axis: each scenario's whole plan, and how well it does.
        probabilities: the scenarios'.
        foresight_gain: with `compare=True`, what knowing the scenario beforehand would add to each level.
        mean_plan_loss: and what planning for the mean scenario would lose: inf if that plan breaks a hard rule in some
            scenario, and NaN if there is no such plan. Either may be negative on a level after the first.
        conflict: if there is no shared plan, the labels of some scenarios that have none between them, though any
            fewer of them have. Under `jit` and `vmap` it is empty.
        confidence: as it was given.

    Examples:
        >>> def build(demand):
        ...     variables = {"stock": fgp.Variable(()), "sell": fgp.Variable((), upper=demand)}
        ...     within_stock = fgp.Constraint({"sell": 1, "stock": -1}, upper=0)
        ...     return fgp.Model(variables, fgp.maximize({"sell": 5, "stock": -3}), within_stock)
        >>> plan = fgp.hedge(build, {"demand": [10.0, 20.0, 60.0]}, shared=["stock"])
        >>> bool(plan.certified), plan.scenarios.x["sell"].tolist()
        (True, [10.0, 20.0, 20.0])
    """

    shared: dict[str, Array]
    objective: Array
    status: Array
    certified: Array
    gap: Array
    scenarios: Solution
    probabilities: Numbers
    foresight_gain: np.ndarray | None = None
    mean_plan_loss: np.ndarray | None = None
    conflict: tuple[Hashable, ...] = static(default=())
    confidence: Numbers | None = None
    _invalid: tuple[Hashable, ...] = static(default=())  # the labels of the malformed scenarios
    _of_the_mean: str = static(default="")  # why `mean_plan_loss` is not finite

    @property
    def ok(self) -> Array:
        """Whether the status is `SOLVED`."""
        return self.status == Status.SOLVED.value

    def plan(self, name: str) -> Any:  # noqa: ANN401 (its type follows the variable's shape)
        """A shared array of variables in 64 bits, with its labels, as `Solution.plan` gives it.

        Args:
            name: which.
        """
        if name not in self.shared:
            raise KeyError(f"No shared variable is named {name!r}. For the others, use `scenarios.plan`.")
        first = self.scenarios[0]
        stems = [names.stem for names in first._legend.variables]
        return first.plan(name) if name in stems else float(np.where(self.ok, self.shared[name], np.nan))

    def raise_for_status(self) -> None:
        """Raise `SolveError` unless there is a plan. It needs known values, so call it outside `jit`."""
        if is_traced(self.status):
            raise TypeError("raise_for_status cannot run under jit or vmap. Return the result, or test `ok`.")
        if not self.ok:
            status = Status(int(self.status))
            raise SolveError(f"{status.name}. {self._trouble()}", status)

    def _mean_of(self, objectives: np.ndarray) -> np.ndarray:
        """What `objective` would be if the scenarios had these. One that cannot happen may have NaN."""
        probabilities = np.asarray(self.probabilities, np.float64)
        may_happen = probabilities > 0
        confidence = None if self.confidence is None else np.asarray(self.confidence)
        return np.asarray(mean_of_the_worst(objectives[may_happen], probabilities[may_happen], confidence))

    def _obstacle(self) -> str:
        return self.scenarios._obstacle()

    def _trouble(self) -> str:
        if len(self.conflict) == 1:
            return f"Scenario {listed(self.conflict)} has no plan even by itself. Call `explain` on its model."
        if self.conflict:
            return (
                f"No shared plan suits all of the scenarios {listed(self.conflict)}. Share fewer variables, give "
                "these a way out such as a costly purchase, or let a goal pass its limit with `hard=False`."
            )
        if self._invalid:
            return f"The scenarios {listed(self._invalid)} are malformed. {Status.INVALID_INPUT.message}"
        if self.status == Status.INVALID_INPUT:
            return "Some scenario is malformed, or the probabilities are negative or do not add up to 1."
        assert self.scenarios._broken is not None
        return self.scenarios._trouble(int(np.argmax(self.scenarios._broken)))
