"""Which scenarios leave no shared plan: a set that fails together, though without any one of them it does not.

A set is tried by filling the whole form with copies of its members, so no trial needs a compilation of its own.
"""

import numpy as np

from .._analysis.explain import smallest_conflict
from .._base.status import Status
from .._base.trees import take
from .._solver.highs_settings import Solver
from .extensive import Given, Setup, solve_form


def conflicting_scenarios(setup: Setup, given: Given, solver: Solver, blame: np.ndarray) -> list[int]:
    """All the scenarios together are known to fail. Those with the most `blame` are tried first."""
    count = len(blame)

    def fails(chosen: list[int]) -> bool:
        if not chosen:
            return False
        copies = given._replace(cells=take(given.cells, np.resize(chosen, count)))
        return int(solve_form(setup, copies, solver).found.outcome.verdict.status) == Status.INFEASIBLE

    suspects = np.argsort(-np.nan_to_num(blame), kind="stable").tolist()
    enough = 1
    while enough < count and not fails(suspects[:enough]):
        enough *= 2
    return sorted(smallest_conflict(fails, [], suspects[:enough], test=False))
