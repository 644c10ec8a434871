"""A model as flat arrays with no names, so that models of one shape share a compilation. `tabulation` makes one."""

import itertools
from collections.abc import Callable
from typing import TypeAlias, cast

import jax
import numpy as np
from jax import Array

from .._base.arrays import Flag, Numbers, PerGoal
from .._base.backend import xp
from .._base.trees import pytree, replace, static, take
from .._jax.dispatch import runs_in_jax
from .._jax.program import Program
from .atoms.decomposition import Decomposed
from .expressions import FlatExpression, Function
from .kinks import Kinked
from .memberships import Linear, Membership
from .structure import Structure
from .uncertain.forms import Aims, UncertainRows
from .validation import Doubt, any_broken

Part: TypeAlias = FlatExpression | Kinked | Decomposed | UncertainRows  # only the first is left in its epigraph form


@pytree
class AtomNumbers:
    """Each array has an entry for each of the `AtomVariables`."""

    exponents: Array
    convexity: Array  # 0 if with these numbers its atom keeps the problem from being convex, and else 1
    floors: Array  # the least that a denominator can be, once that has been found


@pytree
class Table:
    """Every number of a model. The expressions' values are the goals' first, then the constraints'.

    On the host, known numbers are NumPy arrays. `widen` makes them all the backend's, in float64.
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
    side_weights: tuple[PerGoal, ...] | None = None  # of a miss under the target and over it, if any goal has them
    doubts: tuple[Doubt, ...] = ()  # rules on traced numbers, until `with_doubts_settled` has put them into `invalid`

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
    def smooth_expressions(self) -> tuple[FlatExpression, ...]:
        """All of them, in a table in epigraph form."""
        assert not self.needs_reformulation
        return cast(tuple[FlatExpression, ...], self.expressions)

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


def with_doubts_settled(table: Table) -> Table:
    if not table.doubts:
        return table
    return replace(table, invalid=table.invalid | any_broken(table.doubts), doubts=())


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
