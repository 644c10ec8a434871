"""A constraint as text, row by row."""

import functools

import numpy as np

from .._base.showing import as_text
from .._model.algebra.expression import Expression
from .._model.algebra.formula import Formula, Plan, Symbol, evaluate
from .._model.algebra.printing import letters, rows_text
from .._model.binding import with_labels_matched
from .._model.expressions import DenseAffine, SparseAffine
from .._model.goals import Constraint
from .._model.naming import VariableNames, name_rows
from .._model.numbers import spread
from .._model.sparsity import Triplets


@as_text.register(Constraint)
def _constraint_text(constraint: Constraint) -> str:
    """One of a function, or of coefficients that are in no model yet, has no rows to show."""
    if constraint._has_uncertain_bound:
        return repr(constraint)
    if isinstance(constraint.expr, Expression):
        own, arrangement = constraint.expr._values()
        matched = with_labels_matched(constraint, constraint.expr.shape)
        return rows_text(own, arrangement.label_at, letters(), _flat_bounds(matched, constraint.expr.shape))
    shape, layout = constraint._shape, constraint._layout
    if shape is None or layout is None or (formula := _formula(constraint.expr, layout)) is None:
        return repr(constraint)
    names = name_rows(constraint.name, "constraint", shape, constraint._axes)
    return rows_text(formula, names, functools.partial(_name, layout), _flat_bounds(constraint, shape))


def _flat_bounds(constraint: Constraint, shape: tuple[int, ...]) -> list:
    return [spread(bound, shape) for bound in constraint._bounds]


def _formula(expression: object, layout: VariableNames) -> Formula | None:
    plan = Plan((sum(map(len, layout)),))
    if isinstance(expression, SparseAffine):
        return Formula.of_matrix(plan, expression.triplets, expression.offset)
    if isinstance(expression, DenseAffine):
        return Formula.of_matrix(plan, Triplets.of_dense(expression.matrix, np.arange(*plan.shape)), expression.offset)
    function = getattr(getattr(expression, "source", None), "function", None)
    return function.args[0] if isinstance(function, functools.partial) and function.func is evaluate else None


def _name(layout: VariableNames, _: Symbol, column: int) -> str:
    ends = np.cumsum(list(map(len, layout)))
    block = int(np.searchsorted(ends, column, side="right"))
    return layout[block](column - ends[block] + len(layout[block]))
