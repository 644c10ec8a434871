"""A model and a method as one lifted programme with an objective per level, in the user's units."""

import copy
import functools

import jax
import numpy as np

from .._base.arrays import PerLevel, PerVariable
from .._base.backend import xp
from .._base.indexing import at, segment_min
from .._base.loops import vmap
from .._base.trees import replace
from .._model.memberships import TracedCurve
from .._model.table import Table
from .._solver.highs_settings import Highs, Solver
from .._solver.settings import AugmentedLagrangian
from .assembly import assemble_rows, refuse_too_many_entries
from .forms import ABSENT, OVER, PLAIN, Forms
from .lifting import NO_EXPRESSION
from .presolve import Presolved, as_given, presolve, with_kinks_capped
from .scheme import Scheme, lift

ROUNDING_TO_32_BITS = 2e-7  # rows that agree in 64 bits can contradict each other by this share once rounded to 32

_MOST_TABLEAU_ENTRIES = 1_000_000  # a pivot rewrites them all, so past this the matrix-free path is the faster
_MOST_SHORTCUT_ENTRIES = 200_000  # past this, a tableau takes so many pivots that it seldom keeps its digits

_BESIDE_HIGHS = AugmentedLagrangian(pivots=False, max_nodes=2**31 - 1)


class Programme:
    """Its variables are the user's, then the lifted ones. Nothing here is scaled.

    Attributes:
        highs: its settings, if that is the engine. `settings` then only shape the formulation.
        table: the model's, unfolded.
        plan_size: how many variables are the user's.
        count: how many are the user's or hidden. The rest of the solver treats these alike.
        first_value_row: the first of the rows that hold each level's value but the last's, if there are such.
        gains: `[levels, variables]`, each level's objective.
        curve_gains: `[levels, curves]`, its terms that go through a curve.
        curves_are_convex: the curves leave the programme convex.
        relaxes_curves: the search branches on them.
        provable: a plan can be certified.
        takes_pivots: they go before the augmented Lagrangian.
        takes_shortcut: it goes before both.
        presolves: false on the shortcut, which then knows nothing of the variables' sizes.
        has_pins: locks need linear rows of their own.
    """

    def __init__(self, table: Table, scheme: Scheme, solver: Solver) -> None:
        self.presolves = True
        refuse_too_many_entries(table)
        self.lifting = lifting = lift(table, scheme)
        self.table = table = lifting.table
        self.scheme = scheme
        self.solver = solver
        self.highs = solver if isinstance(solver, Highs) else None
        self.settings = settings = _BESIDE_HIGHS if isinstance(solver, Highs) else solver
        self.levels = len(lifting.objectives)
        self.slack = scheme._slack(self.levels) if self.levels > 1 else None
        self.first_value_row = self._add_value_rows()

        self.given = assemble_rows(lifting, settings.linear_algebra, self.first_value_row)
        functions = self.given.functions
        self.height, self.width = functions.layout.shape
        self.count = len(table.lower)
        self.plan_size = self.count - table.structure.hidden_variables
        self.gains = _coefficients(lifting.objectives, PLAIN, self.count, self.width)
        self.curve_gains = _coefficients(lifting.objectives, OVER, 0, functions.curves.size)
        self.is_invalid = table.invalid | functions.curves.break_their_word

        columns = np.arange(self.width)
        self.is_lifted = columns >= self.count
        self.integer = np.pad(table.structure.integer, (0, lifting.size))
        self.is_crisp = np.isin(columns, self.count + lifting.position.variables[table.structure.crisp, 0])

        are_concave = all(table.structure.concave[family] for family in lifting.curved_families)
        has_shape = [family.inflection is not None for family in functions.curves.families]
        self.curves_are_convex = are_concave and not functions.subtracts_curves
        self.relaxes_curves = settings.global_search and not self.curves_are_convex and any(has_shape)
        self.provable = table.is_affine and (self.curves_are_convex or (self.relaxes_curves and all(has_shape)))
        self.needs_search = bool(self.relaxes_curves or lifting.options or self.integer.any())
        self.has_pins = self.levels > 1 and not table.is_affine and functions.layout.dense
        wants_pivots = settings.pivots and settings.linear_algebra != "matrix_free"
        is_small = self.height * self.width <= _MOST_TABLEAU_ENTRIES
        is_polyhedral = functions.linear_rows and self.given.box.cones is None
        self.takes_pivots = bool(wants_pivots and is_small and self.provable and is_polyhedral)
        is_plain = not self.needs_search and self.first_value_row is None
        self.takes_shortcut = self.takes_pivots and is_plain and self.height * self.width <= _MOST_SHORTCUT_ENTRIES

    def _add_value_rows(self) -> int | None:
        """Slack is kept by a row on each earlier level's value. So is a level whose optima no face may describe."""
        # A user's concave curve may be straight in parts. One that is searched is held by the search's decisions.
        has_users_curve = any(
            isinstance(curve, TracedCurve) and curve.shape in (None, "concave") for curve in self.table.curves
        )
        faces_suffice = self.slack is None and self.table.is_affine and not has_users_curve
        if self.levels == 1 or faces_suffice:
            return None
        first = self.lifting.height
        for objective in self.lifting.objectives[:-1]:
            self.lifting.require(objective, -xp.inf)
        return first

    def with_numbers(self, **changes: object) -> "Programme":
        """The programme of a table in which some fields are changed."""
        return Programme(replace(self.table, **changes), self.scheme, self.solver)

    def without_presolve(self) -> "Programme":
        bare = copy.copy(self)
        bare.presolves = False
        bare.presolved = as_given(self.given, self._given_rounding)
        return bare

    @functools.cached_property
    def presolved(self) -> Presolved:
        """Ask for this outside any loop first, so that it belongs to the programme's own trace."""
        lifting = self.lifting
        is_constraint = np.isin(np.arange(self.height), lifting.users_constraint_rows)
        presolved = presolve(self.given, self.integer, is_constraint, self._given_rounding)
        return with_kinks_capped(presolved, lifting) if lifting.is_exact.any() else presolved

    @property
    def _given_rounding(self) -> np.ndarray:
        """The relative error of the numbers that each row was given."""
        expression = self.lifting.row_expression
        rounded = np.append(self.table.structure.rounded, False)
        return ROUNDING_TO_32_BITS * rounded[np.where(expression == NO_EXPRESSION, -1, expression)]

    @property
    def engine_searches(self) -> bool:
        """HiGHS searches non-convex curves whatever the settings."""
        return self.needs_search or (self.highs is not None and not self.curves_are_convex)

    @property
    def keeps_basis(self) -> bool:
        """Whether one solve's basis can start another."""
        return self.takes_pivots or (self.highs is not None and not self.engine_searches)

    @property
    def may_be_unbounded(self) -> bool:
        """And could be proved so."""
        return bool(self.table.structure.is_open.any()) and self.provable

    @property
    def stage_height(self) -> int:
        """How many rows a stage has, with its pins."""
        return self.height + self.width * self.has_pins

    @property
    def weights(self) -> jax.Array:
        """`[levels, variables]`: what each variable counts in each level, itself or through its curve."""
        return self.gains + vmap(self.given.functions.on_variables)(self.curve_gains)

    @property
    def expression_rows(self) -> np.ndarray:
        """The first row of each goal, then of each of the user's constraints."""
        firsts = np.searchsorted(self.lifting.sides.goal, np.arange(len(self.table.target)))
        return np.append(firsts, self.lifting.users_constraint_rows)

    def with_true_spreads(self, point: PerVariable) -> PerVariable:
        """A point in the user's units, with each cone's spread at the length of its tails."""
        cones = self.given.box.cones
        if cones is None:
            return point
        return at(point)[cones.rows.spreads].set(cones.lengths(self.given.functions.linear.times(point)))

    def with_tight_helpers(self, point: PerVariable) -> PerVariable:
        """The same, with no threshold over all its draws. At the default confidence, no price sees to either."""
        helpers = self.table.structure.helpers
        point = self.with_true_spreads(point)
        if helpers is None or not len(helpers.excesses):
            return point
        spare = segment_min(point[helpers.excesses], helpers.thresholds, self.width)[helpers.thresholds]
        return at(at(point)[helpers.excesses].add(-spare))[helpers.thresholds].set(point[helpers.thresholds] - spare)

    def values(self, point: PerVariable) -> PerLevel:
        """Every level's value at a point."""
        curves = self.given.functions.curves_at(point).value
        return self.gains[:, self.count :] @ point[self.count :] + self.curve_gains @ curves

    def reported(self, point: PerVariable) -> jax.Array:
        """The same, unless the scheme asks for other sums."""
        forms = self.lifting.reported
        if forms is None:
            return self.values(point)
        functions = self.given.functions
        through_curves = functions.on_variables(functions.curves_at(point).value)
        columns = self.count + forms.variables
        terms = xp.where(forms.sides == PLAIN, point[columns], through_curves[columns])
        return xp.sum(xp.where(forms.variables == ABSENT, 0, forms.coefficients * terms), axis=1)

    def own_values(self, points: jax.Array) -> PerLevel:
        """Each level's value at its own row of `[levels, variables]`."""
        return vmap(self.values)(points)[np.diag_indices(self.levels)]


def _coefficients(objectives: list[Forms], side: int, first: int, size: int) -> jax.Array:
    """The objectives' terms on one side, as a matrix whose column `first` is the first lifted variable's."""
    terms = [objective.terms(side) for objective in objectives]
    levels = np.repeat(np.arange(len(objectives)), [len(each.variables) for each in terms])
    sources = np.full((len(objectives), size), -1)
    sources[levels, first + np.concatenate([each.variables for each in terms])] = np.arange(len(levels))
    return xp.concatenate([*(each.coefficients for each in terms), xp.zeros(1)])[sources]
