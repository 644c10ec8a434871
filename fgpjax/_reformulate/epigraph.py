"""Make a table's kinks into further variables, and their gaps into further constraints. Neither shows in a result."""

from typing import NamedTuple

import numpy as np

from .._base.backend import xp
from .._base.trees import replace
from .._model.expressions import Expression, Placed, SparseAffine, as_sparse
from .._model.kinks import Kinked
from .._model.structure import Epigraph
from .._model.table import Table
from .._model.uncertain.forms import UncertainRows
from .robust import robust_counterpart


class _Block(NamedTuple):
    """A function with kinks, in its table."""

    kinked: Kinked
    values: range  # among all the expressions'
    columns: np.ndarray  # the user's variables, then its own


def epigraph_form(table: Table, needs_true_value: np.ndarray | None = None) -> Table:
    """An equivalent table of plain expressions. Its structure has `helpers` and `epigraph` if it needed any."""
    table = robust_counterpart(table, needs_true_value)
    if not table.needs_reformulation:
        return table
    count = len(table.lower)
    blocks = _blocks(table)
    width = int(blocks[-1].columns[-1]) + 1
    epigraph = _epigraph(blocks)

    own = iter(blocks)
    expressions: list[Expression] = []
    for each in table.expressions:
        assert not isinstance(each, UncertainRows)
        if isinstance(each, Kinked):
            expressions.append(Placed.at(each.values, next(own).columns, width))
        else:
            expressions.append(Placed.at(each, np.arange(count), width))
    expressions += [_gaps(block, width) for block in blocks]

    structure = table.structure
    is_rounded = epigraph.any_owner(structure.rounded)
    kinks = 0, len(epigraph.options)
    gaps = 0, epigraph.gaps
    return replace(
        table,
        lower=xp.pad(table.lower, kinks, constant_values=-np.inf),
        upper=xp.pad(table.upper, kinks, constant_values=np.inf),
        start=xp.pad(table.start, kinks, constant_values=np.nan),
        constraint_lower=xp.pad(table.constraint_lower, gaps, constant_values=0.0),
        constraint_upper=xp.pad(table.constraint_upper, gaps, constant_values=np.inf),
        expressions=tuple(expressions),
        structure=replace(
            structure,
            integer=np.pad(structure.integer, kinks),
            rounded=np.append(structure.rounded, is_rounded[epigraph.kink_of_row]),
            epigraph=epigraph,
        ),
    )


def _blocks(table: Table) -> list[_Block]:
    count = width = len(table.lower)
    first = 0
    blocks = []
    for each in table.expressions:
        if isinstance(each, Kinked):
            own = width + np.arange(len(each.kinks.options))
            blocks.append(_Block(each, range(first, first + each.size), np.append(np.arange(count), own)))
            width = width + len(own)
        first = first + each.size
    return blocks


def _epigraph(blocks: list[_Block]) -> Epigraph:
    lists = [block.kinked.kinks for block in blocks]
    counts = [len(each.options) for each in lists]
    return Epigraph(
        options=np.concatenate([each.options for each in lists]),
        is_exact=np.concatenate([each.is_exact for each in lists]),
        first_owner=np.repeat([block.values.start for block in blocks], counts),
        end_of_owners=np.repeat([block.values.stop for block in blocks], counts),
        depth=max(each.depth for each in lists),
    )


def _gaps(block: _Block, width: int) -> SparseAffine:
    """A term of minus infinity, as in `clip(x, 0, inf)`, is absent. Its gap is the constant 1, and never closes."""
    gaps = as_sparse(Placed.at(block.kinked.gaps, block.columns, width), width)
    is_absent = gaps.offset == np.inf
    values = xp.where(is_absent[gaps.pattern.rows], 0, gaps.values)
    return SparseAffine(values, xp.where(is_absent, 1, gaps.offset), gaps.pattern)
