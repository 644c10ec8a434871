"""Write products of affine terms as weighted squares, whose signs then show whether a quadratic form is convex.

A row's products and squares fall into blocks that share no variable. A block of a few squares of one sign stays as
it was written, which keeps the most digits. Any other is diagonalised, and so has one square for each variable.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ..._base.arrays import Either, connected_rows, inverse
from ..._base.backend import is_numpy, stop_gradient, xp
from ..._base.indexing import at
from ..._base.trees import ByValue
from ..._jax.atoms import Atom, NoAtomError
from ..._jax.derivatives import with_slope_of
from ..sparsity import Triplets
from .graph import NONE, Editor, Graph, Role

_MOST_VARIABLES = 2_000  # in a block
_MOST_ENTRIES = 20_000_000  # of its factors
_MOST_CONSTANT = 2.0  # that completing a square may add, beside the sizes of the form's own
_SPARE_SQUARES = 10  # with more than this over two for each variable, a block is worth compressing

# An eigenvalue under these shares of the largest is rounding.
_NOISE = 2e-15  # times the root of the count of variables
_NOISE_IN_32_BITS = 2e-7
_SLOPE_MARGIN = 100.0  # over what such an eigenvalue would leave in a form's linear part
_CONSTANT_MARGIN = 10.0  # and in its constant
_VANISHING = 1e-26  # of the largest diagonal entry, as the variance of a constant comes out


@dataclasses.dataclass(frozen=True, eq=False)
class _Blocks(ByValue):
    """Some blocks of one shape. Each is `sum(weights * (left @ x + left offsets) * (right @ x + right offsets))`."""

    rows: np.ndarray  # [blocks]: the row that each is part of
    columns: np.ndarray  # [blocks, variables]
    terms: np.ndarray  # [blocks, terms]: the entries that are the weights
    factors: np.ndarray  # [2, blocks, terms]: their rows
    sources: np.ndarray  # [2, blocks, terms, variables]: their entries, or NONE
    is_gram: bool  # the terms are squares of one sign
    has_offsets: bool
    basis: np.ndarray | None = None  # if the form is known


@dataclasses.dataclass(frozen=True, eq=False)
class Diagonalisation(ByValue):
    groups: tuple[_Blocks, ...]
    is_rounded: bool  # the matrices came in 32 bits

    @staticmethod
    def of(known: Graph, *, is_rounded: bool) -> "Diagonalisation":
        groups = []
        for blocks in _find_blocks(known):
            form = _form(known, blocks)
            is_known = np.isfinite(form.weights).all() and np.isfinite(form.factors).all()
            groups.append(dataclasses.replace(blocks, basis=_basis(form, blocks.is_gram) if is_known else None))
        return Diagonalisation(tuple(groups), is_rounded)

    def __call__(self, graph: Graph) -> Graph:
        kept = np.ones(len(graph.entries.rows), bool)
        for blocks in self.groups:
            kept[blocks.terms] = False
        editor = Editor(graph, kept)
        for blocks in self.groups:
            size = blocks.columns.shape[1]
            squares = _as_squares(_form(graph, blocks), blocks, is_rounded=self.is_rounded)
            atoms = editor.add_atoms(Atom.EIGENSQUARE, blocks.columns.size)
            rows = editor.add_rows(Role.ARGUMENT, atoms, None, squares.shifts.reshape(-1))
            editor.add_entries(rows.reshape(-1, size, 1), blocks.columns[:, None], squares.directions)
            editor.add_entries(blocks.rows[:, None], atoms.reshape(-1, size), squares.weights)
            editor.add_entries(blocks.rows[:, None], blocks.columns, squares.linear)
            editor.offset = at(editor.offset)[blocks.rows].add(squares.constant)
        return editor.finished()


class _Incidence(NamedTuple):
    """Which terms share variables. A node is a variable in one row, and each entry of a factor links a term to one."""

    terms: np.ndarray  # the entry of each square and product
    factors: np.ndarray  # [2, terms]: the rows that it multiplies
    nodes: np.ndarray
    entry: Either  # per link, as are the next three
    side: np.ndarray
    term: np.ndarray
    node: np.ndarray
    block_of_term: np.ndarray
    block_of_node: np.ndarray


def _find_blocks(known: Graph) -> list[_Blocks]:
    """Those that are to be diagonalised, by shape."""
    anatomy = known.anatomy
    _, columns, values = known.entries
    is_of_variables = (known.count(known.entry_kinds != NONE) == 0) & (known.count() > 0)
    is_square = (anatomy.kinds == Atom.SQUARE) & is_of_variables[anatomy.row_of(Role.ARGUMENT)]
    terms = np.flatnonzero((is_square | (anatomy.kinds == Atom.PRODUCT))[columns])
    if not len(terms):
        return []
    links = _incidence(known, terms)

    def any_term(flags: np.ndarray) -> np.ndarray:
        return np.bincount(links.block_of_term, flags) > 0

    weights = np.asarray(values)[terms]
    heights, widths = np.bincount(links.block_of_term), np.bincount(links.block_of_node)
    is_mixed = any_term(~is_square[columns[terms]]) | (any_term(weights > 0) & any_term(weights < 0))
    is_chosen = is_mixed | (heights > 2 * widths + _SPARE_SQUARES)
    is_gram = ~is_mixed & ~any_term(np.isnan(weights))
    is_too_large = is_chosen & ((widths > _MOST_VARIABLES) | (heights * widths > _MOST_ENTRIES))
    if _lacks_a_square(links) or is_too_large.any():
        raise NoAtomError

    shapes = np.stack([heights, widths, is_gram], axis=1)
    return [
        _stacked_blocks(known, links, is_chosen & np.all(shapes == shape, axis=1), is_gram=bool(shape[2]))
        for shape in np.unique(shapes[is_chosen], axis=0)
    ]


def _incidence(known: Graph, terms: np.ndarray) -> _Incidence:
    anatomy = known.anatomy
    rows, columns, _ = known.entries
    left = anatomy.row_of(Role.ARGUMENT)
    right = np.where(anatomy.kinds == Atom.PRODUCT, anatomy.row_of(Role.SECOND), left)
    factors = np.stack([left, right])[:, columns[terms]]
    links = Triplets(rows, columns, np.arange(len(rows))).with_rows(factors.ravel())
    side, term = np.divmod(links.rows, len(terms))
    nodes, node = np.unique(rows[terms[term]] * len(anatomy.kinds) + links.columns, return_inverse=True)
    block_of_term = np.unique(connected_rows(term, node, len(terms), len(nodes)), return_inverse=True)[1]
    block_of_node = np.zeros(len(nodes), int)
    block_of_node[node] = block_of_term[term]
    return _Incidence(terms, factors, nodes, links.values, side, term, node, block_of_term, block_of_node)


def _lacks_a_square(links: _Incidence) -> bool:
    """Whether some variable is never multiplied by itself: `x y` with no `x x` is a saddle."""
    count = len(links.nodes)
    pairs = links.term * count + links.node
    on_diagonal = np.intersect1d(pairs[links.side == 0], pairs[links.side == 1]) % count
    return len(np.unique(on_diagonal)) < count


def _stacked_blocks(known: Graph, links: _Incidence, is_member: np.ndarray, *, is_gram: bool) -> _Blocks:
    """The blocks that `is_member` marks, which all have one shape."""
    own_terms = _members(links.block_of_term, is_member)
    own_nodes = _members(links.block_of_node, is_member)
    width = own_nodes.shape[1]
    is_own = is_member[links.block_of_term[links.term]]
    place = np.unravel_index(_places(own_terms, len(links.terms))[links.term[is_own]], own_terms.shape)
    slots = _places(own_nodes, len(links.nodes))[links.node[is_own]] % width
    sources = np.full((2, *own_terms.shape, width), NONE)
    sources[(links.side[is_own], *place, slots)] = links.entry[is_own]

    products = links.terms[own_terms]
    factors = links.factors[:, own_terms]
    offsets = known.offset[factors]
    return _Blocks(
        rows=known.entries.rows[products[:, 0]],
        columns=links.nodes[own_nodes] % len(known.anatomy.kinds),
        terms=products,
        factors=factors,
        sources=sources,
        is_gram=is_gram,
        has_offsets=bool(np.any(offsets != 0)),
    )


def _members(blocks: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    """`[chosen blocks, members]`, from each member's block. The chosen ones all have as many."""
    order = np.argsort(blocks, kind="stable")
    is_member = is_chosen[blocks]
    members = order[is_member[order]]
    return members.reshape(np.count_nonzero(is_chosen), -1)


def _places(table: np.ndarray, count: int) -> np.ndarray:
    """Where each number is in a table that is laid flat."""
    places = np.zeros(count, int)
    places[table.ravel()] = np.arange(table.size)
    return places


class _Form(NamedTuple):
    """The numbers of some blocks, with the variables scaled so that the diagonal has ones."""

    weights: Either  # [blocks, terms]
    factors: Either  # [2, blocks, terms, variables]
    offsets: Either  # [2, blocks, terms]
    units: Either  # [blocks, variables]

    def matrix(self) -> Array:
        half = (self.weights[..., None] * self.factors[0]).mT @ self.factors[1] / 2
        return half + half.mT


def _form(graph: Graph, blocks: _Blocks) -> _Form:
    values = xp.append(graph.matrix.values, 0.0)
    weights = values[blocks.terms]
    factors = values[blocks.sources]
    diagonal = stop_gradient(xp.abs(xp.sum(weights[..., None] * factors[0] * factors[1], axis=1)))
    largest = xp.max(diagonal, axis=1, keepdims=True)
    units = xp.sqrt(xp.where(diagonal > _VANISHING * largest, diagonal, xp.where(largest > 0, largest, 1)))
    return _Form(weights, factors / units[:, None], graph.offset[blocks.factors], units)


def _basis(form: _Form, is_gram: bool) -> Either:
    """`[blocks, variables, directions]`: the eigenvectors, from the largest eigenvalue in size down."""
    form = stop_gradient(form)
    matrix = xp.sqrt(xp.abs(form.weights))[..., None] * form.factors[0] if is_gram else form.matrix()

    def directions(matrix: Array) -> Array:
        if is_gram:  # the factor has twice the digits of its product
            return xp.linalg.svd(matrix, full_matrices=False)[2].mT
        values, vectors = xp.linalg.eigh(matrix)
        return xp.take_along_axis(vectors, xp.argsort(-xp.abs(values))[..., None, :], axis=-1)

    finite = xp.where(xp.isfinite(matrix), matrix, 0)
    if is_numpy():
        return directions(finite) + 0 * xp.sum(matrix)
    in_turn = jax.custom_batching.sequential_vmap(directions)  # as LAPACK is never called on a batch
    return jax.vmap(lambda each: lax.platform_dependent(each, cpu=in_turn, default=directions))(finite)


class _Squares(NamedTuple):
    """`weights @ (directions @ x + shifts) ** 2 + linear @ x + constant`, for each block."""

    weights: Array
    directions: Array
    shifts: Array
    linear: Array
    constant: Array


def _as_squares(form: _Form, blocks: _Blocks, *, is_rounded: bool) -> _Squares:
    """Eigenvectors have no slopes where eigenvalues repeat. So they are held still, and what is left is factorised.

    That is all but diagonal, so two passes give its `L D L'` with the first and second derivatives.
    """
    basis = _basis(form, blocks.is_gram) if blocks.basis is None else blocks.basis
    in_basis = form._replace(factors=form.factors @ basis)
    matrix = in_basis.matrix()
    power = 2 if blocks.is_gram else 1
    least_noise = (_NOISE * np.sqrt(blocks.columns.shape[1])) ** power
    eigenvalues = stop_gradient(xp.diagonal(matrix, axis1=1, axis2=2))
    shares = xp.abs(eigenvalues) * inverse(xp.max(xp.abs(eigenvalues), axis=1, keepdims=True))
    is_significant = shares > (_NOISE_IN_32_BITS**power if is_rounded else least_noise)

    def factorised(rest: Array) -> tuple[Array, Array]:
        pivots = xp.diagonal(rest, axis1=1, axis2=2)
        return pivots, xp.tril(rest, -1) * (is_significant / xp.where(is_significant, pivots, 1))[:, None]

    weights, below = factorised(matrix)
    weights, below = factorised(matrix - (below * weights[:, None]) @ below.mT)
    weights = _zeroed(weights, ~is_significant)
    directions = (basis + basis @ below).mT * form.units[:, None]
    if not blocks.has_offsets:
        zeros = xp.zeros(blocks.columns.shape)
        return _Squares(weights, directions, zeros, zeros, zeros[:, 0])

    # Each `w y^2 + s y` is `w (y + s / 2w)^2` less a constant. It is left open if that would dwarf the form's own.
    cross_terms = form.weights * form.offsets[::-1]  # each factor's slope is multiplied by these
    at_zero = cross_terms[0] * form.offsets[0]
    size = stop_gradient(xp.sum(xp.abs(at_zero), axis=1))
    slope = xp.einsum("sbt,sbtv->bv", cross_terms, in_basis.factors)
    slope = slope - _times(below, slope - _times(below, slope))
    is_completed = is_significant & (slope**2 <= 4 * _MOST_CONSTANT * xp.abs(weights) * size[:, None])
    shifts = slope * is_completed / xp.where(is_completed, 2 * weights, 1)
    linear = xp.einsum("sbt,sbtv->bv", cross_terms, form.factors) * form.units
    linear = linear - _times(directions.mT, 2 * weights * shifts)

    centre = _times(below.mT, shifts) - shifts
    constant = xp.sum(form.weights * xp.prod(_times(in_basis.factors, centre) + form.offsets, axis=0), axis=1)
    if not is_numpy():
        constant = with_slope_of(constant, xp.sum(at_zero, axis=1) - xp.sum(weights * shifts**2, axis=1))

    # A dropped eigenvalue leaves a slope, and may leave a constant of the wrong sign. Either would spoil a norm.
    dropped = xp.maximum(xp.max(xp.where(is_significant, 0, shares), axis=1), least_noise)
    slope_noise = _SLOPE_MARGIN * (dropped ** (1 / power) * xp.sqrt(size))[:, None] * form.units
    constant_noise = _CONSTANT_MARGIN * xp.where(constant * eigenvalues[:, 0] < 0, dropped, least_noise) * size
    linear = _zeroed(linear, xp.abs(linear) <= slope_noise)
    return _Squares(weights, directions, shifts, linear, _zeroed(constant, xp.abs(constant) <= constant_noise))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _zeroed(values: Array, is_noise: Array) -> Array:
    """With 0 for the noise, which keeps its slope. What is not known stays NaN."""
    return values - stop_gradient(values) * is_noise
