"""Bunching (Wets, 1983): where scenarios differ only in their bounds, a few bases are optimal for most of them.

A basis that is optimal once stays so wherever it is feasible, and its plan is a linear function of the bounds. So a
scenario tries each known basis by one product, and takes no pivot.
"""

import jax
import numpy as np

from ..._base.arrays import PerVariable, Scalar
from ..._base.backend import xp
from ..._base.indexing import gather
from ..._base.trees import choose, pytree, take
from ..._problem.record import Problem
from ..._problem.scaling import equilibrate
from .start import WarmBasis
from .tableau import WithSlacks

_MOST_BASES = 8
_LEAST_SHARE = 0.5  # of a sample, which they must solve to be worth a pass over all the scenarios


@pytree
class Bunches:
    bases: WarmBasis  # stacked, with the commonest first


def find_bunches(sample: WarmBasis, is_proved: np.ndarray) -> Bunches | None:
    """From where a sample of scenarios ended, stacked in NumPy: the bases at which more than one did."""
    # A value on a bound is infinite, so its sign gives the side.
    sides = np.where(sample.basis.places >= sample.matrix.shape[-1], 0, np.sign(sample.values))[is_proved]
    _, firsts, counts = np.unique(sides, axis=0, return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:_MOST_BASES]
    order = order[counts[order] > 1]
    if counts[order].sum() < _LEAST_SHARE * len(is_proved):
        return None
    order = np.resize(order, 1 << (len(order) - 1).bit_length())  # so that few sizes are compiled
    return Bunches(take(sample, np.flatnonzero(is_proved)[firsts[order]]))


def best_basic_solution(problem: Problem, bunches: Bunches) -> tuple[PerVariable, Scalar]:
    """The plan of the least infeasible basis, and that basis's number."""
    box = problem.box
    lower = xp.append(box.lower, box.row_lower)
    upper = xp.append(box.upper, box.row_upper)
    best = xp.asarray(np.inf), xp.zeros(problem.width), xp.int32(0)
    for number in range(len(bunches.bases.values)):
        warm = take(bunches.bases, number)
        nonbasic_bounds = gather(xp.where(warm.values > 0, upper, lower), warm.basis.heading[: problem.width])
        values: WithSlacks = _response(problem, warm) @ nonbasic_bounds
        excess = xp.max(xp.maximum(lower - values, values - upper))
        best = choose(excess < best[0], (excess, values[: problem.width], xp.int32(number)), best)
    _, point, chosen = best
    return xp.clip(point, box.lower, box.upper), chosen


def _response(problem: Problem, warm: WarmBasis) -> jax.Array:
    """`[variables + rows, nonbasic]`: how everything moves with the nonbasic variables, in the user's units."""
    units = xp.append(equilibrate(problem, warm.row_scale).scale, 1 / warm.row_scale)
    scaled = gather(xp.concatenate([xp.eye(problem.width), warm.basis.tableau]), warm.basis.places)
    return units[:, None] * scaled / warm.basis.by_place(units)[: problem.width]
