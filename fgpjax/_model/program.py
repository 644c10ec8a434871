"""A user's function, traced into a list of steps with every number taken out.

Two functions that differ only in their numbers give equal programs, so they share one compilation
and can never see each other's numbers. Closed-over tracers become ordinary arguments the same way.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._numbers import Array, is_traced
from .._precision import working_precision
from .._trees import ByValue, fingerprint

# Affine in all their operands together. An index or a condition that depends on x has already
# passed through a primitive that is not listed.
LINEAR = frozenset((
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum", "select_n", "copy",
    "reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice", "concatenate", "pad", "split",
    "stack", "unstack", "tile", "gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add",
))  # fmt: skip
PRODUCTS = frozenset(("mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"))
CUSTOM_DERIVATIVES = frozenset(("custom_jvp_call", "custom_vjp_call"))

CONSTANT, AFFINE, NONLINEAR = range(3)


class Step(NamedTuple):
    """One primitive. An operand is the number of an earlier value, or a literal."""

    primitive: core.Primitive
    params: dict[str, Any]
    operands: tuple[Any, ...]
    types: tuple[Any, ...]  # the shape and type of each operand
    results: tuple[Any, ...]  # and of each result

    def __call__(self, *values: Array) -> list[Array]:
        results = self.primitive.bind(*values, **self.primitive.get_bind_params(self.params))
        return list(results) if self.primitive.multiple_results else [results]


@dataclasses.dataclass(frozen=True, eq=False)
class Program(ByValue):
    """Values are numbered in order: the arguments, the constants, then each step's results."""

    arguments: int
    constants: int
    steps: tuple[Step, ...]
    outputs: tuple[Any, ...]

    @functools.cached_property
    def _key(self) -> Any:
        steps = [(s.primitive, _params_key(s.primitive, s.params), _structure_key(s.operands)) for s in self.steps]
        return self.arguments, self.constants, tuple(steps), _structure_key(self.outputs)

    def interpret(
        self, inputs: Sequence[Any], apply: Callable[[Step, list], list], literal: Callable[[Any], Any] = lambda v: v
    ) -> list:
        """Walk the steps, with `apply` giving each one's results from its operands."""
        values = list(inputs)

        def read(operands: tuple[Any, ...]) -> list:
            return [literal(o.val) if isinstance(o, core.Literal) else values[o] for o in operands]

        for step in self.steps:
            values.extend(apply(step, read(step.operands)))
        return read(self.outputs)

    def __call__(self, constants: Sequence[Array], *arguments: Array) -> list[Array]:
        return self.interpret([*arguments, *constants], lambda step, values: step(*values))

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether the outputs are affine in the arguments, whatever the constants are."""
        degrees = [AFFINE] * self.arguments + [CONSTANT] * self.constants
        return max(self.interpret(degrees, _degree, lambda _: CONSTANT)) <= AFFINE


def _degree(step: Step, operands: list[int]) -> list[int]:
    name, highest = step.primitive.name, max(operands, default=CONSTANT)
    if name in PRODUCTS:
        degree = min(sum(operands), NONLINEAR)
    elif keeps_affine(step) or (name == "div" and operands[1] == CONSTANT):
        degree = highest
    else:
        degree = NONLINEAR if highest else CONSTANT
    return [degree] * len(step.results)


def keeps_affine(step: Step) -> bool:
    """Whether a step is affine in all its operands together."""
    name = step.primitive.name
    if name == "convert_element_type":
        return bool(jnp.issubdtype(step.params["new_dtype"], jnp.floating))
    return name in LINEAR or (name == "integer_pow" and step.params["y"] == 1)


def trace(function: Callable[..., Any], *arguments: Any, inline: frozenset[str] = frozenset()) -> tuple[Program, tuple]:
    """Trace in 64 bits, and return the program and its constants. `inline` names further calls to open."""
    with working_precision():
        # A fresh wrapper defeats JAX's trace cache, which would miss a change in what `function` closes over.
        closed = jax.make_jaxpr(lambda *a: function(*a))(*arguments)
    constants: list[Array] = []
    steps: list[Step] = []
    produced = 0

    def constant(value: Any, dtype: Any) -> tuple[str, int]:
        keep = is_traced(value) or jnp.issubdtype(dtype, jax.dtypes.extended)
        constants.append(value if keep else np.array(value, dtype))
        return "constant", len(constants) - 1

    def hoist(operand: Any, name: str, position: int) -> Any:
        # An exponent stays a literal, so that its derivative, a logarithm of the base, is never formed.
        if isinstance(operand, tuple) or (name, position) == ("pow", 1):
            return operand
        is_number = jnp.issubdtype(operand.aval.dtype, jnp.floating) or name == "convert_element_type"
        return constant(operand.val, operand.aval.dtype) if is_number else operand

    def walk(body: Any, inputs: list) -> list:
        nonlocal produced
        known = dict(zip(body.jaxpr.invars, inputs, strict=True))
        known |= {v: constant(c, v.aval.dtype) for v, c in zip(body.jaxpr.constvars, body.consts, strict=True)}

        def read(atoms: Any) -> list:
            return [atom if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

        for equation in body.jaxpr.eqns:
            name, operands = equation.primitive.name, read(equation.invars)
            if name in {"jit", "closed_call", *inline}:
                results = walk(equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands)
            else:
                hoisted = tuple(hoist(operand, name, position) for position, operand in enumerate(operands))
                types, shapes = (tuple(v.aval for v in side) for side in (equation.invars, equation.outvars))
                steps.append(Step(equation.primitive, equation.params, hoisted, types, shapes))
                results = [("result", produced + i) for i in range(len(equation.outvars))]
                produced += len(results)
            known |= dict(zip(equation.outvars, results, strict=True))
        return read(body.jaxpr.outvars)

    count = len(closed.in_avals)
    outputs = [hoist(output, "output", 0) for output in walk(closed, [("argument", i) for i in range(count)])]
    first = {"argument": 0, "constant": count, "result": count + len(constants)}

    def number(operands: Any) -> tuple:
        return tuple(o if isinstance(o, core.Literal) else first[o[0]] + o[1] for o in operands)

    numbered = tuple(step._replace(operands=number(step.operands)) for step in steps)
    return Program(count, len(constants), numbered, number(outputs)), tuple(constants)


def _params_key(primitive: core.Primitive, params: dict[str, Any]) -> Any:
    if primitive.name in CUSTOM_DERIVATIVES:
        # The rule is a new Python object at each trace, but the function that it differentiates decides it.
        return _structure_key(params["call_jaxpr"])
    return tuple((name, _structure_key(value)) for name, value in sorted(params.items()))


def _structure_key(value: Any) -> Any:
    """Like `fingerprint`, and equal also for jaxprs that do the same thing with the same numbers."""
    if isinstance(value, core.Literal):
        return "literal", fingerprint(np.asarray(value.val))
    if isinstance(value, core.ClosedJaxpr):
        return _structure_key(value.jaxpr), fingerprint([np.asarray(constant) for constant in value.consts])
    if isinstance(value, core.Jaxpr):
        variables = [*value.constvars, *value.invars, *(v for equation in value.eqns for v in equation.outvars)]
        numbers = {variable: index for index, variable in enumerate(variables)}

        def atoms(items: Any) -> tuple:
            return tuple(_structure_key(a) if isinstance(a, core.Literal) else numbers[a] for a in items)

        equations = tuple((e.primitive, _params_key(e.primitive, e.params), atoms(e.invars)) for e in value.eqns)
        return tuple(v.aval for v in value.invars), equations, atoms(value.outvars)
    if isinstance(value, tuple | list):
        return tuple(_structure_key(item) for item in value)
    return fingerprint(value)
