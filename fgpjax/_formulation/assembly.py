"""Put a lifted programme's rows into one matrix, in the user's units.

A row is a signed copy of one of the user's expressions, plus terms in the lifted variables. The matrix's entries are
laid out with the constant ones first, then those of nonlinear expressions, then those of curves.
"""

import dataclasses

import numpy as np
from jax import Array

from .._base.arrays import PerRow
from .._base.backend import xp
from .._model.expressions import Expression
from .._model.sparsity import Pattern
from .._model.structure import Structure
from .._model.table import Table
from .._solver.blocks import Border
from .._solver.cones import ConeRows, Cones
from .._solver.matrices import Layout
from .._solver.problem import Box, Interval
from .curves import Curves
from .domain import defined_bounds
from .forms import OVER, PLAIN, UNDER, Terms
from .functions import CurvedTerms, StageFunctions, TermPlaces
from .lifting import Lifting
from .nonlinear import Copies, Nonlinear

# Up to both of these, the dense path is measured to be the faster.
_DENSE_VARIABLES = 200
_DENSE_ENTRIES = 25_000

_WIDEST_BORDER = 2_000  # which is factorised whole

# Past these, a model is refused before anything is allocated.
_MOST_DENSE_ENTRIES = 20_000_000  # 160 MB, of which a step holds several copies
_MOST_ENTRIES = 200_000_000


@dataclasses.dataclass(frozen=True)
class Assembly:
    """The rows and their bounds. An affine expression's constant, its `offset`, has been moved into the bounds."""

    functions: StageFunctions
    box: Box
    offset: PerRow
    spans: PerRow  # from its goal's limit to its target, or 0
    is_linear: np.ndarray  # per row: it has neither a nonlinear expression nor a curve


@dataclasses.dataclass(frozen=True)
class _Parts:
    """The rows, sorted by kind of entry."""

    sign: np.ndarray  # per row, of its expression
    affine: tuple[Expression, ...]
    of_affine: Copies
    nonlinear: tuple[Expression, ...]
    of_nonlinear: Copies
    plain: Terms
    curved: dict[int, Terms]  # by side

    @property
    def varying_rows(self) -> np.ndarray:
        """The row of each entry that is not constant."""
        return np.concatenate([self.of_nonlinear.rows, *(terms.sums for terms in self.curved.values())])


def assemble_rows(lifting: Lifting, linear_algebra: str, first_value_row: int | None) -> Assembly:
    """Assemble all that has been lifted."""
    table = lifting.table
    dense = _is_dense(lifting, linear_algebra)
    parts = _sort_entries(lifting)
    layout = _lay_out(parts, len(table.lower), lifting.size, dense=dense)
    layout = dataclasses.replace(layout, border=_border(table.structure, layout, first_value_row))
    bounds = defined_bounds(table)
    offset = _offsets(parts, len(table.lower))
    return Assembly(
        functions=_functions(lifting, parts, layout, bounds),
        box=_box(lifting, bounds, offset),
        offset=offset,
        spans=_spans(lifting),
        is_linear=_linear_rows(parts),
    )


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


def _sort_entries(lifting: Lifting) -> _Parts:
    table = lifting.table
    is_affine = np.array([each.is_affine for each in table.expressions])
    return _Parts(
        sign=np.concatenate([block.sign for block in lifting.rows]),
        affine=tuple(each for each in table.smooth_expressions if each.is_affine),
        of_affine=_copies(table, is_affine, lifting.row_expression),
        nonlinear=tuple(each for each in table.smooth_expressions if not each.is_affine),
        of_nonlinear=_copies(table, ~is_affine, lifting.row_expression),
        plain=_lifted_terms(lifting, PLAIN),
        curved={side: _lifted_terms(lifting, side) for side in (OVER, UNDER)},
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


def _lifted_terms(lifting: Lifting, side: int) -> Terms:
    """Every term on one side, with its row."""
    firsts = np.cumsum([0] + [len(block.sign) for block in lifting.rows[:-1]])
    blocks = [block.forms.terms(side) for block in lifting.rows]
    return Terms(
        sums=np.concatenate([first + terms.sums for first, terms in zip(firsts, blocks, strict=True)]),
        variables=np.concatenate([terms.variables for terms in blocks]),
        coefficients=xp.concatenate([terms.coefficients for terms in blocks]),
    )


def _lay_out(parts: _Parts, count: int, lifted: int, *, dense: bool) -> Layout:
    columns = [
        parts.of_affine.columns,
        count + parts.plain.variables,
        parts.of_nonlinear.columns,
        *(count + terms.variables for terms in parts.curved.values()),
    ]
    return Layout(
        rows=np.concatenate([parts.of_affine.rows, parts.plain.sums, parts.varying_rows]),
        columns=np.concatenate(columns),
        shape=(len(parts.sign), count + lifted),
        dense=dense,
    )


def _offsets(parts: _Parts, count: int) -> PerRow:
    at_zero = xp.concatenate([*(each(xp.zeros(count)) for each in parts.affine), xp.zeros(1)])
    return at_zero[parts.of_affine.value] * parts.sign


def _constant_entries(parts: _Parts, count: int) -> Array:
    """The matrix's entries, with zeros for those that vary."""
    entries = xp.concatenate([xp.zeros(0), *(each.entries(xp.zeros(count)) for each in parts.affine)])
    signed = entries[parts.of_affine.sources] * parts.sign[parts.of_affine.rows]
    return xp.concatenate([signed, parts.plain.coefficients, xp.zeros(len(parts.varying_rows))])


def _functions(lifting: Lifting, parts: _Parts, layout: Layout, bounds: Interval) -> StageFunctions:
    count = len(bounds.lower)
    curves = Curves.of(lifting.table, lifting.curved_families)
    nonlinear = Nonlinear(
        expressions=parts.nonlinear,
        bounds=bounds,
        scale=xp.ones(count),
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
        linear=layout.matrix(_constant_entries(parts, count)),
        nonlinear=nonlinear if parts.nonlinear else None,
        curved=tuple(curved),
        pins=None,
        layout=layout,
        first_lifted=count,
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


def _spans(lifting: Lifting) -> PerRow:
    sides = lifting.sides
    spans = xp.where(lifting.structure.crisp[sides.goal], 0, sides.span)
    return xp.pad(spans, (0, lifting.height - len(spans)))


def _linear_rows(parts: _Parts) -> np.ndarray:
    has_nonlinear = parts.of_nonlinear.value < sum(each.size for each in parts.nonlinear)
    return ~(has_nonlinear | np.isin(np.arange(len(parts.sign)), parts.varying_rows))
