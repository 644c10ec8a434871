"""Which entries of a function's Jacobian can be non-zero, and how to compute only those."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numbers import Array, is_traced
from .._precision import working_precision
from .._trees import ByValue
from .program import CUSTOM_DERIVATIVES, PRODUCTS, Step, keeps_affine, trace

_ELEMENTWISE = frozenset((
    "add", "sub", "neg", "div", "max", "min", "clamp", "abs", "sign", "pow", "integer_pow", "square", "sqrt",
    "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "tan", "atan", "erf",
))  # fmt: skip
_REDUCTIONS = frozenset(("reduce_max", "reduce_min", "reduce_prod"))
_PROBE_ENTRIES = 2_000_000  # Jacobian entries probed at once: bounds the working memory at 16 MB


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern(ByValue):
    """The places of a matrix's entries, sorted by row."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @staticmethod
    def full(height: int, width: int) -> "Pattern":
        """Every entry."""
        return Pattern(np.repeat(np.arange(height), width), np.tile(np.arange(width), height), (height, width))

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """A group for each row, such that rows of one group share no column."""
        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        next_free = np.zeros(self.shape[1], int)
        colours = np.zeros(self.shape[0], int)
        for row in range(self.shape[0]):
            columns = self.columns[starts[row] : starts[row + 1]]
            taken = next_free[columns]
            colours[row] = taken.max(initial=0)
            next_free[columns] = colours[row] + 1
        return colours

    def entries_of(self, function: Callable[[Array], Array], x: Array) -> Array:
        """The Jacobian's entries at `x`, from one backward product for each group of rows."""
        pullback = jax.vjp(function, x)[1]
        colours = jnp.asarray(self.colours)

        def add_group(colour: Array, entries: Array) -> Array:
            (gradient,) = pullback((colours == colour).astype(x.dtype))
            return jnp.where(self.colours[self.rows] == colour, gradient[self.columns], entries)

        return lax.fori_loop(0, int(self.colours.max(initial=0)) + 1, add_group, jnp.zeros(len(self.rows)))


class _Moving(NamedTuple):
    """A stand-in for a value that depends on x: positive, and rising with whatever the value depends on."""

    value: Array


class _UnknownPatternError(Exception):
    pass


def find_pattern(function: Callable[[Array], Array], height: int, width: int) -> Pattern | None:
    """A pattern that holds at every x and for every traced constant, or None if none can be told."""
    program, constants = trace(function, jax.ShapeDtypeStruct((width,), np.float64), inline=CUSTOM_DERIVATIVES)
    known = [None if is_traced(constant) else constant for constant in constants]

    def stand_in(x: Array) -> Array:
        (result,) = program.interpret([_Moving(x), *known], _dependence)
        if not isinstance(result, _Moving):
            raise _UnknownPatternError
        return result.value

    block = max(1, min(height, _PROBE_ENTRIES // width))
    rows, columns = [], []
    with working_precision(), jax.core.eval_context():
        try:
            pullback = jax.vmap(jax.vjp(stand_in, jnp.ones(width))[1])
        except _UnknownPatternError:
            return None
        for first in range(0, height, block):
            row, column = np.nonzero(np.asarray(pullback(np.eye(block, height, first))[0]) != 0)
            rows.append(first + row)
            columns.append(column)
    return Pattern(np.concatenate(rows), np.concatenate(columns), (height, width))


def _dependence(step: Step, operands: list[Any]) -> list[Any]:
    """Run a step so that nothing can cancel. None stands for a value that is unknown and has no slope."""
    moving = [operand.value for operand in operands if isinstance(operand, _Moving)]
    if not moving:
        return [None] * len(step.results) if any(operand is None for operand in operands) else step(*operands)
    name, result = step.primitive.name, step.results[0]
    if not any(jnp.issubdtype(aval.dtype, jnp.floating) for aval in step.results):
        return [None] * len(step.results)
    if name in _ELEMENTWISE or name == "select_n" or (name == "mul" and any(o is None for o in operands)):
        return [_Moving(jnp.broadcast_to(sum(moving), result.shape).astype(result.dtype))]
    if name in _REDUCTIONS:
        return [_Moving(jnp.sum(moving[0], step.params["axes"]))]
    if not (keeps_affine(step) or name in PRODUCTS):
        raise _UnknownPatternError

    def positive(operand: Any, aval: Any) -> Array:
        if isinstance(operand, _Moving):
            return operand.value
        is_float = jnp.issubdtype(aval.dtype, jnp.floating)
        if operand is None and not is_float:
            raise _UnknownPatternError
        if operand is None:
            return jnp.ones(aval.shape, aval.dtype)
        return jnp.asarray(operand != 0, aval.dtype) if is_float else operand

    values = step(*(positive(operand, aval) for operand, aval in zip(operands, step.types, strict=True)))
    # Adding 1 keeps a padded or masked zero from hiding the other factor of a later product.
    return [_Moving(value + 1) for value in values]
