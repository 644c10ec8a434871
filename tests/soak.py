"""`python tests/soak.py [COUNT [SEED]]`: the properties of `test_rewriting.py`, on very many models, through sweeps.

It fails on any wrong claim, or if more than one model in a thousand is left without a proved answer.
"""

import sys

import jax
import numpy as np
from support import families

import fgpjax as fgp

BATCH = 50_000


def rewritten_models(draw):
    plain = families.plain_linear(draw)
    other = families.rewritten(plain, draw)
    expected, result = (fgp.sweep(families.linear_model, each) for each in (plain, other.model))
    wrong, unproved = families.count_faults(result, other.levels(result), expected.objective, 1e-5)
    return wrong & expected.certified, unproved | ~expected.certified


def whole_numbers(draw):
    scenarios = families.tight_integers(draw)
    result = fgp.sweep(families.integer_model, scenarios)
    wrong, unproved = families.count_faults(result, result.value, families.best_by_enumeration(**scenarios), 0)
    used = families.batched_product(scenarios["rows"], result.x)
    is_broken = np.any((used < scenarios["lower"]) | (used > scenarios["upper"]), axis=1)
    return wrong | (result.ok & is_broken), unproved


def setup_costs(draw):
    scenarios = families.big_setups(draw)
    result = fgp.sweep(families.setup_model, scenarios)
    return families.count_faults(result, result.value, families.cheapest_by_enumeration(**scenarios), 1e-3)


def soak(family, count, rng):
    """The numbers of wrong claims and of unproved models."""
    totals = np.zeros(2, int)
    for first in range(0, count, BATCH):
        size = min(BATCH, count - first)
        totals += np.sum(family(lambda low, high, *shape, n=size: rng.integers(low, high + 1, (n, *shape))), axis=1)
    return totals


def main(count=1_000_000, seed=0):
    jax.config.update("jax_enable_x64", True)
    rng, totals = np.random.default_rng(seed), np.zeros(2, int)
    for family, share in ((rewritten_models, 0.8), (whole_numbers, 0.1), (setup_costs, 0.1)):
        size = round(share * count)
        wrong, unproved = found = soak(family, size, rng)
        totals += found
        print(f"{family.__name__}: {size:,} models, {wrong} wrong claims, {unproved} unproved", flush=True)
    return int(totals[0] > 0 or totals[1] > count / 1000)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
