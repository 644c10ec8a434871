"""Whether a sweep is so short that it should be compiled in haste.

Unoptimised, and one scenario at a time, the shortcut compiles three to five times sooner, and runs five to twenty times
slower. Nobody waits long for that on a short table, unless there are many such tables.

Work is counted in matrix entries, of which hasty code gets through some five million a second.
"""

import dataclasses
import functools
import math

from .._solve.inputs import Outline
from .scenario_problem import ScenarioProblem

_PER_SCENARIO = 300  # beside its entries
_MOST_AT_ONCE = 1_200_000
_MOST_IN_ALL = 20_000_000  # which has then taken as long as optimising does


@dataclasses.dataclass
class _Account:
    work: float = 0.0


@functools.lru_cache(maxsize=64)
def _account_of(problem: ScenarioProblem) -> _Account:
    return _Account()


def is_brief(problem: ScenarioProblem, size: Outline, scenarios: int) -> bool:
    """Count one more sweep of a problem. Once one has been worth optimised code, all the later ones use that."""
    work = scenarios * (size.variables * size.rows + _PER_SCENARIO)
    account = _account_of(problem)
    account.work += work if work <= _MOST_AT_ONCE else math.inf
    return account.work <= _MOST_IN_ALL
