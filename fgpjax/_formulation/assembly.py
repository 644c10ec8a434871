"""Put a lifted programme's rows into one scaled matrix."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model.expressions import Expression
from .._model.sparsity import Pattern
from .._numbers import Array
from .._solver.matrices import Layout, row_norms
from .._solver.problem import Box
from .curves import Curves
from .forms import OVER, PLAIN, UNDER
from .functions import CurvedTerms, Nonlinear, Places, StageFunctions
from .lifting import Lifting
from .scaling import scale_from_rows, start_and_scale

_DENSE_VARIABLES, _DENSE_ENTRIES = 200, 25_000  # up to both of these, the dense path is measured to be the faster
_MOST_DENSE_ENTRIES = 20_000_000  # 160 MB, of which a step holds several copies
_MOST_ENTRIES = 200_000_000


@dataclasses.dataclass(frozen=True)
class Assembly:
    """A scaled variable is the user's divided by `scale`. A scaled row is `row_scale` times the row less `offset`."""

    functions: StageFunctions
    box: Box
    scale: Array
    row_scale: Array
    offset: Array
    start: Array


@dataclasses.dataclass(frozen=True)
class _Copies:
    """Where the rows take their share of some expressions from."""

    expressions: tuple[Expression, ...]
    value: np.ndarray  # per row: which of those expressions' values, or one past the last
    rows: np.ndarray  # per entry
    columns: np.ndarray
    sources: np.ndarray

    def entries(self, x: Array) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(each.entries(x) for each in self.expressions)])[self.sources]


def _copies(expressions: tuple[Expression, ...], affine: bool, row_expression: np.ndarray, width: int) -> _Copies:
    chosen = tuple(each for each in expressions if each.is_affine == affine)
    picked = np.repeat(
        [each.is_affine == affine for each in expressions] + [False], [e.size for e in expressions] + [1]
    )
    value = np.where(picked, np.cumsum(picked) - 1, picked.sum())[row_expression]
    patterns = [each.pattern or Pattern.full(each.size, width) for each in chosen]
    counts = np.concatenate([*(np.bincount(p.rows, minlength=p.shape[0]) for p in patterns), [0]])
    rows = np.repeat(np.arange(len(value)), counts[value])
    within = np.arange(len(rows)) - np.searchsorted(rows, rows)
    sources = (np.cumsum(counts) - counts)[value[rows]] + within
    columns = np.concatenate([np.zeros(0, int), *(pattern.columns for pattern in patterns)])[sources]
    return _Copies(chosen, value, rows, columns, sources)


def _is_dense(lifting: Lifting, height: int, choice: str) -> bool:
    """Choose the path, or refuse a model that is too large for it before anything is allocated."""
    table = lifting.table
    width = len(table.lower) + lifting.size
    whole = width * (height if table.is_affine and not lifting.curved_families else height + width)
    if choice == "dense" and whole > _MOST_DENSE_ENTRIES:
        raise ValueError(
            f"The dense path would need matrices of {whole * 8 / 2**20:,.0f} MiB for {len(table.lower):,} variables "
            f"and {height:,} rows. Use `linear_algebra='auto'` or `'matrix_free'`."
        )
    unknown = sum(each.size * len(table.lower) for each in table.expressions if each.pattern is None)
    if unknown > _MOST_ENTRIES:
        raise ValueError(
            f"The expressions have {unknown:,} coefficients that are not known to be zero, which is too many. "
            "Give sparse matrices, or functions without loops, sorting or traced indices."
        )
    return choice == "dense" or (choice == "auto" and width <= _DENSE_VARIABLES and width * height <= _DENSE_ENTRIES)


def assemble_rows(lifting: Lifting, linear_algebra: str) -> Assembly:
    """Scale the variables, give every row unit length, and lay the entries out."""
    table, blocks, count = lifting.table, lifting.rows, len(lifting.table.lower)
    row_expression, sign = (np.concatenate([getattr(b, field) for b in blocks]) for field in ("expression", "sign"))
    height, width = len(sign), count + lifting.size
    dense = _is_dense(lifting, height, linear_algebra)
    affine, other = (_copies(table.expressions, kind, row_expression, count) for kind in (True, False))

    firsts = np.cumsum([0] + [len(block.sign) for block in blocks])
    terms = {}
    for side in (PLAIN, OVER, UNDER):
        rows, variables, coefficients = zip(*(block.forms.terms(side) for block in blocks), strict=True)
        rows = tuple(first + each for first, each in zip(firsts, rows, strict=False))
        terms[side] = np.concatenate(rows), np.concatenate(variables), jnp.concatenate(coefficients)
    parts = [(affine.rows, affine.columns), (terms[PLAIN][0], count + terms[PLAIN][1]), (other.rows, other.columns)]
    parts += [(terms[side][0], count + terms[side][1]) for side in (OVER, UNDER)]
    layout = Layout(
        np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts]), (height, width), dense
    )

    def matrix(*entries: Array) -> Array:
        given = jnp.concatenate(entries)
        return layout.matrix(jnp.pad(given, (0, len(layout.rows) - len(given))))

    origin = jnp.zeros(count)
    affine_entries = sign[affine.rows] * affine.entries(origin)
    offset = sign * jnp.concatenate([*(each(origin) for each in affine.expressions), jnp.zeros(1)])[affine.value]
    row_lower, row_upper = (
        jnp.concatenate([getattr(b, field) for b in blocks]) - offset for field in ("lower", "upper")
    )

    # Scales are only a change of units, so they have no derivatives.
    crisp, sides = table.structure.crisp[lifting.side_goal], len(lifting.side_goal)
    spans = jnp.pad(jnp.where(crisp, jnp.abs(row_lower[:sides]), lifting.side_span), (0, height - sides))
    widths = jnp.pad(table.upper - table.lower, (0, lifting.size))
    hint = scale_from_rows(*lax.stop_gradient((matrix(affine_entries), spans, row_lower, row_upper, widths)))
    start, scale = start_and_scale(lax.stop_gradient(table), hint[:count])
    nonlinear = Nonlinear(
        other.expressions, table.lower, table.upper, scale, sign, sign[other.rows],
        Places((other.value, other.sources, other.columns)),
    )  # fmt: skip
    slopes = nonlinear.entries(start / scale) if other.expressions else jnp.zeros(0)
    entries = (
        affine_entries,
        terms[PLAIN][2],
        jnp.where(jnp.isfinite(slopes), slopes, 0),
        terms[OVER][2],
        terms[UNDER][2],
    )
    at_start = lax.stop_gradient(matrix(*entries))
    scale = jnp.concatenate([scale, _lifted_scale(lifting, row_norms(at_start, jnp.pad(scale, (0, lifting.size))))])
    lengths = row_norms(at_start, scale)
    row_scale = 1 / jnp.where(lengths > 0, lengths, 1)

    constant = jnp.concatenate(entries[:2])
    families = tuple(table.curves[family] for family in lifting.curved_families)
    sizes = tuple(len(table.structure.members(family)) for family in lifting.curved_families)
    nonlinear = dataclasses.replace(
        nonlinear, row_factors=sign * row_scale, entry_factors=(sign * row_scale)[other.rows] * scale[other.columns]
    )
    functions = StageFunctions(
        gain=jnp.zeros(width),
        curve_gain=jnp.zeros(sum(sizes)),
        curves=Curves(families, sizes, all(table.structure.convex[family] for family in lifting.curved_families)),
        linear=matrix(constant).scaled(row_scale, scale),
        constant_entries=constant * row_scale[layout.rows[: len(constant)]] * scale[layout.columns[: len(constant)]],
        nonlinear=nonlinear if other.expressions else None,
        curved=tuple(
            CurvedTerms(coefficients * row_scale[rows], Places((rows, curves)), side)
            for side, (rows, curves, coefficients) in terms.items()
            if side != PLAIN and len(rows)
        ),
        pins=None,
        layout=layout,
        first_lifted=count,
    )
    lower, upper = jnp.concatenate([table.lower, *lifting.lower]), jnp.concatenate([table.upper, *lifting.upper])
    box = Box(lower / scale, upper / scale, row_lower * row_scale, row_upper * row_scale)
    start = jnp.concatenate([start, jnp.clip(0, lower[count:], upper[count:])])
    return Assembly(functions, box, scale, row_scale, offset, lax.stop_gradient(start / scale))


def _lifted_scale(lifting: Lifting, lengths: Array) -> Array:
    """Lifted variables run from 0 to 1, but a crisp goal's takes the size of its row."""
    rows = np.flatnonzero(lifting.structure.crisp[lifting.side_goal])
    source = np.full(lifting.size, len(lengths))
    source[lifting.position.variables[lifting.side_goal[rows], 0]] = rows
    return jnp.append(jnp.where(lengths > 0, lengths, 1), 1)[source]
