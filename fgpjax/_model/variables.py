"""Decision variables."""

import collections
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Sequence, Sized
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from .._base.arrays import Numbers, PyTree
from .._base.trees import pytree, static
from .._jax.tracing import is_traced
from .algebra.arrangement import Arrangement, defer_xarray_to
from .algebra.expression import Expression, Relation, VariableEquality
from .algebra.formula import Formula
from .algebra.values import Values
from .alignment import Aligner, listed, notice_totals
from .labelled import labels_of
from .labels import Axes, Axis, Texts, is_list
from .naming import Names
from .numbers import as_numbers, library_for
from .validation import Rule, not_finite

MOST_VARIABLES = 100_000_000  # in a model: a solve keeps dozens of numbers for each


@pytree
class Variable(Expression):
    """An array of decision variables. It is also an `Expression`.

    Args:
        shape: an integer or a tuple; `()` is a scalar. A model may have 100 million elements in all.
        lower: the lower bounds, broadcast to `shape`. Expressions are never evaluated outside the bounds.
        upper: the upper bounds.
        start: where a solve begins. It matters for nonlinear models.
        integer: whether the variables are whole numbers: a bool, or a mask.
        labels: labels along the axis, or one list of them per axis. A Series or DataFrame is matched to them.
        semi_continuous: whether each may also be 0, though its lower bound is over that: a bool, or a mask.

    Examples:
        >>> make = fgp.Variable((2, 3), upper=40, labels=[["north", "south"], ["Jan", "Feb", "Mar"]])
        >>> is_open = fgp.Variable(2, upper=1, integer=True)
        >>> make.shape, is_open.shape
        ((2, 3), (2,))
    """

    lower: Numbers
    upper: Numbers
    start: Numbers | None
    shape: tuple[int, ...] = static()
    integer: bool | tuple[bool, ...] = static()
    _texts: tuple[Sequence[str], ...] | None = static()
    _axes: Axes | None = static(default=None)  # the labels as they were given
    semi_continuous: bool | tuple[bool, ...] = static(default=False)

    _seen = ()  # per axis, the labels that its numbers had where it has none

    def __init__(
        self,
        shape: int | tuple[int, ...],
        lower: ArrayLike | None = 0.0,
        upper: ArrayLike | None = math.inf,
        *,
        start: ArrayLike | None = None,
        integer: ArrayLike = False,
        labels: Iterable[object] | None = None,
        semi_continuous: ArrayLike = False,
    ) -> None:
        shape = _as_shape(shape)
        check_count(math.prod(shape), f"A variable of shape {shape}")
        axes = _as_axes(labels, shape)
        aligner = Aligner(shape, axes)

        def aligned(numbers: Numbers, given: object, field: str) -> Numbers:
            numbers = aligner.align(numbers, labels_of(given), f"A variable's {field}")
            check_fits(numbers.shape, shape, f"A variable's {field.removesuffix(' bound')}", "the variable")
            return numbers

        def read(given: ArrayLike, field: str) -> Numbers:
            numbers = as_numbers(given, f"A variable's {field}")
            notice_totals(numbers, labels_of(given), axes, f"A variable's {field}")
            return aligned(numbers, given, field)

        def flags(given: ArrayLike, field: str) -> bool | tuple[bool, ...]:
            mask = np.asarray(given)
            if not np.isin(mask, (0, 1)).all():
                raise ValueError(f"A variable's `{field}` is {given!r}. Give True, False, or a mask of them.")
            mask = np.asarray(aligned(mask, given, field))
            return tuple(map(bool, np.broadcast_to(mask, shape).flat)) if mask.ndim else bool(mask)

        defer_xarray_to(Expression)
        self.__dict__.update(
            lower=read(-math.inf if lower is None else lower, "lower bound"),
            upper=read(math.inf if upper is None else upper, "upper bound"),
            start=None if start is None else read(start, "start"),
            shape=shape,
            integer=flags(integer, "integer"),
            semi_continuous=flags(semi_continuous, "semi_continuous"),
            _texts=None if axes is None else _as_texts(axes, labels),
            _axes=axes,
            _seen=aligner.seen,
        )

    @staticmethod
    def over(
        *axes: Iterable[object] | Axis,
        lower: ArrayLike | None = 0.0,
        upper: ArrayLike | None = math.inf,
        start: ArrayLike | None = None,
        integer: ArrayLike = False,
        semi_continuous: ArrayLike = False,
    ) -> "Variable":
        """One variable for each combination of some labels, which `Solution.plan` gives back as they are.

        Args:
            *axes: a list or a pandas index for each axis. The axis takes the name of its index.
            lower: the lower bounds. A Series or DataFrame is matched by label, here and below.
            upper: the upper bounds.
            start: where a solve begins.
            integer: whether the variables are whole numbers.
            semi_continuous: whether each may also be 0, though its lower bound is over that.

        Examples:
            >>> fgp.Variable.over(["north", "south"], ["Jan", "Feb", "Mar"], upper=40).shape
            (2, 3)
        """
        for axis in axes:
            if not (is_list(axis) or isinstance(axis, Axis)) or getattr(axis, "ndim", 1) != 1:
                raise ValueError(
                    f"`Variable.over` was given a {type(axis).__name__}. Give a list or an index per axis."
                )
        check_count(math.prod(len(axis) for axis in axes if isinstance(axis, Sized)), "`Variable.over`")
        known = [Axis.of(axis) for axis in axes]
        if any(axis.has_blank for axis in known):
            raise ValueError("`Variable.over` was given an empty label. Fill it in, or drop its row.")
        shape = tuple(map(len, known))
        return Variable(
            shape, lower, upper, start=start, integer=integer, labels=known, semi_continuous=semi_continuous
        )

    @property
    def labels(self) -> tuple[tuple[str, ...], ...] | None:
        """The labels along each axis, as text."""
        return None if self._texts is None else tuple(map(tuple, self._texts))

    def __setstate__(self, state: dict) -> None:
        """An older pickle has the labels' texts by their public name."""
        self.__dict__.update({"_texts" if name == "labels" else name: value for name, value in state.items()})

    def _values(self) -> Values:
        return Values(
            Formula.of_source(self),
            Arrangement.of_axes(Names("", self.shape, self._texts, axes=self._axes).known_axes, self.shape),
        )

    def __eq__(self, other: object) -> Relation:  # type: ignore[override]
        return VariableEquality(self, "==", other)

    __hash__ = object.__hash__

    @property
    def _may_be_off(self) -> np.ndarray:
        """`semi_continuous`, for each element."""
        return self._each(self.semi_continuous)

    @property
    def _least(self) -> Numbers:
        """The lower bound, or 0 where that is allowed too."""
        if not np.any(self.semi_continuous):
            return self.lower
        return library_for(self.lower).where(self._may_be_off & (self.lower > 0), 0.0, self.lower)

    @property
    def _is_yes_no(self) -> bool:
        bounds = self.lower, self.upper
        return (
            bool(np.all(self.integer)) and not is_traced(bounds) and bool(np.all((self.lower > -1) & (self.upper < 2)))
        )

    @property
    def _is_whole(self) -> np.ndarray:
        """`integer`, for each element in flat order."""
        return self._each(self.integer).reshape(-1)

    def _each(self, flags: bool | tuple[bool, ...]) -> np.ndarray:
        return np.full(self.shape, flags) if isinstance(flags, bool) else np.array(flags, bool).reshape(self.shape)

    def _rules(self) -> Iterator[Rule]:
        yield from bound_rules(self.lower, self.upper)
        if np.any(self.semi_continuous):
            yield Rule(
                self._may_be_off & (self.upper < 0), "it is semi-continuous, so its upper bound may not be negative."
            )
        if self.start is not None:
            yield Rule(not_finite, "its start is {}. Give a finite one.", (self.start,))


def check_count(count: int, what: str) -> None:
    if count > MOST_VARIABLES:
        raise ValueError(
            f"{what} has {count:,} elements, and a model may have {MOST_VARIABLES:,}. "
            "If most combinations of the labels cannot occur, give `Variable.over` a MultiIndex of those that can."
        )


def check_fits(given: tuple[int, ...], shape: tuple[int, ...], what: str, owner: str) -> None:
    """Refuse numbers that do not broadcast to `shape`."""
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"{what} has shape {given}, but {owner} has shape {shape}. Give one number, or one per element."
        )


def bound_rules(lower: Numbers, upper: Numbers, *, may_cross: bool = False) -> Iterator[Rule]:
    """What can be wrong with a pair of bounds."""
    yield Rule(_is_no_lower_bound, "its lower bound is {}. Give a number, or -inf for none.", (lower,))
    yield Rule(_is_no_upper_bound, "its upper bound is {}. Give a number, or inf for none.", (upper,))
    if not may_cross:
        yield Rule(operator.gt, "its lower bound {} is above its upper bound {}. Swap or widen them.", (lower, upper))


def _is_no_lower_bound(lower: Numbers) -> Numbers:
    return ~(lower < np.inf)


def _is_no_upper_bound(upper: Numbers) -> Numbers:
    return ~(upper > -np.inf)


def _as_shape(shape: int | Iterable[int]) -> tuple[int, ...]:
    try:
        lengths = tuple(map(operator.index, shape if isinstance(shape, Iterable) and np.iterable(shape) else (shape,)))
    except TypeError:
        lengths = (-1,)
    if any(length < 0 for length in lengths):
        raise ValueError(f"A variable's shape is {shape!r}. Give a whole number or a tuple of them, such as (12, 3).")
    return lengths


def _as_axes(labels: Iterable | None, shape: tuple[int, ...]) -> tuple[Axis, ...] | None:
    if labels is None:
        return None
    given = labels if isinstance(labels, Collection) else list(labels)
    items = list(given)
    is_nested = len(items) == 1 and (isinstance(items[0], Axis) or np.ndim(items[0]) == 1)
    if len(shape) == 1 and (not is_nested or hasattr(labels, "nlevels")):
        items = [given]
    axes = tuple(item if isinstance(item, Axis) else Axis.of(item if is_list(item) else ()) for item in items)
    lengths = tuple(map(len, axes))
    if lengths != shape:
        raise ValueError(f"A variable of shape {shape} needs one list of distinct labels per axis, but has {labels!r}.")
    for axis in axes:
        counts = collections.Counter(map(str, () if getattr(axis.labels, "is_unique", False) else axis.values))
        if repeated := [label for label, count in counts.items() if count > 1]:
            raise ValueError(
                f"A variable needs distinct labels on each axis, but has {listed(repeated)} twice or more."
            )
    return axes


def _as_texts(axes: tuple[Axis, ...], given: object) -> tuple[Sequence[str], ...]:
    """`Variable.over` gives axes, whose dates and tuples are shown more plainly than `str` would."""
    is_over = isinstance(given, list) and all(isinstance(axis, Axis) for axis in given)
    return tuple(Texts(axis) if is_over else tuple(map(str, axis.values)) for axis in axes)


class Listing(NamedTuple):
    """The variables of a pytree in flat order, their names, and the tree's structure."""

    variables: list[Variable]
    names: tuple[Names, ...]
    structure: PyTreeDef


def list_variables(variables: PyTree) -> Listing:
    found, structure = jax.tree.flatten_with_path(variables, is_leaf=lambda node: isinstance(node, Variable))
    names = []
    for path, variable in found:
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = f"x{stem}" if not stem or stem[0].isdigit() else stem
        if not isinstance(variable, Variable):
            raise ValueError(f"Variable {stem!r} is a {type(variable).__name__}. Wrap it in `Variable(shape, ...)`.")
        names.append(Names(stem, variable.shape, variable._texts, axes=variable._axes))
    return Listing([variable for _, variable in found], tuple(names), structure)


def has_unsorted_keys(variables: PyTree) -> bool:
    """Whether some dict of variables is written in another order than the sorted one in which it is flattened."""

    def is_unsorted(node: object) -> bool:
        return isinstance(node, dict) and not isinstance(node, collections.OrderedDict) and list(node) != sorted(node)

    return any(map(is_unsorted, jax.tree.leaves(variables, is_leaf=is_unsorted)))


def unflatten(names: tuple[Names, ...], structure: PyTreeDef, flat: Numbers) -> PyTree:
    """Cut the last axis of `flat` into the user's pytree of variables."""
    ends = np.cumsum([len(block) for block in names])
    return structure.unflatten(
        flat[..., end - len(block) : end].reshape((*flat.shape[:-1], *block.shape))
        for block, end in zip(names, ends, strict=True)
    )
