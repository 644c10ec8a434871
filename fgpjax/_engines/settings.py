"""The settings of the two engines that a user can choose."""

import dataclasses
import numbers
from typing import Literal, TypeAlias

import jax

USUAL_TOLERANCE = 1e-9  # which leaves a tenfold margin under the certificate's tolerance for rows


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class AugmentedLagrangian:
    """Settings of the augmented-Lagrangian projected-gradient solver.

    Args:
        tolerance: the largest KKT residual, in scaled units, at which a level may stop. It can only make a plan
            more exact: what `SOLVED` and `certified` mean is fixed, so anything over 1e-9 acts as 1e-9.
        max_steps: the pivots, or the Newton steps, allowed for one attempt at one level. The default grows with
            the model.
        linear_algebra: `"dense"`, `"matrix_free"`, or `"auto"` to choose by the model's size. `"matrix_free"` takes
            no pivots, since they need the matrix whole.
        inner: `"newton"`, or `"lbfgsb"` to run jaxopt's L-BFGS-B on each subproblem before the Newton step.
        global_search: whether to prove the optimum when memberships are not concave. If false, the answer
            is a local one. Whole numbers, soft limits and strict orders are searched either way.
        max_nodes: the budget of the search. When it is spent, the best plan so far is returned with its gap.
        starts: how many starting points to try where no proof is possible. The first is the model's own.
        seed: the seed of the other starting points.
        pivots: whether simplex pivots go first, on a model whose rows are linear. They usually finish it.
        time_limit: the seconds that the search of an untraced solve may take, apart from compiling. When they are
            spent, the best plan so far is returned with its gap.

    Examples:
        >>> solver = fgp.AugmentedLagrangian(max_nodes=500, starts=16)  # then: fgp.solve(model, solver=solver)
        >>> solver.max_nodes
        500
    """

    tolerance: float = 1e-9
    max_steps: int | None = None
    linear_algebra: Literal["auto", "dense", "matrix_free"] = "auto"
    inner: Literal["newton", "lbfgsb"] = "newton"
    global_search: bool = True
    max_nodes: int = 20_000
    starts: int = 1
    seed: int = 0
    pivots: bool = True
    time_limit: float | None = None

    @property
    def _accepted(self) -> float:
        """The residual at which a level counts as converged."""
        return min(self.tolerance, USUAL_TOLERANCE)

    @property
    def _timeless(self) -> "AugmentedLagrangian":
        """The same with no time limit, which no compiled program can see."""
        return self if self.time_limit is None else dataclasses.replace(self, time_limit=None)

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, numbers.Real) and 0 < self.tolerance < 1):
            raise ValueError(f"tolerance is {self.tolerance!r}. Give a number between 0 and 1, such as 1e-9.")
        for name, least in (("max_steps", 1), ("max_nodes", 1), ("starts", 1), ("seed", 0)):
            value = getattr(self, name)
            if name == "max_steps" and value is None:
                continue
            if not (isinstance(value, numbers.Integral) and least <= int(value) < 2**31):
                raise ValueError(f"{name} is {value!r}. Give a whole number from {least} to 2**31 - 1.")
        for name, options in (("linear_algebra", ("auto", "dense", "matrix_free")), ("inner", ("newton", "lbfgsb"))):
            if getattr(self, name) not in options:
                raise ValueError(f"{name} is {getattr(self, name)!r}. Choose one of {', '.join(map(repr, options))}.")
        if self.pivots not in (True, False):
            raise ValueError(f"pivots is {self.pivots!r}. Give True or False.")
        check_time_limit(self.time_limit)


def check_time_limit(limit: float | None) -> None:
    if limit is not None and (isinstance(limit, bool) or not (isinstance(limit, numbers.Real) and limit > 0)):
        raise ValueError(f"time_limit is {limit!r}. Give a positive number of seconds, or None.")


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
