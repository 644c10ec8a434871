"""Keys that are equal for traced programs that compute the same values and the same derivatives."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._base.arrays import PyTree
from .._base.trees import fingerprint
from . import jaxprs
from .jaxprs import Atom, Jaxpr

CUSTOM_DERIVATIVES = frozenset(("custom_jvp_call", "custom_vjp_call"))

# A rule may call a function with a rule of its own, or itself. Solving takes two orders, and `hessian` two more.
_ORDERS = 4


def equation_key(equation: jaxprs.Equation, orders: int = _ORDERS) -> Hashable:
    """The key of an equation's primitive and parameters, without its operands."""
    params = equation.params
    if equation.primitive.name not in CUSTOM_DERIVATIVES:
        return equation.primitive, tuple((name, value_key(params[name], orders)) for name in sorted(params))
    # The rule is a new Python object at each trace, so it is compared by the program that it traces to.
    rule = value_key(_traced_rule(equation), orders - 1) if orders else None
    return equation.primitive, value_key(params["call_jaxpr"], 0), rule


def value_key(value: object, orders: int = _ORDERS) -> Hashable:
    """Like `fingerprint`, and equal also for jaxprs that do the same thing with the same numbers."""
    if isinstance(value, core.Literal):
        return "literal", fingerprint(np.asarray(value.val))
    if jaxprs.is_jaxpr(value):
        return _jaxpr_key(value, orders)
    if isinstance(value, tuple | list) and (type(value) in (tuple, list) or hasattr(value, "_fields")):
        return tuple(value_key(item, orders) for item in value)
    return fingerprint(value) if isinstance(value, np.ndarray) else value


def _jaxpr_key(jaxpr: Jaxpr, orders: int) -> Hashable:
    body = jaxprs.opened(jaxpr)
    results = [variable for equation in body.eqns for variable in equation.outvars]
    numbers = {variable: number for number, variable in enumerate([*body.constvars, *body.invars, *results])}

    def operands(atoms: Sequence[Atom]) -> tuple:
        return tuple(value_key(atom) if isinstance(atom, core.Literal) else numbers[atom] for atom in atoms)

    return (
        tuple(variable.aval for variable in body.invars),
        fingerprint([np.asarray(constant) for constant in jaxprs.constants_of(jaxpr)]),
        tuple((equation_key(equation, orders), operands(equation.invars)) for equation in body.eqns),
        operands(body.outvars),
    )


def _traced_rule(equation: jaxprs.Equation) -> Jaxpr:
    """The jaxpr of an equation's derivative, in the mode that its rule is written for."""
    types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    closed_over = equation.params["num_consts"]
    real = [place for place, kind in enumerate(types) if jnp.issubdtype(kind.dtype, jnp.inexact)]
    free = [place for place in real if place >= closed_over]

    def derivative(operands: list[jax.Array], directions: dict[int, jax.Array]) -> PyTree:
        def function(moved: dict[int, jax.Array]) -> list:
            results = jaxprs.run(equation, *(moved.get(place, operand) for place, operand in enumerate(operands)))
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        points = {place: operands[place] for place in free}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (points,), (directions,))
        results, pullback = jax.vjp(function, points)
        return pullback(results)

    return jax.make_jaxpr(derivative)(types, {place: types[place] for place in free})
