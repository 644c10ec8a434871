"""The three forms that an expression takes: a dense matrix, a sparse matrix, or a traced function.

Each maps the flat vector of variables to a flat vector of values.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.backend import in_numpy, xp
from .._base.indexing import segment_sum
from .._base.trees import Fixed, pytree, static
from .._jax.checks import check_indices, check_twice_differentiable
from .._jax.compilation import signature
from .._jax.dispatch import runs_in_jax
from .._jax.piecewise_affine import is_affine
from .._jax.precision import working_precision
from .._jax.program import Program, trace, with_indices_hoisted
from .._jax.tracing import eagerly, is_traced
from .pitfalls import advice_on
from .sources import Source, check_reopened, stored
from .sparsity import Pattern, Triplets, find_pattern
from .validation import Rule, not_finite

T = TypeVar("T")

# Up to this many Jacobian entries, or this few rows, a function's Jacobian is taken as dense.
_SMALL_ENTRIES = 5_000
_FEW_ROWS = 4
_MOSTLY_ZEROS = 0.25  # a large matrix that is emptier than this is stored as sparse


@pytree
class DenseAffine:
    """`matrix @ x + offset`."""

    matrix: Numbers  # [values, variables]
    offset: Numbers  # [values]
    is_affine = True
    pattern = None

    def __call__(self, x: Numbers) -> Array:
        return xp.sum(self.matrix * x, axis=1) + self.offset

    @property
    def size(self) -> int:
        return self.offset.shape[0]

    def entries(self, x: Numbers) -> Numbers:
        """The Jacobian's entries, row by row."""
        return self.matrix.reshape(-1)

    def rules(self) -> Iterator[Rule]:
        yield _finite_rule(not_finite(self.matrix).any(axis=1) | not_finite(self.offset))


@pytree
class SparseAffine:
    """`matrix @ x + offset`, for a matrix with `values` at the places of `pattern`."""

    values: Numbers  # [entries]
    offset: Numbers  # [values]
    pattern: Pattern = static()
    is_affine = True

    @staticmethod
    def of(entries: Triplets, shape: tuple[int, int], offset: Numbers | None = None) -> "SparseAffine":
        values, pattern = entries.merged(shape)
        return SparseAffine(values, np.zeros(shape[0]) if offset is None else offset, pattern)

    @property
    def triplets(self) -> Triplets:
        return Triplets(self.pattern.rows, self.pattern.columns, self.values)

    def __call__(self, x: Numbers) -> Array:
        return segment_sum(self.values * x[self.pattern.columns], self.pattern.rows, self.size) + self.offset

    @property
    def size(self) -> int:
        return self.pattern.shape[0]

    def entries(self, x: Numbers) -> Numbers:
        return self.values

    def with_rows(self, order: np.ndarray) -> "SparseAffine":
        pattern, sources = self.pattern.with_rows(order)
        return SparseAffine(self.values[sources], self.offset[order], pattern)

    def rules(self) -> Iterator[Rule]:
        yield _finite_rule(not_finite(self.values).any() | not_finite(self.offset).any())


@pytree
class Function:
    """Any JAX function. Without a pattern, its Jacobian is dense."""

    constants: tuple[Numbers, ...]
    program: Program = static()
    size: int = static()
    pattern: Pattern | None = static()
    source = None  # a `Source`, until a JAX transformation rebuilds this with other numbers

    @runs_in_jax
    def __call__(self, x: Numbers) -> Array:
        return self.program.for_solver(self.constants, x)[0]

    @property
    def is_affine(self) -> bool:
        return is_affine(self.program)

    @runs_in_jax
    def entries(self, x: Numbers) -> Numbers:
        return jax.jacrev(self)(x).reshape(-1) if self.pattern is None else self.pattern.entries_of(self, x)

    def rules(self) -> Iterator[Rule]:
        # A function may hold NaN on purpose, in a branch of `where`. Only traced numbers are surely data.
        for constant in self.constants:
            if is_traced(constant) and jnp.issubdtype(constant.dtype, jnp.floating):
                yield _finite_rule(jnp.isnan(constant).any())

    def __deepcopy__(self, memo: dict) -> "Function":
        return self

    def __reduce__(self) -> tuple:
        """A traced program cannot be pickled. So store the coefficients, or else the user's function by its name."""
        if self.is_affine and self.pattern is not None and not is_traced(self):
            with working_precision(), eagerly(), in_numpy():
                matrix = as_sparse(self, self.pattern.shape[1])
            return type(matrix), tuple(vars(matrix).values())
        return _reopen, stored(self, self.source)


@pytree
class Placed:
    """An expression in some of a table's variables."""

    inner: "FlatExpression"
    columns: Pattern = static()  # a row for each of its variables, which says where that is
    pattern: Pattern = static()

    @staticmethod
    def at(inner: "FlatExpression", columns: np.ndarray, width: int) -> "Placed":
        own = inner.pattern or Pattern.full(inner.size, len(columns))
        places = Pattern(np.arange(len(columns)), columns, (len(columns), width))
        return Placed(inner, places, Pattern(own.rows, columns[own.columns], (inner.size, width)))

    def __call__(self, x: Numbers) -> Array:
        return self.inner(x[self.columns.columns])

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def is_affine(self) -> bool:
        return self.inner.is_affine

    def entries(self, x: Numbers) -> Numbers:
        return self.inner.entries(x[self.columns.columns])


@pytree
class Repeated:
    """Copies of a nonlinear expression, each with its own numbers and in its own variables."""

    inner: "FlatExpression"  # whose leaves are stacked
    columns: Pattern = static()  # a row for each copy
    pattern: Pattern = static()
    is_affine = False

    @staticmethod
    def at(inner: "FlatExpression", size: int, columns: np.ndarray, width: int) -> "Repeated":
        """`columns` are `[copies, variables]`, and `size` is that of one."""
        copies, count = columns.shape
        own = inner.pattern or Pattern.full(size, count)
        rows = size * np.arange(copies)[:, None] + own.rows
        places = Pattern(np.repeat(np.arange(copies), count), columns.reshape(-1), (copies, width))
        return Repeated(inner, places, Pattern(rows.ravel(), columns[:, own.columns].ravel(), (copies * size, width)))

    @runs_in_jax
    def __call__(self, x: Numbers) -> Array:
        return jax.vmap(lambda copy, own: copy(own))(self.inner, self._own(x)).reshape(-1)

    @property
    def size(self) -> int:
        return self.pattern.shape[0]

    @runs_in_jax
    def entries(self, x: Numbers) -> Numbers:
        return jax.vmap(lambda copy, own: copy.entries(own))(self.inner, self._own(x)).reshape(-1)

    def _own(self, x: Numbers) -> Numbers:
        return x[self.columns.columns].reshape(self.columns.shape[0], -1)


FlatExpression = DenseAffine | SparseAffine | Function | Placed | Repeated


def as_sparse(affine: FlatExpression, width: int) -> SparseAffine:
    """The coefficients of an affine expression, inside a trace or an `in_numpy()` block."""
    origin = xp.zeros(width)
    return SparseAffine(affine.entries(origin), affine(origin), affine.pattern or Pattern.full(affine.size, width))


def _finite_rule(broken: Numbers | np.bool_) -> Rule:
    return Rule(broken, "its expression has a NaN or infinite coefficient. Fill in or drop the missing data.")


def from_matrix(matrix: Numbers) -> DenseAffine | SparseAffine:
    is_large = _is_large(*matrix.shape) and not is_traced(matrix)
    return _affine(cast(np.ndarray, matrix), np.zeros(len(matrix)), is_large=is_large)


def _is_large(height: int, width: int) -> bool:
    return height > _FEW_ROWS and height * width > _SMALL_ENTRIES


def _reopen(source: Source, samples: np.ndarray) -> FlatExpression:
    """A function from a pickle. Pickles name this."""
    expression, _ = from_function(source, source.width)
    check_reopened(expression, source, samples)
    return expression


def from_function(function: Callable[[Array], ArrayLike], width: int) -> tuple[Function, tuple[int, ...]]:
    """Trace and check a function of the user's. Also give the shape of its values."""

    def flat(x: Array) -> tuple[Array, Fixed[tuple[int, ...]]]:
        values = jnp.asarray(function(x))
        if not jnp.issubdtype(values.dtype, jnp.floating):
            raise ValueError(
                f"its expression returns {values.dtype}, not real numbers. Return the quantity itself, "
                "and put what it is compared with in the target or the bounds."
            )
        return values.astype(np.float64).reshape(-1), Fixed(values.shape)

    try:
        traced = trace(flat, jax.ShapeDtypeStruct((width,), np.float64))
        check_indices(flat, traced, width)
    except Exception as error:
        if advice := advice_on(error):
            raise ValueError(f"in its function, {advice}") from error
        if not isinstance(error, TypeError | IndexError | KeyError):
            raise
        raise ValueError(
            "its expression cannot be evaluated on the variables. Check its shapes and keys, and use `jax.numpy` "
            f"in place of NumPy, pandas and `if`. {type(error).__name__}: {error}"
        ) from error
    program, constants, (_, shape) = traced
    check_twice_differentiable(program, constants, width)
    expression = _function(program, constants, math.prod(shape.value), width)
    if isinstance(function, Source):
        vars(expression)["source"] = function
    return expression, shape.value


def traced_expression(function: Callable[[Array], Array], width: int) -> FlatExpression:
    """A function from one vector to another that is known to be sound."""
    program, constants, values = trace(function, jax.ShapeDtypeStruct((width,), np.float64))
    return with_matrices([_function(program, constants, values.size, width)], width)[0]


def _function(program: Program, constants: tuple, size: int, width: int) -> Function:
    pattern = find_pattern(lambda x: program(constants, x)[0], size, width) if _is_large(size, width) else None
    return Function(constants, program, size, pattern)


def with_matrices(expressions: Sequence[T], width: int) -> list[T | DenseAffine | SparseAffine]:
    """Each small affine function whose numbers are known, as its coefficients.

    One compiled program works them all out, and in that, functions that differ only in numbers and indices are one.
    """
    alike: dict[tuple[Program, Hashable], list[tuple[int, tuple]]] = {}
    for place, each in enumerate(expressions):
        if isinstance(each, Function) and each.is_affine and not (_is_large(each.size, width) or is_traced(each)):
            program, own = with_indices_hoisted(
                each.program, each.constants, jax.ShapeDtypeStruct((width,), np.float64)
            )
            alike.setdefault((program, signature(own)), []).append((place, own))
    groups = list(alike.values())
    programs = Fixed(tuple(program for program, _ in alike))
    with working_precision(), eagerly(), in_numpy():
        constants = [jax.tree.map(_stacked, *(own for _, own in group)) for group in groups]
        counts = [np.zeros(len(group)) for group in groups]
        found = _coefficients(programs, constants, counts, np.zeros(width)) if groups else []

    height = sum(offsets.size for _, offsets in found)
    converted: list[T | DenseAffine | SparseAffine] = list(expressions)
    for group, (matrices, offsets) in zip(groups, found, strict=True):
        for (place, _), matrix, offset in zip(group, matrices, offsets, strict=True):
            converted[place] = _affine(np.asarray(matrix), offset, is_large=_is_large(height, width))
    return converted


def _stacked(*constants: Numbers) -> Numbers:
    return (np if isinstance(constants[0], np.ndarray) else jnp).stack(constants)  # a random key is JAX's


@runs_in_jax
def _coefficients(programs: Fixed[tuple[Program, ...]], constants: list, members: list, origin: Numbers) -> list:
    """For each program, its members' Jacobians and their values at the origin."""

    def of_one(program: Program, constants: tuple, _: Array) -> tuple[Array, Array]:
        function = Function(constants, program, 0, None)
        return jax.jacrev(function)(origin), function(origin)

    return [
        jax.vmap(functools.partial(of_one, program))(*own)
        for program, *own in zip(programs.value, constants, members, strict=True)
    ]


def _affine(matrix: np.ndarray, offset: Numbers, *, is_large: bool) -> DenseAffine | SparseAffine:
    """`is_large`: it is, or is part of, a large matrix."""
    if not (is_large and np.mean(matrix != 0) < _MOSTLY_ZEROS):
        return DenseAffine(matrix, offset)
    rows, columns = np.nonzero(matrix)
    return SparseAffine(matrix[rows, columns], offset, Pattern(rows, columns, (len(matrix), matrix.shape[1])))
