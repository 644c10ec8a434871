"""The settings of the optional engine, which is in `_highs`."""

import dataclasses
import numbers
from typing import TypeAlias

import jax

from .settings import AugmentedLagrangian, check_time_limit

PROVING_GAP = 1e-7


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Highs:
    """Solve with HiGHS, on the host: for affine models with many whole numbers, or very many variables.

    It needs the extra `fgpjax[highs]`. Results, proofs and derivatives mean what they do with the default engine.

    Args:
        time_limit: the seconds that one solve, or one scenario of a sweep, may take over all its levels. When they are
            spent, the best plan so far is returned with its gap.
        gap: the share of a level's largest term to within which its search goes. A larger one is faster, and leaves
            the plan without `certified` unless it happens to be proved.
        threads: how many HiGHS may use. The default is its own choice, and one for each scenario of a sweep.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2, integer=True), goals, [fgp.Constraint([2, 3], upper=20, name="wood")])
        >>> fgp.solve(model, solver=fgp.Highs(time_limit=60)).x.tolist()
        [8.0, 1.0]
    """

    time_limit: float | None = None
    gap: float = PROVING_GAP
    threads: int | None = None

    @property
    def _timeless(self) -> "Highs":
        """For a program that does not call HiGHS, and so is the same under any settings."""
        return Highs()

    def __post_init__(self) -> None:
        check_time_limit(self.time_limit)
        if isinstance(self.gap, bool) or not (isinstance(self.gap, numbers.Real) and 0 <= self.gap < 1):
            raise ValueError(f"gap is {self.gap!r}. Give a number from 0 to under 1, such as 1e-4.")
        threads = self.threads
        is_count = isinstance(threads, numbers.Integral) and not isinstance(threads, bool) and 1 <= threads < 2**31
        if not (threads is None or is_count):
            raise ValueError(f"threads is {threads!r}. Give a positive whole number, or None.")


Solver: TypeAlias = AugmentedLagrangian | Highs

_BESIDE_HIGHS = AugmentedLagrangian(pivots=False, max_nodes=2**31 - 1)


def default_engine_settings(solver: Solver) -> AugmentedLagrangian:
    """Beside HiGHS they only shape the problem, and set the tolerance."""
    return _BESIDE_HIGHS if isinstance(solver, Highs) else solver
