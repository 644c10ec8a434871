"""`sensitivity` and its report: slopes, and how far they hold."""

import os
from typing import IO, TYPE_CHECKING

import numpy as np
from jax import Array

from .._base.showing import Shown, as_frame, as_table
from .._base.trees import fields_of, pytree, static
from .._engines.settings import Solver
from .._jax.compilation import compiled
from .._jax.derivatives import frozen
from .._jax.precision import user_float
from .._jax.tracing import as_jax_arrays, is_traced
from .._methods.method import Method
from .._model.model import Model
from .._model.naming import own_name
from .._solve.driver import drive
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, outline, prepare, widen
from .._solve.solution import Solution, make_solution
from .parameters import Parameters, list_parameters
from .ranges import Ranges
from .slopes import Results, Slopes, in_users_types, solve_with_slopes

if TYPE_CHECKING:
    import pandas as pd


@pytree
class Sensitivity(Shown):
    """How a solution moves with the model's numbers, in the user's units. In a sweep each array has a leading axis.

    Attributes:
        parameters: names such as `"profit.target"`, `"profit.limit"`, `"labour.upper"` and `"x[0].lower"`.
        values: each parameter's value.
        slopes: of each achievement (rows) in each parameter (columns), or of the value for a goal with no target.
            NaN if the model is not solved.
        shadow_prices: the slope of each level's objective (rows) in each parameter.
        binding: whether the plan sits on each parameter.
        kink: whether the slopes fail to predict small changes, so that they hold on one side at most. `kinks()` has
            the parameters in which they fail.
        solution: the solution itself.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> report = fgp.sensitivity(model)
        >>> report.shadow_price("wood.upper").tolist(), bool(report.kink)
        ([0.0, 0.125], False)
        >>> report.range("wood.upper")
        (8.0, 16.0)
    """

    values: Array
    slopes: Array
    shadow_prices: Array
    binding: Array
    kink: Array
    solution: Solution
    parameters: tuple[str, ...] = static()
    _value_bits: Array | None = None

    _ranges = None  # the `Ranges` of one known model. It is no field, so that JAX sees all reports alike.

    @staticmethod
    def _from_slopes(slopes: Slopes, solution: Solution, parameters: Parameters) -> "Sensitivity":
        return Sensitivity(**fields_of(slopes), solution=solution, parameters=parameters.names)

    def _column(self, parameter: str) -> int:
        if parameter not in self.parameters:
            legend = self.solution._legend
            owner, dot, field = parameter.rpartition(".")
            parameter = own_name(legend.goals + legend.constraints, owner) + dot + field
        if parameter not in self.parameters:
            raise KeyError(f"No parameter is named {parameter!r}. They include {self.parameters[:20]}.")
        return self.parameters.index(parameter)

    def slope(self, goal: str, parameter: str) -> Array:
        """The slope of one goal's achievement in one parameter, or of its value if it has no target."""
        return self.slopes[..., self.solution._legend.goal_index(goal), self._column(parameter)]

    def shadow_price(self, parameter: str) -> Array:
        """The slope of each level's objective in one parameter."""
        return self.shadow_prices[..., self._column(parameter)]

    def to_frame(self) -> "pd.DataFrame":
        """A DataFrame with a row per parameter (and scenario): its value, whether it binds, prices and slopes."""
        return as_frame(self)

    def range(self, parameter: str) -> tuple[float, float]:
        """The lowest and highest value of a parameter between which its slopes hold, while all others stay as they are.

        A slope in a bound of a linear model is constant there. Any other changes smoothly.
        """
        return self._known_ranges().of_parameter(self._column(parameter))

    def kinks(self) -> tuple[str, ...]:
        """The parameters whose slopes differ on their two sides, or that have no plan on one."""
        ranges = self._known_ranges()
        return tuple(self.parameters[column] for column in ranges.listed if ranges.has_kink(column))

    def sides(self, parameter: str) -> "pd.DataFrame":
        """The prices and slopes just `below` a parameter's value and just `above` it. They are NaN with no plan."""
        return as_table(self, "sides", self._column(parameter))

    def ranges(self) -> "pd.DataFrame":
        """A row per parameter: its `value`, its range from `low` to `high`, `kink`, and its prices and slopes."""
        return as_table(self, "ranges")

    def reduced_costs(self) -> "pd.DataFrame":
        """A row per variable: its `value`, and what each level gains per unit if the bound that it sits on rises."""
        return as_table(self, "reduced costs")

    def coefficients(self, goal: str | None = None) -> "pd.DataFrame":
        """The `value` of a linear goal's coefficients, and from `low` to `high` the range in which the plan holds.

        There the plan stays as it is or, if the goal is held on its target or its limit, shifts smoothly to keep it so.

        Args:
            goal: which, with a row per variable. By default there is a row for each coefficient of each linear goal
                that is not 0.
        """
        return as_table(self, "coefficients", goal)

    def to_excel(self, path: "str | os.PathLike | IO[bytes]") -> None:
        """Write the solution's workbook with this report in it, as `Solution.to_excel` does."""
        self.solution.to_excel(path, sensitivity=self)

    def _known_ranges(self) -> Ranges:
        if self._ranges is None:
            raise ValueError(
                "Ranges need the model, which a report from a sweep or from `jit` lacks, and so does a stored one if "
                "its functions cannot be pickled. Call `sensitivity` on the one model."
            )
        self.solution.raise_for_status()
        return self._ranges


def sensitivity(model: Model, method: Method = DEFAULT_METHOD, *, solver: Solver = DEFAULT_SOLVER) -> Sensitivity:
    """Solve a model, and find the slope of each achievement and each level in every target, limit and bound.

    Args:
        model: the model.
        method: how plans are ranked.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> float(fgp.sensitivity(model).slope("chairs", "tables.target"))
        -0.125
    """
    inputs = frozen(prepare(model, method, solver))
    parameters = list_parameters(model)
    nameless = Parameters(parameters.places, ())

    size = outline(inputs, solver)
    results = as_jax_arrays(drive(_run, inputs, size=size, solver=solver, parameters=nameless, dtype=user_float()))
    solution = make_solution(results.answer, model._legend, digits=results.digits)
    assert results.slopes is not None
    report = Sensitivity._from_slopes(results.slopes, solution, parameters)
    if not is_traced(report):
        vars(report)["_ranges"] = Ranges(model, method, solver, inputs)
    return report


@compiled
def _run(inputs: Inputs, *, solver: Solver, parameters: Parameters, dtype: np.dtype) -> Results:
    solved = solve_with_slopes(widen(inputs), solver, parameters)
    return in_users_types(solved.answer, solved.slopes, dtype)
