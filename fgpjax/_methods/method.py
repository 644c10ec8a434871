"""The base of all methods."""

import abc

from .._base.trees import Extensible
from .._model.model import Model
from .._reformulate.scheme import Scheme
from .formulation import Formulation, record


class Method(Extensible, abc.ABC):
    """A way to rank plans: the base of all methods.

    To write your own, subclass this and give `formulate`. Proofs, derivatives and sweeps follow by themselves.
    `Solution.objective` then has the value of each sum that it maximises. Crisp goals are refused.

    Examples:
        >>> class Balanced(fgp.Method):
        ...     def formulate(self, problem):
        ...         least = problem.variables(1)
        ...         problem.require(problem.achievement >= least)
        ...         problem.maximise(least + 0.01 * problem.weighted.sum())
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, Balanced()).x.tolist()
        [5.0, 5.0]
    """

    @abc.abstractmethod
    def formulate(self, problem: Formulation) -> None:
        """State the method, by at least one call of `problem.maximise`. This runs at every solve.

        Args:
            problem: the goals' achievements, and the means to add variables, requirements and levels.
        """

    def _scheme_for(self, model: Model) -> Scheme:
        """The method as the solver takes it. A model that it cannot take is refused."""
        refuse_crisp_goals(self, model)
        return record(self.formulate, model, type(self).__name__)


class BuiltIn(Method, Scheme):
    """A method that is its own scheme. Lifting the goals directly lets it use their positions, and slack."""

    _accepts_crisp = False

    def formulate(self, problem: Formulation) -> None:
        """A built-in method cannot be extended through this hook. Subclass `Method` itself."""
        raise TypeError(f"{type(self).__name__} builds on a built-in method. Subclass `Method` itself.")

    def _scheme_for(self, model: Model) -> Scheme:
        if type(self).formulate is not BuiltIn.formulate:
            return super()._scheme_for(model)
        if not self._accepts_crisp:
            refuse_crisp_goals(self, model)
        return self._fitted_to(model)

    def _fitted_to(self, model: Model) -> Scheme:
        """Check the method's arguments against a model, and resolve any names."""
        return self


def refuse_crisp_goals(method: Method, model: Model) -> None:
    for goal, names in zip(model.goals, model._legend.goals, strict=True):
        if goal._is_crisp and len(names):
            fault, mend = ("has no target", "a target and a limit") if goal.target is None else ("is crisp", "a limit")
            raise ValueError(
                f"Goal {names(0)!r} {fault}, and {type(method).__name__} compares achievements between 0 and 1. "
                f"Give it {mend}, or use Lexicographic or Additive."
            )
