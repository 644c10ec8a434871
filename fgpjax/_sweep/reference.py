"""Which scenarios a sweep solves first: a reference for the others to start from, and a sample for bunching.

The choice depends on the table alone, and not on the chunks, the cores, the devices or a resume.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .._base.trees import replace, take
from .._engines.attempt import Guess
from .._engines.simplex.start import WarmBasis
from .._jax.tracing import is_tracer
from .._solve.driver import Attempts
from .._solve.inputs import Outline, blank_guess
from .build import Built
from .scenarios import Cells, Scenarios

_SAMPLE = 64  # evenly spaced rows, so that a memory-mapped table is hardly read
_TYPICAL_ROWS = 3  # which are tried in turn if the medians have no plan, until one is solved

# Bunching.
_FEWEST_TO_BUNCH = 1_000  # scenarios
_FEWEST_IF_COSTS_VARY = 20_000  # where it saves less, and a sample that finds no bases is a larger loss
_ROWS_PER_SAMPLED = 16
_LARGEST_SAMPLE = 256
_BOUNDS = "lower", "upper", "minimum", "constraint_lower", "constraint_upper", "doubts"  # fields of a `Table`
_OF_GOALS = "target", "lower_limit", "upper_limit", "weight", "side_weights"


def takes_reference(size: Outline, built: Built) -> bool:
    """A reference scenario would add to a scenario's effects, and is no help to a search."""
    return size.keeps_basis and not (size.searches or built.has_effects) and built.problem.parameters is None


def takes_bunching(size: Outline, built: Built, count: int) -> bool:
    """Whether a sweep is long, and of linear programmes that have the same coefficients."""
    if not (takes_reference(size, built) and size.takes_shortcut and size.is_linear and count >= _FEWEST_TO_BUNCH):
        return False
    return only_bounds_vary(built) or (count >= _FEWEST_IF_COSTS_VARY and _varies_only(built, _BOUNDS + _OF_GOALS))


def only_bounds_vary(built: Built) -> bool:
    """Otherwise costs vary too, once the problem is scaled."""
    return _varies_only(built, _BOUNDS)


def _varies_only(built: Built, fields: tuple[str, ...]) -> bool:
    problem = built.problem
    table, scheme = problem.structure.unflatten(problem.program.outputs_of_arguments())
    return not any(jax.tree.leaves((replace(table, **dict.fromkeys(fields)), scheme)))


def bunching_sample(scenarios: Scenarios) -> Cells:
    """The scenarios whose bases the others try."""
    count = len(scenarios)
    return scenarios.pick(sampled_rows(count, min(count // _ROWS_PER_SAMPLED, _LARGEST_SAMPLE)))


def blank_reference(size: Outline, attempts: Attempts) -> Guess | WarmBasis:
    """What the reference scenario itself starts from."""
    takes_shortcut = size.takes_shortcut and attempts is not Attempts.LATER
    return WarmBasis.blank(size.levels, size.rows, size.variables) if takes_shortcut else blank_guess(size)


def reference_candidates(scenarios: Scenarios) -> Iterator[Cells]:
    """A few scenarios, each with a leading axis: the columns' medians, and then the most typical rows."""
    sample = scenarios.pick(sampled_rows(len(scenarios)))
    sample = take(sample, ~np.asarray(sample.is_empty))
    if not len(sample.is_empty):
        return
    yield middle_of(sample)
    cells = np.hstack([np.asarray(column, float).reshape(len(column), -1) for column in sample.columns])
    distances = [np.sum(np.square(_centred_ranks(row, cells))) for row in cells]
    for row in np.argsort(distances, kind="stable")[:_TYPICAL_ROWS]:
        yield take(sample, row[None])


def sampled_rows(count: int, most: int = _SAMPLE) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(most, count)).astype(int))


def middle_of(sample: Cells) -> Cells:
    """Each column's median, which lies nearer to most rows than any of them does. Every cell is one of the table's."""
    middle = (len(sample.is_empty) - 1) // 2
    ordered = jax.tree.map(lambda column: (jnp if is_tracer(column) else np).sort(column, axis=0), sample)
    return take(ordered, slice(middle, middle + 1))


def _centred_ranks(row: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """How far each of a row's cells is from the middle of its column, in places, so that units do not matter."""
    return np.sum(cells < row, axis=0) - np.sum(cells > row, axis=0)
