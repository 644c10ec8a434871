"""A function with kinks, and the same function with a variable in the place of each.

A kink is the largest of some terms. Its variable is kept at or over each by a row, its gap. Where a variable that is
too high can only harm a plan, that is all it takes. Elsewhere the kink must be exact: the search closes one gap.
A function that also curves is read by `atoms/`, and comes here only if that fails or a method needs its true value.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Numbers
from .._base.trees import ByValue, pytree, static
from .._jax.piecewise_affine import find_kinks, run_with, slope_signs
from .._jax.precision import working_precision
from .._jax.tracing import eagerly, is_traced
from .expressions import FlatExpression, Function, traced_expression
from .sparsity import Pattern


@dataclasses.dataclass(frozen=True, eq=False)
class KinkList(ByValue):
    """Each array has one entry per kink. A kink's terms may hold those before it."""

    options: np.ndarray  # how many terms it has, and so gaps
    is_exact: np.ndarray
    depth: int  # no more than this many lie within each other


@pytree
class Kinked:
    """`values` and `gaps` take the user's variables followed by this function's own."""

    function: Function | None  # which only a model's own table needs
    values: FlatExpression
    gaps: FlatExpression
    kinks: KinkList = static()

    def __call__(self, x: Numbers) -> Array:
        assert self.function is not None
        return self.function(x)

    @property
    def size(self) -> int:
        return self.values.size

    @property
    def pattern(self) -> Pattern | None:
        return self.values.pattern if self.function is None else self.function.pattern

    @property
    def is_affine(self) -> bool:
        """Once its kinks are variables."""
        return self.values.is_affine


class Pressure(NamedTuple):
    """Which way a model would like some of an expression's values to go."""

    up: bool
    down: bool


def is_piecewise_affine(expression: FlatExpression) -> bool:
    return expression.is_affine or (isinstance(expression, Function) and find_kinks(expression.program).are_all)


def has_kinks(expression: FlatExpression) -> bool:
    return isinstance(expression, Function) and bool(find_kinks(expression.program).steps)


def with_kinks_read(function: Function, width: int, pressure: Pressure) -> Kinked:
    """Read the kinks of a function of `width` variables. If its numbers are known, that is done once."""
    if is_traced(function):
        return _read(function, width, pressure)
    known = vars(function).setdefault("readings", {})
    if pressure not in known:
        with eagerly():
            known[pressure] = _read(function, width, pressure)
    return known[pressure]


def _read(function: Function, width: int, pressure: Pressure) -> Kinked:
    with working_precision():
        shapes = _term_shapes(function, width)
    options = np.repeat([terms for _, terms in shapes], [count for count, _ in shapes])

    def epigraph(point: Array) -> _Epigraph:
        return _with_kink_variables(function, point[:width], point[width:], follows_terms=False)

    def loosened(x: Array, excess: Array) -> Array:
        return _with_kink_variables(function, x, excess, follows_terms=True).values

    signs = slope_signs(loosened, width, len(options))
    is_exact = (signs.may_raise & pressure.up) | (signs.may_lower & pressure.down)
    return Kinked(
        function=function,
        values=traced_expression(lambda point: epigraph(point).values, width + len(options)),
        gaps=traced_expression(lambda point: epigraph(point).gaps, width + len(options)),
        kinks=KinkList(options, is_exact, depth=len(shapes)),
    )


def _term_shapes(function: Function, width: int) -> list[tuple[int, int]]:
    """For each step that has kinks, how many, and of how many terms."""
    shapes = []

    def largest(terms: Array) -> Array:
        shapes.append((terms.size // terms.shape[-1], terms.shape[-1]))
        return terms[..., 0]

    x = jax.ShapeDtypeStruct((width,), np.float64)
    jax.eval_shape(lambda x: run_with(function.program, largest, function.constants, x), x)
    return shapes


class _Epigraph(NamedTuple):
    values: Array
    gaps: Array


def _with_kink_variables(function: Function, x: Array, own: Array, *, follows_terms: bool) -> _Epigraph:
    """Run with `own` for the kinks. One that `follows_terms` also rises with each of them, as the true kink may."""
    gaps = []
    used = 0

    def largest(terms: Array) -> Array:
        nonlocal used
        count = terms.size // terms.shape[-1]
        variables = own[used : used + count].reshape(terms.shape[:-1])
        used += count
        gaps.append(jnp.ravel(variables[..., None] - terms))
        return variables + jnp.sum(terms, axis=-1) if follows_terms else variables

    (values,) = run_with(function.program, largest, function.constants, x)
    return _Epigraph(values, jnp.concatenate(gaps))
