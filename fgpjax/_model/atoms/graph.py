"""A function as one sparse matrix. Its columns are the variables and then the atoms, and its rows are the function's
values and then the atoms' arguments. So `log(1 + x)` has the rows `atom` and `1 + x`.

What is done to a graph is chosen before run time, from the numbers that are known. Those that are traced are then NaN.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..._base.arrays import Numbers, Scalar
from ..._base.backend import xp
from ..._base.indexing import at
from ..._base.trees import ByValue, Fixed, pytree, static
from ..._jax.atoms import Atom, NoAtomError, StandIn, run_with_atoms
from ..._jax.dispatch import runs_in_jax
from ..._jax.jaxprs import Kind, Value
from ..._jax.program import Program
from ..._jax.tracing import is_tracer
from ..expressions import Function, SparseAffine
from ..sparsity import Pattern, Triplets, find_pattern

NONE = -1  # in place of an atom, a kind or a row
KINKS = Atom.LARGEST, Atom.ABS

_MOST_PROBED_WHOLE = 2_000_000  # entries of a Jacobian. Of a larger one, the pattern is found first.
_SPARSE = 0.02  # a Jacobian that is emptier is not worked out whole at run time


class Role(enum.IntEnum):
    """What a row is. The order matters: code picks the first few with `<=`."""

    VALUE = 0
    ARGUMENT = 1  # of a kink, one for each of its terms
    SECOND = 2  # an exponent, a second factor or a denominator
    CHECK = 3  # a constant, which is 0 if the graph is wrong for these numbers
    CUT = 4  # a row that must not be negative
    CLEARED = 5  # a bound on a ratio, multiplied out by its denominator
    HEAD = 6  # of a cone
    TAIL = 7
    TOTAL = 8  # a logsumexp's `sum(exp(a - t)) - 1 <= 0`, which is an equality if the function is not convex


@dataclasses.dataclass(frozen=True, eq=False)
class Anatomy(ByValue):
    width: int  # how many of the columns are variables
    kinds: np.ndarray  # per column: its `Atom`, or NONE
    roles: np.ndarray  # per row, as is the next
    owners: np.ndarray  # the column that it belongs to, or NONE

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.roles == Role.VALUE))

    def columns(self, *kinds: Atom) -> np.ndarray:
        return np.flatnonzero(np.isin(self.kinds, kinds))

    def row_of(self, role: Role) -> np.ndarray:
        """Per column, its row in some role, or NONE."""
        rows = np.flatnonzero(self.roles == role)
        found = np.full(len(self.kinds), NONE)
        found[self.owners[rows]] = rows
        return found


@pytree
class Graph:
    matrix: SparseAffine
    anatomy: Anatomy = static()

    @property
    def entries(self) -> Triplets:
        return self.matrix.triplets

    @property
    def offset(self) -> Numbers:
        return self.matrix.offset

    @property
    def entry_kinds(self) -> np.ndarray:
        return self.anatomy.kinds[self.matrix.pattern.columns]

    def count(self, is_counted: ArrayLike = True) -> np.ndarray:
        """Per row, how many of its entries are flagged."""
        rows = self.matrix.pattern.rows
        return np.bincount(rows[np.broadcast_to(is_counted, rows.shape)], minlength=self.matrix.size)

    def depths(self) -> np.ndarray:
        """Per column, how many atoms lie within each other down to it, or 0 if no value needs it."""
        anatomy = self.anatomy
        rows, columns, _ = self.entries
        # A cut or a cone may name its own owner, which is no way further in.
        is_inside = anatomy.roles[rows] <= Role.SECOND
        depths = np.zeros(len(anatomy.kinds) + 1, int)  # the last stands for NONE
        while True:
            above = depths[anatomy.owners[rows]]
            is_needed = (anatomy.owners[rows] == NONE) | (above > 0)
            deeper = depths.copy()
            np.maximum.at(deeper, columns, np.where(is_inside, above + 1, 1) * is_needed)
            if np.array_equal(deeper, depths):
                return depths[:-1]
            depths = deeper

    def served_values(self) -> np.ndarray:
        """Per row, the first value that it is part of."""
        anatomy = self.anatomy
        rows, columns, _ = self.entries
        last = anatomy.size - 1
        served = np.where(anatomy.roles == Role.VALUE, np.arange(len(anatomy.roles)), last)
        while True:
            by_column = np.full(len(anatomy.kinds), last)
            np.minimum.at(by_column, columns, served[rows])
            inner = np.where(anatomy.owners == NONE, served, by_column[anatomy.owners])
            if np.array_equal(inner, served):
                return served
            served = inner

    @property
    def depth(self) -> int:
        return int(self.depths()[self.anatomy.width :].max(initial=0))


class Editor:
    """A graph that is being added to."""

    def __init__(self, graph: Graph, kept: np.ndarray | None = None) -> None:
        """`kept` flags the entries that stay."""
        self.width = graph.anatomy.width
        self.kinds = graph.anatomy.kinds.copy()
        self.roles = graph.anatomy.roles.copy()
        self.owners = graph.anatomy.owners.copy()
        self.entries = [graph.entries if kept is None else graph.entries.where(kept)]
        self.offset = graph.offset

    def add_atoms(self, kind: Atom, count: int) -> np.ndarray:
        """Return their columns."""
        self.kinds = np.append(self.kinds, np.full(count, kind))
        return np.arange(len(self.kinds) - count, len(self.kinds))

    def add_rows(
        self, role: Role, owners: np.ndarray, entries: Triplets | None, offset: Numbers | float = 0.0
    ) -> np.ndarray:
        """One for each owner. Return their numbers."""
        first = len(self.roles)
        self.roles = np.append(self.roles, np.full(len(owners), role))
        self.owners = np.append(self.owners, owners)
        self.offset = xp.append(self.offset, xp.broadcast_to(offset, owners.shape))
        if entries is not None:
            self.entries.append(entries.moved(rows=first))
        return np.arange(first, len(self.roles))

    def add_entries(self, rows: np.ndarray, columns: np.ndarray, values: Numbers | float) -> None:
        rows, columns = np.broadcast_arrays(rows, columns)
        self.entries.append(Triplets(rows.ravel(), columns.ravel(), xp.broadcast_to(values, rows.shape).reshape(-1)))

    def add_multiples(self, factors: Triplets) -> None:
        """To some rows, add multiples of others as they now stand. Those are the columns of `factors`."""
        self.entries.append(substituted(factors, Triplets.joined(self.entries)))
        self.offset = at(self.offset)[factors.rows].add(factors.values * self.offset[factors.columns])

    def finished(self) -> Graph:
        shape = len(self.roles), len(self.kinds)
        matrix = SparseAffine.of(Triplets.joined(self.entries), shape, self.offset)
        return Graph(matrix, Anatomy(self.width, self.kinds, self.roles, self.owners))


def times_rows(entries: Triplets, factors: Numbers) -> Triplets:
    return entries._replace(values=entries.values * factors[entries.rows])


def substituted(users: Triplets, definitions: Triplets) -> Triplets:
    """The matrix product: each column of `users` is a row of `definitions`."""
    expanded = times_rows(definitions.with_rows(users.columns), users.values)
    return expanded._replace(rows=users.rows[expanded.rows])


# From a function to its graph. JAX runs the function, and gives the coefficients as slopes.


class _Recorder:
    """`own` are the atoms' variables, or None while they are being counted."""

    def __init__(self, width: int, own: Array | None) -> None:
        self.own = own
        self.width = width
        self.kinds = [np.full(width, NONE)]
        self.last = np.zeros(0, int)  # the columns of the latest atoms
        self.rows: list[Array] = []
        self.roles: list[np.ndarray] = []
        self.owners: list[np.ndarray] = []

    def atoms(self, kind: Atom, argument: Array, second: Value = None) -> Array:
        shape = argument.shape[:-1] if kind in KINKS else argument.shape
        self.last = sum(map(len, self.kinds)) + np.arange(math.prod(shape))
        self.kinds.append(np.full(len(self.last), kind))
        self.note(Role.ARGUMENT, argument, np.repeat(self.last, argument.size // len(self.last)))
        if second is not None:
            self.note(Role.SECOND, second, self.last)
        first = int(self.last[0]) - self.width
        return jnp.zeros(shape) if self.own is None else self.own[first : first + len(self.last)].reshape(shape)

    def cut(self, rows: Array) -> None:
        self.note(Role.CUT, rows, self.last)

    def check(self, holds: Array) -> None:
        self.note(Role.CHECK, holds, np.array([NONE]))

    def note(self, role: Role, rows: Array, owners: np.ndarray) -> None:
        self.rows.append(jnp.ravel(rows).astype(np.float64))
        self.roles.append(np.full(len(owners), role))
        self.owners.append(owners)


def _run(program: Program, constants: tuple, stand_in: StandIn | None, x: Array, own: Array | None) -> tuple:
    """All the rows, and the graph's anatomy."""
    recorder = _Recorder(len(x), own)
    values = run_with_atoms(program, recorder, constants, x, stand_in)
    roles = np.concatenate([np.full(len(values), Role.VALUE), *recorder.roles])
    owners = np.concatenate([np.full(len(values), NONE), *recorder.owners])
    anatomy = Anatomy(len(x), np.concatenate(recorder.kinds), roles, owners)
    return jnp.concatenate([values, *recorder.rows]), Fixed(anatomy)


def _stand_ins(turn: Scalar | int) -> StandIn:
    """Two sets of numbers with nothing in common. Each array rises, as the knots of `interp` must."""
    generator = np.random.default_rng(0)

    def stand_in(kind: Kind) -> Array:
        steps = generator.uniform(1, 2, (2, math.prod(kind.shape)))
        rising = (np.cumsum(steps, axis=1) / steps.shape[1] - [[0], [3]]).reshape(2, *kind.shape)
        return jnp.asarray(rising, kind.dtype if jnp.issubdtype(kind.dtype, jnp.floating) else float)[turn]

    return stand_in


def anatomy_of(function: Function, width: int) -> Anatomy | None:
    """None for a function that is not made of atoms."""
    types = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in function.constants)
    return _anatomy(function.program, types, width)


@functools.lru_cache(maxsize=1024)
def _anatomy(program: Program, types: tuple, width: int) -> Anatomy | None:
    try:
        x = jax.ShapeDtypeStruct((width,), np.float64)
        return jax.eval_shape(lambda constants, x: _run(program, constants, None, x, None), types, x)[1].value
    except NoAtomError:
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class GraphReader(ByValue):
    """How to get a program's graph for any numbers. The columns are in two halves: the variables, and the atoms."""

    program: Program
    anatomy: Anatomy
    halves: tuple[Pattern | None, Pattern | None]  # None for every entry

    def graph(self, constants: tuple) -> Graph:
        return self.of_numbers(_coefficients(Fixed(self), constants, np.int32(0)))

    def of_numbers(self, numbers: "_Coefficients") -> Graph:
        anatomy = self.anatomy
        height = len(anatomy.roles)
        widths = anatomy.width, len(anatomy.kinds) - anatomy.width
        left, right = (half or Pattern.full(height, width) for half, width in zip(self.halves, widths, strict=True))
        columns = np.append(left.columns, anatomy.width + right.columns)
        entries = Triplets(np.append(left.rows, right.rows), columns, numbers.entries)
        return Graph(SparseAffine.of(entries, (height, len(anatomy.kinds)), numbers.offset), anatomy)

    def in_each_half(self, constants: tuple, turn: Scalar | int) -> list[tuple[Callable[[Array], Array], Array]]:
        """The rows as a function of each half, with its origin."""
        x, own = np.split(np.zeros(len(self.anatomy.kinds)), [self.anatomy.width])

        def rows(x: Numbers, own: Numbers) -> Array:
            return _run(self.program, constants, _stand_ins(turn), jnp.asarray(x), jnp.asarray(own))[0]

        return [(lambda x: rows(x, own), jnp.asarray(x)), (lambda own: rows(x, own), jnp.asarray(own))]


class _Coefficients(NamedTuple):
    entries: Numbers
    offset: Numbers


@runs_in_jax
def _coefficients(reader: Fixed[GraphReader], constants: tuple, turn: Scalar) -> _Coefficients:
    height = len(reader.value.anatomy.roles)
    halves = reader.value.in_each_half(constants, turn)
    entries = []
    for (rows, origin), pattern in zip(halves, reader.value.halves, strict=True):
        if pattern is not None and len(pattern.rows) < _SPARSE * height * len(origin):
            entries.append(pattern.entries_of(rows, origin))
            continue
        whole = (jax.jacfwd if len(origin) < height else jax.jacrev)(rows)(origin).reshape(-1)
        entries.append(whole if pattern is None else whole[pattern.rows * len(origin) + pattern.columns])
    return _Coefficients(jnp.concatenate(entries), rows(origin))


def read_graph(function: Function, anatomy: Anatomy) -> tuple[Graph, GraphReader]:
    """What is known of a function's graph, and how to get the rest. It is called in an `in_numpy()` block.

    A coefficient is known if it comes out the same with two sets of stand-ins for the traced numbers.
    """
    constants = tuple(None if is_tracer(each) else each for each in function.constants)
    probing = GraphReader(function.program, anatomy, (None, None))
    probing = dataclasses.replace(probing, halves=_large_patterns(probing, constants))
    numbers = _coefficients(Fixed(probing), constants, np.int32(0))
    if any(each is None for each in constants):
        others = _coefficients(Fixed(probing), constants, np.int32(1))
        numbers = jax.tree.map(lambda first, second: np.where(first == second, first, np.nan), numbers, others)
    whole = probing.of_numbers(numbers)
    graph = Editor(whole, kept=np.asarray(whole.matrix.values != 0)).finished()

    rows, columns, _ = graph.entries
    height, width = graph.matrix.pattern.shape
    is_left = columns < anatomy.width
    left = Pattern(rows[is_left], columns[is_left], (height, anatomy.width))
    right = Pattern(rows[~is_left], columns[~is_left] - anatomy.width, (height, width - anatomy.width))
    return graph, GraphReader(function.program, anatomy, (left, right))


def _large_patterns(reader: GraphReader, constants: tuple) -> tuple[Pattern | None, Pattern | None]:
    height = len(reader.anatomy.roles)
    widths = reader.anatomy.width, len(reader.anatomy.kinds) - reader.anatomy.width

    def pattern(half: int) -> Pattern | None:
        if height * widths[half] <= _MOST_PROBED_WHOLE:
            return None
        found = find_pattern(reader.in_each_half(constants, 0)[half][0], height, widths[half])
        if found is None:
            raise NoAtomError
        return found

    return pattern(0), pattern(1)
