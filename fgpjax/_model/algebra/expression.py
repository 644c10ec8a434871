"""The arithmetic, selections and sums of an expression, and the relations that make constraints of it."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.arrays import Numbers
from ..._base.trees import replace
from ..alignment import listed
from ..labelled import Tagged, labels_of
from ..numbers import as_numbers, library_for
from . import groups, selections
from .arrangement import Arrangement, defer_xarray_to
from .formula import NOWHERE, Formula, applied, known
from .printing import letters, rows_text
from .values import Operation, Values, aligned, complete, side_by_side

if TYPE_CHECKING:
    import xarray as xr

Operand: TypeAlias = Any  # an expression, a number, an array, or a table of pandas or xarray
Dims: TypeAlias = Hashable | Iterable[Hashable] | None
Indexers: TypeAlias = Mapping[Any, Any] | None

_UFUNCS = "absolute", "exp", "log", "sqrt", "square", "maximum", "minimum"
_OPERATOR_OF_UFUNC = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "matmul": operator.matmul,
}
_MIRROR_OF_UFUNC = {"less_equal": "__ge__", "greater_equal": "__le__", "equal": "__eq__", "not_equal": "__ne__"}


class Expression:
    """An array of values that depend on the variables, with named and labelled axes. Every `Variable` is one.

    Its arithmetic and its methods have xarray's names and meanings, and take pandas or xarray data on either side.
    Unlike xarray, it refuses labels that do not match and NaN, and never skips either. `<=`, `>=` and `==` make
    constraints. NumPy's `abs`, `exp`, `log`, `sqrt`, `square`, `maximum` and `minimum` take it. It needs the extra
    `fgpjax[algebra]`.

    Examples:
        >>> import pandas as pd
        >>> plants, months = pd.Index(["north", "south"], name="plant"), pd.Index([1, 2], name="month")
        >>> make = fgp.Variable.over(plants, months)
        >>> print((pd.Series([3, 4], plants) * make).sum("plant") <= 20)
        1: 3 x[north, 1] + 4 x[south, 1] <= 20
        2: 3 x[north, 2] + 4 x[south, 2] <= 20
    """

    shape: tuple[int, ...]

    __pandas_priority__ = 5000  # over a DataFrame's, so that pandas leaves the arithmetic to this
    __hash__ = object.__hash__

    def __init__(self, _formula: Formula, _arrangement: Arrangement) -> None:
        self._own = Values(_formula.picked(_arrangement.rows), _arrangement.renumbered)
        self.shape = _arrangement.places.shape
        defer_xarray_to(Expression)

    def _values(self) -> Values:
        return self._own

    def __repr__(self) -> str:
        formula, arrangement = self._values()
        return rows_text(formula, arrangement.label_at, letters())

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The names of the axes. One that has none is `dim_0` or the like, and a MultiIndex joins its levels'."""
        return self._values().arrangement.places.dims

    def _as_table(self) -> Tagged:
        """For one that has no variables, where numbers are wanted."""
        formula, arrangement = complete(self._values())
        if formula.terms:
            raise ValueError("An expression of the variables cannot stand for numbers. Put it in a constraint.")
        return Tagged(formula.constant_as_given.reshape(self.shape), arrangement.labels)

    # Arithmetic

    def _with(
        self, other: Operand, combine: Callable[[Formula, Formula], Formula], operation: Operation = Operation.SUM
    ) -> "Expression":
        own, others, arrangement = side_by_side(self._values(), as_expression(other)._values(), operation)
        return Expression(combine(own, others), arrangement)

    def _mapped(self, function: Callable[[Formula], Formula]) -> "Expression":
        formula, arrangement = self._values()
        return Expression(function(formula), arrangement)

    def __add__(self, other: Operand) -> "Expression":
        return self._with(other, operator.add)

    def __sub__(self, other: Operand) -> "Expression":
        return self._with(other, operator.sub)

    def __mul__(self, other: Operand) -> "Expression":
        return self._with(other, operator.mul, Operation.PRODUCT)

    def __truediv__(self, other: Operand) -> "Expression":
        return self._with(other, operator.truediv, Operation.FACTOR)

    def __pow__(self, other: Operand) -> "Expression":
        return self._with(other, operator.pow, Operation.FACTOR)

    def __rsub__(self, other: Operand) -> "Expression":
        return self._with(other, lambda own, others: others - own)

    def __rtruediv__(self, other: Operand) -> "Expression":
        return self._with(other, lambda own, others: others / own, Operation.FACTOR)

    def __rpow__(self, other: Operand) -> "Expression":
        return self._with(other, lambda own, others: others**own)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Expression":
        return self._mapped(operator.neg)

    def __pos__(self) -> "Expression":
        return self

    def abs(self) -> "Expression":
        """The size of each value."""
        return self._mapped(functools.partial(applied, "abs"))

    __abs__ = abs

    def clip(self, min: Operand = None, max: Operand = None) -> "Expression":
        """Each value, or the bound that it passes."""
        raised = self if min is None else self._with(min, functools.partial(applied, "maximum"))
        return raised if max is None else raised._with(max, functools.partial(applied, "minimum"))

    def dot(self, other: Operand) -> "Expression":
        """The product, summed along the axes that both sides have, of which a MultiIndex is one. So is `@`."""
        other = as_expression(other)
        own, others = self._values(), other._values()
        are_labelled = own.arrangement.axes and others.arrangement.axes
        if not are_labelled and max(len(self.shape), len(other.shape)) > 1:
            raise ValueError(
                "`@` sums along the axes that both sides name. For arrays with no labels, use `*` and `sum`."
            )
        first, second = aligned(own, others)
        return (self * other).sum([dim for dim in first.places.dims if dim in second.places.dims])

    __matmul__ = dot
    __rmatmul__ = dot

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        """pandas asks for this in `@` and in its named operators, which it does not leave to other types."""
        if dtype != np.dtype(object):
            raise TypeError(
                "An expression is no array of numbers. With pandas on the left, use `+`, `-`, `*` and `/`: write "
                "`(cost * x).sum()` or `x @ cost` for `cost @ x`."
            )
        holder = np.empty((), object)
        holder[()] = self
        return holder

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: object) -> object:
        name = ufunc.__name__
        if method != "__call__" or options:
            return NotImplemented
        if name in _UFUNCS:
            function = functools.partial(applied, "abs" if name == "absolute" else name)
            return as_expression(inputs[0])._with(inputs[1], function) if len(inputs) > 1 else self._mapped(function)
        if name in _OPERATOR_OF_UFUNC:
            return _OPERATOR_OF_UFUNC[name](*map(as_expression, inputs))
        if name in _MIRROR_OF_UFUNC and inputs[1] is self:
            return getattr(self, _MIRROR_OF_UFUNC[name])(inputs[0])
        return NotImplemented

    # Relations

    def __le__(self, other: Operand) -> "Relation":
        return Relation(self, "<=", other)._checked()

    def __ge__(self, other: Operand) -> "Relation":
        return Relation(self, ">=", other)._checked()

    def __eq__(self, other: Operand) -> "Relation":  # type: ignore[override]
        return Relation(self, "==", other)._checked()

    def __lt__(self, other: Operand) -> "Relation":
        raise TypeError("A constraint cannot be strict. Write `<=` or `>=`, with the least difference that counts.")

    __gt__ = __lt__

    # Selections

    def _rearranged(self, move: "Callable[[xr.DataArray], xr.DataArray]") -> "Expression":
        formula, arrangement = self._values()
        return Expression(formula, Arrangement.of_array(move(arrangement.array)))

    def _along_axes(self, by_axis: Indexers, by_name: Mapping) -> dict:
        return selections.along_axes(self._values().arrangement, by_axis, by_name)

    def _filled(self, arrangement: Arrangement, fill_value: Operand) -> "Expression":
        """Rearranged, with a value for the places that come from NOWHERE."""
        moved = Expression(self._values().formula, arrangement)
        is_own = Expression(Formula.of_numbers(1.0 * (arrangement.rows != NOWHERE)), arrangement.renumbered)
        return moved if fill_value is None else moved.where(is_own, fill_value)

    def sel(self, indexers: Indexers = None, drop: bool = True, **by_name: object) -> "Expression":
        """The values at some labels, as in `sel({"from": depots})`. One label always drops its axis."""
        formula, arrangement = self._values()
        for name, labels in {**(indexers or {}), **by_name}.items():
            arrangement = selections.selected(arrangement, name, labels)
        return Expression(formula, arrangement)

    def isel(self, indexers: Indexers = None, drop: bool = True, **by_name: object) -> "Expression":
        """The values at some positions, as in `isel(month=-1)`."""
        plain = {dim: selections.plain_indexer(dim, each) for dim, each in self._along_axes(indexers, by_name).items()}
        return self._rearranged(lambda places: places.isel(plain))

    def shift(self, shifts: Indexers = None, fill_value: Operand = None, **by_name: int) -> "Expression":
        """With each value moved to a later label. `fill_value` is a number, a table or an expression."""
        arrangement = self._values().arrangement
        places = arrangement.places.shift(self._along_axes(shifts, by_name), fill_value=NOWHERE)
        return self._filled(arrangement._replace(places=places), fill_value)

    def roll(self, shifts: Indexers = None, **by_name: int) -> "Expression":
        """As `shift`, but the values that leave at one end come in at the other."""
        return self._rearranged(lambda places: places.roll(self._along_axes(shifts, by_name)))

    def diff(self, dim: Hashable, n: int = 1) -> "Expression":
        """Each value less the one before. The first label has none, and is left out."""
        if not n:
            return self
        return (self - self.shift({dim: 1})).isel({dim: slice(1, None)}).diff(dim, n - 1)

    def rename(self, names: Indexers = None, **by_name: Hashable) -> "Expression":
        """With other names for some axes or levels, as in `rename({"from": "node"})`."""
        return self._rearranged(lambda places: places.rename({**(names or {}), **by_name}))

    def transpose(self, *dims: Hashable) -> "Expression":
        """With the axes in another order, which is that of the rows in a report."""
        return self._rearranged(lambda places: places.transpose(*dims))

    def reindex(self, indexers: Indexers = None, fill_value: Operand = None, **by_name: object) -> "Expression":
        """With more labels along some axes, or the same in another order. To leave some out, use `sel`."""
        arrangement = self._values().arrangement
        for dim, labels in self._along_axes(indexers, by_name).items():
            arrangement = selections.reindexed(arrangement, dim, labels)
        return self._filled(arrangement, fill_value)

    def unstack(self, *, fill_value: Operand = None) -> "Expression":
        """With an axis for each level of a MultiIndex. `fill_value` stands for the combinations that it lacks."""
        return self._filled(selections.unstacked(self._values().arrangement), fill_value)

    def broadcast_like(self, other: Operand) -> "Expression":
        """Repeated along the axes that only the other has."""
        values = self._values()
        return Expression(values.formula, aligned(values, as_expression(other)._values(), broadcast=True).first)

    def where(self, cond: Operand, other: Operand = None) -> "Expression":
        """The values where a table of booleans is true. Elsewhere they are `other`'s, or missing."""
        is_kept = as_expression(cond)
        if other is None:
            return self._with(is_kept, Formula.missing_unless, Operation.FACTOR)
        kept = self._with(is_kept, Formula.zero_unless, Operation.FACTOR)
        filling = as_expression(other).broadcast_like(kept)
        return kept + filling._with(1 - is_kept, Formula.zero_unless, Operation.FACTOR)

    def fillna(self, value: Operand) -> "Expression":
        """With a number, a table or an expression for the values that are missing."""
        marked = self._mapped(Formula.with_nan_missing)
        return marked._with(value, lambda own, others: own.masked(~own.is_missing) + others.masked(own.is_missing))

    def dropna(self, dim: Hashable) -> "Expression":
        """Without the labels along an axis at which some value is missing."""
        formula, arrangement = self._values()
        is_missing = arrangement.places.copy(data=formula.is_missing.reshape(self.shape))
        return self.isel({dim: ~is_missing.any([each for each in self.dims if each != dim]).values})

    # Sums and extremes

    def _along(self, dim: Dims) -> "Groups":
        formula, arrangement = self._values()
        return Groups(formula, groups.along(arrangement, dim))

    def sum(self, dim: Dims = None) -> "Expression":
        """The sum along some axes or levels of a MultiIndex, or else along all."""
        return self._along(dim).sum()

    def mean(self, dim: Dims = None) -> "Expression":
        """The mean, along axes as for `sum`."""
        return self._along(dim).mean()

    def max(self, dim: Dims = None) -> "Expression":
        """The largest value, along axes as for `sum`."""
        return self._along(dim).max()

    def min(self, dim: Dims = None) -> "Expression":
        """The least value, along axes as for `sum`."""
        return self._along(dim).min()

    def var(self, dim: Dims = None, ddof: int = 0) -> "Expression":
        """The variance, along axes as for `sum`."""
        return self._along(dim).var(ddof)

    def std(self, dim: Dims = None, ddof: int = 0) -> "Expression":
        """The standard deviation, along axes as for `sum`."""
        return self._along(dim).std(ddof)

    def cumsum(self, dim: Hashable) -> "Expression":
        """The running total along an axis."""
        formula, arrangement = self._values()
        lengths = self._along_axes({dim: arrangement.sizes.get(dim)}, {})
        return Groups(formula, groups.windows(arrangement, lengths, 1, center=False)).sum()

    def rolling(
        self, dim: Indexers = None, min_periods: int | None = None, center: bool = False, **by_name: int
    ) -> "Groups":
        """Windows that end at each label, as in `rolling(week=4).sum()`. One needs all, or `min_periods`, values."""
        lengths = self._along_axes(dim, by_name)
        least = math.prod(lengths.values()) if min_periods is None else min_periods
        formula, arrangement = self._values()
        return Groups(formula, groups.windows(arrangement, lengths, least, center=center).without(formula.is_missing))

    def groupby(self, group: Operand) -> "Groups":
        """Groups by some levels of a MultiIndex, or by a Series or dict that gives each label's. They are sorted."""
        formula, arrangement = self._values()
        return Groups(formula, groups.by(arrangement, group))


class Groups(NamedTuple):
    """What `groupby` and `rolling` give. Each method has a value for each group."""

    formula: Formula
    grouping: groups.Grouping

    def _expression(self, formula: Formula) -> Expression:
        return Expression(formula, self.grouping.arrangement)

    def sum(self) -> Expression:
        return self._expression(self.grouping.sum(self.formula))

    def mean(self) -> Expression:
        return self._expression(self.grouping.mean(self.formula))

    def max(self) -> Expression:
        return self._expression(self.grouping.extreme(self.formula, "max"))

    def min(self) -> Expression:
        return self._expression(self.grouping.extreme(self.formula, "min"))

    def var(self, ddof: int = 0) -> Expression:
        return self._expression(self.grouping.variance(self.formula, ddof))

    def std(self, ddof: int = 0) -> Expression:
        return self._expression(applied("sqrt", self.grouping.variance(self.formula, ddof)))


def labelled(table: Operand) -> Expression:
    """A table as an `Expression` with no variables, whose labels survive arithmetic with traced numbers.

    It serves wherever a table does: as coefficients, bounds, targets or limits.

    Args:
        table: a Series, a DataFrame, a DataArray, or in a sweep's `build` a scenario's row of a table.

    Examples:
        >>> import pandas as pd
        >>> demand = pd.Series({"north": 30, "south": 50})
        >>> def build(growth):
        ...     make = fgp.Variable.over(["south", "north"], lower=fgp.labelled(demand) * growth)
        ...     return fgp.Model(make, fgp.minimize(make.sum()))
        >>> fgp.sweep(build, {"growth": [1.0, 1.5]}).x.tolist()
        [[50.0, 30.0], [75.0, 45.0]]
    """
    return as_expression(table)


def as_expression(operand: Operand) -> Expression:
    if isinstance(operand, Expression):
        return operand
    if isinstance(operand, Relation):
        raise ValueError(
            "A comparison has no value to compute with. For a rule that holds only in some plans, write "
            "`rule.when(is_open)` or `rule.when(1 - is_open)`."
        )
    numbers = as_numbers(operand, "An operand of an expression")
    return Expression(Formula.of_numbers(numbers), Arrangement.of_axes(labels_of(operand), numbers.shape))


class BoundedRows(NamedTuple):
    """A relation with its variables on the left."""

    expression: Expression
    sense: str
    bound: Numbers

    @property
    def bounds(self) -> tuple[Numbers, Numbers]:
        endless = np.full(self.expression.shape, np.inf)
        return -endless if self.sense == "<=" else self.bound, endless if self.sense == ">=" else self.bound


class Relation:
    """What `<=`, `>=` and `==` make of an `Expression`. A model takes it as a constraint, by name in a dict.

    Examples:
        >>> make, is_open = fgp.Variable(()), fgp.Variable((), upper=1, integer=True)
        >>> rules = {"closed": (make <= 0).when(1 - is_open), "market": make <= 30}
        >>> model = fgp.Model({"make": make, "is_open": is_open}, fgp.maximize(2 * make - 70 * is_open), rules)
        >>> float(fgp.solve(model).x["make"])
        0.0
    """

    def __init__(self, _left: Expression, _sense: str, _right: Operand, _is_conditional: bool = False) -> None:
        self._left = _left
        self._sense = _sense
        self._right = _right
        self._is_conditional = _is_conditional

    @functools.cached_property
    def _rows(self) -> BoundedRows:
        """A side that has no variables is the bound. If both have some, the bound is 0."""
        left, right, arrangement = side_by_side(
            self._left._values(), as_expression(self._right)._values(), Operation.SUM
        )
        sense = self._sense
        if right.terms and not left.terms:
            left, right, sense = right, left, {"<=": ">=", ">=": "<="}.get(sense, sense)
        if right.terms:
            left, right = left - right, Formula.of_numbers(np.zeros(left.size))
        expression = Expression(replace(left, is_missing=left.is_missing | right.is_missing), arrangement)
        return BoundedRows(expression, sense, right.constant_as_given.reshape(expression.shape))

    def _checked(self) -> "Relation":
        complete(self._rows.expression._values())
        return self

    def where(self, cond: Operand) -> "Relation":
        """Only the rows for which a table of booleans is true.

        Args:
            cond: the table, which is matched and broadcast to the rows.
        """
        expression, sense, bound = self._rows
        formula, arrangement = expression._values()
        _, flags, wider = side_by_side(expression._values(), as_expression(cond)._values(), Operation.FACTOR)
        if wider.places.shape != expression.shape or not expression.shape:
            raise ValueError(f"`where` takes a table along some of the rows' axes: {listed(expression.dims)}.")
        kept = selections.only_where(arrangement, flags.as_booleans())
        return Relation(Expression(formula, kept), sense, bound.reshape(-1)[kept.rows], self._is_conditional)

    def when(self, condition: Operand) -> "Relation":
        """The rule that this holds wherever a condition is 1, and need not where it is 0.

        Args:
            condition: an expression in whole numbers, such as `is_open` or `1 - is_open`. Over 1 counts as 1, and
                under 0 as 0.
        """
        condition = as_expression(condition)
        if not condition._values().formula.is_whole:
            raise ValueError(
                "`when` needs a condition that is a whole number in every plan: a sum of integer variables with known "
                "whole coefficients, such as `1 - is_open`."
            )
        expression, sense, bound = self._rows
        is_finite = np.isfinite(known(bound))
        excess = (expression - library_for(bound).where(is_finite, bound, 0)).where(is_finite, 0)
        excess = {"<=": excess, ">=": -excess, "==": abs(excess)}[sense]
        return Relation(excess.clip(max=condition), "<=", 0.0, _is_conditional=True)._checked()

    def __bool__(self) -> bool:
        raise TypeError(
            "A constraint is neither true nor false until it is solved. For `a <= x <= b`, write two, or "
            "`Constraint(x, a, b)`. In place of Python's `max` and `min`, use NumPy's `maximum` and `minimum`."
        )

    def __repr__(self) -> str:
        formula, arrangement = self._rows.expression._values()
        return rows_text(formula, arrangement.label_at, letters(), [each.reshape(-1) for each in self._rows.bounds])


class VariableEquality(Relation):
    """`variable == other`. As a truth value it is whether the two are one object, so that lists of variables work."""

    def __bool__(self) -> bool:
        return self._left is self._right
