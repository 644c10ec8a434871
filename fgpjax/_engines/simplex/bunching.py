"""Bunching (Wets, 1983): where scenarios share a scaled matrix, a few bases are optimal for most of them.

A basis's plan is a linear function of the bounds, and its reduced costs of the objectives. So a scenario tries each
known basis by a product or two, and takes no pivot. Under most methods, a one-sided goal's new target, limit or weight
leaves the scaled matrix as it was (see `equilibrate`).
"""

from typing import NamedTuple

import jax
import numpy as np

from ..._base.arrays import PerVariable, Scalar
from ..._base.backend import xp
from ..._base.indexing import gather, pick
from ..._base.loops import scan, vmap
from ..._base.trees import choose, pytree, static, take
from ..._certify.bounds import NO_SLOPE
from ..._problem.record import Problem
from ..._problem.scaling import Scaling, equilibrate
from .engine import ZERO_COST, are_sure
from .start import WarmBasis, cost_noise
from .tableau import Basis, WithSlacks

_COUNTS = 1, 2, 4, 8, 12, 16  # of bases. Some are repeated to make one of these, so that few sizes are compiled.
# Of a sample, which they must solve to be worth a pass over all the scenarios.
_LEAST_SHARE = 0.5
_LEAST_SHARE_IF_COSTS_VARY = 0.8

_FAINTEST = 1e-12  # in the blend that stands for the levels, their weights fall geometrically from 1 towards this


@pytree
class Bunches:
    bases: WarmBasis  # stacked, with the commonest first. All have the same scaled matrix.
    only_bounds_vary: bool = static()  # then a basis is optimal wherever it is feasible


class BasicProposal(NamedTuple):
    """For `certify_complementary`."""

    point: PerVariable
    multipliers: jax.Array  # [candidates, levels, rows], in the user's units
    chosen: Scalar  # the candidate


class _Trial(NamedTuple):
    """Of one basis."""

    number: Scalar
    infeasibility: Scalar  # the worst, primal or dual
    point: PerVariable  # scaled


def find_bunches(
    reference: WarmBasis, sample: WarmBasis, is_proved: np.ndarray, *, only_bounds_vary: bool
) -> Bunches | None:
    """The bases at which more than one of a sample ended, stacked in NumPy, having started from the reference."""
    # A value on a bound is infinite, so its sign gives the side.
    is_basic = sample.basis.places >= reference.basis.width
    is_vertex = np.all(is_basic | np.isinf(sample.values), axis=1)
    rows = np.flatnonzero(is_proved & is_vertex & reference.has_matrix(sample.matrix))
    sides = np.where(is_basic, 0, np.sign(sample.values))[rows]
    _, firsts, counts = np.unique(sides, axis=0, return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")[: max(_COUNTS)]
    order = order[counts[order] > 1]
    if counts[order].sum() < (_LEAST_SHARE if only_bounds_vary else _LEAST_SHARE_IF_COSTS_VARY) * len(is_proved):
        return None
    order = np.resize(order, min(count for count in _COUNTS if count >= len(order)))
    return Bunches(take(sample, rows[firsts[order]]), only_bounds_vary)


def propose(problem: Problem, bunches: Bunches) -> BasicProposal:
    """The plan and the multipliers of the least infeasible basis. `Stages` would scale each scenario's matrix too."""
    box = problem.box
    bases = bunches.bases
    scaling = equilibrate(problem, bases.row_scale[0])
    units = xp.append(scaling.scale, 1 / scaling.row_scale)
    bounds = xp.stack([xp.append(box.lower, box.row_lower), xp.append(box.upper, box.row_upper)]) / units
    costs = xp.pad(-problem.gains * scaling.scale / scaling.unit[:, None], ((0, 0), (0, problem.height)))

    best = _best_trial(bases, bounds, None if bunches.only_bounds_vary else costs)
    lower, upper = bounds[:, : problem.width]
    point = xp.where(best.point >= upper, box.upper, best.point * scaling.scale)
    point = xp.clip(xp.where(best.point <= lower, box.lower, point), box.lower, box.upper)
    if bunches.only_bounds_vary:
        return BasicProposal(point, bases.multipliers, best.number)
    basis = jax.tree.map(lambda stacked: pick(stacked, best.number), bases.basis)
    return BasicProposal(point, _multipliers(problem, scaling, basis, costs)[None], chosen=xp.int32(0))


def _best_trial(bases: WarmBasis, bounds: jax.Array, costs: jax.Array | None) -> _Trial:
    """`bounds` is `[2, variables + rows]`, and `costs` is `[levels, variables + rows]`. Both are scaled."""
    count, height, width = bases.matrix.shape
    lower_then_upper = bounds.reshape(-1)
    can_move = bounds[0] < bounds[1]
    blend = None if costs is None else _FAINTEST ** (xp.arange(len(costs)) / len(costs)) @ costs

    def try_basis(best: _Trial, item: tuple[Scalar, Basis, WithSlacks]) -> tuple[_Trial, None]:
        number, basis, values = item
        nonbasic, basic = xp.split(basis.heading, [width])
        is_on_upper = gather(values, nonbasic) > 0
        nonbasic_values = gather(lower_then_upper, nonbasic + is_on_upper * (width + height))
        basic_values = basis.tableau @ nonbasic_values
        lower, upper = gather(bounds, basic, axis=-1)
        infeasibility = xp.max(xp.maximum(lower - basic_values, basic_values - upper))
        if blend is not None:
            savings = basis.reduced(blend) * xp.where(is_on_upper, 1.0, -1.0)  # from leaving each bound
            infeasibility = xp.maximum(infeasibility, xp.max(savings * gather(can_move, nonbasic)))
        point = gather(xp.append(nonbasic_values, basic_values), basis.places[:width])
        return choose(infeasibility < best.infeasibility, _Trial(number, infeasibility, point), best), None

    none = _Trial(xp.int32(0), xp.asarray(np.inf, float), xp.zeros(width))
    return scan(try_basis, none, (xp.arange(count, dtype=xp.int32), bases.basis, bases.values))[0]


def _multipliers(problem: Problem, scaling: Scaling, basis: Basis, costs: jax.Array) -> jax.Array:
    """`[levels, rows]`, cleared of noise. They are NaN where the shortcut could not tell a tie from a preference."""
    reduced_costs = vmap(basis.reduced)(costs)
    sizes = xp.abs(reduced_costs)
    # The most that the certificate lets them leave over against the true matrix, whose scaled entries are at most 1.
    unbalanced = NO_SLOPE * problem.width * (1 + xp.sum(sizes))
    is_sure = are_sure(sizes[:-1], basis.magnification * (cost_noise(problem) + unbalanced))
    by_place = xp.pad(xp.where(sizes > ZERO_COST, reduced_costs, 0), ((0, 0), (0, problem.height)))
    of_rows = gather(by_place, basis.places[problem.width :], axis=-1)
    return -of_rows * scaling.row_scale * xp.where(is_sure, scaling.unit, xp.nan)[:, None]
