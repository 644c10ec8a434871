"""Fuzzy goal programming in JAX."""

from ._analysis.compare import Comparison, compare
from ._analysis.explain import Explanation, explain
from ._analysis.payoff import Payoff, payoff, werners
from ._analysis.plots import plot_map, plot_memberships, plot_sensitivity, plot_sweep
from ._analysis.sensitivity import Sensitivity, sensitivity
from ._analysis.tune import Tuning, tune
from ._methods.additive import Additive
from ._methods.blend import Blend
from ._methods.hierarchy import Hierarchy
from ._methods.importance import Importance
from ._methods.lexicographic import Lexicographic
from ._methods.maxmin import MaxMin
from ._model.goals import Constraint, about, at_least, at_most
from ._model.memberships import Custom, Exponential, Linear, Logistic, Piecewise
from ._model.model import Model
from ._model.variables import Variable
from ._solution import Solution
from ._solve import solve
from ._solver.settings import AugmentedLagrangian
from ._status import SolveError, Status
from ._sweep.driver import sweep, sweep_chunks
from ._sweep.scenarios import grid

__all__ = [
    "Additive",
    "AugmentedLagrangian",
    "Blend",
    "Comparison",
    "Constraint",
    "Custom",
    "Explanation",
    "Exponential",
    "Hierarchy",
    "Importance",
    "Lexicographic",
    "Linear",
    "Logistic",
    "MaxMin",
    "Model",
    "Payoff",
    "Piecewise",
    "Sensitivity",
    "Solution",
    "SolveError",
    "Status",
    "Tuning",
    "Variable",
    "about",
    "at_least",
    "at_most",
    "compare",
    "explain",
    "grid",
    "payoff",
    "plot_map",
    "plot_memberships",
    "plot_sensitivity",
    "plot_sweep",
    "sensitivity",
    "solve",
    "sweep",
    "sweep_chunks",
    "tune",
    "werners",
]
