"""Read an expression as the user gives it: algebra, a function, a matrix, a table, or a dict by variable."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.arrays import Numbers, PyTree
from .._jax.tracing import is_traced
from .algebra import expression as algebra
from .algebra.formula import Formula, evaluate, has_finite_numbers, in_plan
from .algebra.values import complete
from .alignment import Aligner, leading_rows, listed, notice_totals
from .expressions import DenseAffine, FlatExpression, SparseAffine, from_function, from_matrix, with_matrices
from .labelled import labels_of
from .labels import UNMATCHED, Axis, label_text, pair_off
from .naming import flat_names
from .numbers import as_numbers, library_for, may_be_rounded
from .sources import Source
from .sparsity import Triplets
from .uncertain.forms import Form
from .validation import not_finite
from .variables import Listing, check_fits


class SparseMatrix(Protocol):
    """One of SciPy's or JAX's. They share no class, and are told by their attributes."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class BCOO(SparseMatrix, Protocol):
    """What is read of JAX's sparse matrix, whose class is experimental."""

    data: Array
    indices: Array
    n_batch: int
    n_dense: int

    def __matmul__(self, vector: Array) -> Array: ...


ExpressionLike: TypeAlias = (
    Callable[[PyTree], ArrayLike] | ArrayLike | SparseMatrix | Mapping | algebra.Expression | Formula
)


class Reading(NamedTuple):
    """An expression, with the shape and the labels of its rows."""

    expression: FlatExpression | Form
    shape: tuple[int, ...]
    rounded: bool  # some of its numbers arrived in 32 bits
    rows: Axis | None = None
    goes_by_order: bool = True  # it rests on the order of the variables


class Listed(NamedTuple):
    """The same for coefficients, entry by entry."""

    entries: Triplets
    shape: tuple[int, ...]
    rounded: bool
    rows: Axis | None
    goes_by_order: bool


class _Term(NamedTuple):
    """The coefficients of some neighbouring variables."""

    numbers: Numbers  # [variables], or [rows, variables]
    rows: Axis | None = None
    first: int = 0

    def entries(self, height: int) -> Triplets:
        count = self.numbers.shape[-1]
        matrix = library_for(self.numbers).broadcast_to(self.numbers, (height, count))
        return Triplets.of_dense(matrix, self.first + np.arange(count))


class CoefficientReader:
    """For one model's variables."""

    def __init__(self, listing: Listing) -> None:
        self.names = listing.names
        self.structure = listing.structure
        self.firsts = np.cumsum([0, *map(len, self.names)])
        self.width = int(self.firsts[-1])
        self.places: dict[int, list[int]] = {}  # of each variable, by its identity
        for place, variable in enumerate(listing.variables):
            self.places.setdefault(id(variable), []).append(place)
        pairs = zip(listing.variables, self.names, strict=True)
        self.aligners = [Aligner(names.shape, names.known_axes, variable._seen) for variable, names in pairs]

    def read(self, expr: ExpressionLike, owner: str) -> Reading:
        """Any expression that is not uncertain."""
        if isinstance(expr, algebra.Expression):
            return self.from_formula(complete(expr._values()).formula, expr.shape, owner)
        if isinstance(expr, Formula):
            return self.from_formula(expr, (expr.size,), owner)
        if isinstance(expr, Mapping):
            return self.from_dict(expr, f"{owner}: ")
        if labels_of(expr):
            return self.from_table(expr, f"{owner}: ")
        if callable(expr):
            function, shape = from_function(Source(expr, owner, self.names, self.structure), self.width)
            return Reading(function, shape, may_be_rounded(function.constants))
        if hasattr(expr, "to_bcoo"):
            return _from_jax_sparse(expr.to_bcoo(), self.width)
        if hasattr(expr, "nse"):
            return _from_jax_sparse(cast(BCOO, expr), self.width)
        if hasattr(expr, "tocoo"):
            entries = expr.tocoo()
            return _from_entries(np.stack(entries.coords, axis=-1), entries.data, entries.shape, self.width)
        matrix = as_numbers(expr, "the expression, unless it is a function of x,")
        if len(self.names) == 1 and matrix.shape == self.names[0].shape and matrix.shape[-1:] != (self.width,):
            matrix = matrix.reshape(-1)
        return _from_dense(matrix, self.width)

    def from_formula(self, formula: Formula, shape: tuple[int, ...], owner: str) -> Reading:
        """One that is not affine is traced as any function is."""
        flat = in_plan(formula, self._first_of, self.width)
        if not has_finite_numbers(flat):
            raise ValueError("its expression has a NaN or infinite coefficient. Look for a division by 0.")
        if flat.is_affine:
            entries = flat.terms[0].entries if flat.terms else Triplets.joined([])
            expression: FlatExpression = SparseAffine.of(entries, (flat.size, self.width), flat.constant)
        else:
            source = Source.of_flat(functools.partial(evaluate, flat), owner, self.width)
            expression, _ = from_function(source, self.width)
        return Reading(expression, shape, flat.is_rounded, goes_by_order=False)

    def _first_of(self, variable: object) -> int:
        places = self.places.get(id(variable), [])
        if len(places) > 1:
            stems = listed([self.names[place].stem for place in places])
            raise ValueError(f"its expression has a `Variable` that is in the model as {stems}. Make one for each.")
        if not places:
            raise ValueError(
                "its expression has a `Variable` that is not among the model's. Add it to them, or if the model was "
                "stored or changed, take it from `model.variables`."
            )
        return int(self.firsts[places[0]])

    def listed(self, coefficients: Any, owner: str) -> Listed:  # noqa: ANN401 (any form of coefficients)
        if isinstance(coefficients, Mapping):
            terms, rows, shape = self._terms(coefficients, f"{owner}: ")
            entries = Triplets.joined([term.entries(math.prod(shape)) for term in terms])
            return Listed(entries, shape, may_be_rounded([term.numbers for term in terms]), rows, goes_by_order=False)
        matrix, shape, rounded, rows, goes_by_order = self.read(coefficients, owner)
        (matrix,) = with_matrices([matrix], self.width)
        if isinstance(matrix, DenseAffine):
            return Listed(Triplets.of_dense(matrix.matrix, np.arange(self.width)), shape, rounded, rows, goes_by_order)
        if not isinstance(matrix, SparseAffine):
            raise ValueError("its sparse matrix has traced indices. Give known ones, or a dense matrix.")
        return Listed(matrix.triplets, shape, rounded, rows, goes_by_order)

    def from_table(self, table: object, owner: str) -> Reading:
        """A Series is one row. A DataFrame has the variables along one side, unless it has a variable's own shape."""
        what = "its table of coefficients"
        numbers = finite_numbers(table, what)
        given = labels_of(table)
        aligner = self.aligners[0] if len(self.names) == 1 else self._of_all_variables(given)
        notice_totals(numbers, given, aligner.axes, owner + what)
        term = _from_labelled(numbers, given, aligner, what, owner)
        is_labelled = any(aligner.share(axis) == 1 for axis in given) if len(self.names) > 1 else True
        return _from_dense(term.numbers, self.width)._replace(rows=term.rows, goes_by_order=not is_labelled)

    def _of_all_variables(self, given: tuple[Axis, ...]) -> Aligner:
        """Several variables go by their elements' full names, or else by their labels alone."""
        options = [Aligner((self.width,), (axis,)) for axis in self._element_axes]
        shares = [max(0 if axis.is_positions else option.share(axis) for axis in given) for option in options]
        has_labels = all(names.labels is not None or not names.shape for names in self.names)
        return options[np.argmax(shares)] if has_labels or any(shares) else Aligner((self.width,), None)

    @functools.cached_property
    def _element_axes(self) -> tuple[Axis, Axis]:
        bare = [text for names in self.names for text in names.bare_texts]
        return Axis(flat_names(self.names)), Axis(tuple(bare))

    def from_dict(self, entries: Mapping, owner: str) -> Reading:
        """The sum of each entry times its variable. Entries with a further axis make a row for each place on it."""
        terms, rows, height = self._terms(entries, owner)
        rounded = may_be_rounded([term.numbers for term in terms])

        def expression(x: Array) -> Numbers:
            parts = (term.numbers @ x[term.first : term.first + term.numbers.shape[-1]] for term in terms)
            return sum(parts, jnp.zeros(height))

        if is_traced([term.numbers for term in terms]):  # joining them now could round the known ones to 32 bits
            return Reading(*from_function(expression, self.width), rounded, rows, goes_by_order=False)
        matrix = np.zeros((*height, self.width))
        for term in terms:
            matrix[..., term.first : term.first + term.numbers.shape[-1]] += term.numbers
        return Reading(from_matrix(matrix.reshape(-1, self.width)), height, rounded, rows, goes_by_order=False)

    def _terms(self, entries: Mapping, owner: str) -> tuple[list[_Term], Axis | None, tuple[int, ...]]:
        """With the labels and the shape of their rows."""
        terms, rows = _on_common_rows([self._term(key, value, owner) for key, value in flattened(entries)], owner)
        return terms, rows, next((term.numbers.shape[:1] for term in terms if term.numbers.ndim > 1), ())

    def _term(self, key: object, value: object, owner: str) -> _Term:
        what = f"its entry {key!r}"
        first, variable = self._variable_named(key)
        term = _spread_over(variable, finite_numbers(value, what), labels_of(value), what, owner)
        return term._replace(first=first)

    def _variable_named(self, key: object) -> tuple[int, Aligner]:
        """Where a variable begins, or one element, by its full name or its label."""
        stems = [names.stem for names in self.names]
        (place,) = pair_off(stems, [key]).places
        if place != UNMATCHED:
            return int(self.firsts[place]), self.aligners[place]
        for axis in self._element_axes:
            (place,) = pair_off(axis.values, [label_text(key)]).places
            if place != UNMATCHED:
                return int(place), Aligner((), None)
        raise ValueError(f"its entry {key!r} names no one variable. The variables are {listed(stems)}.")


def _from_dense(coefficients: Numbers, width: int) -> Reading:
    _check_width(coefficients.shape, width)
    return Reading(from_matrix(coefficients.reshape(-1, width)), coefficients.shape[:-1], may_be_rounded(coefficients))


def _from_jax_sparse(matrix: BCOO, width: int) -> Reading:
    if not (is_traced(matrix.indices) or matrix.n_batch or matrix.n_dense):
        return _from_entries(np.asarray(matrix.indices), matrix.data, matrix.shape, width)
    _check_width(matrix.shape, width)
    return Reading(*from_function(lambda x: matrix @ x, width), may_be_rounded(matrix.data))


def _from_entries(places: np.ndarray, entries: Numbers, shape: tuple[int, ...], width: int) -> Reading:
    """A sparse matrix from its entries and their `[entries, axes]` places. Those in one place add up."""
    _check_width(shape, width)
    height = math.prod(shape[:-1])
    stored = np.flatnonzero((places < shape).all(axis=1))  # BCOO pads with places out of range
    rows, columns = np.divmod(np.ravel_multi_index(tuple(places[stored].T), shape), width)
    triplets = Triplets(rows, columns, as_numbers(entries, "the sparse matrix")[stored])
    return Reading(SparseAffine.of(triplets, (height, width)), tuple(shape[:-1]), may_be_rounded(entries))


def _check_width(shape: tuple[int, ...], width: int) -> None:
    if shape[-1:] != (width,):
        raise ValueError(
            f"its coefficients have shape {shape}, but the model has {width} variables. "
            "Give one coefficient per variable along the last axis."
        )


def flattened(entries: Mapping, prefix: str = "") -> Iterator[tuple[object, object]]:
    """Nested dicts are named as nested variables are."""
    for key, value in entries.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}" if prefix else key, value


def finite_numbers(value: object, what: str) -> Numbers:
    numbers = as_numbers(value, what)
    if not is_traced(numbers) and not_finite(numbers).any():
        place = np.argwhere(not_finite(numbers))[0]
        labels = [axis.values[index] for axis, index in zip(labels_of(value), place, strict=False)]
        where = f" at {listed(labels)}" if labels else ""
        raise ValueError(f"{what} has a NaN or infinite coefficient{where}. Fill in or drop the missing data.")
    return numbers


def _spread_over(variable: Aligner, numbers: Numbers, given: tuple[Axis, ...], what: str, owner: str) -> _Term:
    """One entry of a dict, matched or broadcast to its variable."""
    notice_totals(numbers, given, variable.axes, owner + what)
    shape = variable.shape
    rows = None
    if len(given) > 1 and shape:
        numbers, rows, _ = _from_labelled(numbers, given, variable, what, owner)
        shape = (math.prod(shape),)
    elif shape:
        numbers = variable.align(numbers, given, what, owner)
    elif given:
        rows = given[0]
    height = numbers.shape[:1] if numbers.ndim > len(shape) else ()
    check_fits(numbers.shape[len(height) :], shape, what, "the variable")
    spread = library_for(numbers).broadcast_to(numbers, height + shape)
    return _Term(spread.reshape(*height, math.prod(shape)), rows)


def _from_labelled(numbers: Numbers, given: tuple[Axis, ...], variable: Aligner, what: str, owner: str) -> _Term:
    """Coefficients with one variable's elements flat along the last axis."""
    if len(given) > 2:  # a list of tables, each of which is read alike
        cells = np.arange(math.prod(numbers.shape[1:])).reshape(numbers.shape[1:])
        order, rows, _ = _from_labelled(cells, given[1:], variable, what, owner)
        last = given[0] if order.ndim == 1 else rows and dataclasses.replace(rows, is_incidental=True)
        return _Term(numbers.reshape(len(numbers), -1)[:, order], last)
    if len(given) > 1 and _is_in_own_shape(given, variable):
        aligned = variable.align(numbers, given, what, owner)
        check_fits(aligned.shape, variable.shape, what, "the variable")
        return _Term(library_for(aligned).broadcast_to(aligned, variable.shape).reshape(-1))
    flat = variable.flat
    if len(given) == 1:
        return _Term(flat.align(numbers, given, what, owner))
    rows, columns = given
    if _runs_down(rows, columns, flat):
        numbers = numbers.T
        rows, columns = columns, rows
    return _Term(numbers[:, flat.align(np.arange(len(columns)), (columns,), what, owner)], rows)


def _is_in_own_shape(given: tuple[Axis, ...], variable: Aligner) -> bool:
    """Whether both sides of a table are the variable's, so that it is one row of coefficients."""
    shape = variable.shape
    return variable.has_room_for(given) or (tuple(map(len, given)) == shape and shape[0] != 1)


def _runs_down(rows: Axis, columns: Axis, flat: Aligner) -> bool:
    """Whether a DataFrame has the variables for its index, as a table of foods and their nutrients has."""
    if rows.is_positions:
        return False
    are_others = columns.is_positions or (None not in columns.names and not flat.has_name_of(columns))
    if are_others and flat.has_name_of(rows) and flat.share(rows):
        return True
    return flat.share(rows) > flat.share(columns)


def _on_common_rows(terms: list[_Term], owner: str) -> tuple[list[_Term], Axis | None]:
    """Put the terms that have rows in the order of the first that has labels for them."""
    rows = leading_rows(term.rows for term in terms)
    aligned = []
    for term in terms:
        if rows is not None and term.rows is not None:
            aligner = Aligner((len(rows),), (rows,), from_table=True)
            order = aligner.align(np.arange(len(term.rows)), (term.rows,), "an entry", owner)
            term = term._replace(numbers=term.numbers[order])
        aligned.append(term)
    heights = {len(term.numbers) for term in aligned if term.numbers.ndim > 1}
    if len(heights) > 1:
        raise ValueError(f"its entries have different numbers of rows: {sorted(heights)}. Give each the same rows.")
    return aligned, rows
