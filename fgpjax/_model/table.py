"""A model as flat arrays with no names, so that models of one shape share a compilation."""

import dataclasses
import functools
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numbers import Array, is_traced, join, spread
from .._trees import ByValue, pytree, static
from .expressions import DenseAffine, Expression
from .memberships import Custom, Linear, Membership, Piecewise
from .model import Model, check_numbers
from .variables import list_variables


@dataclasses.dataclass(frozen=True, eq=False)
class Structure(ByValue):
    """What is known of a model before run time. The arrays have one entry per goal, but for the first."""

    integer: np.ndarray  # per variable
    level: np.ndarray  # counted from 0, with no gaps
    guards_below: np.ndarray  # a value under the target costs achievement
    guards_above: np.ndarray
    crisp: np.ndarray
    soft: np.ndarray
    family: np.ndarray  # which of the table's curves is the goal's
    concave: tuple[bool, ...]  # per family
    convex: tuple[bool, ...]
    one_curve: bool  # every goal has the same strictly increasing curve, so positions order as achievements do
    has_minimum: bool

    @property
    def levels(self) -> int:
        return int(self.level.max()) + 1

    def members(self, family: int) -> np.ndarray:
        return np.flatnonzero(self.family == family)


@pytree
class Table:
    """Every number of a model. The expressions' values are the goals' first, then the constraints'."""

    lower: Array
    upper: Array
    start: Array  # NaN where the user gave none
    target: Array
    lower_limit: Array  # the target, where there is no such limit
    upper_limit: Array
    weight: Array
    minimum: Array
    curves: tuple[Membership, ...]  # one per family; a smooth one has a parameter per member
    constraint_lower: Array
    constraint_upper: Array
    expressions: tuple[Expression, ...]
    invalid: Array
    structure: Structure = static()

    @property
    def is_affine(self) -> bool:
        return all(expression.is_affine for expression in self.expressions)

    def values(self, x: Array) -> Array:
        """The value of every goal's and constraint's expression."""
        return jnp.concatenate([expression(x) for expression in self.expressions])

    def by_family(self, function: Any, values: Array) -> Array:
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
    legend, variables = model._legend, list_variables(model.variables)[0]
    goals = [goal for goal, names in zip(model.goals, legend.goals, strict=True) if len(names)]
    sizes = [len(names) for names in legend.goals if len(names)]

    def column(parts: Any, field: str, absent: Any = None) -> Array:
        values = [getattr(part, field) for part in parts]
        values = [absent(part) if value is None else value for part, value in zip(parts, values, strict=True)]
        shapes = [part.shape if parts is variables else part._shape for part in parts]
        return join([spread(value, shape) for value, shape in zip(values, shapes, strict=True)])

    invalid = functools.reduce(operator.or_, check_numbers(model), np.False_)
    curves, family = _families(model)
    minimum, kinds = column(goals, "minimum"), legend.goal_kinds
    structure = Structure(
        integer=np.concatenate([np.resize(variable.integer, variable.shape).reshape(-1) for variable in variables]),
        level=np.unique(legend.goal_priorities, return_inverse=True)[1],
        guards_below=kinds != "at_most",
        guards_above=kinds != "at_least",
        crisp=np.repeat([goal._is_crisp for goal in goals], sizes),
        soft=np.repeat([not goal.hard and not goal._is_crisp for goal in goals], sizes),
        family=family,
        concave=tuple(curve._is_concave() for curve in curves),
        convex=tuple(curve._is_convex() for curve in curves),
        one_curve=len(curves) == 1 and _is_one_curve([goal.membership for goal in goals]),
        has_minimum=is_traced(minimum) or bool(np.any(minimum)),
    )
    return Table(
        lower=column(variables, "lower"),
        upper=column(variables, "upper"),
        start=column(variables, "start", lambda _: np.array(np.nan)),
        target=column(goals, "target"),
        lower_limit=column(goals, "lower", lambda goal: goal.target),
        upper_limit=column(goals, "upper", lambda goal: goal.target),
        weight=column(goals, "weight"),
        minimum=minimum,
        curves=curves,
        constraint_lower=column(model.constraints, "lower"),
        constraint_upper=column(model.constraints, "upper"),
        expressions=_merge([goal.expr for goal in goals] + [c.expr for c in model.constraints if c.expr.size]),
        invalid=np.asarray(invalid) if not is_traced(invalid) else invalid,
        structure=structure,
    )


def _families(model: Model) -> tuple[tuple[Membership, ...], np.ndarray]:
    """Group the goals so that each group's curves are evaluated at once."""
    groups: dict[Any, list] = {}
    family: list[int] = []
    for goal, names in zip(model.goals, model._legend.goals, strict=True):
        if len(names):
            curve = Linear() if goal._is_crisp else goal.membership
            key = curve.fn if isinstance(curve, Custom) else curve if isinstance(curve, Piecewise) else type(curve)
            groups.setdefault(key, []).append((curve, names))
            family += [list(groups).index(key)] * len(names)

    def combine(members: list) -> Membership:
        curve, names = members[0]
        if isinstance(curve, Custom):
            return curve._traced(names(0))
        if isinstance(curve, Piecewise):
            return curve
        flat = [jax.tree.map(functools.partial(spread, shape=names.shape), curve) for curve, names in members]
        return jax.tree.map(lambda *parameters: join(parameters), *flat)

    return tuple(map(combine, groups.values())), np.array(family)


def _is_one_curve(curves: list[Membership]) -> bool:
    """Whether curves of one family have the same parameter: the same tracer, or equal known numbers."""
    if isinstance(curves[0], Piecewise | Custom):
        return False  # either may be flat somewhere
    parameters = jax.tree.leaves(curves)
    if is_traced(parameters):
        return all(parameter is parameters[0] and parameter.size == 1 for parameter in parameters)
    return len(np.unique(join([np.ravel(parameter) for parameter in parameters]))) <= 1


def _merge(expressions: list[Expression]) -> tuple[Expression, ...]:
    """Stack neighbouring dense matrices."""
    merged: list[Expression] = []
    for is_dense, group in itertools.groupby(expressions, key=lambda e: isinstance(e, DenseAffine)):
        run = list(group)
        merged += [jax.tree.map(lambda *parts: join(parts), *run)] if is_dense else run
    return tuple(merged)
