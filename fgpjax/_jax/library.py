"""Recognise calls of JAX's own `logsumexp`, `interp` and the like, whose steps would hide what they are.

Names prove nothing, and how JAX writes each function changes between releases. So the function itself is traced on
the same types, and a run of equations is a call of it if the two agree throughout.
"""

import functools
import importlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from . import jaxprs
from .jaxprs import Equation, Jaxpr, Kind, VarOrLiteral, equation_key, value_key

Options = tuple[tuple[str, object], ...]

_ENDS = None, "extrapolate"


class LibraryCall(NamedTuple):
    name: str
    options: Options
    operands: list[VarOrLiteral]
    reference: Jaxpr

    @property
    def length(self) -> int:
        """In equations."""
        return len(self.reference.eqns)

    @property
    def run(self) -> Callable[..., list]:
        return core.jaxpr_as_fun(self.reference)


def library_call(body: Jaxpr, start: int) -> LibraryCall | None:
    """The call that begins at one of a jaxpr's equations, if any does."""
    first = body.eqns[start]
    inner = next(jaxprs.inner_jaxprs(first.params), None)
    for name, operands, options in _candidates(body.eqns, start):
        typed = operands if inner is None else jaxprs.opened(inner).invars
        reference = _reference(name, options, tuple(atom.aval for atom in typed))
        if _agree(reference, operands, body, start):
            return LibraryCall(name, options, operands, reference)
    return None


def _candidates(equations: Sequence[Equation], start: int) -> Iterator[tuple[str, list[VarOrLiteral], Options]]:
    """Functions that may begin with an equation, each with its operands."""
    first = equations[start]
    operands = list(first.invars)
    following = [each.primitive.name for each in equations[start + 1 : start + 8]]
    match first.primitive.name, first.params.get("name"), len(operands):
        case "jit", "hypot", 2:
            yield "hypot", operands, ()
        case "jit", "_interp", 3:
            for left, right in itertools.product(_ENDS, _ENDS):
                yield "interp", operands, (("left", left), ("right", right))
        case "lt", _, _ if "custom_jvp_call" in following:
            yield "entr", operands[:1], ()
        case "gt", _, _ if following[:2] == ["gt", "and"]:  # before it had a derivative rule of its own
            pair = [operands[0], equations[start + 1].invars[0]]
            if _are_alike(pair):
                yield "rel_entr", pair, ()
        case "reduce_max", _, _ if "stop_gradient" in following:
            yield from _sums_of_exponentials(first, operands)
        case "custom_jvp_call", _, 1:
            inner = jaxprs.equations(first.params["call_jaxpr"])
            for each in inner:
                if each.primitive.name == "reduce_max" and each.invars[0].aval == first.invars[0].aval:
                    yield from _sums_of_exponentials(each, operands)
        case "custom_jvp_call", _, 2 if _are_alike(operands):
            for name in ("logaddexp", "xlogy", "rel_entr", "kl_div"):
                yield name, operands, ()


def _sums_of_exponentials(
    largest: Equation, operands: list[VarOrLiteral]
) -> Iterator[tuple[str, list[VarOrLiteral], Options]]:
    for keeps_axes in (False, True):
        yield "logsumexp", operands, (("axis", tuple(largest.params["axes"])), ("keepdims", keeps_axes))


def _are_alike(operands: Sequence[VarOrLiteral]) -> bool:
    """Whether two operands could be those of an elementwise function of real numbers."""
    left, right = (atom.aval for atom in operands)
    pairs = zip(reversed(left.shape), reversed(right.shape), strict=False)
    is_real = left.dtype == right.dtype and jnp.issubdtype(left.dtype, jnp.floating)
    return is_real and all(1 in pair or pair[0] == pair[1] for pair in pairs)


@functools.lru_cache(maxsize=256)
def _reference(name: str, options: Options, types: tuple[Kind, ...]) -> Jaxpr:
    function = getattr(jnp, name, None) or getattr(importlib.import_module("jax.scipy.special"), name)
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]
    return jax.make_jaxpr(functools.partial(function, **dict(options)))(*shapes)


def _agree(reference: Jaxpr, operands: list[VarOrLiteral], body: Jaxpr, start: int) -> bool:
    """Whether the equations from `start` are the reference's, and nothing else uses what they work out on the way."""
    wanted = jaxprs.opened(reference)
    end = start + len(wanted.eqns)
    if end > len(body.eqns) or wanted.constvars or wanted.outvars != wanted.eqns[-1].outvars:
        return False
    twins = dict(zip(wanted.invars, operands, strict=True))

    def is_twin(own: VarOrLiteral, other: VarOrLiteral) -> bool:
        return value_key(own) == value_key(other) if isinstance(own, core.Literal) else twins[own] is other

    for own, other in zip(wanted.eqns, body.eqns[start:end], strict=True):
        is_same = own.primitive is other.primitive and len(own.invars) == len(other.invars)
        if not (is_same and all(map(is_twin, own.invars, other.invars)) and _key(own) == _key(other)):
            return False
        twins.update(zip(own.outvars, other.outvars, strict=True))
    private = {id(variable) for equation in body.eqns[start : end - 1] for variable in equation.outvars}
    later = itertools.chain(body.outvars, *(equation.invars for equation in body.eqns[end:]))
    return not private or private.isdisjoint(map(id, later))


def _key(equation: Equation) -> object:
    is_jit = equation.primitive.name == "jit"
    return value_key(equation.params["jaxpr"], 0) if is_jit else equation_key(equation, 0)
