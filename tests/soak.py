"""`python tests/soak.py [COUNT [SEED]]`: the properties of `test_rewriting.py`, on very many models, through sweeps.

Convex and fractional models, of which each has a form of its own, are solved one by one. It fails on any wrong claim,
or if more than one model in a thousand of a family is left unproved, or of those one in a hundred.
"""

import itertools
import sys

import jax
import numpy as np
from support import curved, families

import fgpjax as fgp

BATCH = 50_000


def rewritten_models(draw, solver):
    plain = families.plain_linear(draw)
    other = families.rewritten(plain, draw)
    expected, result = (fgp.sweep(families.linear_model, each, solver=solver) for each in (plain, other.model))
    wrong, unproved = families.count_faults(result, other.levels(result), expected.objective, 1e-5)
    return wrong & expected.certified, unproved | ~expected.certified


def whole_numbers(draw, solver):
    scenarios = families.tight_integers(draw)
    result = fgp.sweep(families.integer_model, scenarios, solver=solver)
    wrong, unproved = families.count_faults(result, result.value, families.best_by_enumeration(**scenarios), 0)
    used = families.batched_product(scenarios["rows"], result.x)
    is_broken = np.any((used < scenarios["lower"]) | (used > scenarios["upper"]), axis=1)
    return wrong | (result.ok & is_broken), unproved


def mixed_rows(draw, solver):
    scenarios = families.tight_integers(draw)
    shares = families.continuous_shares(draw, scenarios)
    result = fgp.sweep(families.mixed_model, scenarios | {"shares": shares}, solver=solver)
    return families.count_faults(result, result.value, families.best_by_enumeration(**scenarios), 0)


def setup_costs(draw, solver):
    scenarios = families.big_setups(draw)
    result = fgp.sweep(families.setup_model, scenarios, solver=solver)
    return families.count_faults(result, result.value, families.cheapest_by_enumeration(**scenarios), 1e-3)


def convex_and_fractional(draw, solver):
    cases = [curved.draw(seed, kind) for seed, kind in zip(draw(0, 2**31), itertools.cycle(curved.KINDS))]
    faults = np.array([curved.fault(case, fgp.solve(case.model(), solver=solver)) for case in cases])
    return ~np.isin(faults, ["", "unproved"]), faults == "unproved"


SHARES = {  # of the count
    fgp.AugmentedLagrangian(): {
        rewritten_models: 0.8,
        whole_numbers: 0.1,
        setup_costs: 0.1,
        convex_and_fractional: 0.001,
    },
    fgp.Highs(): {
        **dict.fromkeys((rewritten_models, whole_numbers, setup_costs, mixed_rows), 0.004),
        convex_and_fractional: 0.001,
    },
}


def soak(family, count, rng, solver):
    """The numbers of wrong claims and of unproved models."""
    totals = np.zeros(2, int)
    for first in range(0, count, BATCH):
        size = min(BATCH, count - first)

        def draw(low, high, *shape, size=size):
            return rng.integers(low, high + 1, (size, *shape))

        totals += np.sum(family(draw, solver), axis=1)
    return totals


def main(count=1_000_000, seed=0):
    jax.config.update("jax_enable_x64", True)
    rng, has_failed = np.random.default_rng(seed), False
    for solver, shares in SHARES.items():
        for family, share in shares.items():
            size = round(share * count)
            wrong, unproved = soak(family, size, rng, solver)
            has_failed |= wrong > 0 or unproved > size / (100 if family is convex_and_fractional else 1000)
            label = f"{type(solver).__name__}, {family.__name__}"
            print(f"{label}: {size:,} models, {wrong} wrong claims, {unproved} unproved", flush=True)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
