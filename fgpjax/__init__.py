"""Fuzzy goal programming in JAX."""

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
