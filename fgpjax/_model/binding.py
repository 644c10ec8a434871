"""Tie goals and constraints to a model's variables: convert their expressions, match their labels, and name them."""

import functools
import math
from collections.abc import Iterable
from typing import TypeVar

import jax
import numpy as np

from .._base.messages import warn
from .._base.trees import assemble, fields_of, replace
from .alignment import Aligner, Sighting, in_another_order
from .coefficients import CoefficientReader, Reading
from .custom_memberships import Custom
from .expressions import FlatExpression, Function, traced_expression, with_matrices
from .goals import Constraint, Goal, as_priority, distributions_of
from .kinks import is_piecewise_affine
from .labels import Axes, Axis, match, numbered_axes
from .memberships import Exponential, Logistic
from .naming import Names, name_rows
from .pitfalls import LoopWatch, notice_changed_data
from .reuse import moved
from .uncertain.forms import Form
from .uncertain.reading import Bound, DistributionReader, as_distribution
from .variables import Listing, check_fits

Block = TypeVar("Block", Goal, Constraint)

_MOST_OPERATIONS = 300  # about 30 terms of a sum of distances


class Binder:
    """It watches for slips on the way."""

    def __init__(self, listing: Listing, order_is_doubtful: bool) -> None:
        self.names = listing.names
        self.order_is_doubtful = order_is_doubtful
        self.reader = CoefficientReader(listing)
        self.loops = LoopWatch()
        self.lengths: list[tuple[int, str]] = []  # each nonlinear expression's count of operations, and its owner

    def bind(self, parts: Iterable[Block], kind: type[Block]) -> tuple[tuple[Block, ...], tuple[Names, ...]]:
        """Convert each goal's or constraint's expression, and name its elements."""
        bound = []
        all_names = []
        for number, part in enumerate(parts, start=1):
            default = f"{kind.__name__.lower()}_{number}"
            if not isinstance(part, kind):
                maker = (
                    "`at_least`, `at_most`, `about`, `maximize` or `minimize`"
                    if kind is Goal
                    else "`Constraint`, or with `<=`, `>=` or `==`"
                )
                raise ValueError(f"{kind.__name__} {default!r} is a {type(part).__name__}. Make it with {maker}.")
            owner = f"{kind.__name__} {part.name or default!r}"
            try:
                converted = self._converted(part, owner) if part._shape is None else self._reused(part, owner)
                assert converted._shape is not None
                all_names.append(name_rows(part.name, default, converted._shape, converted._axes))
                _check_shapes(converted, converted._shape)
            except ValueError as error:
                raise ValueError(f"{owner}: {error}") from error.__cause__
            bound.append(converted)
        expressions = with_matrices([part.expr for part in bound], self.reader.width)
        pairs = zip(bound, expressions, strict=True)
        return tuple(part if new is part.expr else replace(part, expr=new) for part, new in pairs), tuple(all_names)

    def warn_if_long(self) -> None:
        """Warn of nonlinear expressions that are written out at such length that they would take minutes to compile.

        JAX unrolls a Python loop, and a solve compiles each operation again in every derivative. An array operation
        counts once, however many terms it has.
        """
        total = sum(length for length, _ in self.lengths)
        if total <= _MOST_OPERATIONS:
            return
        longest, owner = max(self.lengths, key=lambda each: each[0])
        others = f", and the model's other nonlinear expressions {total - longest:,}" if total > longest else ""
        warn(
            f"{owner} has {longest:,} operations{others}, as a Python loop makes. Past {_MOST_OPERATIONS} in all, "
            "compiling can take minutes and gigabytes. Write it with arrays: `jnp.sum(jnp.hypot(x[0] - a, x[1] - b))` "
            "in place of `sum(jnp.hypot(x[0] - a[i], x[1] - b[i]) for i in range(n))`, or use `jax.vmap`. "
            "One goal or constraint may also return an array, in place of many that are alike."
        )

    def _reused(self, part: Block, owner: str) -> Block:
        """One that has been in a model."""
        if part._layout is None or part._layout is self.names or part._layout == self.names:
            return replace(part, _layout=self.names)
        return replace(part, expr=moved(part.expr, part._layout, self.names, owner), _layout=self.names)

    def _converted(self, part: Block, owner: str) -> Block:
        expression, shape, rounded, rows, goes_by_order = self._read(part, owner)
        if isinstance(part, Goal) and isinstance(part.membership, Custom):
            self.loops.see(part.membership.fn, owner)
        if callable(part.expr) and not isinstance(expression, Form):
            self.loops.see(part.expr, owner)
            notice_changed_data(part, part.expr, owner)
            if isinstance(expression, Function) and not is_piecewise_affine(expression):
                self.lengths.append((len(expression.program.steps), owner))
        elif goes_by_order and self.order_is_doubtful:
            self.order_is_doubtful = False  # once is enough
            order = ", ".join(names.stem for names in self.names)
            warn(
                f"{owner} has a flat list of coefficients, which apply to a dict's variables in sorted order: {order}. "
                "That is not the order in which they are written. Write the dict in that order, or give the "
                "coefficients as a dict too."
            )

        axes = _axes(part, shape, rows if len(shape) == 1 else None)
        seen = [self._likely_orders if callable(part.expr) else []] * len(shape)
        if callable(part.expr):
            self._check_own_order(axes or (), owner)
        if rows is not None and len(shape) > 1:  # those of each table in a list
            seen[-1] = [Sighting(rows, "its tables' rows")]
        aligner = Aligner(shape, axes, seen, from_table=axes is not None and axes[0] is rows)
        if rows is not None and axes is not None:
            given = _last_of(shape, rows)
            places = aligner.align(np.arange(math.prod(shape)).reshape(shape), given, "its table", f"{owner}: ")
            expression = self._in_order(expression, np.ravel(places))
        part = _with_numbers_aligned(part, aligner, f"{owner}: ")
        return replace(
            part, expr=expression, _shape=shape, _rounded=rounded, _axes=axes, _given=None, _layout=self.names
        )

    def _read(self, part: Goal | Constraint, owner: str) -> Reading:
        if (distribution := as_distribution(part.expr)) is not None:
            return DistributionReader(self.reader, owner).read(distribution)
        return self.reader.read(part.expr, owner)

    def _in_order(self, expression: FlatExpression | Form, order: np.ndarray) -> FlatExpression | Form:
        if isinstance(expression, Form):
            return expression.with_rows(order)
        if np.array_equal(order, np.arange(expression.size)):
            return expression
        return traced_expression(lambda x: expression(x)[order], self.reader.width)

    def _check_own_order(self, axes: Axes, owner: str) -> None:
        """`labels` only name a function's values. They do not put them in order."""
        for axis in axes:
            if other := in_another_order(axis, self._likely_orders):
                warn(
                    f"{owner} has the labels of {other.what} in another order. They name its function's values as "
                    "those come, and do not reorder them. If the values follow the variable, give its labels."
                )

    @property
    def _likely_orders(self) -> list[Sighting]:
        """A function's values have no labels, but usually follow some variable's."""
        return [Sighting(axis, f"variable {names.stem!r}") for names in self.names for axis in names.known_axes]


def _axes(part: Goal | Constraint, shape: tuple[int, ...], rows: Axis | None) -> Axes | None:
    """Its own labels, or else a list of names that its tables go by, or else its coefficients' rows."""
    given = part._given
    if given is not None and given.readings:
        fitting = [axes for axes in given.readings if tuple(map(len, axes)) == shape]
        if not fitting or any(axis.has_repeats for axis in fitting[0]):
            raise ValueError(f"its expression has shape {shape}, so it needs one list of distinct labels per axis.")
        return fitting[0]
    of_numbers = [axis for _, axes in (given.numbers if given else ()) for axis in axes]
    if isinstance(part.name, tuple) and shape == (len(part.name),):
        names = Axis(part.name)
        if _is_met(names, of_numbers if rows is None or rows.is_positions else [rows]):
            return (names,)
    if rows is None or (rows.is_incidental and (rows.is_positions or not _is_met(rows, of_numbers))):
        return None
    return (rows,)


def _is_met(axis: Axis, others: list[Axis]) -> bool:
    """Whether some table has all of these labels, or one of them in another place."""
    matches = (match(other, axis) for other in others if not other.is_positions)
    return any(found.is_whole or found.moves_a_label for found in matches)


def with_labels_matched(part: Block, shape: tuple[int, ...]) -> Block:
    """One that is in no model yet, with its numbers in the order of its own labels."""
    return _with_numbers_aligned(part, Aligner(shape, _axes(part, shape, None)), "")


def _last_of(shape: tuple[int, ...], rows: Axis) -> tuple[Axis, ...]:
    return (*numbered_axes(shape[:-1]), rows)


def _with_numbers_aligned(part: Block, aligner: Aligner, owner: str) -> Block:
    for path, given in part._given.numbers if part._given else ():
        align = functools.partial(aligner.align, given=given, what=f"its {_word_for(part, path)}", owner=owner)
        field, _, parameter = path.partition(".")
        value = getattr(part, field)
        if field == "priority":
            value = as_priority(align(np.array(value)))
        elif field == "membership":
            parameters = {name: align(each) for name, each in fields_of(value).items()}
            value = assemble(type(value), **vars(value) | parameters | {"_labels": ()})
        elif parameter:
            value = replace(value, **{parameter: align(getattr(value, parameter))})
        else:
            value = align(value)
        part = replace(part, **{field: value})
    return part


def _word_for(part: Goal | Constraint, field: str) -> str:
    if "." in field:
        return "{} bound's `{}`".format(*field.split("."))
    if field not in ("lower", "upper"):
        return field
    if isinstance(part, Constraint):
        return f"{field} bound"
    return f"{field} limit" if part.kind == "about" else "limit"


def _check_shapes(part: Goal | Constraint, shape: tuple[int, ...]) -> None:
    numbers: dict[str, Bound | None] = {"lower bound": part.lower, "upper bound": part.upper}
    if isinstance(part, Goal):
        if part.kind == "about" and (part.lower is None) != (part.upper is None):
            raise ValueError("it has a limit on one side only. Give both `lower` and `upper`, or neither.")
        if part._has_side_weights and not part._is_crisp:
            raise ValueError(
                "`weight_under` and `weight_over` are for a crisp goal, and this one has limits. "
                "Drop those, or else bring the limit nearer on the side that costs more."
            )
        if part._has_side_weights and distributions_of(part):
            raise ValueError("with uncertain coefficients, weigh its sides as an `at_least` and an `at_most` goal.")
        numbers = {"target": part.target, "limit": part.limit, "upper limit": part.upper, "weight": part.weight}
        numbers |= {"minimum": part.minimum, "priority": np.array(part.priority)}
        numbers |= {"weight_under": part.weight_under, "weight_over": part.weight_over}
        if type(part.membership) in (Exponential, Logistic):
            numbers |= {f"membership's {field}": value for field, value in fields_of(part.membership).items()}
    if part.confidence is not None and not distributions_of(part):
        raise ValueError("it has a `confidence`, but nothing uncertain. Give `Triangular`, `Normal` or `Samples`.")
    for field, value in (numbers | {"confidence": part.confidence}).items():
        for array in jax.tree.leaves(value):
            check_fits(array.shape, shape, f"its {field}", "its expression")
