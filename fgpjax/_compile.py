"""How the package's functions are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from ._numbers import is_traced

T = TypeVar("T")

# XLA's CPU defaults suit large arrays, and a solve is hundreds of tiny ones. None of these changes a result
# beyond rounding.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # halves the time to compile
    "xla_cpu_experimental_ynn_fusion_type": "",  # the library's start-up outweighs a small product
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",  # lets `compute_once` take effect
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # the cores go to chunks of scenarios instead
    "xla_cpu_multi_thread_eigen": False,
}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the options that this jaxlib knows, on a CPU."""

    def are_known(*names: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(compiler_options={name: _CPU_OPTIONS[name] for name in names})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    return {
        name: _CPU_OPTIONS[name]
        for name in (_CPU_OPTIONS if are_known(*_CPU_OPTIONS) else filter(are_known, _CPU_OPTIONS))
    }


def is_staging() -> bool:
    """Whether operations on known values are being recorded, as under `jit` or `scan`."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these static keywords, and the options above where JAX allows: outside any transformation."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.cache
        def version(outermost: bool) -> Callable[..., T]:
            return jax.jit(function, static_argnames=static, compiler_options=compiler_options() if outermost else None)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> T:
            return version(not (is_staging() or is_traced(arguments)))(*arguments, **keywords)

        return call

    return decorate


def compute_once(values: T) -> T:
    """Stop XLA from working these values out again in each of their uses."""
    return lax.optimization_barrier(values)


UNEVEN = "uneven_loop_"


def uneven_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T, stride: int) -> T:
    """A `while_loop` whose length differs between scenarios, named so that a sweep can refill its finished lanes.

    A refill is worth its cost every `stride` turns.
    """

    def run(state: T) -> T:
        return lax.while_loop(condition, body, state)

    run.__name__ = f"{UNEVEN}{stride}"
    return jax.jit(run)(state)
