"""Take a goal or constraint from one model into another, whose variables may be more, or in another order.

Its expression goes by the first model's flat vector, so each place in that is found again by name and by label.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Numbers
from .._base.messages import warn
from .._base.trees import replace
from .._jax.tracing import is_traced
from .alignment import listed, look_up, place
from .expressions import DenseAffine, FlatExpression, Function, SparseAffine, traced_expression
from .labels import UNMATCHED, Axis, pair_off
from .naming import Names, VariableNames, flat_names
from .numbers import library_for
from .sources import Source
from .sparsity import Pattern, Triplets, find_pattern
from .uncertain.forms import Drawn, Form, Fuzzy, Gaussian


def moved(
    expression: FlatExpression | Form, old: VariableNames, new: VariableNames, owner: str
) -> FlatExpression | Form:
    """The same expression of the same variables, for another layout."""
    columns = new_places(old, new)
    width = sum(map(len, new))
    is_lost = columns == UNMATCHED
    if is_lost.any():
        is_lost &= _used(expression, len(columns))
    names = flat_names(old) if is_lost.any() else ()
    lost = listed([names[column] for column in np.flatnonzero(is_lost)])

    if len(columns) == width and np.all((columns == np.arange(width)) | (columns == UNMATCHED)):
        if lost:
            warn(
                f"{owner} comes from a model with {lost}, which this one lacks, so it goes by position. State it anew."
            )
        return expression
    if lost:
        raise ValueError(f"it comes from a model with {lost}, which this one lacks. State it anew for these variables.")
    return _with_columns(expression, columns, width)


def new_places(old: VariableNames, new: VariableNames) -> np.ndarray:
    """Where each old variable is in the new flat vector, or UNMATCHED. A model's only array needs no name."""
    are_single = len(old) == len(new) == 1
    arrays = [0] if are_single else pair_off([each.stem for each in new], [each.stem for each in old]).places
    firsts = np.cumsum([0, *map(len, new)])
    places = []
    for names, array in zip(old, arrays, strict=True):
        own = np.full(len(names), UNMATCHED) if array == UNMATCHED else _places_within(names, new[array])
        places.append(np.where(own == UNMATCHED, UNMATCHED, firsts[array] + own))
    return np.concatenate(places)


def _places_within(old: Names, new: Names) -> np.ndarray:
    nowhere = np.full(len(old), UNMATCHED)
    if old == new or not (old.labels and new.labels):
        is_flat = min(len(old.shape), len(new.shape)) <= 1
        return np.arange(len(old)) if old.shape == new.shape or (is_flat and len(old) == len(new)) else nowhere
    wanted = Axis.product(old.every_axis)
    given = Axis.product(new.every_axis)
    (found,), _ = place([given], [wanted])
    homes = [home for home in found if home is not None]
    if not len(homes) == len(given.levels) == len(wanted.levels):
        return nowhere
    return look_up([level.codes for level in given.levels], [home.codes for home in homes])


def _used(expression: FlatExpression | Form, width: int) -> np.ndarray:
    """Which variables an expression may depend on."""
    if isinstance(expression, DenseAffine):
        return np.ones(width, bool) if is_traced(expression) else np.any(np.asarray(expression.matrix) != 0, axis=0)
    patterns: list[Pattern | None]
    if isinstance(expression, Gaussian):
        patterns = [expression.mean.pattern, expression.risks.pattern]
    elif isinstance(expression, Drawn):
        patterns = [expression.first.pattern, expression.changes.pattern]
    elif isinstance(expression, Function):  # one that is not affine may depend on a variable and have no slope in it
        patterns = [find_pattern(expression, expression.size, width) if expression.is_affine else None]
    else:
        patterns = [expression.pattern]
    columns = [np.arange(width) if pattern is None else pattern.columns for pattern in patterns]
    return np.isin(np.arange(width), np.concatenate(columns))


def _with_columns(expression: FlatExpression | Form, columns: np.ndarray, width: int) -> FlatExpression | Form:
    def sparse(matrix: SparseAffine) -> SparseAffine:
        entries = Triplets(matrix.pattern.rows, columns[matrix.pattern.columns], matrix.values)
        return SparseAffine.of(entries, (matrix.size, width), matrix.offset)

    if isinstance(expression, DenseAffine):
        sources = np.full(width + 1, len(columns))  # a column of zeros is added, and the last place takes UNMATCHED
        sources[columns] = np.arange(len(columns))
        padded = library_for(expression.matrix).pad(expression.matrix, ((0, 0), (0, 1)))
        return DenseAffine(padded[:, sources[:-1]], expression.offset)
    if isinstance(expression, SparseAffine):
        return sparse(expression)
    if isinstance(expression, Fuzzy):
        old = expression.pattern
        order = np.lexsort((columns[old.columns], old.rows))
        pattern = Pattern(old.rows[order], columns[old.columns[order]], (expression.size, width))
        return Fuzzy(expression.low[order], expression.likely[order], expression.high[order], pattern)
    if isinstance(expression, Gaussian):
        return replace(expression, mean=sparse(expression.mean), risks=sparse(expression.risks))
    if isinstance(expression, Drawn):
        return Drawn(sparse(expression.first), sparse(expression.changes))
    assert isinstance(expression, Function)
    return _function_with_columns(expression, columns, width)


@dataclasses.dataclass(frozen=True)
class Moved:
    """A function of an old flat vector, as one of the new. Pickles name this."""

    function: Function | Source
    columns: np.ndarray

    def __call__(self, x: Numbers) -> Array:
        places = np.maximum(self.columns, 0)  # a variable that is gone is not used, so any will do
        return jnp.asarray(self.function(jnp.asarray(x)[places]))


def _function_with_columns(function: Function, columns: np.ndarray, width: int) -> FlatExpression:
    """The user's own function is not called again, as its data may have changed. It is kept for pickling."""
    expression = traced_expression(Moved(function, columns), width)
    if isinstance(expression, Function) and (source := function.source) is not None:
        vars(expression)["source"] = Source.of_flat(Moved(source, columns), source.owner, width)
    return expression
