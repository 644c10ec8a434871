"""Warn of nonlinear expressions that are written out at such length that they would take minutes to compile.

JAX unrolls a Python loop, and a solve compiles each operation again in every derivative. An array operation counts
once, however many terms it has.
"""

from .expressions import Expression, Function
from .kinks import is_piecewise_affine
from .warnings import warn

_MOST_OPERATIONS = 300  # about 30 terms of a sum of distances

_ARRAY_FORM = (
    "Write it with arrays: `jnp.sum(jnp.hypot(x[0] - a, x[1] - b))` in place of "
    "`sum(jnp.hypot(x[0] - a[i], x[1] - b[i]) for i in range(n))`, or use `jax.vmap`. "
    "One goal or constraint may also return an array, in place of many that are alike."
)


class LengthWatch:
    """Counts the operations of one model's nonlinear expressions."""

    def __init__(self) -> None:
        self.lengths: list[tuple[int, str]] = []

    def see(self, expression: Expression, owner: str) -> None:
        if isinstance(expression, Function) and not is_piecewise_affine(expression):
            self.lengths.append((len(expression.program.steps), owner))

    def warn_if_long(self) -> None:
        total = sum(length for length, _ in self.lengths)
        if total <= _MOST_OPERATIONS:
            return
        longest, owner = max(self.lengths, key=lambda each: each[0])
        others = f", and the model's other nonlinear expressions {total - longest:,}" if total > longest else ""
        warn(
            f"{owner} has {longest:,} operations{others}, as a Python loop makes. Past {_MOST_OPERATIONS} in all, "
            f"compiling can take minutes and gigabytes. {_ARRAY_FORM}"
        )
