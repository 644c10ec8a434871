"""Walk and rewrite JAX's programs. Newer JAX has one class for open and closed jaxprs, and older JAX has two."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._base.arrays import PyTree
from .._base.trees import fingerprint

# Steps that are listed apart from those on other types.
INVERTS_INTEGERS = "not, on integers"
MULTIPLIES_INTEGERS = "mul, on signed integers"  # JAX's random bits are unsigned, and are meant to wrap
RAISES_INTEGERS = "pow, on integers"

_PRODUCTS = frozenset(("mul", "square", "integer_pow", "dot_general", "reduce_prod", "cumprod", "shift_left"))
_POWERS = frozenset(("pow", "shift_right_logical"))  # `jnp.power` squares repeatedly, shifting the exponent

# JAX's own classes, whose declared types change between releases.
Jaxpr: TypeAlias = Any  # open or closed
Equation: TypeAlias = Any
VarOrLiteral: TypeAlias = Any  # an equation's operand
Kind: TypeAlias = Any  # a value's shape and type
Value: TypeAlias = Any  # whatever stands for an array while a program is interpreted


def is_jaxpr(value: object) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr of either kind, as one that lists its variables and equations."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def constants_of(jaxpr: Jaxpr) -> list:
    return list(getattr(jaxpr, "consts", ()))


def run(equation: Equation, *operands: Value) -> list:
    """An equation's results, on operands of any type that its primitive takes."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def moving_outputs(jaxpr: Jaxpr, moving_inputs: Sequence[bool]) -> list[bool]:
    """Which outputs are worked out from some of the inputs."""
    body = opened(jaxpr)
    moving = {variable for variable, flag in zip(body.invars, moving_inputs, strict=True) if flag}
    for equation in body.eqns:
        if any(isinstance(atom, core.Var) and atom in moving for atom in equation.invars):
            moving.update(equation.outvars)
    return [isinstance(atom, core.Var) and atom in moving for atom in body.outvars]


def equations(jaxpr: Jaxpr, *, stop: Callable[[Equation], bool] = lambda _: False) -> Iterator[Equation]:
    """Every equation at every depth, in order, without looking inside those at which to `stop`."""
    for equation in opened(jaxpr).eqns:
        yield equation
        if not stop(equation):
            for inner in inner_jaxprs(equation.params):
                yield from equations(inner, stop=stop)


def primitives(jaxpr: Jaxpr) -> frozenset[str]:
    """The names of the primitives at every depth."""
    return frozenset(map(_name, equations(jaxpr)))


def _name(equation: Equation) -> str:
    name = equation.primitive.name
    if name == "not" and equation.invars[0].aval.dtype != bool:
        return INVERTS_INTEGERS
    if (name in _PRODUCTS or name in _POWERS) and np.issubdtype(equation.outvars[0].aval.dtype, np.signedinteger):
        return MULTIPLIES_INTEGERS if name in _PRODUCTS else RAISES_INTEGERS
    return name


def inner_jaxprs(params: dict[str, Any]) -> Iterator[Jaxpr]:
    """The jaxprs among an equation's parameters."""
    for param in params.values():
        yield from filter(is_jaxpr, param if type(param) in (tuple, list) else [param])


def rewritten(value: Jaxpr, substitute: Callable[[Equation], Equation | None]) -> Jaxpr:
    """A jaxpr with equations replaced, in the order of `equations`. A substitute of None looks inside instead."""
    if type(value) in (tuple, list):
        return type(value)(rewritten(item, substitute) for item in value)
    if not is_jaxpr(value):
        return value

    def rewrite(equation: Equation) -> Equation:
        new = substitute(equation)
        if new is not None:
            return new
        params = {name: rewritten(param, substitute) for name, param in equation.params.items()}
        return equation.replace(params=params)

    body = opened(value)
    new_body = body.replace(eqns=[rewrite(equation) for equation in body.eqns])
    return new_body if body is value else value.replace(jaxpr=new_body)


# Keys that are equal for traced programs that compute the same values and the same derivatives.


CUSTOM_DERIVATIVES = frozenset(("custom_jvp_call", "custom_vjp_call"))

# A rule may call a function with a rule of its own, or itself. Solving takes two orders, and `hessian` two more.
_ORDERS = 4


def equation_key(equation: Equation, orders: int = _ORDERS) -> Hashable:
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
    if is_jaxpr(value):
        return _jaxpr_key(value, orders)
    if isinstance(value, tuple | list) and (type(value) in (tuple, list) or hasattr(value, "_fields")):
        return tuple(value_key(item, orders) for item in value)
    return fingerprint(value) if isinstance(value, np.ndarray) else value


def _jaxpr_key(jaxpr: Jaxpr, orders: int) -> Hashable:
    body = opened(jaxpr)
    results = [variable for equation in body.eqns for variable in equation.outvars]
    numbers = {variable: number for number, variable in enumerate([*body.constvars, *body.invars, *results])}

    def operands(atoms: Sequence[VarOrLiteral]) -> tuple:
        return tuple(value_key(atom) if isinstance(atom, core.Literal) else numbers[atom] for atom in atoms)

    return (
        tuple(variable.aval for variable in body.invars),
        fingerprint([np.asarray(constant) for constant in constants_of(jaxpr)]),
        tuple((equation_key(equation, orders), operands(equation.invars)) for equation in body.eqns),
        operands(body.outvars),
    )


def _traced_rule(equation: Equation) -> Jaxpr:
    """The jaxpr of an equation's derivative, in the mode that its rule is written for."""
    types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    closed_over = equation.params["num_consts"]
    real = [place for place, kind in enumerate(types) if jnp.issubdtype(kind.dtype, jnp.inexact)]
    free = [place for place in real if place >= closed_over]

    def derivative(operands: list[jax.Array], directions: dict[int, jax.Array]) -> PyTree:
        def function(moved: dict[int, jax.Array]) -> list:
            results = run(equation, *(moved.get(place, operand) for place, operand in enumerate(operands)))
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        points = {place: operands[place] for place in free}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (points,), (directions,))
        results, pullback = jax.vjp(function, points)
        return pullback(results)

    return jax.make_jaxpr(derivative)(types, {place: types[place] for place in free})
