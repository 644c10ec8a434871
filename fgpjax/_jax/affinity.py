"""Whether a program is affine in its arguments. A step that is not listed here counts as nonlinear."""

import functools

import jax.numpy as jnp

from .program import Program, Step

# Affine in all their operands together. An index or a condition that depends on x has already
# passed through a primitive that is not listed.
_LINEAR = frozenset((
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum", "select_n", "copy",
    "reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice", "concatenate", "pad", "split",
    "stack", "unstack", "tile", "gather", "dynamic_slice", "dynamic_update_slice", "scatter-add",
    "convert_element_type",
))  # fmt: skip

# For each product, how many of its operands are indices. They stand between its two factors.
PRODUCTS = {"mul": 0, "dot_general": 0, "conv_general_dilated": 0, "bcoo_dot_general": 1, "bcsr_dot_general": 2}

CONSTANT, AFFINE, NONLINEAR = range(3)


@functools.lru_cache(maxsize=1024)
def is_affine(program: Program) -> bool:
    """Whether the outputs are affine in the arguments, whatever the constants are.

    With effects they may not be: a Ref carries values from one step to another unseen, and a callback can vary.
    """
    degrees = [AFFINE] * program.arguments + [CONSTANT] * program.constants
    return not program.has_effects and max(program.interpret(degrees, _degrees, lambda _: CONSTANT)) <= AFFINE


def is_real(step: Step) -> bool:
    """Whether a step's results are real numbers. A whole-number result is rounded, which is not linear."""
    return all(jnp.issubdtype(result.dtype, jnp.floating) for result in step.results)


def is_linear(step: Step) -> bool:
    """Whether a step with real results is affine in all its operands together."""
    if step.name == "scatter":  # `.at[].apply` is one too, with a function of its own
        return step.params.get("update_jaxpr") is None
    return step.name in _LINEAR or (step.name == "integer_pow" and step.params.get("y") == 1)


def degree_of(step: Step, operands: list[int]) -> int:
    """The degree of a step's results, from its operands'."""
    highest = max(operands, default=CONSTANT)
    if highest == CONSTANT:
        return CONSTANT
    if not is_real(step):
        return NONLINEAR
    if step.name in PRODUCTS:
        return min(sum(operands), NONLINEAR)
    is_proportional = is_linear(step) or (step.name == "div" and operands[1] == CONSTANT)
    return highest if is_proportional else NONLINEAR


def _degrees(step: Step, operands: list[int]) -> list[int]:
    return [degree_of(step, operands)] * len(step.results)
