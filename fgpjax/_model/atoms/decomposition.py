"""A function together with its graph, where that lets a solve be proved: it is convex, piecewise linear or a ratio."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._base.arrays import Numbers
from ..._base.backend import in_jax, in_numpy
from ..._base.trees import ByValue, pytree, static
from ..._jax.atoms import Atom, NoAtomError
from ..._jax.precision import working_precision
from ..._jax.tracing import eagerly, is_traced
from ..expressions import Function
from ..kinks import Kinked, KinkList
from ..numbers import may_be_rounded
from ..sparsity import Pattern
from .curvature import Context, Curvature
from .graph import KINKS, NONE, Anatomy, Graph, GraphReader, Role, anatomy_of, read_graph
from .quadratics import Diagonalisation
from .rewrites import (
    CommonDenominator,
    Expansion,
    NormRecognition,
    Pruning,
    ReciprocalsAsQuotients,
    Rewrite,
    SquaredNormExpansion,
)

# Each curve costs a variable and a row. Past this many, a small model is far sooner solved with the function whole.
_MOST_CURVES = 1_000
_CURVES_PER_VARIABLE = 4


@dataclasses.dataclass(frozen=True, eq=False)
class GraphRecipe(ByValue):
    """How to get the graph of a function whose numbers are traced."""

    reader: GraphReader
    rewrites: tuple[Rewrite, ...]

    def graph(self, function: Function) -> Graph:
        graph = self.reader.graph(function.constants)
        for rewrite in self.rewrites:
            graph = rewrite(graph)
        return graph


@pytree
class Decomposed:
    function: Function
    kinked: Kinked | None  # the same with only its kinks read, for a method that leaves it not convex
    source: Graph | None  # if its numbers are known
    recipe: GraphRecipe | None = static()  # and if not
    anatomy: Anatomy = static()
    kinks: KinkList = static()
    is_sure: bool = static()  # it is convex whatever its traced numbers are, or is no matter of curvature
    has_constants: np.ndarray = static()  # per row: its offset is not known to be 0
    is_cleared: bool = static(default=False)  # its ratios are only bounded, and so can be multiplied out

    def __call__(self, x: Numbers) -> Array:
        return self.function(x)

    @property
    def size(self) -> int:
        return self.function.size

    @property
    def pattern(self) -> Pattern | None:
        return self.function.pattern

    @property
    def is_affine(self) -> bool:
        """Once its kinks are variables."""
        return bool(np.isin(self.anatomy.kinds, (NONE, *KINKS)).all())

    @property
    def is_ratio(self) -> bool:
        return Atom.QUOTIENT in self.anatomy.kinds

    @property
    def has_curves(self) -> bool:
        return not (self.is_affine or self.is_ratio)

    @property
    def graph(self) -> Graph:
        if self.source is not None:
            return self.source
        assert self.recipe is not None
        return self.recipe.graph(self.function)


class _Read(NamedTuple):
    known: Graph
    recipe: GraphRecipe


def decomposed(function: Function, sure: Context, possible: Context) -> Decomposed | None:
    """None if that would prove nothing. The two settings have the pressures that are certain, and all that may be."""
    reads = (_remembered(function, len(sure.lower), as_ratio=as_ratio) for as_ratio in (False, True))
    return next(filter(None, (read and _if_provable(function, read, sure, possible) for read in reads)), None)


def _if_provable(function: Function, read: _Read, sure: Context, possible: Context) -> Decomposed | None:
    graph = read.known
    anatomy = graph.anatomy
    with in_numpy():
        at_worst = Curvature(graph, possible)
        is_exact = np.asarray(at_worst.exact_kinks)
        is_sure = not at_worst.faults().any()
        may_be_convex = is_sure or not Curvature(graph, sure, assumes_worst=False).faults(forgives_slight=True).any()
    kinks = anatomy.columns(*KINKS)
    is_term = anatomy.roles == Role.ARGUMENT
    has_curve = graph.count(~np.isin(graph.entry_kinds, (NONE, *KINKS))) > 0
    if not may_be_convex or np.isin(anatomy.owners[is_term & has_curve], kinks[is_exact]).any():
        return None
    options = np.bincount(anatomy.owners[is_term], minlength=len(anatomy.kinds))[kinks]
    return Decomposed(
        function=function,
        kinked=None,
        source=None if is_traced(function) else graph,
        recipe=read.recipe if is_traced(function) else None,
        anatomy=anatomy,
        kinks=KinkList(options, is_exact, graph.depth),
        is_sure=is_sure,
        has_constants=np.asarray(graph.offset != 0),
    )


def sums_ratios(function: Function, width: int) -> bool:
    """Whether a function that could not be decomposed has quotients, and nothing else that is nonlinear."""
    with working_precision(), in_jax():
        anatomy = anatomy_of(function, width)
    return anatomy is not None and set(anatomy.kinds) == {NONE, Atom.QUOTIENT, Atom.DENOMINATOR}


def _remembered(function: Function, width: int, *, as_ratio: bool) -> _Read | None:
    """If its numbers are known, a function is read once."""
    known = {} if is_traced(function) else vars(function).setdefault("decompositions", {})
    if as_ratio not in known:
        try:
            with working_precision(), eagerly(), in_numpy():
                known[as_ratio] = _read(function, width, as_ratio=as_ratio)
        except NoAtomError:
            known[as_ratio] = None
    return known[as_ratio]


def _read(function: Function, width: int, *, as_ratio: bool) -> _Read:
    anatomy = anatomy_of(function, width)
    if anatomy is None or len(anatomy.kinds) == width:
        raise NoAtomError
    if as_ratio and not set(anatomy.kinds) <= {NONE, Atom.POWER, Atom.QUOTIENT, Atom.DENOMINATOR}:
        raise NoAtomError
    graph, reader = read_graph(function, anatomy)
    _check_numbers(graph, may_be_unknown=is_traced(function))
    rewrites = []

    def apply(choose: Callable[[Graph], Rewrite]) -> None:
        nonlocal graph
        rewrites.append(choose(graph))
        graph = rewrites[-1](graph)

    def diagonalisation(graph: Graph) -> Rewrite:
        matrices = [each for each in function.constants if each.ndim > 1]
        return Diagonalisation.of(graph, is_rounded=may_be_rounded(matrices))

    apply(Pruning.of)
    if not as_ratio and Atom.QUOTIENT in graph.anatomy.kinds:
        raise NoAtomError
    of_ratios = ReciprocalsAsQuotients.of, CommonDenominator.of
    for choose in (
        of_ratios if as_ratio else (Expansion.of, diagonalisation, NormRecognition.of, SquaredNormExpansion.of)
    ):
        apply(choose)
        apply(Pruning.of)
    curves = np.count_nonzero(~np.isin(graph.anatomy.kinds, (NONE, *KINKS)))
    if curves > _MOST_CURVES + _CURVES_PER_VARIABLE * width and not as_ratio:
        raise NoAtomError
    return _Read(graph, GraphRecipe(reader, tuple(rewrites)))


def _check_numbers(graph: Graph, *, may_be_unknown: bool) -> None:
    """A kink may have a term of minus infinity. Any other number that is not finite leaves the function as it is."""
    anatomy = graph.anatomy
    is_absent = np.isin(anatomy.kinds, KINKS)[anatomy.owners] & (graph.offset == -np.inf)
    numbers = np.append(graph.matrix.values, graph.offset[~is_absent])
    has_failed = np.any(graph.offset[anatomy.roles == Role.CHECK] == 0)
    if has_failed or np.isinf(numbers).any() or (np.isnan(numbers).any() and not may_be_unknown):
        raise NoAtomError
