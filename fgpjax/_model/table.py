"""A model as flat arrays with no names, so that models of one shape share a compilation."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Flag, Numbers, PerGoal
from .._base.trees import ByValue, pytree, replace, static
from .._jax.program import Program
from .._jax.tracing import is_traced, is_tracer
from .expressions import DenseAffine, Expression
from .families import Families, group_curves
from .goals import WANT_LESS, WANT_MORE, Constraint, Goal
from .kinks import Kinked, Pressure, has_kinks, with_kinks_read
from .memberships import Linear, Membership
from .model import Model, check_numbers
from .numbers import join, may_be_rounded, spread
from .rules import any_broken
from .variables import Variable, list_variables

Flags = TypeVar("Flags", np.ndarray, Array)


@dataclasses.dataclass(frozen=True, eq=False)
class Folds(ByValue):
    """The kinks of an unfolded table. They are its last variables, and their gaps its last constraints."""

    options: np.ndarray  # per kink, as are the next three: how many gaps it has
    is_exact: np.ndarray
    first_owner: np.ndarray  # the range of expressions' values that it may be part of
    end_of_owners: np.ndarray
    depth: int

    @property
    def gaps(self) -> int:
        return int(self.options.sum())

    @functools.cached_property
    def kink_of_gap(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.options)), self.options)

    def any_owner(self, flags: Flags) -> Flags:
        """Per kink, whether some value that it may be part of is flagged."""
        counts = flags.cumsum()
        return (counts[self.end_of_owners - 1] > counts[self.first_owner]) | flags[self.first_owner]


@dataclasses.dataclass(frozen=True, eq=False)
class Structure(ByValue):
    """What is known of a model before run time. The arrays have one entry per goal, but for the first."""

    integer: np.ndarray  # per variable
    level: np.ndarray  # counted from 0, with no gaps
    guards_below: np.ndarray  # a value under the target costs achievement
    guards_above: np.ndarray
    crisp: np.ndarray
    is_open: np.ndarray  # it is crisp, and has no target either
    soft: np.ndarray
    family: np.ndarray  # which of the table's curves is the goal's
    concave: tuple[bool, ...]  # per family
    convex: tuple[bool, ...]
    one_curve: bool  # every goal has the same strictly increasing curve, so positions order as achievements do
    has_minimum: bool
    rounded: np.ndarray  # per goal, then per constraint: some number that it rests on arrived in 32 bits
    folds: Folds | None = None

    @property
    def levels(self) -> int:
        return int(self.level.max()) + 1

    def members(self, family: int) -> np.ndarray:
        return np.flatnonzero(self.family == family)


@pytree
class Table:
    """Every number of a model. The expressions' values are the goals' first, then the constraints'.

    On the host, known numbers are NumPy arrays. `widen` makes them all JAX's.
    """

    lower: Array  # [the user's variables], as are the next two
    upper: Array
    start: Array  # NaN where the user gave none
    target: PerGoal  # 0, where there is none
    lower_limit: PerGoal  # the target, where there is no such limit
    upper_limit: PerGoal
    weight: PerGoal
    minimum: PerGoal
    curves: tuple[Membership, ...]  # one per family; a smooth one has a parameter per member
    constraint_lower: Array  # [constraints]
    constraint_upper: Array
    expressions: tuple[Expression | Kinked, ...]
    invalid: Flag
    structure: Structure = static()
    ceiling: PerGoal | None = None  # how far each crisp goal is rewarded past its target, if not as usual

    @property
    def is_affine(self) -> bool:
        """Once it is unfolded."""
        return all(expression.is_affine for expression in self.expressions)

    @property
    def has_kinks(self) -> bool:
        return any(isinstance(expression, Kinked) for expression in self.expressions)

    @property
    def smooth_expressions(self) -> tuple[Expression, ...]:
        """All of them, in a table that has been unfolded."""
        assert not self.has_kinks
        return cast(tuple[Expression, ...], self.expressions)

    @property
    def programs(self) -> list[Program]:
        """The traced functions among the expressions and the curves."""
        parts = jax.tree.leaves((self.expressions, self.curves), is_leaf=lambda part: hasattr(part, "program"))
        return [part.program for part in parts if hasattr(part, "program")]

    @property
    def spans(self) -> Array:
        """For each expression, the distance between its goal's limits and target: 0 if crisp, and for a constraint."""
        return jnp.pad(self.upper_limit - self.lower_limit, (0, len(self.constraint_lower)))

    def values(self, x: Numbers) -> Array:
        """The value of every goal's and constraint's expression."""
        return jnp.concatenate([expression(x) for expression in self.expressions])

    def degrees(self, positions: PerGoal) -> PerGoal:
        """What each goal achieves at its position."""
        return self.by_family(lambda curve, at: curve(at), positions)

    def by_family(self, function: Callable[[Membership, Array], Array], values: PerGoal) -> PerGoal:
        """Apply `function(curve, values)` to each family's share of a vector over the goals."""
        members = [self.structure.members(family) for family in range(len(self.curves))]
        if len(members) == 1:
            return function(self.curves[0], values)
        parts = [function(curve, values[index]) for curve, index in zip(self.curves, members, strict=True)]
        return jnp.concatenate(parts)[np.argsort(np.concatenate(members))]


def tabulate(model: Model) -> Table:
    """Flatten a model. Known numbers stay in NumPy."""
    if not isinstance(model, Model):
        raise ValueError(
            f"Expected a Model, but got a {type(model).__name__}. Build one with `Model(variables, goals)`."
        )
    variables = list_variables(model.variables).variables
    goals = [goal for goal in model.goals if goal.expr.size]
    constraints = [constraint for constraint in model.constraints if constraint.expr.size]
    invalid = any_broken(check_numbers(model))
    families = group_curves(goals, [names for names in model._legend.goals if len(names)])
    minimum = _column(goals, "minimum")
    width = sum(map(len, model._legend.variables))
    parts: list[Goal | Constraint] = [*goals, *constraints]
    return Table(
        lower=_column(variables, "lower"),
        upper=_column(variables, "upper"),
        start=_column(variables, "start"),
        target=_column(goals, "target"),
        lower_limit=_column(goals, "lower"),
        upper_limit=_column(goals, "upper"),
        weight=_column(goals, "weight"),
        minimum=minimum,
        curves=families.curves,
        constraint_lower=_column(constraints, "lower"),
        constraint_upper=_column(constraints, "upper"),
        expressions=_merge([_expression(part, width) for part in parts]),
        invalid=cast(Flag, invalid),
        structure=_structure(model, variables, families, minimum),
    )


def without_limits(table: Table) -> Table:
    """The table with every goal crisp, so that the goals restrict nothing."""
    count = len(table.target)
    structure = replace(
        table.structure,
        crisp=np.ones(count, bool),
        is_open=np.zeros(count, bool),
        soft=np.zeros(count, bool),
        family=np.zeros(count, int),
        concave=(True,),
        convex=(False,),
        one_curve=True,
        has_minimum=False,
    )
    return replace(table, lower_limit=table.target, upper_limit=table.target, curves=(Linear(),), structure=structure)


def _expression(part: Goal | Constraint, width: int) -> Expression | Kinked:
    if not has_kinks(part.expr):
        return part.expr
    if isinstance(part, Goal):
        pressure = Pressure(up=part.kind not in WANT_LESS, down=part.kind not in WANT_MORE)
    else:
        pressure = Pressure(up=_may_be_finite(part.lower), down=_may_be_finite(part.upper))
    return with_kinks_read(part.expr, width, pressure)


def _may_be_finite(bound: Numbers) -> bool:
    return is_traced(bound) or bool(np.isfinite(bound).any())


def _column(parts: Sequence[Variable | Goal | Constraint], field: str) -> Array:
    """One field of every element of some parts. An absent limit is its goal's target, and an absent start is NaN."""
    pieces = []
    for part in parts:
        value = getattr(part, field)
        if value is None:
            value = _target_or_zero(part) if isinstance(part, Goal) else np.nan
        shape = part.shape if isinstance(part, Variable) else part._shape or ()
        is_one_traced = is_tracer(value) and shape == np.shape(value) == ()  # which a sweep would reshape at every call
        pieces.append(value if is_one_traced else spread(value, shape))
    return join(pieces)


def _target_or_zero(goal: Goal) -> Numbers:
    return np.zeros(()) if goal.target is None else goal.target


def _structure(model: Model, variables: list[Variable], families: Families, minimum: PerGoal) -> Structure:
    legend = model._legend
    sizes = [len(names) for names in legend.goals]
    return Structure(
        integer=np.concatenate([variable._is_whole for variable in variables]),
        level=np.unique(legend.goal_priorities, return_inverse=True)[1],
        guards_below=~np.isin(legend.goal_kinds, WANT_LESS),
        guards_above=~np.isin(legend.goal_kinds, WANT_MORE),
        crisp=np.repeat([goal._is_crisp for goal in model.goals], sizes),
        is_open=legend.is_open,
        soft=np.repeat([not goal.hard and not goal._is_crisp for goal in model.goals], sizes),
        family=families.of_goal,
        concave=tuple(curve.shape == "concave" for curve in families.curves),
        convex=tuple(curve.shape == "convex" for curve in families.curves),
        one_curve=families.one_curve,
        has_minimum=is_traced(minimum) or bool(np.any(minimum)),
        rounded=_rounded_rows(model, variables),
    )


def _rounded_rows(model: Model, variables: list[Variable]) -> np.ndarray:
    """A variable's rounded bound can upset any row, and a row's own rounded numbers only that row."""
    everywhere = may_be_rounded([(variable.lower, variable.upper) for variable in variables])
    goals = [
        goal._rounded or may_be_rounded((goal.target, goal.lower, goal.upper, goal.minimum)) for goal in model.goals
    ]
    constraints = [each._rounded or may_be_rounded((each.lower, each.upper)) for each in model.constraints]
    sizes = [len(names) for names in model._legend.goals + model._legend.constraints]
    return np.repeat(goals + constraints, sizes) | everywhere


def _merge(expressions: list[Expression | Kinked]) -> tuple[Expression | Kinked, ...]:
    """Stack neighbouring dense matrices."""
    merged: list[Expression | Kinked] = []
    for is_dense, group in itertools.groupby(expressions, key=lambda e: isinstance(e, DenseAffine)):
        run = list(group)
        merged += [jax.tree.map(lambda *parts: join(parts), *run)] if is_dense else run
    return tuple(merged)
