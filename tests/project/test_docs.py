"""The code in the README, the manual, the docstrings and the examples runs, in JAX's default mode."""

import doctest
import importlib
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, slow

import fgpjax as fgp

PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]
SLOW_PAGES = {"tutorial.md", "methods.md", "derivatives.md", "embedding.md", "extending.md", "uncertainty.md"}


@pytest.mark.parametrize(
    "page", [slow(page) if page.name in SLOW_PAGES else page for page in PAGES], ids=lambda page: page.name
)
def test_a_pages_code_runs_and_prints_what_the_page_shows(page, default_mode, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    plt.close("all")
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL):
        assert shown in printed


@pytest.mark.parametrize("name", fgp.__all__)
def test_a_public_name_has_an_example_that_runs(name, default_mode):
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(fgp, name)), {"fgp": fgp}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    plt.close("all")
    assert attempted and not failed


@pytest.mark.parametrize("name", [name for name in fgp.__all__ if name != "Status"])
def test_a_public_name_describes_each_of_its_arguments(name):
    thing = getattr(fgp, name)
    arguments = {each for each in inspect.signature(thing).parameters if not each.startswith("_")}
    described = set(re.findall(r"^    \**(\w+):", inspect.getdoc(thing), re.MULTILINE))
    assert arguments <= described or inspect.isabstract(thing) or thing is fgp.Formulation  # which no user makes


def test_exactly_what_is_documented_is_public():
    public = {name for name in vars(fgp) if not name.startswith("_")}
    documented = re.findall(r"^::: fgpjax\.(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert public == set(fgp.__all__) == set(documented)


@pytest.mark.slow
def test_the_supplier_example_signs_only_those_it_orders_from(default_mode):
    solution = fgp.solve(importlib.import_module("suppliers").build())
    assert solution.certified and (solution.x["signed"] == (solution.x["order"] > 1e-3).astype(float)).all()


@pytest.mark.slow
def test_the_production_plan_is_solved(default_mode):
    example = importlib.import_module("production_plan")
    solution = fgp.solve(example.build(example.demand_scenarios(1)[0]))
    assert solution.certified and solution.x["make"].shape == (12, 24)


@pytest.mark.slow
def test_the_capacity_example_has_a_gradient_that_asks_for_more_hours(default_mode):
    example = importlib.import_module("capacity_investment")
    assert (example.jax.grad(example.net_benefit)(example.jnp.array([150.0, 150.0])) > 0).any()


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["smoothing", "SPO+", "perturbations"])
def test_training_through_jumps_beats_least_squares_on_held_out_days(loss, default_mode):
    example = importlib.import_module("learned_margins")
    training = example.history(1_000, seed=1)
    least_squares = np.linalg.lstsq(*training)[0]
    regrets = example.regrets(example.train(example.LOSSES[loss], least_squares, *training, steps=60).weights)
    gain = example.regrets(least_squares) - regrets
    assert gain.mean() > 3 * gain.std() / len(gain) ** 0.5
    assert (regrets >= -1e-5).all()


def test_the_portfolio_of_four_holdings_earns_a_little_less_at_the_same_risk(default_mode):
    example = importlib.import_module("portfolio")
    free = fgp.solve(example.build())
    few = fgp.solve(example.build(most_holdings=4), solver=fgp.Highs())
    assert free.certified and few.certified and free.achievement[0] == few.achievement[0] == 1
    assert np.count_nonzero(few.x["share"]) == 4 < np.count_nonzero(free.x["share"])
    assert 0.95 * free.value[1] < few.value[1] < free.value[1]


def test_the_fractional_plan_balances_its_two_ratios(default_mode):
    solution = fgp.solve(importlib.import_module("fractional_plan").build(), fgp.MaxMin())
    assert solution.certified and solution.achievement[0] > 0 and np.ptp(solution.achievement) < 1e-6


def test_the_stock_plan_balances_and_makes_only_full_batches(default_mode):
    example = importlib.import_module("stock_plan")
    solution = fgp.solve(example.build(), solver=fgp.Highs())
    make, store, sell, is_set_up = map(solution.plan, ("make", "store", "sell", "is_set_up"))
    assert solution.certified and 0 < solution["profit"].achievement
    assert np.allclose((make - sell).cumsum(axis=1).add(example.PRODUCTS["opening"], axis=0), store)
    assert np.allclose(make[is_set_up == 0].fillna(0), 0)
    assert (make + 1e-6).ge(is_set_up.mul(example.PRODUCTS["batch"], axis=0)).all(axis=None)
