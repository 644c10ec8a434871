"""Let the host watch a long loop, with no callback in the program.

A `watched_loop` is plain JAX: it runs in rounds, and a `pause` before each says how many turns it may take. Left to
itself, a pause never limits them. `Stepper` cuts a program at its pauses, compiles the pieces, and runs the loops
around them in Python, so that a `Watcher` can answer each pause instead.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from . import jaxprs
from .jaxprs import Atom, Equation, Jaxpr, Value

T = TypeVar("T")

STOP = -1  # as a number of turns

Watcher: TypeAlias = Callable[[bool, np.ndarray], int]  # from whether the loop is new, and its report, to the turns
_Piece: TypeAlias = Callable[[Watcher, list[Value]], Sequence[Value]]
_Compiler: TypeAlias = Callable[[Callable[..., list]], Callable[..., list]]


@jax.jit  # named, for `Stepper` to find
def _fgpjax_pause(is_new: Array, report: Array) -> Array:
    return jnp.int32(np.iinfo(np.int32).max)


class _Round(NamedTuple):
    state: Any
    turns: Array  # that are left, or STOP


def watched_loop(
    condition: Callable[[T], Array],
    body: Callable[[T], T],
    state: T,
    *,
    may_pause: Callable[[T], Array],
    report: Callable[[T], Array],
) -> T:
    """A `while_loop` that a watcher may stop early. A round runs over its turns until the state `may_pause`."""

    def take_turn(round_: _Round) -> _Round:
        return _Round(body(round_.state), jnp.maximum(round_.turns - 1, 0))

    def is_playing(round_: _Round) -> Array:
        runs_over = (round_.turns == 0) & ~may_pause(round_.state)
        return ((round_.turns > 0) | runs_over) & condition(round_.state)

    def play_round(last: tuple[_Round, Array]) -> tuple[_Round, Array]:
        (state, _), is_new = last
        first = _Round(state, _fgpjax_pause(is_new, report(state)))
        return lax.while_loop(is_playing, take_turn, first), jnp.array(False)

    def goes_on(last: tuple[_Round, Array]) -> Array:
        (state, turns), _ = last
        return (turns != STOP) & condition(state)

    return lax.while_loop(goes_on, play_round, (_Round(state, jnp.int32(0)), jnp.array(True)))[0].state


class Stepper:
    """A function, traced on some arguments and cut at its pauses."""

    def __init__(self, function: Callable[..., T], arguments: tuple, compiler: _Compiler) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.results = jax.tree.structure(shapes)
        self.piece = _cut(closed, compiler)

    def __call__(self, watcher: Watcher, *arguments: object) -> Any:  # noqa: ANN401 (it is the function's own result)
        return jax.tree.unflatten(self.results, self.piece(watcher, jax.tree.leaves(arguments)))


class _Part(NamedTuple):
    piece: _Piece
    inputs: Sequence[Atom]
    outputs: Sequence[Atom]


def _is_pause(equation: Equation) -> bool:
    return equation.params.get("name") == "_fgpjax_pause"


def _has_pause(equation: Equation) -> bool:
    inside = (each for inner in jaxprs.inner_jaxprs(equation.params) for each in jaxprs.equations(inner))
    return _is_pause(equation) or any(map(_is_pause, inside))


def _read(known: dict[Atom, Value], atoms: Sequence[Atom]) -> list[Value]:
    return [jaxprs.literal_value(atom) if isinstance(atom, core.Literal) else known[atom] for atom in atoms]


def _variables(atoms: Sequence[Atom]) -> list[Atom]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _cut(jaxpr: Jaxpr, compiler: _Compiler) -> _Piece:
    """A program as parts that run in turn: compiled stretches, and the equations between them that hold a pause."""
    body = jaxprs.opened(jaxpr)
    constants = dict(zip(body.constvars, jaxprs.constants_of(jaxpr), strict=True))
    parts: list[_Part] = []
    wanted = set(_variables(body.outvars))
    for has_pause, group in itertools.groupby(reversed(body.eqns), _has_pause):
        equations = list(group)[::-1]
        if has_pause:
            new = [_Part(_on_host(each, compiler), each.invars, each.outvars) for each in equations]
        else:
            new = [_stretch(equations, constants, wanted, compiler)]
        wanted.update(atom for part in new for atom in _variables(part.inputs))
        parts = new + parts

    def run(watcher: Watcher, operands: list[Value]) -> list[Value]:
        known = constants | dict(zip(body.invars, operands, strict=True))
        for part in parts:
            known.update(zip(part.outputs, part.piece(watcher, _read(known, part.inputs)), strict=True))
        return _read(known, body.outvars)

    return run


def _stretch(equations: list[Equation], constants: dict[Atom, Value], wanted: set[Atom], compiler: _Compiler) -> _Part:
    made = {atom: None for equation in equations for atom in equation.outvars}
    used = {atom: None for equation in equations for atom in _variables(equation.invars)}
    inputs = [atom for atom in used if atom not in made and atom not in constants]
    outputs = [atom for atom in made if atom in wanted]

    def run(*operands: Value) -> list[Value]:
        known = constants | dict(zip(inputs, operands, strict=True))
        for equation in equations:
            known.update(zip(equation.outvars, jaxprs.run(equation, *_read(known, equation.invars)), strict=True))
        return _read(known, outputs)

    compiled = compiler(run)
    return _Part(lambda _, operands: compiled(*operands), inputs, outputs)


def _on_host(equation: Equation, compiler: _Compiler) -> _Piece:
    """An equation that holds a pause."""
    name = equation.primitive.name
    if _is_pause(equation):
        return lambda watcher, operands: [np.int32(watcher(bool(operands[0]), np.asarray(operands[1])))]
    if name == "jit":
        return _cut(equation.params["jaxpr"], compiler)
    if name == "while":
        return _while_on_host(equation, compiler)
    if name == "scan" and not equation.params["reverse"]:
        return _scan_on_host(equation, compiler)
    raise NotImplementedError(f"A pause inside `{name}` cannot be reached.")


def _while_on_host(equation: Equation, compiler: _Compiler) -> _Piece:
    params = equation.params
    condition = _cut(params["cond_jaxpr"], compiler)
    body = _cut(params["body_jaxpr"], compiler)
    split = params["cond_nconsts"]
    first = split + params["body_nconsts"]

    def run(watcher: Watcher, operands: list[Value]) -> Sequence[Value]:
        carry: Sequence[Value] = operands[first:]
        while condition(watcher, [*operands[:split], *carry])[0]:
            carry = body(watcher, [*operands[split:first], *carry])
        return carry

    return run


def _scan_on_host(equation: Equation, compiler: _Compiler) -> _Piece:
    body = _cut(equation.params["jaxpr"], compiler)
    first, last = jaxprs.carries_of_scan(equation)

    def run(watcher: Watcher, operands: list[Value]) -> list[Value]:
        carry: Sequence[Value] = operands[first:last]
        sequences = [np.asarray(sequence) for sequence in operands[last:]]
        rows = []
        for index in range(equation.params["length"]):
            results = body(watcher, [*operands[:first], *carry, *(sequence[index] for sequence in sequences)])
            carry = results[: len(carry)]
            rows.append(results[len(carry) :])
        return [*carry, *map(np.stack, zip(*rows, strict=True))]

    return run
