"""A model as flat arrays with no names, so that models of one shape share a compilation."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax import Array

from .._base.arrays import Flag, Numbers, PerGoal
from .._base.backend import xp
from .._base.trees import pytree, replace, static, take
from .._jax.derivatives import frozen
from .._jax.dispatch import runs_in_jax
from .._jax.program import Program
from .._jax.tracing import is_traced, is_tracer
from .atoms.curvature import Context
from .atoms.decomposition import Decomposed, decomposed
from .custom_memberships import TracedCurve, trace_curve
from .expressions import DenseAffine, Expression, Function, SparseAffine
from .goals import WANT_LESS, WANT_MORE, Constraint, Goal
from .kinks import Kinked, Pressure, has_kinks, is_piecewise_affine, with_kinks_read
from .memberships import Linear, Membership, Piecewise, is_built_in
from .model import Model, check_numbers
from .naming import Names
from .numbers import join, may_be_rounded, spread
from .sparsity import Pattern
from .structure import Structure
from .uncertain.distributions import ABOVE, BELOW
from .uncertain.forms import Aims, Form, UncertainRows, guard
from .validation import any_broken
from .variables import Variable, list_variables

Part: TypeAlias = Expression | Kinked | Decomposed | UncertainRows  # only the first is left in its epigraph form


@pytree
class AtomNumbers:
    """Each array has an entry for each of the `AtomVariables`."""

    exponents: Array
    convexity: Array  # 0 if with these numbers its atom keeps the problem from being convex, and else 1
    floors: Array  # the least that a denominator can be, once that has been found


class Families(NamedTuple):
    curves: tuple[Membership, ...]  # a smooth one has a parameter per member
    of_goal: np.ndarray  # per goal: which is its own
    one_curve: bool  # every goal has the same strictly increasing curve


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
    expressions: tuple[Part, ...]
    invalid: Flag
    structure: Structure = static()
    ceiling: PerGoal | None = None  # how far each crisp goal is rewarded past its target, if not as usual
    atom_numbers: AtomNumbers | None = None  # in epigraph form
    side_weights: tuple[PerGoal, ...] | None = (
        None  # of a miss under the target and of one over it, if any goal has them
    )

    @property
    def is_affine(self) -> bool:
        """Whether it is so once kinks are variables. In epigraph form, so are all other atoms."""
        return all(expression.is_affine for expression in self.expressions)

    @property
    def needs_reformulation(self) -> bool:
        """Whether the solver needs hidden variables or constraints for it."""
        return bool(self.structure.may_cross) or any(
            isinstance(each, Kinked | Decomposed | UncertainRows) for each in self.expressions
        )

    @property
    def smooth_expressions(self) -> tuple[Expression, ...]:
        """All of them, in a table in epigraph form."""
        assert not self.needs_reformulation
        return cast(tuple[Expression, ...], self.expressions)

    @property
    def programs(self) -> list[Program]:
        """The traced functions among the expressions and the curves."""
        parts = jax.tree.leaves((self.expressions, self.curves), is_leaf=lambda part: hasattr(part, "program"))
        return [part.program for part in parts if hasattr(part, "program")]

    @property
    def spans(self) -> Array:
        """For each expression, the distance between its goal's limits and target: 0 if crisp, and for a constraint."""
        return xp.pad(self.upper_limit - self.lower_limit, (0, len(self.constraint_lower)))

    def values(self, x: Numbers) -> Array:
        """The value of every goal's and constraint's expression."""
        values = []
        wholes = [each.function if isinstance(each, Decomposed) else each for each in self.expressions]
        functions = [each for each in wholes if isinstance(each, Function | Kinked)]
        of_functions = iter(_values_of(functions, x) if functions else ())
        for expression, own in zip(wholes, self.slices, strict=True):
            if isinstance(expression, UncertainRows) and expression.is_two_sided:
                values.append(expression.worse_figure(x, take(self.aims, own)))
            else:
                values.append(next(of_functions) if isinstance(expression, Function | Kinked) else expression(x))
        return xp.concatenate(values)

    @property
    def slices(self) -> list[slice]:
        """Where each expression's values are among them all."""
        ends = np.cumsum([0, *(expression.size for expression in self.expressions)]).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def aims(self) -> Aims:
        """For every goal and constraint. A crisp one's two sides are compared in their own units."""
        middle = self.constraint_lower / 2 + self.constraint_upper / 2
        spans = self.target - self.lower_limit, self.upper_limit - self.target
        return Aims(
            xp.append(self.target, xp.where(xp.isnan(middle), xp.inf, middle)),
            *(xp.append(xp.where(self.structure.crisp, 1, span), np.ones(len(middle))) for span in spans),
        )

    def surpluses(self, values: Numbers) -> PerGoal:
        """How far each goal is past its target, from the expressions' values: minus its shortfall, if it is short."""
        excess = values[: len(self.target)] - self.target
        below = xp.where(self.structure.guards_below, excess, xp.inf)
        return xp.minimum(below, xp.where(self.structure.guards_above, -excess, xp.inf))

    def side_weight(self, is_under: PerGoal) -> PerGoal | float:
        """What a miss costs each crisp goal on one side of its target, for a weight of 1."""
        return 1.0 if self.side_weights is None else xp.where(is_under, self.side_weights[0], self.side_weights[1])

    def degrees(self, positions: PerGoal) -> PerGoal:
        """What each goal achieves at its position."""
        return self.by_family(lambda curve, at: curve(at), positions)

    def by_family(self, function: Callable[[Membership, Array], Array], values: PerGoal) -> PerGoal:
        """Apply `function(curve, values)` to each family's share of a vector over the goals."""
        members = [self.structure.members(family) for family in range(len(self.curves))]
        if len(members) == 1:
            return function(self.curves[0], values)
        parts = [function(curve, values[index]) for curve, index in zip(self.curves, members, strict=True)]
        return xp.concatenate(parts)[np.argsort(np.concatenate(members))]


@runs_in_jax
def _values_of(functions: list[Function | Kinked], x: Numbers) -> list[Array]:
    """All in one program, however many there are."""
    return [function(x) for function in functions]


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
    bounds = [constraint._bounds for constraint in constraints]
    goal_pressures = [Pressure(up=goal.kind not in WANT_LESS, down=goal.kind not in WANT_MORE) for goal in goals]
    row_pressures = [Pressure(up=_may_be_finite(lower), down=_may_be_finite(upper)) for lower, upper in bounds]
    parts: list[Goal | Constraint] = [*goals, *constraints]
    pairs = zip(parts, goal_pressures + row_pressures, strict=True)
    return Table(
        lower=_column(variables, "_least"),
        upper=_column(variables, "upper"),
        start=_column(variables, "start"),
        target=_column(goals, "target"),
        lower_limit=_column(goals, "lower"),
        upper_limit=_column(goals, "upper"),
        weight=_column(goals, "weight"),
        minimum=minimum,
        curves=families.curves,
        constraint_lower=_joined([each.lower for each in bounds], constraints),
        constraint_upper=_joined([each.upper for each in bounds], constraints),
        expressions=_merge([_part(part, pressure, variables) for part, pressure in pairs]),
        invalid=cast(Flag, invalid),
        side_weights=_side_weights(goals),
        structure=_structure(model, variables, families, minimum, _may_cross(constraints, row_pressures)),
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


def _column(parts: Sequence[Variable | Goal], field: str) -> Array:
    """One field of every element of some parts. An absent limit is its goal's target, and an absent start is NaN."""
    values = []
    for part in parts:
        value = getattr(part, field)
        if value is None and isinstance(part, Goal):
            value = np.zeros(()) if part.target is None else part.target
        values.append(np.array(np.nan) if value is None else value)
    return _joined(values, parts)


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
