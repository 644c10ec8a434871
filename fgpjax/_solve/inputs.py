"""What a solve is given: checked against each other, flattened, widened to 64 bits, and sized up."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._base.arrays import PyTree
from .._base.backend import in_jax, in_numpy, stop_gradient, xp
from .._base.status import Obstacle
from .._base.trees import Fixed, assemble, replace
from .._certify.presolve import with_presolve
from .._engines.attempt import Guess
from .._engines.highs.instance import library
from .._engines.settings import AugmentedLagrangian, Highs, Solver, default_engine_settings
from .._jax.compilation import signature
from .._jax.precision import cast, working_precision
from .._methods.method import Method
from .._methods.preemptive import Lexicographic
from .._model.model import Model
from .._model.naming import flat_names
from .._model.numbers import Gapped, Pieces
from .._model.table import Table, with_doubts_settled
from .._model.tabulation import tabulate
from .._model.validation import enforce
from .._problem.record import Problem
from .._problem.scaling import first_scaling
from .._reformulate.obstacles import Obstruction, known_obstruction
from .._reformulate.reformulation import Reformulation
from .._reformulate.scheme import Scheme

T = TypeVar("T")

DEFAULT_METHOD = Lexicographic()
DEFAULT_SOLVER = AugmentedLagrangian()

# Up to both of these, a CPU gains from running scenarios side by side.
_TINY_VARIABLES = 16
_TINY_ROWS = 32
_LANES = 64  # enough to fill the vector units, and few enough to stay in the cache and not to wait long for the slowest

MOST_TABLEAU_ENTRIES = 1_000_000  # a pivot rewrites them all, so past this the matrix-free path is the faster
_MOST_CURVES = 500  # among its atoms. Each step factorises a matrix with a row for each.
_MOST_SHORTCUT_ENTRIES = 200_000  # past this, a tableau takes so many pivots that it seldom keeps its digits


class Inputs(NamedTuple):
    """Every number of a solve, with no names."""

    table: Table
    scheme: Scheme


def prepare(model: Model, method: Method, solver: Solver) -> Inputs:
    """Check the arguments of a solve against each other, and flatten them."""
    table, scheme = prepare_with_doubts(model, method, solver)
    return Inputs(with_doubts_settled(table), scheme)


def prepare_with_doubts(model: Model, method: Method, solver: Solver) -> Inputs:
    """The same, but the rules on traced numbers are left in the table, for the caller to settle."""
    table = tabulate(model)
    if not isinstance(method, Method):
        raise ValueError(f"The method is {method!r}. Give an instance, such as `Lexicographic()` or `MaxMin()`.")
    if not isinstance(solver, Solver):
        raise ValueError(f"The solver is {solver!r}. Give an instance of `AugmentedLagrangian` or `Highs`.")
    if isinstance(solver, Highs):
        library()
    scheme = method._scheme_for(model)
    if doubts := enforce(scheme._rules(), "Method", type(method).__name__):
        table = replace(table, doubts=(*table.doubts, *doubts))
    inputs = Inputs(table, scheme)
    if isinstance(solver, Highs) and (table.needs_reformulation or not table.is_affine):
        _refuse_obstruction(model, type(method).__name__, outline(inputs, solver).obstruction)
    return inputs


def _refuse_obstruction(model: Model, method: str, obstruction: Obstruction | None) -> None:
    """HiGHS takes every membership, and no expression that only a local solve can."""
    if obstruction is None or obstruction.obstacle == Obstacle.MEMBERSHIP:
        return
    legend = model._legend
    kind = "Goal" if obstruction.owner < len(legend.goal_names) else "Constraint"
    owner = f"{kind} {flat_names(legend.goals + legend.constraints)[obstruction.owner]!r}"
    raise ValueError(
        f"{obstruction.obstacle.explained(owner)} `Highs` takes only what is linear, piecewise linear or convex, "
        f"and ratios, so it cannot solve this under {method}. Use the default solver."
    )


def widen(inputs: Inputs) -> Inputs:
    """Convert to float64, and then join `Pieces` and fill what is `Gapped`.

    The constants of traced functions stay as they are, since their types are part of their programs.
    """

    def is_whole(node: object) -> bool:
        return hasattr(node, "program") or isinstance(node, Pieces | Gapped)

    def widened(node: PyTree) -> PyTree:
        if isinstance(node, Gapped):
            return xp.where(node.is_gap, widened(node.filling), widened(node.numbers))
        if isinstance(node, Pieces):
            parts = [cast(xp.asarray(widened(part)), np.float64) for part in node.parts]
            return xp.concatenate([xp.atleast_1d(part) for part in parts])
        return node if is_whole(node) else cast(xp.asarray(node), np.float64)

    return jax.tree.map(widened, inputs, is_leaf=is_whole)


class Outline(NamedTuple):
    """The size and kind of a solve."""

    levels: int
    variables: int
    rows: int  # with the pins
    is_linear: bool  # its objectives have no curves
    searches: bool
    takes_pivots: bool
    takes_shortcut: bool
    is_one_tableau: bool  # the rows are linear and nothing is searched, so one basis can hold every level's optimum
    follows_basis: bool  # its derivatives come from such a basis
    keeps_basis: bool
    uses_highs: bool
    obstruction: Obstruction | None = None  # to a proof, whatever the numbers

    @property
    def cpu_lanes(self) -> int:
        """How many scenarios a CPU should run side by side."""
        return 1 if self.uses_highs or self.variables > _TINY_VARIABLES or self.rows > _TINY_ROWS else _LANES

    @staticmethod
    def of(problem: Problem, solver: Solver) -> "Outline":
        settings = default_engine_settings(solver)
        uses_highs = isinstance(solver, Highs)
        entries = problem.height * problem.width
        atoms = problem.functions.atoms
        has_few_curves = atoms is None or atoms.places.curves <= _MOST_CURVES
        is_plain = not problem.functions.curved and problem.box.cones is None and has_few_curves
        has_tableau = settings.linear_algebra != "matrix_free" and problem.provable and is_plain
        takes_pivots = bool(settings.pivots and has_tableau and entries <= MOST_TABLEAU_ENTRIES)
        is_one_tableau = has_tableau and atoms is None and not problem.needs_search and problem.first_value_row is None
        is_small_tableau = is_one_tableau and entries <= _MOST_SHORTCUT_ENTRIES
        return Outline(
            levels=problem.levels,
            variables=problem.width,
            rows=problem.height + problem.width * problem.has_pins,
            is_linear=problem.functions.linear_objective,
            searches=problem.needs_search,
            takes_pivots=takes_pivots,
            takes_shortcut=takes_pivots and is_small_tableau,
            is_one_tableau=is_one_tableau,
            follows_basis=is_small_tableau,
            keeps_basis=takes_pivots
            or (uses_highs and atoms is None and problem.curves_are_convex and not problem.needs_search),
            uses_highs=uses_highs,
        )


def blank_guess(size: Outline) -> Guess:
    """No guess at all, in NumPy."""
    points = np.full((size.levels, size.variables), np.nan)
    multipliers = np.full((size.levels, size.rows), np.nan)
    is_basic = np.arange(size.variables + size.rows) >= size.variables
    return assemble(Guess, points=points, multipliers=multipliers, is_basic=is_basic if size.keeps_basis else None)


def outline(inputs: Inputs, solver: Solver) -> Outline:
    """Size a solve up without running it. A model that is too large for its path is refused here."""
    known = _outlines(signature(inputs), solver._timeless)
    if not known:
        known.append(from_shapes(inputs, solver, functools.partial(_look, solver)))
    return known[0]


@functools.lru_cache(maxsize=256)
def _outlines(shapes: Hashable, solver: Solver) -> list[Outline]:
    """Empty, until the first solve of these shapes has been sized up."""
    return []


def _look(solver: Solver, reformulation: Reformulation) -> Outline:
    return Outline.of(reformulation.problem, solver)._replace(obstruction=known_obstruction(reformulation))


def from_shapes(inputs: Inputs, solver: Solver, read: Callable[[Reformulation], T]) -> T:
    """Read what needs no numbers. A pass in NumPy is far sooner done than a trace, but would run functions."""

    def look(inputs: Inputs) -> Fixed[T]:
        return Fixed(read(Reformulation(*widen(inputs), solver)))

    with working_precision():
        if inputs.table.programs:
            shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype), inputs)
            with in_jax():
                return jax.eval_shape(look, shapes).value
        with in_numpy():
            return look(jax.tree.map(lambda leaf: np.ones(np.shape(leaf), leaf.dtype), inputs)).value


class NaturalSizes(NamedTuple):
    """Typical changes."""

    values: jax.Array  # in each goal's and constraint's expression
    variables: jax.Array  # and in each of the user's variables


def natural_sizes(inputs: Inputs, solver: Solver) -> NaturalSizes:
    reformulation = Reformulation(*stop_gradient(inputs), solver)
    scaling = first_scaling(with_presolve(reformulation.problem))
    return NaturalSizes(1 / scaling.row_scale[reformulation.expression_rows], scaling.scale[: reformulation.plan_size])
