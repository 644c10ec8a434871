"""Make a table's kinks and other atoms into further variables and constraints. Neither shows in a result."""

import itertools
from typing import NamedTuple

import numpy as np

from .._base.backend import stop_gradient, xp
from .._base.loops import vmap
from .._base.trees import replace
from .._jax.atoms import Atom
from .._model.atoms.decomposition import Decomposed
from .._model.expressions import FlatExpression, Placed, SparseAffine, as_sparse
from .._model.kinks import Kinked, KinkList
from .._model.structure import Epigraph
from .._model.table import Part, Table
from .._model.uncertain.forms import UncertainRows
from .._problem.record import HAIR
from .atom_variables import WrittenOut, extended
from .robust import robust_counterpart


def epigraph_form(table: Table, needs_true_value: np.ndarray | None = None) -> Table:
    """An equivalent table of plain expressions. Its structure has `helpers`, `atoms` and `epigraph` as needed."""
    if needs_true_value is not None:
        pairs = zip(table.expressions, table.slices, strict=True)
        table = replace(
            table, expressions=tuple(_whole(each) if needs_true_value[own].any() else each for each, own in pairs)
        )
    if any(isinstance(each, Decomposed) and Atom.ENTROPY in each.anatomy.kinds for each in table.expressions):
        table = with_defined_bounds(table)
    table = robust_counterpart(table, needs_true_value)
    if not table.needs_reformulation:
        return table
    count = len(table.lower)
    pairs = zip(table.expressions, table.slices, strict=True)
    written = {own.start: WrittenOut(each, table, own) for each, own in pairs if isinstance(each, Decomposed)}
    helpers = [len(each.helpers) for each in written.values()]
    kinks = [len(each.kinks.options) if isinstance(each, Kinked | Decomposed) else 0 for each in table.expressions]
    width = count + sum(helpers) + sum(kinks)
    first_helpers = iter(itertools.accumulate(helpers, initial=count))
    first_kinks = itertools.accumulate(kinks, initial=count + sum(helpers))

    values: list[FlatExpression] = []
    gaps: list[_Gaps] = []
    for each, own, first_kink in zip(table.expressions, table.slices, first_kinks, strict=False):
        assert not isinstance(each, UncertainRows)
        if isinstance(each, Decomposed):
            written[own.start].place(next(first_helpers), first_kink, width)
            values.append(written[own.start].values())
            gaps.append(_Gaps(written[own.start].gaps(), each.kinks, own))
        elif isinstance(each, Kinked):
            columns = np.append(np.arange(count), first_kink + np.arange(len(each.kinks.options)))
            values.append(Placed.at(each.values, columns, width))
            gaps.append(_Gaps(as_sparse(Placed.at(each.gaps, columns, width), width), each.kinks, own))
        else:
            values.append(Placed.at(each, np.arange(count), width))

    table = replace(table, expressions=tuple(values))
    for function in written.values():
        table = function.added_to(table)
    return _with_kinks(table, [each for each in gaps if each.rows.size])


def _whole(part: Part) -> Part:
    """With no atoms but its kinks."""
    if not (isinstance(part, Decomposed) and part.has_curves):
        return part
    return part.kinked or part.function


# Kinks.


class _Gaps(NamedTuple):
    """Those of one function."""

    rows: SparseAffine
    kinks: KinkList
    values: slice  # among all the expressions'


def _with_kinks(table: Table, all_gaps: list[_Gaps]) -> Table:
    if not all_gaps:
        return table
    counts = [len(each.kinks.options) for each in all_gaps]
    epigraph = Epigraph(
        options=np.concatenate([each.kinks.options for each in all_gaps]),
        is_exact=np.concatenate([each.kinks.is_exact for each in all_gaps]),
        first_owner=np.repeat([each.values.start for each in all_gaps], counts),
        end_of_owners=np.repeat([each.values.stop for each in all_gaps], counts),
        depth=max(each.kinks.depth for each in all_gaps),
    )
    bounds = np.zeros(epigraph.gaps), np.full(epigraph.gaps, np.inf)
    table = extended(table, np.full(sum(counts), -np.inf), [_without_absent(each.rows) for each in all_gaps], bounds)
    rounded = table.structure.rounded
    rounded = np.append(rounded, epigraph.any_owner(rounded)[epigraph.kink_of_row])
    return replace(table, structure=replace(table.structure, rounded=rounded, epigraph=epigraph))


def _without_absent(gaps: SparseAffine) -> SparseAffine:
    """A term of minus infinity, as in `clip(x, 0, inf)`, is absent. Its gap is the constant 1, and never closes."""
    is_absent = gaps.offset == np.inf
    values = xp.where(is_absent[gaps.pattern.rows], 0, gaps.values)
    return SparseAffine(values, xp.where(is_absent, 1, gaps.offset), gaps.pattern)


# Keep the variables off a bound on which an expression has no value, as `x log x` has none at 0.


_RELATIVE_STEP = 4e-16


def with_defined_bounds(table: Table) -> Table:
    """With each side of the variables' bounds moved in by a last digit, if some expression is NaN in that corner."""
    known = stop_gradient(table)
    corners = xp.stack([known.lower, known.upper])
    is_finite = xp.isfinite(corners)
    corners = xp.where(is_finite, corners, xp.clip(1.0, known.lower, known.upper))
    is_undefined = xp.any(xp.isnan(vmap(known.values)(corners)), axis=1, keepdims=True)
    step = xp.minimum(HAIR + _RELATIVE_STEP * xp.abs(corners), (known.upper - known.lower) / 2)
    up, down = xp.where(is_undefined & is_finite & ~table.structure.integer, step, 0)
    return replace(table, lower=table.lower + up, upper=table.upper - down)
