"""Fuzzy goal programming in JAX."""

from ._analysis.alternatives import Alternatives, alternatives
from ._analysis.compare import Comparison, compare
from ._analysis.evaluate import evaluate
from ._analysis.explain import Explanation, explain
from ._analysis.frontier import frontier
from ._analysis.payoff import Payoff, payoff, werners
from ._analysis.sensitivity import Sensitivity, sensitivity
from ._analysis.tune import Tuning, tune
from ._base.status import SolveError, Status
from ._compat import keep_old_paths as _keep_old_paths
from ._engines.settings import AugmentedLagrangian, Highs
from ._files.reading import read
from ._hedge.entry import hedge
from ._hedge.result import Hedge
from ._methods.compensatory import Additive, Blend, Importance, MaxMin
from ._methods.efficient import Efficient
from ._methods.formulation import Formulation
from ._methods.method import Method
from ._methods.preemptive import Hierarchy, Lexicographic
from ._methods.satisficing import Satisficing
from ._methods.sums import Sums
from ._model.algebra.expression import Expression, Relation, labelled
from ._model.custom_memberships import Custom
from ._model.goals import Constraint
from ._model.memberships import Exponential, Linear, Logistic, Membership, Piecewise
from ._model.model import Model
from ._model.stating import about, at_least, at_most, maximize, minimize
from ._model.uncertain.distributions import Normal, Samples, Triangular
from ._model.variables import Variable
from ._report.exploring_plots import plot_alternatives, plot_breakpoints, plot_frontier
from ._report.plots import plot_achievements, plot_map, plot_memberships, plot_sensitivity, plot_sweep, plot_tradeoff
from ._solve.entry import solve
from ._solve.solution import Solution
from ._solve.warm_start import WarmStart
from ._sweep.breakpoints import Breakpoints, breakpoints
from ._sweep.entry import sweep, sweep_chunks
from ._sweep.scenarios import grid
from ._sweep.tradeoff import tradeoff

_keep_old_paths()

__all__ = [
    "Additive",
    "Alternatives",
    "AugmentedLagrangian",
    "Blend",
    "Breakpoints",
    "Comparison",
    "Constraint",
    "Custom",
    "Efficient",
    "Explanation",
    "Exponential",
    "Expression",
    "Formulation",
    "Hedge",
    "Hierarchy",
    "Highs",
    "Importance",
    "Lexicographic",
    "Linear",
    "Logistic",
    "MaxMin",
    "Membership",
    "Method",
    "Model",
    "Normal",
    "Payoff",
    "Piecewise",
    "Relation",
    "Samples",
    "Satisficing",
    "Sensitivity",
    "Solution",
    "SolveError",
    "Status",
    "Sums",
    "Triangular",
    "Tuning",
    "Variable",
    "WarmStart",
    "about",
    "alternatives",
    "at_least",
    "at_most",
    "breakpoints",
    "compare",
    "evaluate",
    "explain",
    "frontier",
    "grid",
    "hedge",
    "labelled",
    "maximize",
    "minimize",
    "payoff",
    "plot_achievements",
    "plot_alternatives",
    "plot_breakpoints",
    "plot_frontier",
    "plot_map",
    "plot_memberships",
    "plot_sensitivity",
    "plot_sweep",
    "plot_tradeoff",
    "read",
    "sensitivity",
    "solve",
    "sweep",
    "sweep_chunks",
    "tradeoff",
    "tune",
    "werners",
]
