"""Rewrites of a graph that keep its values. Each is chosen from the known numbers, and then applied to any."""

import dataclasses
from typing import Protocol

import numpy as np

from ..._base.arrays import Numbers
from ..._base.backend import stop_gradient, xp
from ..._base.indexing import at
from ..._base.trees import ByValue, replace
from ..._jax.atoms import Atom, NoAtomError
from ..expressions import SparseAffine
from ..sparsity import Triplets
from .graph import KINKS, NONE, Anatomy, Editor, Graph, Role, substituted, times_rows

SQUARES = Atom.SQUARE, Atom.EIGENSQUARE

_ROUNDING = 1e-15


class Rewrite(Protocol):
    def __call__(self, graph: Graph) -> Graph: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Pruning(ByValue):
    """Leave out the entries that are 0, and the atoms that no value needs."""

    is_kept: np.ndarray  # per entry

    @staticmethod
    def of(known: Graph) -> "Pruning":
        return Pruning(np.asarray(known.matrix.values != 0))

    def __call__(self, graph: Graph) -> Graph:
        return without_idle_atoms(Editor(graph, self.is_kept).finished())


def without_idle_atoms(graph: Graph) -> Graph:
    anatomy = graph.anatomy
    has_column = (graph.depths() > 0) | (anatomy.kinds == NONE)
    rows = np.flatnonzero(np.append(has_column, True)[anatomy.owners])
    columns = np.append(np.cumsum(has_column) - 1, NONE)
    entries = graph.entries.with_rows(rows)
    shape = len(rows), int(has_column.sum())
    matrix = SparseAffine.of(entries._replace(columns=columns[entries.columns]), shape, graph.offset[rows])
    kept = Anatomy(anatomy.width, anatomy.kinds[has_column], anatomy.roles[rows], columns[anatomy.owners[rows]])
    return Graph(matrix, kept)


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion(ByValue):
    """Multiply out each product that has a logarithm, or a constant, for a factor.

    If `u = a y + b`, then `u log(y)` is `a` times the entropy `y log(y)`, plus `b log(y)`.
    """

    @staticmethod
    def of(known: Graph) -> "Expansion":
        logs = _logs_in_products(known)
        arguments = known.anatomy.row_of(Role.ARGUMENT)
        factors, insides = (known.entries.with_rows(arguments[each]) for each in (logs.rows, logs.columns))
        if not (np.array_equal(factors.rows, insides.rows) and np.array_equal(factors.columns, insides.columns)):
            raise NoAtomError
        multiples = times_rows(insides, _ratios_of_first(factors, insides, len(logs.rows))).values
        is_alone = np.bincount(factors.rows)[factors.rows] == 1
        if not np.all(is_alone | (np.abs(factors.values - multiples) <= _ROUNDING * np.abs(multiples))):
            raise NoAtomError
        return Expansion()

    def __call__(self, graph: Graph) -> Graph:
        anatomy = graph.anatomy
        entries = graph.entries
        columns = entries.columns
        left, right = anatomy.row_of(Role.ARGUMENT), anatomy.row_of(Role.SECOND)
        is_log = _is_log_in_product(graph)
        is_product = anatomy.kinds == Atom.PRODUCT
        has_constant_left = is_product & (graph.count()[left] == 0)
        is_linear = has_constant_left | (is_product & (graph.count(~is_log)[right] == 0))
        editor = Editor(graph, kept=~is_log & ~is_linear[columns])

        users = entries.where(is_linear[columns])
        constant = np.where(has_constant_left, left, right)[users.columns]
        varying = np.where(has_constant_left, right, left)[users.columns]
        editor.add_multiples(Triplets(users.rows, varying, users.values * graph.offset[constant]))

        editor.entries.append(substituted(entries.where(is_product[columns]), _as_entropies(graph, editor)))
        return editor.finished()


def _is_log_in_product(graph: Graph) -> np.ndarray:
    """Per entry. A logarithm times a constant is left as it is."""
    anatomy = graph.anatomy
    owners = anatomy.owners[graph.entries.rows]
    has_variable_factor = (anatomy.kinds == Atom.PRODUCT) & (graph.count()[anatomy.row_of(Role.ARGUMENT)] > 0)
    return (graph.entry_kinds == Atom.LOG) & (owners != NONE) & has_variable_factor[owners]


def _logs_in_products(graph: Graph) -> Triplets:
    """By the product's column and the logarithm's."""
    logs = graph.entries.where(_is_log_in_product(graph))
    return logs._replace(rows=graph.anatomy.owners[logs.rows])


def _ratios_of_first(top: Triplets, bottom: Triplets, count: int) -> Numbers:
    """Of each row's first entries."""
    firsts = np.searchsorted(top.rows, np.arange(count))
    return top.values[firsts] / bottom.values[firsts]


def _as_entropies(graph: Graph, editor: Editor) -> Triplets:
    """Add the entropies, and give what each product has of them and of its logarithms."""
    logs = _logs_in_products(graph)
    arguments = graph.anatomy.row_of(Role.ARGUMENT)
    factors, insides = arguments[logs.rows], arguments[logs.columns]
    inside = graph.entries.with_rows(insides)
    multiples = _ratios_of_first(graph.entries.with_rows(factors), inside, len(factors))
    rests = graph.offset[factors] - multiples * graph.offset[insides]
    rests = rests - stop_gradient(xp.where(xp.abs(rests) <= _ROUNDING * xp.abs(graph.offset[factors]), rests, 0))
    entropies = editor.add_atoms(Atom.ENTROPY, len(factors))
    editor.add_rows(Role.ARGUMENT, entropies, inside, graph.offset[insides])
    of_entropies = Triplets(logs.rows, entropies, logs.values * multiples)
    return Triplets.joined([of_entropies, logs._replace(values=logs.values * rests)])


@dataclasses.dataclass(frozen=True, eq=False)
class NormRecognition(ByValue):
    """A root of squares is a norm, and a logarithm of exponentials is a `logsumexp`. Both are convex."""

    kinds: np.ndarray

    @staticmethod
    def of(known: Graph) -> "NormRecognition":
        anatomy = known.anatomy
        values = np.asarray(known.matrix.values)
        offset = np.asarray(known.offset)
        kinds = known.entry_kinds
        arguments = anatomy.row_of(Role.ARGUMENT)

        def is_sum_of(is_term: np.ndarray, may_vanish: np.ndarray | bool = False) -> np.ndarray:
            others = known.count(~(is_term & ~(values < 0)) & np.logical_not(may_vanish))
            return ((known.count(is_term) > 0) & (others == 0) & ~(offset < 0))[arguments]

        is_of_affine = (known.count(~np.isin(kinds, (NONE, *KINKS))) == 0)[arguments]
        is_square = np.isin(kinds, SQUARES) & is_of_affine[known.entries.columns]
        is_root = (anatomy.kinds == Atom.POWER) & (offset[anatomy.row_of(Role.SECOND)] == 0.5)
        is_norm = is_root & is_sum_of(is_square, may_vanish=(kinds == NONE) & np.isnan(values))
        is_logsumexp = (anatomy.kinds == Atom.LOG) & is_sum_of(kinds == Atom.EXP)
        return NormRecognition(np.select([is_norm, is_logsumexp], [Atom.NORM, Atom.LOGSUMEXP], anatomy.kinds))

    def __call__(self, graph: Graph) -> Graph:
        return Graph(graph.matrix, replace(graph.anatomy, kinds=self.kinds))


@dataclasses.dataclass(frozen=True, eq=False)
class SquaredNormExpansion(ByValue):
    """The square of a norm is the sum under its root."""

    squares: np.ndarray

    @staticmethod
    def of(known: Graph) -> "SquaredNormExpansion":
        squares = known.anatomy.columns(Atom.SQUARE)
        is_a_norm = (known.count() == 1) & (known.count(known.entry_kinds == Atom.NORM) == 1) & (known.offset == 0)
        return SquaredNormExpansion(squares[is_a_norm[known.anatomy.row_of(Role.ARGUMENT)[squares]]])

    def __call__(self, graph: Graph) -> Graph:
        arguments = graph.anatomy.row_of(Role.ARGUMENT)
        is_user = np.isin(graph.entries.columns, self.squares)
        users = graph.entries.where(is_user)
        norms = graph.entries.with_rows(arguments[users.columns])
        users = Triplets(users.rows, arguments[norms.columns], users.values * norms.values**2)
        editor = Editor(graph, kept=~is_user)
        editor.add_multiples(users)
        return editor.finished()


@dataclasses.dataclass(frozen=True, eq=False)
class ReciprocalsAsQuotients(ByValue):
    """`1 / a` is read as a power, which may only be pushed down. As a quotient it may be pushed either way."""

    reciprocals: np.ndarray

    @staticmethod
    def of(known: Graph) -> "ReciprocalsAsQuotients":
        anatomy = known.anatomy
        powers = anatomy.columns(Atom.POWER)
        exponent_rows = anatomy.row_of(Role.SECOND)[powers]
        exponents = np.asarray(known.offset)[exponent_rows]
        is_reciprocal = exponents == -1
        return ReciprocalsAsQuotients(powers[is_reciprocal])

    def __call__(self, graph: Graph) -> Graph:
        own = self.reciprocals
        arguments, exponents = (graph.anatomy.row_of(role)[own] for role in (Role.ARGUMENT, Role.SECOND))
        editor = Editor(graph)
        denominators = editor.add_atoms(Atom.DENOMINATOR, len(own))
        editor.kinds[own] = Atom.QUOTIENT
        editor.owners[arguments] = denominators
        editor.roles[exponents] = Role.ARGUMENT
        editor.offset = at(editor.offset)[exponents].set(1.0)
        editor.add_entries(editor.add_rows(Role.SECOND, own, None), denominators, 1.0)
        return editor.finished()


@dataclasses.dataclass(frozen=True, eq=False)
class CommonDenominator(ByValue):
    """Make each value that has quotients one quotient plus a constant, as `(x / x.sum()) @ strength` can be."""

    values: np.ndarray
    denominators: np.ndarray  # the column of each

    @staticmethod
    def of(known: Graph) -> "CommonDenominator":
        anatomy = known.anatomy
        if len(anatomy.columns(Atom.QUOTIENT, Atom.DENOMINATOR)) < len(anatomy.kinds) - anatomy.width:
            raise NoAtomError
        terms = known.entries.where(known.entry_kinds == Atom.QUOTIENT)
        own = known.entries.with_rows(anatomy.row_of(Role.SECOND)[terms.columns]).columns
        own = _first_equal_denominators(known)[own]
        values, firsts, places = np.unique(terms.rows, return_index=True, return_inverse=True)
        if np.any(own != own[firsts][places]) or known.count(known.entry_kinds == NONE)[values].any():
            raise NoAtomError
        return CommonDenominator(values, own[firsts])

    def __call__(self, graph: Graph) -> Graph:
        is_term = graph.entry_kinds == Atom.QUOTIENT
        terms = graph.entries.where(is_term)
        places = np.searchsorted(self.values, terms.rows)
        numerators = graph.anatomy.row_of(Role.ARGUMENT)[terms.columns]
        offset = at(xp.zeros(len(self.values)))[places].add(terms.values * graph.offset[numerators])

        editor = Editor(graph, kept=~is_term)
        quotients = editor.add_atoms(Atom.QUOTIENT, len(self.values))
        editor.add_entries(self.values, quotients, 1.0)
        together = substituted(Triplets(places, numerators, terms.values), graph.entries)
        editor.add_rows(Role.ARGUMENT, quotients, together, offset)
        editor.add_entries(editor.add_rows(Role.SECOND, quotients, None), self.denominators, 1.0)
        return editor.finished()


def _first_equal_denominators(known: Graph) -> np.ndarray:
    """Per column, the first denominator that is known to be the same."""
    firsts = np.arange(len(known.anatomy.kinds))
    rows, columns, values = known.entries
    seen: dict[tuple, int] = {}
    arguments = known.anatomy.row_of(Role.ARGUMENT)
    for column in known.anatomy.columns(Atom.DENOMINATOR).tolist():
        own = slice(*np.searchsorted(rows, [arguments[column], arguments[column] + 1]))
        numbers = np.append(values[own], known.offset[arguments[column]])
        if not np.isnan(numbers).any():
            firsts[column] = seen.setdefault((columns[own].tobytes(), numbers.tobytes()), column)
    return firsts
