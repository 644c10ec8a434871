"""Read a traced program as affine steps between atoms, as in disciplined convex programming (Grant and Boyd, 2006).

An atom is a nonlinear function whose shape is known: a kink, a curve of one argument, a product or a quotient. With
a variable in the place of each, the program and the atoms' arguments are affine, and JAX can give their coefficients.
Other functions are rewritten in those terms. No formula here is ever evaluated, so none can overflow.
"""

import enum
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .derivatives import ONE_WAY
from .jaxprs import Kind, Value
from .piecewise_affine import AFFINE, CONSTANT, by_largest, degree_of, is_kink, is_real
from .program import Program, Step


class Atom(enum.IntEnum):
    """The order matters: code picks the first few with `<=`."""

    # Curves of one argument.
    SQUARE = 0
    POWER = 1
    EXP = 2
    LOG = 3
    ENTROPY = 4  # y log y

    # A ratio's parts.
    QUOTIENT = 5
    DENOMINATOR = 6
    RATIO = 7  # a variable that equals a quotient

    # Kinks.
    LARGEST = 8
    ABS = 9

    # What is rewritten before an engine sees it.
    PRODUCT = 10
    EIGENSQUARE = 11  # a square of a quadratic form's own, with a coefficient near 1 or under
    NORM = 12
    LOGSUMEXP = 13
    HELPER = 14  # a plain variable, which stands for one of the last two


class Recorder(Protocol):
    """Gives a variable for each atom, and notes what it is an atom of."""

    def atoms(self, kind: Atom, argument: Array, second: Value = None) -> Array:
        """`second` is an exponent, a factor or a denominator. A kink's terms lie along the last axis."""

    def cut(self, rows: Array) -> None:
        """Note a row for each of the latest atoms, which is never negative at their true values."""

    def check(self, holds: Array) -> None:
        """Note a condition on constants, without which the rewriting is wrong."""


class NoAtomError(Exception):
    """A step is neither affine nor made of atoms."""


# Degrees past those of `piecewise_affine`. A kink of affine terms still counts as affine.
_LOGARITHMIC = 2  # affine in x and in logarithms
_CURVED = 3


class _Term(NamedTuple):
    value: Value  # None for a constant that is not known
    degree: int = CONSTANT


StandIn = Callable[[Kind], Array]


def run_with_atoms(
    program: Program, recorder: Recorder, constants: Sequence[Value], x: Array, stand_in: StandIn | None = None
) -> Array:
    """The program's values. Some constants may be None: `stand_in` then gives whatever would be worked out of them."""
    if program.has_effects or program.in_mesh or program.primitives & ONE_WAY:
        raise NoAtomError
    needed = program.steps_behind(program.outputs)

    def apply(step: Step, operands: list[_Term]) -> list[_Term]:
        if id(step) not in needed:
            return [_Term(None)] * len(step.results)
        if all(operand.degree == CONSTANT for operand in operands):
            return list(map(_Term, step.run_if_known([operand.value for operand in operands])))
        if any(operand.value is None for operand in operands):
            assert stand_in is not None
            return _with_stand_ins(recorder, step, operands, stand_in)
        return _apply(recorder, step, operands)

    (output,) = program.interpret([_Term(x, AFFINE), *map(_Term, program.typed(constants))], apply, _Term)
    if output.degree == CONSTANT:
        raise NoAtomError
    return output.value


def _with_stand_ins(recorder: Recorder, step: Step, operands: list[_Term], stand_in: StandIn) -> list[_Term]:
    """An unknown choice between some terms may be any of them. An unknown index could be anything at all."""

    def filled(operand: _Term, kind: Kind) -> _Term:
        if operand.value is None and not jnp.issubdtype(kind.dtype, jnp.floating) and step.name != "interp":
            raise NoAtomError
        return _Term(stand_in(kind)) if operand.value is None else operand

    if step.name != "select_n" or operands[0].value is not None:
        return _apply(recorder, step, list(map(filled, operands, step.types)))
    cases = list(map(filled, operands[1:], step.types[1:]))
    blend = sum(stand_in(step.results[0]) * case.value for case in cases)
    return [_Term(blend, max(case.degree for case in cases))]


def _apply(recorder: Recorder, step: Step, operands: list[_Term]) -> list[_Term]:
    degrees = [operand.degree for operand in operands]
    if degree_of(step, [min(degree, AFFINE) for degree in degrees]) == AFFINE:
        return [_Term(value, max(degrees)) for value in step.run(*(operand.value for operand in operands))]
    if not is_real(step) or any(0 in kind.shape for kind in step.types):
        raise NoAtomError
    value, degree = _Rules(recorder).of(step, operands)
    (result,) = step.results
    return [_Term(jnp.reshape(value, result.shape).astype(result.dtype), degree)]


class _Rules:
    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder

    def of(self, step: Step, operands: list[_Term]) -> _Term:
        if is_kink(step):
            largest = functools.partial(self.recorder.atoms, Atom.ABS if step.name == "abs" else Atom.LARGEST)
            return _like_a_kink(by_largest(step, [operand.value for operand in operands], largest), operands)
        if step.name == "interp":
            return self.interpolate(*operands, **step.params)
        if len(operands) == 1:
            return self.of_one(step, *operands)
        if len(operands) == 2:
            return self.of_two(step, *operands)
        raise NoAtomError

    def of_one(self, step: Step, term: _Term) -> _Term:
        exponents = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5, "integer_pow": step.params.get("y")}
        match step.name:
            case name if name in exponents:
                return self.power(term, exponents[name])
            case "exp":
                return self.exp(term.value)
            case "exp2":
                return self.exp(math.log(2) * term.value)
            case "expm1":
                return _changed(self.exp(term.value), lambda value: value - 1)
            case "log":
                return self.log(term)
            case "log2":
                return _changed(self.log(term), lambda value: value / math.log(2))
            case "log1p":
                return self.log(_changed(term, lambda value: value + 1))
            case "entr":
                return _changed(self.entropy(term), jnp.negative)
            case "logsumexp":
                return self.log(_changed(self.exp(term.value), functools.partial(jnp.sum, **step.params)))
        raise NoAtomError

    def of_two(self, step: Step, left: _Term, right: _Term) -> _Term:
        is_twice = left.value is right.value
        match step.name:
            case "mul":
                return self.power(left, 2) if is_twice else self.product(left, right)
            case "dot_general":
                return self.inner_products(left, right, *step.params["dimension_numbers"])
            case "div" if left.degree == CONSTANT:
                return _changed(self.power(right, -1), lambda value: left.value * value)
            case "div" if left.degree == right.degree == AFFINE:
                denominators = self.recorder.atoms(Atom.DENOMINATOR, right.value)
                return self.curved(Atom.QUOTIENT, *jnp.broadcast_arrays(left.value, denominators))
            case "pow" if right.degree == CONSTANT:
                is_literal = not isinstance(step.operands[1], int)
                return self.power(left, float(right.value) if is_literal else right.value)
            case "pow" if left.degree == CONSTANT:
                return self.exp(jnp.log(left.value) * right.value)
            case "hypot":
                return self.power(_Term(self.power(left, 2).value + self.power(right, 2).value, _CURVED), 0.5)
            case "logaddexp":
                return self.log(_Term(self.exp(left.value).value + self.exp(right.value).value, _CURVED))
            case "xlogy":
                return self.entropy(left) if is_twice else self.product(left, self.log(right))
            case "rel_entr" | "kl_div" if right.degree == CONSTANT:
                linear = (right.value - left.value) * (step.name == "kl_div") - left.value * jnp.log(right.value)
                return _changed(self.entropy(left), lambda value: value + linear)
        raise NoAtomError

    def curved(self, kind: Atom, argument: Value, second: Value = None) -> _Term:
        return _Term(self.recorder.atoms(kind, jnp.asarray(argument), second), _CURVED)

    def exp(self, argument: Value) -> _Term:
        return self.curved(Atom.EXP, argument)

    def entropy(self, term: _Term) -> _Term:
        return self.curved(Atom.ENTROPY, term.value)

    def log(self, term: _Term) -> _Term:
        if term.degree == CONSTANT:
            return _Term(jnp.log(term.value))
        return self.curved(Atom.LOG, term.value)._replace(degree=_LOGARITHMIC if term.degree == AFFINE else _CURVED)

    def power(self, term: _Term, exponent: Value) -> _Term:
        if term.degree == CONSTANT:
            return _Term(term.value**exponent)
        if isinstance(exponent, int | float) and exponent == 2:
            return self.curved(Atom.SQUARE, term.value)
        return self.curved(Atom.POWER, *jnp.broadcast_arrays(term.value, exponent))

    def product(self, *factors: _Term) -> _Term:
        """Of two affine terms, or of one and a logarithm."""
        left, right = sorted(factors, key=lambda factor: factor.degree)
        if left.degree == CONSTANT:
            return _changed(right, lambda value: left.value * value)
        if left.degree > AFFINE or right.degree > _LOGARITHMIC:
            raise NoAtomError
        return self.curved(Atom.PRODUCT, *jnp.broadcast_arrays(left.value, right.value))

    def inner_products(self, left: _Term, right: _Term, summed: tuple, shared: tuple) -> _Term:
        """`dot_general`, with each factor as `[shared, own, summed]`."""

        def in_three_axes(value: Array, side: int) -> Array:
            own = [axis for axis in range(value.ndim) if axis not in (*shared[side], *summed[side])]
            groups = shared[side], own, summed[side]
            sizes = [math.prod(value.shape[axis] for axis in group) for group in groups]
            return jnp.transpose(value, list(itertools.chain(*groups))).reshape(sizes)

        rows = in_three_axes(left.value, 0)[:, :, None]
        columns = in_three_axes(right.value, 1)[:, None]
        is_square = left.value is right.value and summed[0] == summed[1] and shared[0] == shared[1]
        if is_square and rows.shape[1] == 1:
            terms = self.power(left._replace(value=rows), 2)
        else:
            terms = self.product(left._replace(value=rows), right._replace(value=columns))
        return _changed(terms, lambda value: jnp.sum(value, axis=-1))

    def interpolate(self, at: _Term, knots: _Term, heights: _Term, *, left: str | None, right: str | None) -> _Term:
        """One kink at each knot, which is how far the argument is past it.

        The cuts say that each segment is no fuller than the one before. They make a search's relaxation the
        function's envelope, as in the incremental model of Markowitz and Manne (1957).
        """
        if knots.degree != CONSTANT or heights.degree != CONSTANT or len(knots.value) < 2:
            raise NoAtomError
        places, values = (jnp.asarray(each.value, float) for each in (knots, heights))
        widths = jnp.diff(places)
        rises = jnp.diff(values)
        self.recorder.check(jnp.all((widths > 0) | ((widths == 0) & (rises == 0))))
        slopes = rises / jnp.where(widths > 0, widths, 1)

        beyond = at.value[..., None] - places
        past = self.recorder.atoms(Atom.LARGEST, jnp.stack([beyond, jnp.zeros_like(beyond)], axis=-1))
        filled = -jnp.diff(past)
        in_order = filled[..., :-1] * widths[1:] - filled[..., 1:] * widths[:-1]
        self.recorder.cut(jnp.concatenate([widths[0] - filled[..., :1], in_order, filled[..., -1:]], axis=-1))

        before = slopes[0] * (beyond - past)[..., 0] if left else 0
        after = slopes[-1] * past[..., -1] if right else 0
        return _like_a_kink(values[0] + before + filled @ slopes + after, [at])


def _changed(term: _Term, change: Callable[[Array], Array]) -> _Term:
    """By an affine function."""
    return _Term(change(term.value), term.degree)


def _like_a_kink(value: Array, operands: list[_Term]) -> _Term:
    return _Term(value, AFFINE if all(operand.degree <= AFFINE for operand in operands) else _CURVED)
