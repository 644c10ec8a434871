"""Walk and rewrite JAX's programs. Newer JAX has one class for open and closed jaxprs, and older JAX has two."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.extend import core

# Steps that are listed apart from those on other types.
INVERTS_INTEGERS = "not, on integers"
MULTIPLIES_INTEGERS = "mul, on signed integers"  # JAX's random bits are unsigned, and are meant to wrap
RAISES_INTEGERS = "pow, on integers"

_PRODUCTS = frozenset(("mul", "square", "integer_pow", "dot_general", "reduce_prod", "cumprod", "shift_left"))
_POWERS = frozenset(("pow", "shift_right_logical"))  # `jnp.power` squares repeatedly, shifting the exponent

# JAX's own classes, whose declared types change between releases.
Jaxpr: TypeAlias = Any  # open or closed
Equation: TypeAlias = Any
Atom: TypeAlias = Any  # a variable or a literal
Kind: TypeAlias = Any  # a value's shape and type
Value: TypeAlias = Any  # whatever stands for an array while a program is interpreted


def is_jaxpr(value: object) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr of either kind, as one that lists its variables and equations."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def constants_of(jaxpr: Jaxpr) -> list:
    return list(getattr(jaxpr, "consts", ()))


def literal_value(atom: Atom) -> np.ndarray:
    return np.asarray(atom.val, atom.aval.dtype)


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
    if name in _PRODUCTS and _is_signed(equation):
        return MULTIPLIES_INTEGERS
    if name in _POWERS and _is_signed(equation):
        return RAISES_INTEGERS
    return name


def _is_signed(equation: Equation) -> bool:
    return np.issubdtype(equation.outvars[0].aval.dtype, np.signedinteger)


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
