"""Small things that several test files need."""

import collections
import contextlib
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import fgpjax as fgp
from fgpjax._engines import lexicographic
from fgpjax._jax import compilation
from fgpjax._solve import driver, entry
from fgpjax._solve.driver import find
from fgpjax._sweep import job

ROOT = Path(__file__).parents[2]


def close(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(np.asarray(found), expected, rtol=0, atol=tolerance)


def slow(*values):
    """One case of a parametrised test, left to `make slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def python(*arguments, flags="", as_shipped=False, cwd=ROOT):
    """Start Python on the checkout, with further XLA flags, or `as_shipped` with none of the suite's."""
    paths = os.pathsep.join(str(ROOT / folder) for folder in ("", "tests/support", "examples", "benchmarks"))
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"PYTHONPATH": paths, "XLA_FLAGS": flags if as_shipped else f"{os.environ['XLA_FLAGS']} {flags}"}
    if as_shipped:
        environment = {name: value for name, value in environment.items() if "_CACHE_" not in name}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def finish(process, seconds=300):
    """What a process printed, once it has succeeded within the time."""
    try:
        output, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def pair(
    rows=((1, 1), (0, 0)),
    low=-np.inf,
    high=(10, np.inf),
    *,
    first=(1, 0),
    second=(0, 1),
    targets=(8, 8),
    limits=(0, 0),
    **variable,
):
    """Two variables, two rows, and a goal on each of two levels. Every such model shares one compilation."""
    goals = [
        fgp.at_least(first, targets[0], limits[0], name="first"),
        fgp.at_least(second, targets[1], limits[1], priority=2, name="second"),
    ]
    return fgp.Model(fgp.Variable(2, **variable), goals, [fgp.Constraint(rows, low, high, name="row")])


def traces_a_search(function, *arguments):
    """Whether the program of a function that solves has a search in it."""
    with (
        mock.patch.object(compilation, "_kept", collections.OrderedDict()),
        mock.patch.object(lexicographic, "search", wraps=lexicographic.search) as search,
    ):
        jax.eval_shape(function, *arguments)
    return search.called


_KEPT = collections.defaultdict(collections.OrderedDict)


@contextlib.contextmanager
def attempting(attempts):
    """A block in which `solve` makes only some of its attempts, and a sweep only its first. It has its own code."""
    with (
        mock.patch.object(entry, "find", lambda inputs, solver, guess, _: find(inputs, solver, guess, attempts)),
        mock.patch.object(compilation, "_kept", _KEPT[attempts]),
        mock.patch.object(job, "_pending_rows", lambda answer: []),
    ):
        yield


@contextlib.contextmanager
def all_compiled():
    """A block in which known numbers take the JAX backend, as they would on a mesh or in a long sweep."""
    with (
        mock.patch.object(driver, "starts_in_numpy", lambda _: False),
        mock.patch.object(entry, "starts_in_numpy", lambda _: False),
        mock.patch.object(job, "decide_to_compile", lambda *_, **__: True),
    ):
        yield
