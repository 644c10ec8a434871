"""The shortcut's frame, and the tableau that it starts from.

Each variable's unit is the move that changes some scaled row by 1. A goal's credit is then measured in its own row's
units, so new targets, limits and bounds leave the scaled matrix as it was, and scenarios can share one tableau.
"""

import functools
from typing import cast

import jax
import numpy as np

from .._base.arrays import PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.loops import fori_loop, only_if
from .._base.trees import pytree
from .._solver.matrices import Matrix, row_norms
from .._solver.pivoting.basis import Basis, PerMember, factorise
from .._solver.pivoting.members import Members
from .._solver.pivoting.simplex import Vertex
from .frames import Frame, own_start
from .record import Problem
from .scaling import finite_size, inverse
from .stages import Stages

_TURNS = 3  # each passes scales one row further
_SAME_ENTRY = 1e-16  # scaled entries that differ by less, in the mean, were only rounded differently


@pytree
class Footing:
    """Where one scenario's pivots ended, for others to start from. NaN stands for no such scenario."""

    row_scale: PerRow
    matrix: jax.Array  # [rows, variables], scaled
    basis: Basis
    values: PerMember  # scaled, and infinite for a member on a bound, so that it follows that bound

    @staticmethod
    def blank(rows: int, variables: int) -> "Footing":
        """In NumPy."""
        numbers = np.arange(variables + rows, dtype=np.int32)
        matrix = np.full((rows, variables), np.nan)
        basis = Basis(*cast(tuple[jax.Array, ...], (matrix, numbers, numbers, np.int32(0))))
        row_scale, values = cast(tuple[jax.Array, ...], (np.full(rows, np.nan), np.full(len(numbers), np.nan)))
        return Footing(row_scale, basis.slopes, basis, values)

    @staticmethod
    def at(stages: Stages, end: Vertex) -> "Footing":
        members = Members(stages.stage(xp.int32(0), stages.root))
        values = xp.where(end.values >= members.upper, xp.inf, end.values)
        values = xp.where(end.values <= members.lower, -xp.inf, values)
        return Footing(stages.frame.row_scale, stages.functions.linear.whole(), end.basis, values)

    def basis_for(self, stages: Stages) -> Basis:
        """The same members, with the slopes of another scenario's matrix."""
        matrix = stages.functions.linear.whole()
        is_same = xp.sum(xp.square(matrix - self.matrix)) <= matrix.size * _SAME_ENTRY**2
        return only_if(~is_same, lambda basis: factorise(matrix, basis.is_basic), self.basis)


def plain_frame(problem: Problem, footing: Footing | None) -> Frame:
    """A frame from the matrix alone, with the footing's row scales if there are any."""
    matrix = problem.functions.linear
    if footing is None:
        row_scale = _balanced_rows(problem, xp.full(problem.height, xp.nan))
    else:
        is_blank = xp.isnan(footing.row_scale[0])
        row_scale = only_if(is_blank, functools.partial(_balanced_rows, problem), footing.row_scale)
    scale = _column_scale(matrix, row_scale, unknown=1.0)
    greatest = xp.max(problem.weights * scale, axis=1)
    return Frame(
        origin=xp.clip(0, problem.box.lower, problem.box.upper),
        scale=scale,
        row_scale=row_scale,
        unit=xp.where(greatest > 0, greatest, 1),
        start=own_start(problem),
        spare=xp.zeros_like(row_scale),
    )


def _balanced_rows(problem: Problem, known: PerRow) -> PerRow:
    """Scales that give the rows and the columns about unit length. Where none is `known`, spans and bounds begin."""
    matrix = problem.functions.linear

    def balance(turn: Scalar, row_scale: PerRow) -> PerRow:
        unknown = 1.0 * (turn == _TURNS - 1)  # what no number has reached by then gets the user's own unit
        lengths = row_norms(matrix, _column_scale(matrix, row_scale, unknown))
        return xp.where(lengths > 0, 1 / lengths, unknown)

    sizes = xp.where(problem.spans > 0, problem.spans, finite_size(problem.box.row_lower, problem.box.row_upper))
    return fori_loop(0, _TURNS, balance, xp.where(xp.isnan(known), inverse(sizes), known))


def _column_scale(matrix: Matrix, row_scale: PerRow, unknown: Scalar | float) -> PerVariable:
    largest = matrix.column_maxima(row_scale)
    return xp.where(largest > 0, 1 / largest, unknown)
