"""Where the classes in released pickles are now. A pickle names each class by the module that it had then."""

import sys
import types

from ._base.status import SolveError, Status
from ._engines.attempt import Guess
from ._jax.program import Program
from ._solve.solution import GoalResult, RowLabels, Solution

_MOVED: dict[str, list[type]] = {
    "fgpjax._levels": [Guess],
    "fgpjax._model.program": [Program],
    "fgpjax._solution": [GoalResult, RowLabels, Solution],
    "fgpjax._status": [SolveError, Status],
}


def keep_old_paths() -> None:
    """Let `pickle` import the modules that are gone."""
    for path, classes in _MOVED.items():
        module = sys.modules.setdefault(path, types.ModuleType(path))
        vars(module).update({each.__name__: each for each in classes})
