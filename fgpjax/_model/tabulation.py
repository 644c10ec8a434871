"""From a `Model` to its `Table`: join the numbers, read kinks and atoms, and group the goals by their curves."""

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from .._base.arrays import Flag, Numbers, PerGoal
from .._base.trees import replace
from .._jax.derivatives import frozen
from .._jax.tracing import is_traced, is_tracer
from .atoms.curvature import Context
from .atoms.decomposition import decomposed
from .custom_memberships import TracedCurve, trace_curve
from .expressions import DenseAffine, Function, SparseAffine
from .goals import WANT_LESS, WANT_MORE, Constraint, Goal
from .kinks import Pressure, has_kinks, is_piecewise_affine, with_kinks_read
from .memberships import Linear, Membership, Piecewise, is_built_in
from .model import Model, check_numbers
from .naming import Names
from .numbers import fill, join, may_be_rounded, spread
from .sparsity import Pattern
from .structure import Structure
from .table import Part, Table
from .uncertain.distributions import ABOVE, BELOW
from .uncertain.forms import Form, guard
from .variables import Variable, list_variables


class Families(NamedTuple):
    curves: tuple[Membership, ...]  # a smooth one has a parameter per member
    of_goal: np.ndarray  # per goal: which is its own
    one_curve: bool  # every goal has the same strictly increasing curve


def tabulate(model: Model) -> Table:
    """Flatten a model. Known numbers stay in NumPy."""
    if not isinstance(model, Model):
        raise ValueError(
            f"Expected a Model, but got a {type(model).__name__}. Build one with `Model(variables, goals)`."
        )
    variables = list_variables(model.variables).variables
    goals = [goal for goal in model.goals if goal.expr.size]
    constraints = [constraint for constraint in model.constraints if constraint.expr.size]
    doubts = check_numbers(model)
    families = group_curves(goals, [names for names in model._legend.goals if len(names)])
    target = _column(goals, "target", absent=0.0)
    minimum = _column(goals, "minimum")
    bounds = [constraint._bounds for constraint in constraints]
    goal_pressures = [Pressure(up=goal.kind not in WANT_LESS, down=goal.kind not in WANT_MORE) for goal in goals]
    row_pressures = [Pressure(up=_may_be_finite(lower), down=_may_be_finite(upper)) for lower, upper in bounds]
    parts: list[Goal | Constraint] = [*goals, *constraints]
    pairs = zip(parts, goal_pressures + row_pressures, strict=True)
    return Table(
        lower=_column(variables, "_least"),
        upper=_column(variables, "upper"),
        start=_column(variables, "start"),
        target=target,
        lower_limit=_limits(goals, "lower", target),
        upper_limit=_limits(goals, "upper", target),
        weight=_column(goals, "weight"),
        minimum=minimum,
        curves=families.curves,
        constraint_lower=_joined([each.lower for each in bounds], constraints),
        constraint_upper=_joined([each.upper for each in bounds], constraints),
        expressions=_merge([_part(part, pressure, variables) for part, pressure in pairs]),
        invalid=cast(Flag, np.array(False)),
        doubts=tuple(doubts),
        side_weights=_side_weights(goals),
        structure=_structure(model, variables, families, minimum, _may_cross(constraints, row_pressures)),
    )


def _part(part: Goal | Constraint, pressure: Pressure, variables: list[Variable]) -> Part:
    if isinstance(part.expr, Form):
        bounds = {BELOW: part.lower, ABOVE: part.upper}
        is_signless = np.concatenate([_may_have_either_sign(variable) for variable in variables])
        return guard(part.expr, part._shape or (), part.confidence, pressure, bounds, is_signless)
    function = part.expr
    width = sum(math.prod(variable.shape) for variable in variables)
    kinked = with_kinks_read(function, width, pressure) if has_kinks(function) else None
    if is_piecewise_affine(function) or not isinstance(function, Function):
        return kinked or function
    found = decomposed(function, *_settings(part, pressure, variables))
    if found is None:
        return kinked or function
    return replace(found, kinked=kinked, is_cleared=isinstance(part, Constraint))


def _settings(part: Goal | Constraint, pressure: Pressure, variables: list[Variable]) -> tuple[Context, Context]:
    """With the pressures that are certain, and with all that may be. Of two traced bounds, either may be infinite."""

    def known(numbers: Numbers, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(spread(np.nan if is_traced(numbers) else numbers, shape), float)

    least = np.concatenate([known(each._least, each.shape) for each in variables])
    most = np.concatenate([known(each.upper, each.shape) for each in variables])
    if isinstance(part, Goal):
        setting = Context(least, most, *(np.full(part.expr.size, flag) for flag in pressure))
        return setting, setting
    lower, upper = (known(bound, part._shape or ()) for bound in part._bounds)
    is_doubtful = np.isnan(lower) & np.isnan(upper)
    up, down = ~np.isinf(lower), ~np.isinf(upper)
    return Context(least, most, up & ~is_doubtful, down & ~is_doubtful), Context(least, most, up, down)


def _may_have_either_sign(variable: Variable) -> np.ndarray:
    lower, upper = frozen((variable._least, variable.upper))
    may_be_negative = is_traced(lower) or np.asarray(lower) < 0
    may_be_positive = is_traced(upper) or np.asarray(upper) > 0
    return np.broadcast_to(may_be_negative & may_be_positive, variable.shape).reshape(-1)


def _may_cross(constraints: list[Constraint], pressures: list[Pressure]) -> tuple[int, ...]:
    """With uncertain coefficients too, each side has a row of its own anyway."""
    flags = [
        constraint._has_uncertain_bound and all(pressure) and not isinstance(constraint.expr, Form)
        for constraint, pressure in zip(constraints, pressures, strict=True)
    ]
    sizes = [constraint.expr.size for constraint in constraints]
    return tuple(np.flatnonzero(np.repeat(flags, sizes)).tolist()) if any(flags) else ()


def _may_be_finite(bound: Numbers) -> bool:
    return is_traced(bound) or bool(np.isfinite(np.asarray(bound)).any())


def _column(parts: Sequence[Variable | Goal], field: str, absent: float = np.nan) -> Array:
    """One field of every element of some parts."""
    values = [getattr(part, field) for part in parts]
    return _joined([np.array(absent) if value is None else value for value in values], parts)


def _limits(goals: list[Goal], side: str, target: PerGoal) -> PerGoal:
    """An absent limit is its goal's target. That is one `where`, as XLA would copy each traced target by itself."""
    is_absent = np.repeat([getattr(goal, side) is None for goal in goals], [goal.expr.size for goal in goals])
    return fill(_column(goals, side, absent=0.0), target, is_absent)


def _side_weights(goals: list[Goal]) -> tuple[PerGoal, ...] | None:
    if not any(goal._has_side_weights for goal in goals):
        return None
    sides = zip(*((goal.weight_under, goal.weight_over) for goal in goals), strict=True)
    return tuple(_joined([np.ones(()) if each is None else each for each in side], goals) for side in sides)


def _joined(values: list[Numbers], parts: Sequence[Variable | Goal | Constraint]) -> Array:
    """Each value is broadcast to its part's shape."""
    pieces = []
    for value, part in zip(values, parts, strict=True):
        shape = part.shape if isinstance(part, Variable) else part._shape or ()
        is_one_traced = is_tracer(value) and shape == np.shape(value) == ()  # which a sweep would reshape at every call
        pieces.append(value if is_one_traced else spread(value, shape))
    return join(pieces)


def _structure(
    model: Model, variables: list[Variable], families: Families, minimum: PerGoal, may_cross: tuple[int, ...]
) -> Structure:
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
        may_be_unbounded=not all(map(_is_boxed, variables)),
        may_cross=may_cross,
    )


def _is_boxed(variable: Variable) -> bool:
    bounds = frozen((variable.lower, variable.upper))
    return not is_traced(bounds) and all(np.isfinite(np.asarray(bound)).all() for bound in bounds)


def _rounded_rows(model: Model, variables: list[Variable]) -> np.ndarray:
    """A variable's rounded bound can upset any row, and a row's own rounded numbers only that row."""
    everywhere = may_be_rounded([(variable.lower, variable.upper) for variable in variables])
    goals = [
        goal._rounded or may_be_rounded((goal.target, goal.lower, goal.upper, goal.minimum, goal.confidence))
        for goal in model.goals
    ]
    constraints = [
        each._rounded or may_be_rounded((each.lower, each.upper, each.confidence)) for each in model.constraints
    ]
    sizes = [len(names) for names in model._legend.goals + model._legend.constraints]
    return np.repeat(goals + constraints, sizes) | everywhere


def _merge(expressions: list[Part]) -> tuple[Part, ...]:
    """Stack neighbouring dense matrices, and neighbouring sparse ones whose numbers are known."""

    def kind_of(part: Part) -> type | None:
        is_known_sparse = isinstance(part, SparseAffine) and not is_traced(part)
        return type(part) if is_known_sparse or isinstance(part, DenseAffine) else None

    merged: list[Part] = []
    for kind, group in itertools.groupby(expressions, key=kind_of):
        run = list(group)
        if kind is DenseAffine:
            merged.append(jax.tree.map(lambda *parts: join(parts), *run))
        elif kind is SparseAffine and len(run) > 1:
            merged.append(_stacked(cast(list[SparseAffine], run)))
        else:
            merged += run
    return tuple(merged)


def _stacked(matrices: list[SparseAffine]) -> SparseAffine:
    firsts = np.cumsum([0, *(matrix.size for matrix in matrices)])
    rows = np.concatenate([matrix.pattern.rows + first for matrix, first in zip(matrices, firsts, strict=False)])
    columns = np.concatenate([matrix.pattern.columns for matrix in matrices])
    pattern = Pattern(rows, columns, (int(firsts[-1]), matrices[0].pattern.shape[1]))
    return SparseAffine(join([each.values for each in matrices]), join([each.offset for each in matrices]), pattern)


# Group the goals by their kind of curve, so that each family's curves are evaluated at once.


class _Member(NamedTuple):
    curve: Membership
    names: Names


def group_curves(goals: list[Goal], all_names: list[Names]) -> Families:
    """The families of some goals, none of which is empty."""
    groups: dict[Hashable, list[_Member]] = {}
    of_goal: list[int] = []
    for goal, names in zip(goals, all_names, strict=True):
        curve = Linear() if goal._is_crisp else goal.membership
        curve = curve if is_built_in(curve) else trace_curve(curve, names)
        key = _family_of(curve)
        groups.setdefault(key, []).append(_Member(curve, names))
        of_goal += [list(groups).index(key)] * len(names)
    curves = tuple(map(_combined, groups.values()))
    return Families(curves, np.array(of_goal), len(curves) == 1 and _is_one_curve(*groups.values()))


def _family_of(curve: Membership) -> Hashable:
    if isinstance(curve, TracedCurve):
        return curve.family
    return curve if isinstance(curve, Piecewise) else type(curve)


def _combined(members: list[_Member]) -> Membership:
    first = members[0].curve
    if isinstance(first, TracedCurve):
        curves = [member.curve for member in members if isinstance(member.curve, TracedCurve)]
        return replace(first, constants=tuple(curve.constants[0] for curve in curves))
    if isinstance(first, Piecewise):
        return first
    flat = [jax.tree.map(functools.partial(spread, shape=names.shape), curve) for curve, names in members]
    return jax.tree.map(lambda *parameters: join(parameters), *flat)


def _is_one_curve(members: list[_Member]) -> bool:
    """Whether a family's curves have the same parameter: the same tracer, or equal known numbers."""
    if isinstance(members[0].curve, Piecewise | TracedCurve):
        return False  # either may be flat somewhere
    parameters = jax.tree.leaves([member.curve for member in members])
    if is_traced(parameters):
        return all(parameter is parameters[0] and parameter.size == 1 for parameter in parameters)
    return len(np.unique(join([np.ravel(parameter) for parameter in parameters]))) <= 1
