"""The three forms that an expression takes: a dense matrix, a sparse matrix, or a traced function.

Each maps the flat vector of variables to a flat vector of values.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numbers import Array, Rule, as_numbers, is_traced, not_finite
from .._precision import working_precision
from .._trees import pytree, static
from .indexing import check_indices
from .program import Program, trace
from .sparsity import Pattern, find_pattern

# Up to this many Jacobian entries, or this few rows, a function's Jacobian is taken as dense.
_SMALL_ENTRIES, _FEW_ROWS = 5_000, 4
_MOSTLY_ZEROS = 0.25  # a large matrix that is emptier than this is stored as sparse


@pytree
class DenseAffine:
    """`matrix @ x + offset`."""

    matrix: Array
    offset: Array
    is_affine = True
    pattern = None

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.matrix * x, axis=1) + self.offset

    @property
    def size(self) -> int:
        return self.offset.shape[0]

    def entries(self, x: Array) -> Array:
        """The Jacobian's entries, row by row."""
        return self.matrix.reshape(-1)

    def rules(self) -> Iterator[Rule]:
        yield _finite_rule(not_finite(self.matrix).any(axis=1) | not_finite(self.offset))


@pytree
class SparseAffine:
    """`matrix @ x + offset`, for a matrix with `values` at the places of `pattern`."""

    values: Array
    offset: Array
    pattern: Pattern = static()
    is_affine = True

    def __call__(self, x: Array) -> Array:
        return self.offset + jax.ops.segment_sum(self.values * x[self.pattern.columns], self.pattern.rows, self.size)

    @property
    def size(self) -> int:
        return self.pattern.shape[0]

    def entries(self, x: Array) -> Array:
        return self.values

    def rules(self) -> Iterator[Rule]:
        yield _finite_rule(not_finite(self.values).any())


@pytree
class Function:
    """Any JAX function. Without a pattern, its Jacobian is dense."""

    constants: tuple[Array, ...]
    program: Program = static()
    size: int = static()
    pattern: Pattern | None = static()

    def __call__(self, x: Array) -> Array:
        return self.program(self.constants, x)[0]

    @property
    def is_affine(self) -> bool:
        return self.program.is_affine

    def entries(self, x: Array) -> Array:
        return jax.jacrev(self)(x).reshape(-1) if self.pattern is None else self.pattern.entries_of(self, x)

    def rules(self) -> Iterator[Rule]:
        # A function may hold NaN on purpose, in a branch of `where`. Only traced numbers are surely data.
        for constant in self.constants:
            if is_traced(constant) and jnp.issubdtype(constant.dtype, jnp.floating):
                yield _finite_rule(jnp.isnan(constant).any())


Expression = DenseAffine | SparseAffine | Function


def _finite_rule(broken: Array) -> Rule:
    return Rule(broken, "its expression has a NaN or infinite coefficient. Fill in or drop the missing data.")


def convert(
    expr: Any, unflatten: Callable[[Array], Any], width: int, variable_shape: tuple[int, ...] | None
) -> tuple[Expression, tuple[int, ...]]:
    """Turn what the user gave into an expression, and return it with the shape of its values."""
    if callable(expr):
        return _from_function(lambda x: expr(unflatten(x)), width)
    if hasattr(expr, "to_bcoo"):
        expr = expr.to_bcoo()
    if hasattr(expr, "tocoo") or hasattr(expr, "nse"):
        _check_width(expr.shape, width)
        return _from_sparse(expr, width), tuple(expr.shape[:-1])
    matrix = as_numbers(expr, "the expression, unless it is a function of x,")
    if matrix.shape == variable_shape and matrix.shape[-1:] != (width,):
        matrix = matrix.reshape(-1)
    _check_width(matrix.shape, width)
    shape = matrix.shape[:-1]
    matrix, offset = matrix.reshape(-1, width), np.zeros(math.prod(shape))
    if _is_large(*matrix.shape) and not is_traced(matrix) and np.mean(matrix != 0) < _MOSTLY_ZEROS:
        rows, columns = np.nonzero(matrix)
        return SparseAffine(matrix[rows, columns], offset, Pattern(rows, columns, matrix.shape)), shape
    return DenseAffine(matrix, offset), shape


def _is_large(height: int, width: int) -> bool:
    return height > _FEW_ROWS and height * width > _SMALL_ENTRIES


def _check_width(shape: tuple[int, ...], width: int) -> None:
    if shape[-1:] != (width,):
        raise ValueError(
            f"its coefficients have shape {shape}, but the model has {width} variables. "
            "Give one coefficient per variable along the last axis."
        )


def _from_function(function: Callable[[Array], Any], width: int) -> tuple[Expression, tuple[int, ...]]:
    shapes = []

    def flat(x: Array) -> Array:
        values = jnp.asarray(function(x))
        if not jnp.issubdtype(values.dtype, jnp.floating):
            raise ValueError(
                f"its expression returns {values.dtype}, not real numbers. Return the quantity itself, "
                "and put what it is compared with in the target or the bounds."
            )
        shapes.append(values.shape)
        return values.astype(np.float64).reshape(-1)

    try:
        program, constants = trace(flat, jax.ShapeDtypeStruct((width,), np.float64))
        check_indices(program, constants)
    except (TypeError, IndexError, KeyError) as error:
        raise ValueError(
            "its expression cannot be evaluated on the variables. Check its shapes and keys, and use `jax.numpy` "
            f"in place of NumPy, pandas and `if`. {type(error).__name__}: {error}"
        ) from error
    size = math.prod(shapes[0])
    if _is_large(size, width):
        return Function(constants, program, size, find_pattern(flat, size, width)), shapes[0]
    expression = Function(constants, program, size, None)
    if not program.is_affine or is_traced(constants):
        return expression, shapes[0]
    with working_precision(), jax.core.eval_context():
        offset, pullback = jax.vjp(expression, np.zeros(width))
        (matrix,) = jax.vmap(pullback)(np.eye(size))
    return DenseAffine(np.asarray(matrix), np.asarray(offset)), shapes[0]


def _from_sparse(matrix: Any, width: int) -> Expression:
    height = math.prod(matrix.shape[:-1])
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        places, values = np.stack(entries.coords, axis=-1), entries.data
    elif is_traced(matrix.indices) or matrix.n_batch or matrix.n_dense:
        return _from_function(lambda x: matrix @ x, width)[0]
    else:
        places, values = np.asarray(matrix.indices), matrix.data
    stored = np.flatnonzero((places < matrix.shape).all(axis=1))  # BCOO pads with places out of range
    flat, slots = np.unique(np.ravel_multi_index(tuple(places[stored].T), matrix.shape), return_inverse=True)
    values = as_numbers(values, "the sparse matrix")[stored]
    summed = (
        jax.ops.segment_sum(values, slots, len(flat)) if is_traced(values) else np.bincount(slots, values, len(flat))
    )
    return SparseAffine(summed, np.zeros(height), Pattern(flat // width, flat % width, (height, width)))
