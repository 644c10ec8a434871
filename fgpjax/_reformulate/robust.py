"""Write a table's uncertain coefficients with further variables and constraints. Neither shows in a result.

Every goal and constraint that results guards one side alone. The other side of a constraint is a further one, and an
`about` goal becomes an `at_least` goal on a helper that stays under both of its figures.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.backend import xp
from .._base.trees import replace, take
from .._model.atoms.decomposition import Decomposed
from .._model.atoms.graph import times_rows
from .._model.expressions import FlatExpression, Placed, SparseAffine, traced_expression
from .._model.kinks import Kinked, KinkList
from .._model.sparsity import Triplets
from .._model.structure import NO_TRUE_VALUE, Helpers
from .._model.table import Part, Table
from .._model.uncertain.distributions import ABOVE, BELOW, normal_quantile
from .._model.uncertain.forms import Aims, Drawn, Fuzzy, Gaussian, UncertainRows


@dataclasses.dataclass(frozen=True)
class Affine:
    """An affine expression, perhaps with terms in `max(0, -x)` too. Those are kinks."""

    entries: Triplets
    offset: Numbers
    on_negatives: Triplets | None = None
    is_exact: bool = False  # of those kinks

    @staticmethod
    def of(matrix: SparseAffine) -> "Affine":
        return Affine(matrix.triplets, matrix.offset)

    @staticmethod
    def zeros(size: int) -> "Affine":
        return Affine(Triplets.joined([]), np.zeros(size))

    @property
    def size(self) -> int:
        return len(self.offset)

    def plus(self, rows: np.ndarray, columns: np.ndarray, values: ArrayLike) -> "Affine":
        more = Triplets(rows, columns, xp.broadcast_to(values, rows.shape))
        return dataclasses.replace(self, entries=Triplets.joined([self.entries, more]))

    def plus_each(self, columns: np.ndarray, values: ArrayLike) -> "Affine":
        """With one more term in each row."""
        return self.plus(np.arange(self.size), columns, values)

    def shifted(self, amounts: Numbers) -> "Affine":
        return dataclasses.replace(self, offset=self.offset + amounts)

    def times(self, factors: ArrayLike) -> "Affine":
        """By one factor, or one for each row."""
        factors = xp.broadcast_to(factors, (self.size,))
        on_negatives = self.on_negatives and times_rows(self.on_negatives, factors)
        return Affine(times_rows(self.entries, factors), self.offset * factors, on_negatives, self.is_exact)

    def finished(self, width: int) -> SparseAffine | Kinked:
        if self.on_negatives is None or not len(self.on_negatives.rows):
            return SparseAffine.of(self.entries, (self.size, width), self.offset)
        columns, slots = np.unique(self.on_negatives.columns, return_inverse=True)
        count = len(columns)
        entries = Triplets.joined([self.entries, self.on_negatives._replace(columns=width + slots)])
        gaps = Affine.zeros(2 * count).plus_each(width + np.repeat(np.arange(count), 2), 1.0)
        gaps = gaps.plus(1 + 2 * np.arange(count), columns, 1.0)
        return Kinked(
            function=None,
            values=SparseAffine.of(entries, (self.size, width + count), self.offset),
            gaps=SparseAffine.of(gaps.entries, (2 * count, width + count)),
            kinks=KinkList(np.full(count, 2), np.full(count, self.is_exact), depth=1),
        )


class Hidden(NamedTuple):
    """Some hidden constraints."""

    expression: Affine | FlatExpression
    lower: Numbers
    upper: Numbers
    owners: np.ndarray


class Cone(NamedTuple):
    """Some cones, as in `Helpers`."""

    spreads: np.ndarray
    heads: np.ndarray
    tails: np.ndarray
    cone_of_tail: np.ndarray


class HelperBuilder:
    """Collects the helpers of one table, which has `width` variables and `height` constraints."""

    def __init__(self, width: int, height: int) -> None:
        self.width = width
        self.height = height
        self.lower: list[np.ndarray] = []
        self.hidden: list[Hidden] = []
        self.cones: list[Cone] = []
        self.excesses: list[np.ndarray] = []
        self.thresholds: list[np.ndarray] = []

    def variables(self, count: int, lower: float = -np.inf) -> np.ndarray:
        """Add some with no upper bound, and return their numbers."""
        self.lower.append(np.full(count, lower))
        self.width = self.width + count
        return np.arange(self.width - count, self.width)

    def require(
        self,
        expression: Affine | FlatExpression,
        owners: np.ndarray,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> np.ndarray:
        """Add constraints, and return their numbers."""
        bounds = xp.full(expression.size, lower, float), xp.full(expression.size, upper, float)
        self.hidden.append(Hidden(expression, *bounds, owners))
        self.height = self.height + expression.size
        return np.arange(self.height - expression.size, self.height)

    def spreads(self, tails: Affine, cone_of_tail: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Add a variable for each owner that is no less than the length of its tails, and return their numbers.

        The solver mixes a cone's head and its tails, so each has a zero wherever the other has an entry.
        """
        spreads = self.variables(len(owners))
        heads = Affine.zeros(len(owners)).plus_each(spreads, 1.0)
        heads = heads.plus(cone_of_tail[tails.entries.rows], tails.entries.columns, 0.0)
        head_rows = self.require(heads, owners, lower=0.0)
        tail_rows = self.require(tails.plus_each(spreads[cone_of_tail], 0.0), owners[cone_of_tail])
        first = sum(len(each.heads) for each in self.cones)
        self.cones.append(Cone(spreads, head_rows, tail_rows, first + cone_of_tail))
        return spreads


def _by_credibility(table: Table, uncertain: UncertainRows, form: Fuzzy, side: int) -> Affine:
    """A variable that may have either sign needs a kink, which is convex from a confidence of 0.5 up."""
    rows = form.pattern.rows
    columns = form.pattern.columns
    if_positive = form.coefficients(uncertain.confidence, side)
    if_negative = form.coefficients(uncertain.confidence, -side)
    may_be_negative = (table.lower < 0)[columns]
    may_be_positive = (table.upper > 0)[columns]
    linear = Triplets(rows, columns, xp.where(may_be_negative & ~may_be_positive, if_negative, if_positive))
    turns = Triplets(rows, columns, xp.where(may_be_negative & may_be_positive, if_positive - if_negative, 0))
    is_kinked = uncertain.stance.is_signless[columns] & (not uncertain.stance.is_usual)
    return Affine(linear, np.zeros(form.size), turns.where(is_kinked), is_exact=uncertain.stance.may_hope)


def _by_quantile(
    builder: HelperBuilder, uncertain: UncertainRows, form: Gaussian, side: int, owners: np.ndarray
) -> Affine:
    """The spread of a `Normal` bound is one more source of risk, whose own margin is already in the bound."""
    mean = Affine.of(form.mean)
    if uncertain.stance.is_usual or not form.risks.size:
        return mean
    tails = Affine.of(form.risks)
    cone_of_tail = form.owners.rows
    factors = side * normal_quantile(uncertain.confidence)
    if (bound_sd := uncertain.bound_sds.get(side)) is not None:
        tails = Affine(tails.entries, xp.append(tails.offset, bound_sd))
        cone_of_tail = np.append(cone_of_tail, np.arange(form.size))
        mean = mean.shifted(factors * bound_sd)
    risky, cone_of_tail = np.unique(cone_of_tail, return_inverse=True)
    return mean.plus(risky, builder.spreads(tails, cone_of_tail, owners[risky]), -factors[risky])


def _by_worst_share(
    builder: HelperBuilder, uncertain: UncertainRows, form: Drawn, side: int, owners: np.ndarray
) -> Affine:
    """The best threshold, less the mean of what the draws fall short of it by (Rockafellar and Uryasev, 2000)."""
    first = Affine.of(form.first)
    changes = form.changes.triplets
    if uncertain.stance.is_usual:
        return first.plus(changes.rows % form.size, changes.columns, changes.values / form.count)
    row = np.tile(np.arange(form.size), form.count)
    thresholds = builder.variables(form.size)
    excesses = builder.variables(len(row), lower=0.0)
    shortfalls = Affine.of(form.changes).times(side).plus_each(excesses, 1.0).plus_each(thresholds[row], -1.0)
    builder.require(shortfalls, owners[row], lower=0.0)
    builder.excesses.append(excesses)
    builder.thresholds.append(thresholds[row])
    tail = (1 - uncertain.confidence) * form.count
    return first.plus_each(thresholds, side).plus(row, excesses, -side / tail[row])


def robust_counterpart(table: Table, needs_true_value: np.ndarray | None) -> Table:
    """An equivalent table with no uncertain coefficients. Some goals may need their true values too."""
    if not (table.structure.may_cross or any(isinstance(each, UncertainRows) for each in table.expressions)):
        return table
    counterpart = _Counterpart(table)
    parts = [counterpart.reformulated(each, own) for each, own in zip(table.expressions, table.slices, strict=True)]
    counterpart.keep_bounds_in_order()
    for each, own in zip(table.expressions, table.slices, strict=True):
        if isinstance(each, UncertainRows) and needs_true_value is not None and needs_true_value[own].any():
            counterpart.add_true_values(each, own)
    return counterpart.finished(parts)


class _Counterpart:
    def __init__(self, table: Table) -> None:
        self.table = table
        self.goals = len(table.target)
        self.builder = HelperBuilder(len(table.lower), len(table.constraint_lower))
        self.is_split = np.zeros(self.goals + len(table.constraint_lower), bool)  # per value, as is the next
        self.may_be_underrated = np.zeros_like(self.is_split)
        self.true_values = np.full(self.goals, NO_TRUE_VALUE)

    def reformulated(self, part: Part, own: slice) -> Affine | Part:
        if not isinstance(part, UncertainRows):
            return part
        width = self.builder.width
        owners = np.arange(own.start, own.stop)
        figures = [self._figure(part, side, owners) for side in part.stance.sides]
        self.is_split[own] = part.is_two_sided
        if part.is_two_sided and own.start < self.goals:
            figures = [self._under_both(figures[0], figures[1], owners, take(self.table.aims, own))]
        elif part.is_two_sided:
            self.builder.require(figures[1], owners, upper=self.table.constraint_upper[owners - self.goals])
        self.may_be_underrated[own] = self.builder.width > width
        return figures[0]

    def _figure(self, uncertain: UncertainRows, side: int, owners: np.ndarray) -> Affine:
        form = uncertain.form
        if isinstance(form, Fuzzy):
            return _by_credibility(self.table, uncertain, form, side)
        if isinstance(form, Gaussian):
            return _by_quantile(self.builder, uncertain, form, side, owners)
        return _by_worst_share(self.builder, uncertain, form, side, owners)

    def _under_both(self, low: Affine, high: Affine, owners: np.ndarray, aims: Aims) -> Affine:
        """The high figure is mirrored in the target, to where it would achieve as much on the low side."""
        least = self.builder.variables(len(owners))
        for figure in (low, high.times(-_ratio(aims)).shifted(aims.centre * (1 + _ratio(aims)))):
            self.builder.require(figure.plus_each(least, -1.0), owners, lower=0.0)
        return Affine.zeros(len(owners)).plus_each(least, 1.0)

    def keep_bounds_in_order(self) -> None:
        """A row with no variables holds just where a constraint's bounds do not cross."""
        crossing = np.array(self.table.structure.may_cross, int)
        if len(crossing):
            room = (self.table.constraint_upper - self.table.constraint_lower)[crossing]
            self.builder.require(Affine.zeros(len(crossing)), self.goals + crossing, upper=room)

    def add_true_values(self, uncertain: UncertainRows, own: slice) -> None:
        """They are not affine, so no proof is possible with them."""
        aims = take(self.table.aims, own)

        def true_value(x: Array) -> Array:
            if not uncertain.is_two_sided:
                return uncertain(x)
            mirrored = aims.centre + _ratio(aims) * (aims.centre - uncertain.figure(x, ABOVE))
            return xp.minimum(uncertain.figure(x, BELOW), mirrored)

        expression = traced_expression(true_value, len(self.table.lower))
        self.true_values[own] = self.builder.require(expression, np.arange(own.start, own.stop))

    def finished(self, parts: list[Affine | Part]) -> Table:
        table = self.table
        structure = table.structure
        hidden = self.builder.hidden
        helpers = self._helpers()
        parts = parts + [each.expression for each in hidden]

        is_split_goal, is_split_row = np.split(self.is_split, [self.goals])
        may_cross = np.isin(np.arange(len(is_split_row)), structure.may_cross)
        crosses = may_cross & (table.constraint_lower > table.constraint_upper)
        own_lower = xp.where(crosses, table.constraint_upper, table.constraint_lower)
        own_upper = xp.where(is_split_row, xp.inf, table.constraint_upper)
        return replace(
            table,
            lower=xp.concatenate([table.lower, *self.builder.lower]),
            upper=xp.append(table.upper, np.full(helpers.variables, np.inf)),
            start=xp.append(table.start, np.full(helpers.variables, np.nan)),
            upper_limit=xp.where(is_split_goal, table.target, table.upper_limit),
            constraint_lower=xp.concatenate([own_lower, *(each.lower for each in hidden)]),
            constraint_upper=xp.concatenate([own_upper, *(each.upper for each in hidden)]),
            expressions=tuple(map(self._widened, parts)),
            structure=replace(
                structure,
                integer=np.pad(structure.integer, (0, helpers.variables)),
                guards_above=structure.guards_above & ~is_split_goal,
                rounded=np.append(structure.rounded, structure.rounded[helpers.owners]),
                may_cross=(),
                helpers=helpers,
            ),
        )

    def _widened(self, part: Affine | Part) -> Part:
        count = len(self.table.lower)
        width = self.builder.width
        if isinstance(part, Affine):
            return part.finished(width)
        if width == count or isinstance(part, Decomposed | UncertainRows):
            return part
        if not isinstance(part, Kinked):
            return Placed.at(part, np.arange(count), width)
        columns = np.append(np.arange(count), width + np.arange(len(part.kinks.options)))
        values, gaps = (Placed.at(each, columns, int(columns[-1]) + 1) for each in (part.values, part.gaps))
        return Kinked(None, values, gaps, part.kinks)

    def _helpers(self) -> Helpers:
        builder = self.builder
        cones = Cone(*(_joined([getattr(each, field) for each in builder.cones]) for field in Cone._fields))
        return Helpers(
            variables=builder.width - len(self.table.lower),
            owners=_joined([each.owners for each in builder.hidden]),
            **cones._asdict(),
            excesses=_joined(builder.excesses),
            thresholds=_joined(builder.thresholds),
            may_be_underrated=self.may_be_underrated[: self.goals],
            true_values=self.true_values,
        )


def _ratio(aims: Aims) -> Array:
    return aims.span_below / aims.span_above


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *parts])
