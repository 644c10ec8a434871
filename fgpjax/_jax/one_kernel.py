"""Have XLA compile a whole program of tiny steps as one CPU kernel.

JAX 0.10 dispatches each step on its own, which takes as long as the step does. Later versions join them by themselves.
XLA ends the process if such a kernel holds a step that it cannot emit there, or has an argument that it does not use.
So only programs of known steps are joined, and each argument is made to count in one more result.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from . import jaxprs

T = TypeVar("T")

_IS_NEEDED = jax.__version_info__ < (0, 11)

_KNOWN_STEPS = frozenset((
    "add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp", "select_n",
    "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", jaxprs.INVERTS_INTEGERS, "is_finite", "round",
    "sqrt", "square", "integer_pow", "exp", "expm1", "log", "log1p", "tanh", "dot_general",
    "reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or",
    "convert_element_type", "bitcast_convert_type", "copy", "stop_gradient", "optimization_barrier",
    "iota", "broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack", "unstack", "split", "pad",
    "slice", "dynamic_slice", "dynamic_update_slice", "gather",
    "jit", "closed_call", "custom_jvp_call", "while", "scan",
))  # fmt: skip


def can_be_one_kernel(function: Callable[..., object], *arguments: object) -> bool:
    if not (_IS_NEEDED and jax.default_backend() == "cpu"):
        return False
    return jaxprs.primitives(jax.jit(function).trace(*arguments).jaxpr) <= _KNOWN_STEPS


def as_one_kernel(function: Callable[..., T]) -> Callable[..., tuple[T, jax.Array]]:
    """The function with a second result, which the compiled program must return. Barriers must be compiled away."""
    function = jax.jit(function)  # which `can_be_one_kernel` has traced

    @jax.jit
    def kernel(*arguments: object) -> tuple[T, jax.Array]:
        leaves = [leaf for leaf in jax.tree.leaves(arguments) if leaf.size]
        return function(*arguments), jnp.any(jnp.array([leaf[(0,) * leaf.ndim].astype(bool) for leaf in leaves]))

    def call(*arguments: object) -> tuple[T, jax.Array]:
        results, uses = kernel(*arguments)
        return results, set_xla_metadata(uses, xla_cpu_small_call="true", inlineable="false")

    return call
