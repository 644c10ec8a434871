"""Put the lifted rows and levels into the arrays of a `Problem`.

A row is a signed copy of one of the user's expressions, plus terms in the lifted variables. The matrix's entries are
laid out with the constant ones first, then those of nonlinear expressions, of curved memberships, and of atoms.
"""

import dataclasses
import functools

import numpy as np
from jax import Array

from .._base.arrays import Flag, PerRow
from .._base.backend import xp
from .._base.trees import replace
from .._engines.settings import AugmentedLagrangian
from .._model.custom_memberships import TracedCurve
from .._model.memberships import Exponential
from .._model.sparsity import Pattern
from .._model.structure import Structure
from .._model.table import Table
from .._problem.cones import ConeRows, Cones
from .._problem.curves import OVER, UNDER, Curves, Family
from .._problem.functions import Copies, CurvedTerms, Nonlinear, StageFunctions, TermPlaces
from .._problem.matrices import Border, Layout, Matrix
from .._problem.record import ABSENT, ROUNDING_TO_32_BITS, GoalRows, KinkRows, Presolved, Problem, Switches
from .._problem.stage import Box, Interval
from .atom_terms import assemble_atoms, definitions_of, floors_of, place_atoms, summed_ratios
from .epigraph import with_defined_bounds
from .forms import PLAIN, Forms, Terms
from .lifting import Lifting
from .scheme import Scheme, Slack

# Up to both of these, the dense path is measured to be the faster.
_DENSE_VARIABLES = 200
_DENSE_ENTRIES = 25_000

_WIDEST_BORDER = 2_000  # which is factorised whole

# Past these, a model is refused before anything is allocated.
_MOST_DENSE_ENTRIES = 20_000_000  # 160 MB, of which a step holds several copies
_MOST_ENTRIES = 200_000_000


class _Parts:
    """The rows, sorted by kind of entry."""

    def __init__(self, lifting: Lifting) -> None:
        table = lifting.table
        is_affine = np.array([each.is_affine for each in table.expressions])
        self.count = len(table.lower)
        self.sign = np.concatenate([block.sign for block in lifting.rows])  # per row, of its expression
        self.affine = tuple(each for each in table.smooth_expressions if each.is_affine)
        self.of_affine = _copies(table, is_affine, lifting.row_expression)
        self.nonlinear = tuple(each for each in table.smooth_expressions if not each.is_affine)
        self.of_nonlinear = _copies(table, ~is_affine, lifting.row_expression)
        self.atoms = place_atoms(lifting, self.of_affine)
        is_term = np.isin(self.of_affine.columns, self.atoms.variables)
        self.term_sources = self.of_affine.sources[is_term]
        self.of_affine = _without(self.of_affine, is_term)
        self.plain = _lifted_terms(lifting, PLAIN)
        self.curved = {side: _lifted_terms(lifting, side) for side in (OVER, UNDER)}
        curved_rows = [terms.sums for terms in self.curved.values()]
        self.varying_rows = np.concatenate([self.of_nonlinear.rows, *curved_rows, self.atoms.entries[0]])

    def layout(self, lifted: int, *, dense: bool) -> Layout:
        columns = [
            self.of_affine.columns,
            self.count + self.plain.variables,
            self.atoms.variables,
            self.of_nonlinear.columns,
            *(self.count + terms.variables for terms in self.curved.values()),
            self.atoms.entries[1],
        ]
        return Layout(
            rows=np.concatenate([self.of_affine.rows, self.plain.sums, self.atoms.definitions, self.varying_rows]),
            columns=np.concatenate(columns),
            shape=(len(self.sign), self.count + lifted),
            dense=dense,
        )

    def offsets(self) -> PerRow:
        at_zero = xp.concatenate([*(each(xp.zeros(self.count)) for each in self.affine), xp.zeros(1)])
        return at_zero[self.of_affine.value] * self.sign

    @functools.cached_property
    def entries(self) -> Array:
        """Those of the affine expressions."""
        return xp.concatenate([xp.zeros(0), *(each.entries(xp.zeros(self.count)) for each in self.affine)])

    def matrix(self, layout: Layout) -> Matrix:
        """With zeros for the entries that vary."""
        signed = self.entries[self.of_affine.sources] * self.sign[self.of_affine.rows]
        on_plan = layout.matrix(xp.pad(signed, (0, len(layout.rows) - len(signed))))
        in_definitions = np.full(len(self.atoms.variables), -1.0)
        return layout.with_entries(on_plan, len(signed), xp.append(self.plain.coefficients, in_definitions))

    def atom_coefficients(self) -> Array:
        return self.entries[self.term_sources] * self.sign[self.atoms.rows]

    def linear_rows(self) -> np.ndarray:
        has_nonlinear = self.of_nonlinear.value < sum(each.size for each in self.nonlinear)
        return ~(has_nonlinear | np.isin(np.arange(len(self.sign)), self.varying_rows))


def assemble_problem(lifting: Lifting, scheme: Scheme, settings: AugmentedLagrangian) -> Problem:
    """Assemble all that a scheme has lifted."""
    table = lifting.table
    structure = table.structure
    count = len(table.lower)
    levels = len(lifting.objectives)
    slack = scheme._slack(levels) if levels > 1 else None
    first_value_row = _add_value_rows(lifting, slack)

    parts = _Parts(lifting)
    layout = parts.layout(lifting.size, dense=_is_dense(lifting, settings.linear_algebra))
    layout = dataclasses.replace(layout, border=_border(structure, layout, first_value_row))
    defined = table if table.is_affine else with_defined_bounds(table)
    bounds = Interval(defined.lower, defined.upper)
    offset = parts.offsets()
    functions = _functions(lifting, parts, layout, bounds)
    box = _box(lifting, bounds, offset)
    rounding = ROUNDING_TO_32_BITS * np.append(structure.rounded, False)[lifting.row_expression]

    are_concave = all(structure.concave[family] for family in lifting.curved_families)
    curves_are_convex = are_concave and not functions.subtracts_curves
    has_shape = [family.inflection is not None for family in functions.curves.families]
    relaxes_curves = settings.global_search and not curves_are_convex and any(has_shape)
    has_known_curves = curves_are_convex or (relaxes_curves and all(has_shape))
    provable = table.is_affine and has_known_curves and not len(summed_ratios(lifting, scheme))

    return Problem(
        functions=functions,
        box=box,
        offset=offset,
        goals=_goal_rows(lifting),
        is_linear=parts.linear_rows(),
        is_constraint=np.isin(np.arange(lifting.height), lifting.users_constraint_rows),
        rounding=rounding,
        gains=_coefficients(lifting.objectives, PLAIN, count, count + lifting.size),
        curve_gains=_coefficients(lifting.objectives, OVER, 0, functions.curves.size),
        slack=None if slack is None else slack.absolute,
        relative_slack=None if slack is None else slack.relative,
        curved_by_level=_curved_by_level(lifting.objectives, count),
        first_value_row=first_value_row,
        count=count,
        start=table.start,
        start_bounds=Interval(table.lower, table.upper),
        integer=np.pad(structure.integer, (0, lifting.size)),
        has_users_units=np.isin(np.arange(count + lifting.size), count + lifting.in_users_units),
        excesses=structure.helpers.excesses if structure.helpers else np.zeros(0, int),
        thresholds=structure.helpers.thresholds if structure.helpers else np.zeros(0, int),
        definitions=definitions_of(lifting),
        options=np.array(lifting.options, int),
        switches=tuple(_placed(switches, count, offset) for switches in lifting.switches),
        kinks=_exact_kinks(lifting),
        curves_are_convex=curves_are_convex,
        relaxes_curves=relaxes_curves,
        is_invalid=table.invalid | _curves_break_their_word(table),
        provable=provable,
        is_surely_convex=structure.atoms is None or structure.atoms.is_sure,
        floors=floors_of(table),
        may_be_unbounded=structure.may_be_unbounded and scheme._may_gain_without_end(structure) and provable,
        presolved=Presolved.nothing(functions, box, rounding),
    )


def _add_value_rows(lifting: Lifting, slack: Slack | None) -> int | None:
    """Slack is kept by a row on each earlier level's value. So is a level whose optima no face may describe."""
    table = lifting.table
    # A user's concave curve may be straight in parts. One that is searched is held by the search's decisions.
    has_users_curve = any(isinstance(curve, TracedCurve) and curve.shape in (None, "concave") for curve in table.curves)
    if len(lifting.objectives) == 1 or (slack is None and table.is_affine and not has_users_curve):
        return None
    first = lifting.height
    for objective in lifting.objectives[:-1]:
        lifting.require(objective, -xp.inf)
    return first


def _border(structure: Structure, layout: Layout, first_value_row: int | None) -> Border | None:
    """What links the scenarios of an extensive form, or the draws of `Samples` that far outnumber all else."""
    height, width = layout.shape
    if structure.shared_variables is not None:
        return Border(np.arange(structure.shared_variables), np.arange(height)[first_value_row or height :])
    if structure.helpers is None or not len(excesses := structure.helpers.excesses):
        return None
    excesses_per_row = np.bincount(layout.rows[np.isin(layout.columns, excesses)], minlength=height)
    border = Border(np.setdiff1d(np.arange(width), excesses), np.flatnonzero(excesses_per_row > 1))
    is_thin = len(border.columns) + len(border.rows) <= min(len(excesses), _WIDEST_BORDER)
    return border if is_thin else None


def _is_dense(lifting: Lifting, choice: str) -> bool:
    """Choose the path, or refuse a model that is too large for it."""
    table = lifting.table
    height = lifting.height
    width = len(table.lower) + lifting.size
    is_linear = table.is_affine and not lifting.curved_families
    whole = width * (height if is_linear else height + width)
    if choice == "dense" and whole > _MOST_DENSE_ENTRIES:
        raise ValueError(
            f"The dense path would need matrices of {whole * 8 / 2**20:,.0f} MiB for {len(table.lower):,} variables "
            f"and {height:,} rows. Use `linear_algebra='auto'` or `'matrix_free'`."
        )
    is_small = width <= _DENSE_VARIABLES and width * height <= _DENSE_ENTRIES
    return choice == "dense" or (choice == "auto" and is_small)


def refuse_too_many_entries(table: Table) -> None:
    unknown = sum(each.size * len(table.lower) for each in table.expressions if each.pattern is None)
    if unknown > _MOST_ENTRIES:
        raise ValueError(
            f"The expressions have {unknown:,} coefficients that are not known to be zero, which is too many. "
            "Give sparse matrices, or functions without loops, sorting or traced indices."
        )


def _copies(table: Table, is_chosen: np.ndarray, row_expression: np.ndarray) -> Copies:
    """Where the rows take their share of the chosen expressions from."""
    is_picked = np.append(np.repeat(is_chosen, [each.size for each in table.expressions]), False)
    value = np.where(is_picked, np.cumsum(is_picked) - 1, is_picked.sum())[row_expression]

    chosen = [each for each, flag in zip(table.expressions, is_chosen, strict=True) if flag]
    patterns = [each.pattern or Pattern.full(each.size, len(table.lower)) for each in chosen]
    entries_per_value = np.concatenate([*(np.bincount(p.rows, minlength=p.shape[0]) for p in patterns), [0]])
    first_entry = np.cumsum(entries_per_value) - entries_per_value

    rows = np.repeat(np.arange(len(value)), entries_per_value[value])
    within_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
    sources = first_entry[value[rows]] + within_row
    columns = np.concatenate([np.zeros(0, int), *(pattern.columns for pattern in patterns)])[sources]
    return Copies(value, rows, columns, sources)


def _without(copies: Copies, is_left_out: np.ndarray) -> Copies:
    return Copies(copies.value, *(each[~is_left_out] for each in (copies.rows, copies.columns, copies.sources)))


def _lifted_terms(lifting: Lifting, side: int) -> Terms:
    """Every term on one side, with its row."""
    firsts = np.cumsum([0] + [len(block.sign) for block in lifting.rows[:-1]])
    blocks = [block.forms.terms(side) for block in lifting.rows]
    return Terms(
        sums=np.concatenate([first + terms.sums for first, terms in zip(firsts, blocks, strict=True)]),
        variables=np.concatenate([terms.variables for terms in blocks]),
        coefficients=xp.concatenate([terms.coefficients for terms in blocks]),
    )


def _functions(lifting: Lifting, parts: _Parts, layout: Layout, bounds: Interval) -> StageFunctions:
    curves = _curves(lifting.table, lifting.curved_families)
    nonlinear = Nonlinear(
        expressions=parts.nonlinear,
        bounds=bounds,
        scale=xp.ones(parts.count),
        row_factors=xp.asarray(parts.sign),
        entry_factors=xp.asarray(parts.sign[parts.of_nonlinear.rows]),
        copies=parts.of_nonlinear,
    )
    curved = [
        CurvedTerms(xp.asarray(terms.coefficients), TermPlaces(terms.sums, terms.variables), side)
        for side, terms in parts.curved.items()
        if len(terms.sums)
    ]
    return StageFunctions(
        gain=xp.zeros(layout.shape[1]),
        curve_gain=xp.zeros(curves.size),
        curves=curves,
        curve_units=None,
        linear=parts.matrix(layout),
        nonlinear=nonlinear if parts.nonlinear else None,
        curved=tuple(curved),
        atoms=assemble_atoms(lifting.table, parts.atoms, parts.atom_coefficients(), layout.shape[1]),
        pins=None,
        layout=layout,
        first_lifted=parts.count,
    )


def _box(lifting: Lifting, bounds: Interval, offset: PerRow) -> Box:
    return Box(
        lower=xp.concatenate([bounds.lower, *lifting.lower]),
        upper=xp.concatenate([bounds.upper, *lifting.upper]),
        row_lower=xp.concatenate([block.lower for block in lifting.rows]) - offset,
        row_upper=xp.concatenate([block.upper for block in lifting.rows]) - offset,
        cones=_cones(lifting, offset),
    )


def _cones(lifting: Lifting, offset: PerRow) -> Cones | None:
    helpers = lifting.structure.helpers
    if helpers is None or not len(helpers.heads):
        return None
    rows = lifting.constraint_rows
    places = ConeRows(helpers.spreads, rows[helpers.heads], rows[helpers.tails], helpers.cone_of_tail)
    return Cones.open(places, apex=places.split(-offset))


def _curves(table: Table, families: list[int]) -> Curves:
    def family(index: int) -> Family:
        curve = table.curves[index]
        return Family(
            curve,
            inflection=curve._inflection(),
            rate=curve.rate if isinstance(curve, Exponential) else None,
            size=len(table.structure.members(index)),
            is_s_shaped=curve.shape == "s-shaped",
            is_users=isinstance(curve, TracedCurve),
        )

    return Curves(tuple(map(family, families)), all(table.structure.convex[index] for index in families))


def _curves_break_their_word(table: Table) -> Flag:
    """Whether a user's curve, whose numbers were not known before run time, is not what it declares."""
    faults = [curve.faults().any for curve in table.curves if isinstance(curve, TracedCurve) and curve.awaits_check]
    return xp.any(xp.array(faults, bool))


def _goal_rows(lifting: Lifting) -> GoalRows:
    sides = lifting.sides
    return GoalRows(
        bound=sides.bound,
        span=sides.span,
        widths=xp.asarray(lifting.position.coefficients),
        pieces=lifting.position.variables,
        goal=sides.goal,
        is_crisp=lifting.structure.crisp[sides.goal],
        has_target=~lifting.structure.is_open[sides.goal],
    )


def _placed(switches: Switches, count: int, offset: PerRow) -> Switches:
    """A lifting counts from its own first variable, and leaves each expression its constant."""
    if switches.on_row:
        return replace(switches, value=switches.value - offset[switches.index])
    return replace(switches, index=count + switches.index)


def _exact_kinks(lifting: Lifting) -> KinkRows | None:
    epigraph = lifting.structure.epigraph
    if epigraph is None or not lifting.is_exact.any():
        return None
    variables = np.arange(len(lifting.table.lower))[-len(epigraph.options) :]
    return KinkRows(variables, lifting.is_exact, lifting.epigraph_rows, epigraph.kink_of_row, epigraph.depth)


def _coefficients(objectives: list[Forms], side: int, first: int, size: int) -> Array:
    """The objectives' terms on one side, as a matrix whose column `first` is the first lifted variable's."""
    terms = [objective.terms(side) for objective in objectives]
    levels = np.repeat(np.arange(len(objectives)), [len(each.variables) for each in terms])
    sources = np.full((len(objectives), size), -1)
    sources[levels, first + np.concatenate([each.variables for each in terms])] = np.arange(len(levels))
    return xp.concatenate([*(each.coefficients for each in terms), xp.zeros(1)])[sources]


def _curved_by_level(objectives: list[Forms], count: int) -> np.ndarray:
    own = [count + each.variables[each.has_term(OVER)] for each in objectives]
    most = max(map(len, own))
    return np.array([np.pad(each, (0, most - len(each)), constant_values=ABSENT) for each in own], np.int32)
