"""Leave out of a scenario's small matrices the entries that are always 0, before they are repeated a thousand times."""

import jax
import numpy as np

from .._base.indexing import gather
from .._base.trees import replace
from .._model.expressions import DenseAffine, Function, SparseAffine
from .._model.numbers import Pieces
from .._model.sparsity import Pattern, find_pattern
from .._model.table import Part, Table
from .._sweep.scenario_problem import Built


def known_patterns(built: Built) -> tuple[Pattern | None, ...]:
    """For each dense matrix, where its numbers are not known to be 0."""
    known = built.problem.program.known_outputs(built.constants)
    shapes, structure = jax.tree.flatten(built.shapes)
    marks = [
        np.broadcast_to(True, shape.shape) if value is None else value != 0
        for value, shape in zip(known, shapes, strict=True)
    ]
    table = jax.tree.unflatten(structure, marks).table
    return tuple(_pattern(each.matrix) if isinstance(each, DenseAffine) else None for each in table.expressions)


def _pattern(marks: object) -> Pattern:
    matrix = np.concatenate([np.asarray(part) for part in (marks.parts if isinstance(marks, Pieces) else [marks])])
    rows, columns = np.nonzero(matrix)
    return Pattern(rows, columns, (len(matrix), matrix.shape[1]))


def thinned(table: Table, patterns: tuple[Pattern | None, ...]) -> Table:
    pairs = zip(table.expressions, patterns, strict=True)
    return replace(table, expressions=tuple(_thinned(each, pattern, len(table.lower)) for each, pattern in pairs))


def _thinned(expression: Part, pattern: Pattern | None, width: int) -> Part:
    if isinstance(expression, DenseAffine) and pattern is not None:
        values = gather(jax.numpy.ravel(expression.matrix), pattern.rows * width + pattern.columns)
        return SparseAffine(values, expression.offset, pattern)
    if isinstance(expression, Function) and expression.pattern is None:
        return replace(expression, pattern=find_pattern(expression, expression.size, width))
    return expression
