"""Match a distribution of coefficients to a model's variables. Each parameter is read as plain coefficients are."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.arrays import Numbers
from ..._base.trees import assemble, fields_of, replace
from ..._jax.precision import numpy_promotion
from ..._jax.tracing import is_traced
from ..alignment import Aligner, leading_rows, listed
from ..coefficients import CoefficientReader, Listed, Reading, finite_numbers, flattened
from ..expressions import SparseAffine
from ..labelled import Tagged, labels_of
from ..labels import Axis, match
from ..naming import flat_names
from ..numbers import as_numbers, library_for, may_be_rounded
from ..sparsity import Triplets
from ..validation import Rule, enforce
from . import distributions
from .distributions import (
    Distribution,
    Normal,
    Samples,
    Triangular,
    is_sparse,
    made_alike,
    normal_quantile,
    shape_of,
    triangular_value,
)
from .forms import Drawn, Form, Fuzzy, Gaussian, Owners, spread_rule, triangle_rule

_SPREADS = {"sd", "cov"}  # which a certain entry of a dict has none of


class _Risks(NamedTuple):
    """Some independent sources of risk, as rows."""

    entries: Triplets
    owners: np.ndarray  # per source: the expression's row


def as_distribution(expr: object) -> Distribution | None:
    """A dict with uncertain entries is a distribution of dicts."""
    if isinstance(expr, Distribution):
        return expr
    entries = dict(flattened(expr)) if isinstance(expr, Mapping) else {}
    kinds = {type(entry) for entry in entries.values() if isinstance(entry, Distribution)}
    if len(kinds) > 1:
        names = " and ".join(sorted(f"`{kind.__name__}`" for kind in kinds))
        raise ValueError(f"its entries mix {names}, whose confidences mean different things. Use one kind.")
    if not kinds:
        return None
    (kind,) = kinds
    example = next(entry for entry in entries.values() if isinstance(entry, kind))
    parameters: dict[str, dict] = {name: {} for name in fields_of(example)}
    for key, entry in entries.items():
        own = fields_of(entry) if isinstance(entry, kind) else {name: entry for name in parameters.keys() - _SPREADS}
        for name, value in own.items():
            parameters[name] |= {} if value is None else {key: value}
    return assemble(kind, **{name: value or None for name, value in parameters.items()})


class DistributionReader:
    """For one goal or constraint. Its `owner` begins a warning."""

    def __init__(self, reader: CoefficientReader, owner: str) -> None:
        self.reader = reader
        self.owner = owner
        self.width = reader.width

    def read(self, distribution: Distribution) -> Reading:
        with numpy_promotion():
            if isinstance(distribution, Triangular):
                return self._triangular(distribution)
            if isinstance(distribution, Normal):
                return self._normal(distribution)
            assert isinstance(distribution, Samples)
            return self._samples(distribution)

    def _triangular(self, distribution: Triangular) -> Reading:
        parts = self._parameters(fields_of(distribution), "its `Triangular`")
        shape = math.prod(parts[0].shape), self.width
        nothing = Triplets.joined([part.entries.zeroed() for part in parts])
        _, pattern = nothing.merged(shape)
        low, likely, high = (Triplets.joined([nothing, part.entries]).merged(shape)[0] for part in parts)
        self._enforce(triangle_rule(low, likely, high), pattern.columns)
        return _reading(Fuzzy(low, likely, high, pattern), parts)

    def _normal(self, distribution: Normal) -> Reading:
        stated = {name: value for name, value in fields_of(distribution).items() if name != "cov" and value is not None}
        parts = self._parameters(stated, "its `Normal`")
        mean = parts[0]
        height = math.prod(mean.shape)
        risks = [self._independent(sd.entries) for sd in parts[1:]]
        if distribution.cov is not None:
            risks += self._correlated(distribution.mean, distribution.cov, mean.shape)
        firsts = np.cumsum([0, *(len(each.owners) for each in risks)])
        entries = Triplets.joined([each.entries.moved(rows=first) for each, first in zip(risks, firsts, strict=False)])
        owners = Owners(np.concatenate([each.owners for each in risks]))
        form = Gaussian(self._matrix(mean.entries, height), self._matrix(entries, firsts[-1]), owners)
        reading = _reading(form, parts)
        return reading._replace(rounded=reading.rounded or may_be_rounded(distribution.cov))

    def _independent(self, sd: Triplets) -> _Risks:
        """Each coefficient is a source of risk of its own."""
        self._enforce(spread_rule(sd.values), sd.columns)
        values = library_for(sd.values).where(sd.values < 0, np.nan, sd.values)
        return _Risks(Triplets(np.arange(len(sd.rows)), sd.columns, values), owners=sd.rows)

    def _correlated(self, mean: object, cov: object, shape: tuple[int, ...]) -> Iterator[_Risks]:
        """A dict has a matrix for each of some entries."""
        entries = dict(flattened(mean)) if isinstance(mean, Mapping) else {}
        if not (isinstance(cov, Mapping) or len(entries) == 1):
            yield from self._from_covariance(cov, None if entries else mean, shape)
            return
        for key, block in flattened(cov) if isinstance(cov, Mapping) else [(*entries, cov)]:
            yield from self._from_covariance(block, entries.get(key), shape, key)

    def _from_covariance(
        self, cov: object, mean: object, shape: tuple[int, ...], key: object = None
    ) -> Iterator[_Risks]:
        """One matrix serves every row, unless each has its own."""
        matrices = _square(cov, shape)
        numbered = _places(cov, mean, matrices.shape[-1])
        places = self._coefficients(numbered if key is None else {key: numbered}, "its `cov`").entries
        sources = np.asarray(places.values, int) - 1
        if len(set(sources)) < matrices.shape[-1]:
            raise ValueError(f"its `cov` has shape {matrices.shape}. Give a row and a column for each coefficient.")
        stacked = matrices.reshape(-1, *matrices.shape[-2:])
        factors = [
            Triplets.of_dense(distributions.covariance_factor(each)[:, sources], places.columns) for each in stacked
        ]
        for row in range(math.prod(shape)):
            entries = factors[row % len(factors)]
            yield _Risks(entries, owners=np.full(entries.rows.max(initial=-1) + 1, row))

    def _samples(self, distribution: Samples) -> Reading:
        part = self._coefficients(self._with_flat_draws(distribution.draws), "its `Samples`")
        if not part.shape or not part.shape[0]:
            raise ValueError("its `Samples` have no draws. Put them on the first axis, as the rows of a table.")
        count, *shape = part.shape
        height = math.prod(shape)
        first = part.entries.where(part.entries.rows < height)
        repeated = first.with_rows(np.tile(np.arange(height), count))
        changes = Triplets.joined([part.entries, repeated._replace(values=-repeated.values)])
        form = Drawn(self._matrix(first, height), self._matrix(changes, count * height))
        return Reading(form, tuple(shape), part.rounded, part.rows if len(shape) == 1 else None, part.goes_by_order)

    def _with_flat_draws(self, draws: object) -> object:
        """A model's only variable may have its draws in its own shape."""
        own, *others = (names.shape for names in self.reader.names)
        shape = shape_of(draws)
        is_one_column = self.width == 1 and len(shape) == 1
        is_in_own_shape = not others and len(own) > 1 and shape[1:] == own and not labels_of(draws)
        if isinstance(draws, Mapping) or is_sparse(draws) or not (is_one_column or is_in_own_shape):
            return draws
        return finite_numbers(draws, "its `Samples`").reshape(-1, self.width)

    def _parameters(self, stated: Mapping[str, Any], kind: str) -> list[Listed]:
        """On the same rows."""
        stated = made_alike(stated, kind)
        sparse = next((value for value in stated.values() if is_sparse(value)), None)
        parts = []
        for name, value in stated.items():
            what = f"{kind}'s `{name}`"
            is_one_for_all = sparse is not None and not shape_of(value) and not isinstance(value, Mapping)
            part = self._coefficients(sparse if is_one_for_all else value, what)
            parts.append(_filled(part, as_numbers(value, what)) if is_one_for_all else part)
        return self._on_common_rows(parts, kind)

    def _coefficients(self, value: object, what: str) -> Listed:
        if callable(value) or isinstance(value, Distribution):
            raise ValueError(f"{what} is a {type(value).__name__}. Give coefficients: an array, a table or a dict.")
        try:
            return self.reader.listed(value, self.owner)
        except ValueError as error:
            raise ValueError(f"in {what}, {error}") from None

    def _on_common_rows(self, parts: list[Listed], kind: str) -> list[Listed]:
        """A single row is repeated. Labelled rows are put in the order of the first that has some."""
        shapes = {part.shape for part in parts if part.shape}
        if len(shapes) > 1:
            raise ValueError(f"{kind} has parameters with different rows: {sorted(shapes)}. Give each the same.")
        shape = shapes.pop() if shapes else ()
        rows = leading_rows(part.rows for part in parts)
        aligned = []
        for part in parts:
            order: Numbers = np.arange(math.prod(shape)) * bool(part.shape)
            if rows is not None and part.rows is not None:
                order = Aligner(shape, (rows,), from_table=True).align(order, (part.rows,), kind, self.owner)
            aligned.append(part._replace(entries=part.entries.with_rows(np.asarray(order)), shape=shape, rows=rows))
        return aligned

    def _matrix(self, entries: Triplets, height: int) -> SparseAffine:
        values, pattern = entries.merged((height, self.width))
        return SparseAffine.of(Triplets(pattern.rows, pattern.columns, values).without_known_zeros(), pattern.shape)

    def _enforce(self, rule: Rule, columns: np.ndarray) -> None:
        """Name the variable of a known coefficient that is wrong. The form's own rules see to traced ones."""
        if not is_traced(rule.shown):
            enforce([rule], "the coefficient of", lambda at: flat_names(self.reader.names)[columns[at]], columns.shape)


def _reading(form: Form, parts: list[Listed]) -> Reading:
    rounded = any(part.rounded for part in parts)
    return Reading(form, parts[0].shape, rounded, parts[0].rows, any(part.goes_by_order for part in parts))


def _filled(part: Listed, number: Numbers) -> Listed:
    values = library_for(number).broadcast_to(number, part.entries.rows.shape)
    return part._replace(entries=part.entries._replace(values=values), rounded=may_be_rounded(number))


def _square(cov: object, shape: tuple[int, ...]) -> Numbers:
    """The matrix or matrices, with the rows in the order of the columns."""
    matrices = finite_numbers(cov.toarray() if hasattr(cov, "toarray") else cov, "its `cov`")
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2] or matrices.shape[:-2] not in ((), shape):
        raise ValueError(f"its `cov` has shape {matrices.shape}. Give a square matrix, or one for each row.")
    rows, columns = labels_of(cov) or (None, None)
    if rows is None or columns is None or rows.is_positions:
        return matrices
    found = match(rows, columns)
    if not found.is_whole:
        raise ValueError(f"its `cov` has rows that are not among its columns: {listed(found.unknown)}. Mend them.")
    return matrices[found.places]


def _places(cov: object, mean: object, count: int) -> object:
    """Coefficients that number the matrix's columns from 1. With no labels of its own, it has those of the mean."""
    numbers = np.arange(1.0, count + 1)
    if (own := labels_of(cov)) and not (own[1].is_positions and labels_of(mean)):
        return Tagged(numbers, own[1:])
    borrowed = tuple(axis.borrowed for axis in labels_of(mean))
    if math.prod(shape_of(mean)) == count and len(shape_of(mean)) > 1 and shape_of(mean)[0] > 1:
        return Tagged(numbers.reshape(shape_of(mean)), borrowed)
    fitting = tuple(axis for axis in borrowed if len(axis) == count)
    return Tagged(numbers, fitting[-1:])


# A constraint's bound that is uncertain, and the number that it comes to.


Bound: TypeAlias = Numbers | Triangular | Normal


def read_bound(given: object, field: str, who: str) -> tuple[Bound, dict[str, tuple[Axis, ...]]]:
    """Convert a bound, or each of its distribution's parameters. Labels go by their path, as in `upper.mean`."""
    what = f"{who}: its {field} bound"
    if not isinstance(given, Distribution):
        return as_numbers(given, what), {field: labels_of(given)}
    if not isinstance(given, Triangular | Normal):
        raise ValueError(f"{what} is `Samples`. Give `Triangular` or `Normal`, or put the draws in the coefficients.")
    if isinstance(given, Normal) and given.cov is not None:
        raise ValueError(f"{what} has a `cov`, but each row holds with its own confidence. Give each row's `sd`.")
    stated = made_alike({name: value for name, value in fields_of(given).items() if name != "cov"}, what)
    numbers = {name: as_numbers(value, f"{what}'s `{name}`") for name, value in stated.items()}
    labels = {f"{field}.{name}": labels_of(value) for name, value in stated.items()}
    return replace(given, **numbers), labels


def distribution_rule(bound: Triangular | Normal) -> Rule:
    return spread_rule(bound.sd) if isinstance(bound, Normal) else triangle_rule(bound.low, bound.likely, bound.high)


def bound_figure(bound: Bound, confidence: Numbers | None, side: int) -> Numbers:
    """An upper bound is guarded `BELOW`, since a lower value of it is the one that hurts."""
    if not isinstance(bound, Distribution):
        return bound
    confidence = bound._confidence(confidence)
    with numpy_promotion():
        if isinstance(bound, Normal):
            return bound.mean - side * normal_quantile(confidence) * bound.sd
        return triangular_value(bound.low, bound.likely, bound.high, confidence, side)
