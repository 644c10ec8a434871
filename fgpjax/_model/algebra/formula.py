"""Values with no labels: a constant, plus sparse matrices times variables and times functions of other formulas."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import Numbers
from ..._base.indexing import rows_of
from ..._base.trees import replace
from ..._jax.tracing import is_traced
from ..numbers import library_for, may_be_rounded
from ..sparsity import Triplets

NOWHERE = -1  # in place of a row, for a value that is missing

_KEEP_WHOLE = "abs", "max", "min", "maximum", "minimum"  # functions that take whole numbers to whole numbers


class Symbol(Hashable, Protocol):
    """A `Variable`, an `Applied`, or the `Plan`. Each is told from the others by its identity."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Plan(NamedTuple):
    """All of a model's variables, end to end. Stored pickles refer to it by name."""

    shape: tuple[int]


class Term(NamedTuple):
    """Stored pickles refer to it by name."""

    source: Symbol
    entries: Triplets  # whose columns are the source's elements


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """Stored pickles refer to it by name."""

    terms: tuple[Term, ...]  # one for each source
    constant: Numbers
    is_missing: np.ndarray  # per value, as past the end of a `shift`
    is_rounded: bool = False  # some of its numbers arrived in 32 bits

    @staticmethod
    def of_numbers(numbers: Numbers) -> "Formula":
        flat = numbers.reshape(-1) if is_traced(numbers) else np.ravel(numbers).astype(np.float64)
        return Formula((), flat, np.zeros(len(flat), bool), may_be_rounded(numbers))

    @staticmethod
    def of_source(source: Symbol) -> "Formula":
        places = np.arange(math.prod(source.shape))
        return Formula.of_matrix(source, Triplets(places, places, np.ones(len(places))), np.zeros(len(places)))

    @staticmethod
    def of_matrix(source: Symbol, entries: Triplets, constant: Numbers) -> "Formula":
        return Formula((Term(source, entries),), constant, np.zeros(len(constant), bool))

    @property
    def size(self) -> int:
        return len(self.constant)

    @property
    def is_affine(self) -> bool:
        return not any(isinstance(term.source, Applied) for term in self.terms)

    @property
    def is_whole(self) -> bool:
        """Whether every value is known to be a whole number in every plan."""
        return _are_whole(self.constant) and all(map(_is_whole_term, self.terms))

    @property
    def constant_as_given(self) -> Numbers:
        """In the type by which the certificate knows that it was rounded."""
        return self.constant.astype(np.float32) if self.is_rounded and not is_traced(self.constant) else self.constant

    def as_booleans(self) -> np.ndarray:
        if self.terms or is_traced(self.constant) or not np.isin(self.constant, (0, 1)).all() or self.is_missing.any():
            raise ValueError("`where` takes booleans that are known. With traced ones, multiply by 0 or 1.")
        return np.asarray(self.constant) == 1

    def picked(self, rows: np.ndarray) -> "Formula":
        """Some values, which may repeat. Those from NOWHERE are missing."""
        if np.array_equal(rows, np.arange(self.size)):
            return self
        constant = rows_of(library_for(self.constant).append(self.constant, 0.0), rows)
        terms = self._each_term(lambda entries: entries.with_rows(rows))
        return replace(self, terms=terms, constant=constant, is_missing=np.append(self.is_missing, True)[rows])

    def summed(self, groups: np.ndarray, count: int) -> "Formula":
        """Each value is added to its group's."""
        terms = self._each_term(lambda entries: entries._replace(rows=groups[entries.rows]))
        if is_traced(self.constant):
            constant: Numbers = jax.ops.segment_sum(self.constant, groups, count)
        else:
            constant = np.bincount(groups, self.constant, count).astype(np.float64)
        return replace(self, terms=terms, constant=constant, is_missing=np.bincount(groups, self.is_missing, count) > 0)

    def masked(self, is_kept: np.ndarray) -> "Formula":
        """With 0 for the other values, whatever they were."""
        kept = self.picked(np.where(is_kept, np.arange(self.size), NOWHERE))
        return replace(kept, is_missing=self.is_missing & is_kept)

    def zero_unless(self, flags: "Formula") -> "Formula":
        return self.masked(flags.as_booleans())

    def missing_unless(self, flags: "Formula") -> "Formula":
        return self.picked(np.where(flags.as_booleans(), np.arange(self.size), NOWHERE))

    def with_nan_missing(self) -> "Formula":
        return replace(self, is_missing=self.is_missing | np.isnan(known(self.constant)))

    def scaled(self, factors: Numbers) -> "Formula":
        def scale(entries: Triplets) -> Triplets:
            return entries._replace(values=entries.values * rows_of(factors, entries.rows)).without_known_zeros()

        with np.errstate(invalid="ignore"):  # what is not finite is refused later, by name
            return replace(self, terms=self._each_term(scale), constant=self.constant * factors)

    def __neg__(self) -> "Formula":
        return self.scaled(np.full(self.size, -1.0))

    def __add__(self, other: "Formula") -> "Formula":
        total = Formula(_by_source(self.terms + other.terms), self.constant + other.constant, self.is_missing)
        return total._flagged_like(self, other)

    def __sub__(self, other: "Formula") -> "Formula":
        return self + -other

    def __mul__(self, other: "Formula") -> "Formula":
        if self.terms and other.terms:
            return applied("multiply", self, other)
        product = self.scaled(other.constant) if self.terms else other.scaled(self.constant)
        return product._flagged_like(self, other)

    def __truediv__(self, other: "Formula") -> "Formula":
        if other.terms or not self.terms:
            return applied("divide", self, other)
        return self * applied("reciprocal", other)

    def __pow__(self, other: "Formula") -> "Formula":
        exponents = [] if other.terms or is_traced(other.constant) else np.unique(other.constant).tolist()
        if exponents == [1]:
            return self._flagged_like(other)
        return applied("square", self)._flagged_like(other) if exponents == [2] else applied("power", self, other)

    def _flagged_like(self, *others: "Formula") -> "Formula":
        is_missing = functools.reduce(np.logical_or, (other.is_missing for other in others), self.is_missing)
        return replace(self, is_missing=is_missing, is_rounded=any(each.is_rounded for each in (self, *others)))

    def _each_term(self, change: Callable[[Triplets], Triplets]) -> tuple[Term, ...]:
        return tuple(Term(source, change(entries)) for source, entries in self.terms)


def known(numbers: Numbers) -> np.ndarray:
    """For a check that traced numbers pass."""
    return np.zeros(numbers.shape) if is_traced(numbers) else np.asarray(numbers)


def _are_whole(numbers: Numbers) -> bool:
    return not is_traced(numbers) and bool(np.all(numbers == np.round(numbers)))


def _is_whole_term(term: Term) -> bool:
    source, entries = term
    if not _are_whole(entries.values):
        return False
    if isinstance(source, Applied):
        return source.name in _KEEP_WHOLE and all(argument.is_whole for argument in source.arguments)
    return bool(source._is_whole[entries.columns].all())  # type: ignore[attr-defined]


def _by_source(terms: Iterable[Term]) -> tuple[Term, ...]:
    alike: dict[int, list[Term]] = {}
    for term in terms:
        alike.setdefault(id(term.source), []).append(term)
    return tuple(
        Term(first.source, Triplets.joined([term.entries for term in (first, *others)])) if others else first
        for first, *others in alike.values()
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Applied:
    """One of NumPy's functions of some formulas. Stored pickles refer to it by name.

    `max` and `min` take a run of their argument's values for each of their own. The others go value by value.
    """

    name: str
    arguments: tuple[Formula, ...]
    shape: tuple[int]

    def of(self, values: list[Numbers]) -> Numbers:
        function = getattr(library_for(values), self.name)
        if self.name in ("max", "min"):
            return function(values[0].reshape(*self.shape, -1), axis=1)
        with np.errstate(all="ignore"):  # what is not finite is refused later, by name
            return function(*values)

    def picked(self, rows: np.ndarray) -> "Applied":
        runs = np.arange(self.arguments[0].size).reshape(*self.shape, -1)[rows].reshape(-1)
        return Applied(self.name, tuple(argument.picked(runs) for argument in self.arguments), (len(rows),))


def applied(name: str, *arguments: Formula, size: int | None = None) -> Formula:
    """A function of constants is worked out at once."""
    size = arguments[0].size if size is None else size
    if not size:
        return Formula.of_numbers(np.zeros(0))
    function = Applied(name, arguments, (size,))
    if any(argument.terms for argument in arguments):
        formula = Formula.of_source(function)
    else:
        formula = Formula.of_numbers(function.of([argument.constant for argument in arguments]))
    is_missing = np.any([argument.is_missing.reshape(size, -1) for argument in arguments], axis=(0, 2))
    return replace(formula, is_missing=is_missing, is_rounded=any(argument.is_rounded for argument in arguments))


# In a model, a formula becomes a function of the flat vector of variables.


def in_plan(formula: Formula, first_of: Callable[[Symbol], int], width: int) -> Formula:
    """With the `Plan` in place of its variables, and without the values of a function that nothing uses."""
    plan = Plan((width,))

    @functools.cache
    def moved(function: Applied) -> Applied:
        return replace(function, arguments=tuple(map(rewritten, function.arguments)))

    def term(source: Symbol, entries: Triplets) -> Term:
        if not isinstance(source, Applied):
            return Term(plan, entries._replace(columns=first_of(source) + entries.columns))
        used, columns = np.unique(entries.columns, return_inverse=True)
        return Term(
            moved(source if (len(used),) == source.shape else source.picked(used)), entries._replace(columns=columns)
        )

    def rewritten(formula: Formula) -> Formula:
        return replace(formula, terms=_by_source(term(*each) for each in formula.terms if len(each.entries.rows)))

    return rewritten(formula)


def has_finite_numbers(formula: Formula) -> bool:
    """As far as they are known. Within a function a constant may be infinite, as in `clip(max=inf)`."""
    seen = {formula}
    waiting = [formula]
    while waiting:
        own = waiting.pop()
        if np.isnan(known(own.constant)).any() or not all(
            np.isfinite(known(term.entries.values)).all() for term in own.terms
        ):
            return False
        inner = {each for source, _ in own.terms if isinstance(source, Applied) for each in source.arguments}
        waiting += inner - seen
        seen |= inner
    return bool(np.isfinite(known(formula.constant)).all())


def evaluate(formula: Formula, x: Array) -> Array:
    """The values of a formula in the `Plan`. Stored pickles refer to it by name."""

    @functools.cache
    def of_function(function: Applied) -> Numbers:
        return function.of(list(map(values, function.arguments)))

    @functools.cache
    def values(formula: Formula) -> Numbers:
        total = formula.constant
        for source, (rows, columns, coefficients) in formula.terms:
            inputs = of_function(source) if isinstance(source, Applied) else x
            total = total + jax.ops.segment_sum(coefficients * inputs[columns], rows, formula.size)
        return total

    return jnp.asarray(values(formula))
