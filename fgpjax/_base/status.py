"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of a solve. `message` says what it means and what to try.

    Attributes:
        SOLVED: the plan keeps every hard rule.
        INFEASIBLE: no plan does.
        NOT_CONVERGED: no plan passed the checks, and none was proved impossible.
        NON_FINITE: an expression or its slope is NaN or infinite.
        INVALID_INPUT: a traced number or a scenario's cell is malformed.
        UNBOUNDED: a goal with no target can be improved without end.
        BROKEN: a plan that was given to `evaluate` breaks a hard rule.

    Examples:
        >>> fgp.Status(1).name
        'INFEASIBLE'
        >>> fgp.Status.SOLVED.message.split(".")[0]
        'The plan keeps every hard rule'
    """

    SOLVED = 0
    INFEASIBLE = 1
    NOT_CONVERGED = 2
    NON_FINITE = 3
    INVALID_INPUT = 4
    UNBOUNDED = 5
    BROKEN = 6

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]


RUNNING = -1  # in place of a status, while an engine is at work


class Obstacle(enum.IntEnum):
    """Why a model admits no proof."""

    NONE = 0
    EXPRESSION = 1
    CURVATURE = 2
    RATIOS = 3
    DENOMINATOR = 4
    METHOD = 5
    MEMBERSHIP = 6

    def explained(self, owner: str) -> str:
        """`owner` names a goal or a constraint."""
        return f"{owner} {_REASONS[self]}"


class SolveError(RuntimeError):
    """Raised by `Solution.raise_for_status`, and by tools that need a solved model.

    Args:
        message: what went wrong, and what to try.
        status: the status of the first failed scenario. It is kept as `status`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 6), fgp.at_least([0, 1], 8, 6, priority=2)]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10)])
        >>> try:
        ...     fgp.solve(model).raise_for_status()
        ... except fgp.SolveError as error:
        ...     print(error.status.name)
        INFEASIBLE
    """

    def __init__(self, message: str, status: Status = Status.NOT_CONVERGED) -> None:
        super().__init__(message)
        self.status = status


_REASONS = {
    Obstacle.EXPRESSION: "has an expression that is not known to be convex in the direction that the model pushes it.",
    Obstacle.CURVATURE: (
        "is not convex with these numbers. If it holds a covariance, check that for a negative eigenvalue, "
        "or give it with more digits."
    ),
    Obstacle.RATIOS: (
        "makes a sum of ratios, or of a ratio and something else, which can have several local optima. "
        "A ratio is proved as a constraint, as the only goal of a level, or under `MaxMin`."
    ),
    Obstacle.DENOMINATOR: (
        "has a denominator that can reach 0 or change sign, as far as the bounds and the linear constraints say. "
        "Add one that keeps it positive, or multiply the ratio out."
    ),
    Obstacle.METHOD: (
        "is not linear, and the method may need it to do worse than it can. That is not convex, "
        "whereas `Hierarchy(strict=False)` is."
    ),
    Obstacle.MEMBERSHIP: "has a membership that is not searched: its `shape` is not given, or `global_search` is off.",
}

_MESSAGES = {
    Status.SOLVED: "The plan keeps every hard rule. `certified` tells whether it is also proved to be the best.",
    Status.INFEASIBLE: (
        "No plan keeps every limit, minimum, constraint and bound. Call `explain(model, method)` to see which "
        "conflict, or let a goal pass its limit with `hard=False`. If `certified` is false, the finding is local: "
        "try another `start`, or `AugmentedLagrangian(starts=16)`."
    ),
    Status.NOT_CONVERGED: (
        "No plan passed the checks, and none was proved impossible. Raise `max_steps` (or `max_nodes` or "
        "`time_limit`) in the solver's settings, give a better `start`, and replace kinks of nonlinear terms "
        "with constraints. If the model is linear or convex, `solver=fgp.Highs()` takes far larger models."
    ),
    Status.NON_FINITE: (
        "An expression or its slope is NaN or infinite. Bound the variables to where the expressions are defined, "
        "or give a `start` there."
    ),
    Status.INVALID_INPUT: (
        "A traced number makes the model malformed: a NaN, a target on the wrong side of its limit, crossed bounds "
        "or a negative weight. Build this scenario's model outside `jit`, `vmap` and `sweep` to see which."
    ),
    Status.UNBOUNDED: (
        "There is no best plan: no rule stops a `maximize` or `minimize` goal, or one that `Efficient` pushes past its "
        "target. Add the bound or the constraint that is missing, or give a goal with no target one."
    ),
    Status.BROKEN: "The plan that was given breaks a hard rule. `violations` names each.",
}
