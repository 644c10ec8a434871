"""Tests run in 64 bits, with strict promotion, unless they say otherwise. Compiling is most of their time."""

import gc
import importlib.metadata
import logging
import os
import signal
import tempfile

# Quick compilation matters here, and quick code does not. Subprocesses inherit these.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # XLA stops at a flag that it does not know
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["MPLBACKEND"] = "Agg"

# The workers and their subprocesses share what they compile, for the length of one run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(prefix="fgpjax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"

import jax
import pytest

import fgpjax as fgp
from fgpjax._jax import dispatch

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts a background job with Ctrl-C ignored
gc.set_threshold(50_000)  # tracing makes millions of small objects
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_collection_finish():
    """The libraries and the tests are here to stay, so no collection of garbage need look through them."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def forget_old_traces():
    """JAX would keep gigabytes from earlier files, which slows every later compilation."""
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True)
def forget_work_done():
    """Or else which backend a test takes would depend on the tests before it."""
    dispatch._account.cache_clear()


@pytest.fixture
def fallbacks(caplog):
    """The tasks that have fallen back to plain JAX. Only a test that takes this fixture may have any."""
    return lambda: {record.args[0] for record in caplog.records if record.name == "fgpjax"}


@pytest.fixture(autouse=True)
def no_fallback_unless_asked_for(request, caplog):
    """A fallback gives the right answer slowly, so without this a broken fast path would pass."""
    caplog.set_level(logging.DEBUG, "fgpjax")
    yield
    records = [each for when in ("setup", "call") for each in caplog.get_records(when) if each.name == "fgpjax"]
    if records and "fallbacks" not in request.fixturenames:
        pytest.fail(logging.Formatter().format(records[0]), pytrace=False)


@pytest.fixture
def default_mode():
    """JAX as a newcomer finds it."""
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(params=[True, False], ids=["pivots", "lagrangian"])
def solver(request):
    """Each way to solve a stage with linear rows."""
    return fgp.AugmentedLagrangian(pivots=request.param)


@pytest.fixture
def compilations():
    """The durations of the XLA compilations that happen during a test."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
