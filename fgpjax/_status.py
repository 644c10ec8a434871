"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of a solve. `message` says what it means and what to try."""

    SOLVED = 0
    INFEASIBLE = 1
    NOT_CONVERGED = 2
    NON_FINITE = 3
    INVALID_INPUT = 4

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]


class SolveError(RuntimeError):
    """Raised by `Solution.raise_for_status`. `status` is that of the first failed scenario."""

    def __init__(self, message: str, status: Status = Status.NOT_CONVERGED) -> None:
        super().__init__(message)
        self.status = status


_MESSAGES = {
    Status.SOLVED: "The plan passed the KKT check. `certified` tells whether it is also proved globally best.",
    Status.INFEASIBLE: (
        "No plan keeps every limit, minimum, constraint and bound. Call `explain(model, method)` to see which "
        "conflict, or let a goal pass its limit with `hard=False`. If `certified` is false, the verdict is local: "
        "try another `start`, or `AugmentedLagrangian(starts=16)`."
    ),
    Status.NOT_CONVERGED: (
        "The solver stopped before the KKT check passed. Raise `max_steps` (or `max_nodes`) or loosen `tolerance` in "
        "`AugmentedLagrangian`, give a better `start`, and replace kinks such as `abs` or `maximum` with constraints."
    ),
    Status.NON_FINITE: (
        "An expression or its slope is NaN or infinite. Bound the variables to where the expressions are defined, "
        "or give a `start` there."
    ),
    Status.INVALID_INPUT: (
        "A traced number makes the model malformed: a NaN, a target on the wrong side of its limit, crossed bounds "
        "or a negative weight. Build this scenario's model outside `jit`, `vmap` and `sweep` to see which."
    ),
}
