"""Short sweeps are compiled in haste, and long ones leave their stragglers to a second pass."""

import numpy as np
import pytest
import workloads
from helpers import close, slow

import fgpjax as fgp
from fgpjax._solve.inputs import Outline
from fgpjax._sweep import job
from fgpjax._sweep.haste import is_brief

PLANT = Outline(
    levels=3,
    variables=42,
    rows=27,
    searches=False,
    takes_pivots=True,
    takes_shortcut=True,
    keeps_basis=True,
    on_host=False,
)


@pytest.mark.quick
def test_a_long_table_or_very_many_short_ones_earn_optimised_code_for_good():
    once, often = object(), object()
    assert [is_brief(once, PLANT, count) for count in (100, 100_000, 100)] == [True, False, False]
    choices = [is_brief(often, PLANT, 500) for _ in range(100)]
    assert choices == sorted(choices, reverse=True) and 10 < sum(choices) < 50


@pytest.mark.parametrize("rate", [0.0, slow(-1.0)])
def test_a_short_sweep_and_a_long_one_with_stragglers_agree(rate, monkeypatch, compilations):
    work = workloads.textile(6_000)
    solver = fgp.AugmentedLagrangian(seed=6)  # so that no earlier sweep counts
    first_rows = {name: column[:500] for name, column in work.scenarios.items()}

    def sweep(scenarios):
        return fgp.sweep(workloads.builder(work, rate), scenarios, solver=solver)

    short = sweep(first_rows)
    calls = []
    call = job.Job._call
    monkeypatch.setattr(job.Job, "_call", lambda *given: calls.append(len(given[3].is_empty)) or call(*given))
    long = sweep(work.scenarios)
    assert long.certified.all() and short.certified.all()
    close(long.objective[:500], short.objective, 1e-12)
    assert 100 < sum(calls) - 6_000 < 2_000

    compilations.clear()
    monkeypatch.setattr(job, "_STRAGGLERS", 0)
    patient = sweep(work.scenarios)
    assert np.array_equal(patient.x, long.x) and np.array_equal(patient.steps, long.steps)
    close(sweep(first_rows).objective, short.objective, 1e-12)
    assert not compilations
