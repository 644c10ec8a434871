"""The package as users run it: in a fresh process, with JAX's defaults, and beside their own use of the machine."""

import gc
import re
import threading

import jax
import numpy as np
import pytest
import threadpoolctl
from helpers import ROOT, close, finish, pair, python, slow

import fgpjax as fgp
from fgpjax._jax import compilation

SCRIPTS = ROOT / "tests/scripts"


@pytest.mark.parametrize(
    "path", ["solve", "sweep", "long_sweep", slow("gradient"), slow("search"), slow("matrix_free")]
)
def test_a_main_path_with_jaxs_defaults(path):
    assert finish(python(SCRIPTS / "defaults.py", path, as_shipped=True)) == "right\n"


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.slow
def test_values_and_gradients_under_the_users_mesh(bits):
    printed = finish(python(SCRIPTS / "meshes.py", bits, flags="--xla_force_host_platform_device_count=2"))
    assert printed.splitlines() == ["shard_map", "split batch", "split vector", "split coefficients", "set_mesh"]


def blas_threads():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}


def watched(seen, capacity=10.0):
    """A model that notes LAPACK's threads whenever it is evaluated."""

    def first(x):
        jax.debug.callback(lambda: seen.update(blas_threads()))
        return x[0]

    return pair(first=first, high=[capacity, np.inf])


def test_lapack_has_one_thread_during_a_solve_and_the_users_number_after_it():
    fgp.solve(pair())  # which loads every library
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        seen = set()
        close(fgp.solve(watched(seen)).x, [8, 2], 1e-6)
        assert seen == {1} and blas_threads() == {2}
        racing = [threading.Thread(target=lambda: [fgp.solve(pair()) for _ in range(20)]) for _ in range(3)]
        for thread in racing:
            thread.start()
        for thread in racing:
            thread.join()
        assert blas_threads() == {2}


def test_compiled_code_is_freed_once_other_shapes_have_taken_its_place(monkeypatch):
    @compilation.compiled
    def total(values):
        return values.sum()

    def live_after(sizes):
        for size in sizes:
            assert total(np.ones(size)) == size
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(compilation, "MOST_COMPILED", 3)
    monkeypatch.setattr(compilation, "_kept", type(compilation._kept)())
    assert live_after(range(1, 5)) == live_after(range(5, 25))


def test_an_accelerator_factorises_a_batch_at_once():
    def plan(capacity):
        goal = fgp.at_least(np.eye(14), 8, 0)
        return fgp.solve(fgp.Model(fgp.Variable(14), [goal], [fgp.Constraint(np.ones(14), upper=capacity)])).x

    def factorised_shapes(platform):
        module = jax.export.export(jax.jit(jax.vmap(plan)), platforms=[platform])(np.ones(7)).mlir_module()
        return set(re.findall(r"(?:potrf|stablehlo.cholesky).*?tensor<([\dx]+)xf64>", module))

    assert factorised_shapes("cuda") == {"7x15x15"}
    assert factorised_shapes("cpu") == {"15x15"}
