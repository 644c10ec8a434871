"""Which scenario a sweep solves first, for the others to start from.

The choice depends on the table alone, so no result depends on the chunks, the cores, the devices or a resume.
"""

import numpy as np

from .scenarios import Scenarios

_SAMPLE = 64  # evenly spaced rows, so that a memory-mapped table is hardly read
_CANDIDATES = 4  # which are tried in turn, until one is solved


def pilot_candidates(scenarios: Scenarios) -> np.ndarray:
    """A few rows, the most typical first."""
    rows = np.unique(np.linspace(0, len(scenarios) - 1, min(_SAMPLE, len(scenarios))).astype(int))
    sample = scenarios.pick(rows)
    is_whole = ~np.asarray(sample.is_empty)
    if not is_whole.any():
        return rows[:0]
    cells = np.hstack([np.asarray(column, float).reshape(len(rows), -1) for column in sample.columns])[is_whole]
    distances = [np.sum(np.square(_centred_ranks(row, cells))) for row in cells]
    return rows[is_whole][np.argsort(distances, kind="stable")[:_CANDIDATES]]


def _centred_ranks(row: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """How far each of a row's cells is from the middle of its column, in places, so that units do not matter."""
    return np.sum(cells < row, axis=0) - np.sum(cells > row, axis=0)
