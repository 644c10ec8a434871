"""Where the classes in released pickles are now. A pickle names each class by the module that it had then."""

import sys
import types

from ._base.status import SolveError, Status
from ._engines.attempt import Guess
from ._engines.settings import AugmentedLagrangian, Highs
from ._jax.program import Program
from ._methods.compensatory import Additive, Blend, Importance, MaxMin
from ._methods.preemptive import Hierarchy, Lexicographic
from ._model.custom_memberships import Custom, TracedCurve
from ._model.memberships import Exponential, Linear, Logistic, Membership, Piecewise
from ._solve.solution import GoalResult, RowLabels, Solution

_MOVED: dict[str, list[type]] = {
    "_levels": [Guess],
    "_methods.additive": [Additive],
    "_methods.blend": [Blend],
    "_methods.hierarchy": [Hierarchy],
    "_methods.importance": [Importance],
    "_methods.lexicographic": [Lexicographic],
    "_methods.maxmin": [MaxMin],
    "_model.memberships": [Custom],
    "_model.memberships.base": [Membership],
    "_model.memberships.custom": [Custom, TracedCurve],
    "_model.memberships.piecewise": [Piecewise],
    "_model.memberships.smooth": [Exponential, Linear, Logistic],
    "_model.program": [Program],
    "_solution": [GoalResult, RowLabels, Solution],
    "_solve.levels": [Guess],
    "_solver.highs_settings": [Highs],
    "_solver.settings": [AugmentedLagrangian],
    "_status": [SolveError, Status],
}


def keep_old_paths() -> None:
    """Let `pickle` find each class in its old module, which may be gone."""
    for name, classes in _MOVED.items():
        path = f"fgpjax.{name}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        vars(module).update({each.__name__: each for each in classes})
