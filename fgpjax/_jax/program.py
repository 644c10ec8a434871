"""A user's function, traced into a list of steps with every number taken out.

Two functions that differ only in their numbers give equal programs, so they share one compilation
and can never see each other's numbers. Closed-over tracers become ordinary arguments the same way.
A function that cannot be read becomes one opaque step, which JAX runs and nothing here looks into.
Random numbers are drawn as in the user's own precision, though the rest is traced in 64 bits (`with_users_draws`).
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._base.arrays import PyTree
from .._base.backend import in_jax
from . import jaxprs
from .derivatives import ONE_WAY
from .float64_boundary import behind_boundary
from .jaxprs import Equation, Jaxpr, Kind, Value, VarOrLiteral, equation_key, value_key
from .library import LibraryCall, library_call
from .meshes import has_explicit_axes
from .precision import outermost_float, working_precision
from .tracing import is_tracer, or_else

_CALLS = frozenset(("jit", "closed_call"))
_PLACEMENTS = frozenset(("pvary", "reshard", "sharding_constraint"))  # identities, in a solve that has no mesh


NumberOrLiteral = int | core.Literal


class Step(NamedTuple):
    """One primitive. An operand is the number of an earlier value, or a literal."""

    name: str
    params: dict[str, Any]
    run: Callable[..., list]
    operands: tuple[NumberOrLiteral, ...]
    types: tuple[Kind, ...]  # the shape and type of each operand
    results: tuple[Kind, ...]  # and of each result

    def run_if_known(self, operands: list[Value]) -> list[Value]:
        """None stands for a value that is unknown."""
        is_unknown = any(operand is None for operand in operands)
        return [None] * len(self.results) if is_unknown else self.run(*operands)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Values are numbered in order: the arguments, the constants, then each step's results."""

    arguments: int
    constants: int
    steps: tuple[Step, ...]
    outputs: tuple[NumberOrLiteral, ...]
    key: Hashable = None  # of the steps
    primitives: frozenset[str] = frozenset()  # their names, at every depth
    has_effects: bool = False
    in_mesh: bool = False  # it closes over an explicitly sharded value, so its steps name a mesh
    types: tuple[np.dtype, ...] = ()  # of the constants

    @functools.cached_property
    def _identity(self) -> tuple[int, tuple]:
        parts = self.arguments, self.constants, self.key, self.in_mesh, value_key(self.outputs)
        return hash(parts), parts

    def __hash__(self) -> int:
        return self._identity[0]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._identity == other._identity)

    def interpret(
        self,
        inputs: Sequence[Value],
        apply: Callable[[Step, list], list],
        literal: Callable[[Value], Value] = lambda v: v,
    ) -> list:
        """Walk the steps, with `apply` giving each one's results from its operands."""
        values = list(inputs)

        def read(operands: tuple[NumberOrLiteral, ...]) -> list:
            return [literal(each.val) if isinstance(each, core.Literal) else values[each] for each in operands]

        for step in self.steps:
            values.extend(apply(step, read(step.operands)))
        return read(self.outputs)

    def __call__(self, constants: Sequence[Value], *arguments: Value) -> list[jax.Array]:
        return self.interpret([*arguments, *self.typed(constants)], lambda step, values: step.run(*values))

    def known_outputs(self, constants: Sequence[Value]) -> list[np.ndarray | None]:
        """Each output that is one of the constants, if that is known, and None for the others."""
        known = {self.arguments + number: each for number, each in enumerate(constants) if isinstance(each, np.ndarray)}
        return [known.get(output) if isinstance(output, int) else None for output in self.outputs]

    def outputs_of_arguments(self) -> list[bool]:
        """Which outputs are worked out from some argument."""
        inputs = [True] * self.arguments + [False] * self.constants
        return self.interpret(inputs, lambda step, flags: [any(flags)] * len(step.results), lambda _: False)

    def steps_behind(self, values: Iterable[NumberOrLiteral]) -> set[int]:
        """The `id` of each step that some of the values are worked out from."""
        needed = {each for each in values if isinstance(each, int)}
        steps = set()
        end = self.arguments + self.constants + sum(len(step.results) for step in self.steps)
        for step in reversed(self.steps):
            first = end - len(step.results)
            if not needed.isdisjoint(range(first, end)):
                steps.add(id(step))
                needed.update(each for each in step.operands if isinstance(each, int))
            end = first
        return steps

    def typed(self, constants: Sequence[Value]) -> Sequence[Value]:
        """The constants as they were traced. Passing them through a 32-bit program narrows them."""
        if not self.types:
            return constants
        pairs = zip(constants, self.types, strict=True)
        return [each if each is None or each.dtype == kind else each.astype(kind) for each, kind in pairs]

    def for_solver(self, constants: Sequence[Value], *arguments: Value) -> list[jax.Array]:
        """The outputs as the solver needs them: in no mesh, and with both modes of differentiation."""
        if not (self.primitives & ONE_WAY or self.in_mesh):
            return self(constants, *arguments)
        count = len(arguments)
        return behind_boundary(
            lambda *inputs: self(inputs[count:], *inputs[:count]), [*arguments, *constants], one_way=True
        )


class Traced(NamedTuple):
    """A function as a program, its numbers, and the shapes of what it returns, in their pytree."""

    program: Program
    constants: tuple[Value, ...]
    returns: PyTree

    @property
    def known_constants(self) -> list[Value]:
        """With None for each that is traced."""
        return [None if is_tracer(constant) else constant for constant in self.constants]


def trace(
    function: Callable[..., PyTree], *arguments: jax.ShapeDtypeStruct, inline: frozenset[str] = frozenset()
) -> Traced:
    """Trace in 64 bits. `inline` names further calls to open."""

    def afresh() -> tuple[Jaxpr, PyTree]:
        # A new wrapper defeats JAX's trace cache, which would miss a change in what `function` closes over.
        return jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)

    with working_precision(), in_jax():
        closed, returns = afresh()
        if any(isinstance(constant, jax.Ref) for constant in closed.consts):
            raise ValueError("it uses a Ref that was made outside it. Read the Ref first, with `ref[...]`.")
        closed = with_users_draws(closed, lambda: afresh()[0])
        reader = _Reader(_CALLS | inline)
        program, constants = or_else(lambda: _read(closed, reader), lambda: _opaque(closed), "reading a function")
    types = tuple(constant.dtype for constant in constants)
    program = dataclasses.replace(program, in_mesh=has_explicit_axes(closed.consts), types=types)
    return Traced(program, constants, returns)


def with_indices_hoisted(program: Program, constants: tuple, argument: jax.ShapeDtypeStruct) -> tuple[Program, tuple]:
    """An affine program with its indices for constants too, so that those of `x[0]` and `x[1]` are equal."""
    with working_precision(), in_jax():
        closed = jax.make_jaxpr(lambda x: program(constants, x))(argument)
        return _read(closed, _Reader(_CALLS, hoists_indices=True))


def _as_constant(value: Value, dtype: np.dtype) -> Value:
    is_key = jnp.issubdtype(dtype, jax.dtypes.extended)
    return value if is_tracer(value) or is_key else np.array(value, dtype)


def _opaque(closed: Jaxpr) -> tuple[Program, tuple]:
    """A program of one step, equal to no other."""
    count = len(closed.in_avals)
    constants = tuple(_as_constant(value, jax.typeof(value).dtype) for value in closed.consts)
    inputs = count + len(constants)

    def run(*operands: Value) -> list:
        return list(jax.core.eval_jaxpr(closed.jaxpr, operands[count:], *operands[:count]))

    step = Step("opaque", {}, run, tuple(range(inputs)), (), tuple(closed.out_avals))
    outputs = tuple(range(inputs, inputs + len(step.results)))
    names: frozenset[str] = or_else(lambda: jaxprs.primitives(closed), frozenset, "listing a function's steps")
    return Program(count, len(constants), (step,), outputs, object(), names, bool(closed.effects)), constants


def _read(closed: Jaxpr, reader: "_Reader") -> tuple[Program, tuple]:
    count = len(closed.in_avals)
    results = reader.walk(closed, [_Place("argument", index) for index in range(count)])
    outputs = [reader.hoisted(result) for result in results]
    first = {"argument": 0, "constant": count, "result": count + len(reader.constants)}

    def numbered(operands: Sequence[Value]) -> tuple:
        return tuple(first[each.kind] + each.index_ if isinstance(each, _Place) else each for each in operands)

    steps = tuple(step._replace(operands=numbered(step.operands)) for step in reader.steps)
    key = tuple(zip(reader.keys, (value_key(step.operands) for step in steps), strict=True))
    names = jaxprs.primitives(closed)
    program = Program(count, len(reader.constants), steps, numbered(outputs), key, names, bool(closed.effects))
    constants = tuple(reader.constants)
    _check_runs(program, tuple(closed.in_avals), tuple((each.shape, each.dtype) for each in constants))
    return program, constants


@functools.lru_cache(maxsize=1024)
def _check_runs(program: Program, arguments: tuple, constants: tuple) -> None:
    """Fail now, while there is a way back, if JAX will not take the steps as they were read."""
    shapes = [jax.ShapeDtypeStruct(*each) for each in constants]
    jax.eval_shape(lambda *inputs: program(*inputs), shapes, *arguments)


@functools.lru_cache(maxsize=1024)
def _slicing(shape: tuple[int, ...], dtype: np.dtype, sizes: tuple[int, ...]) -> Jaxpr:
    def cut(array: jax.Array, *starts: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)

    return jax.make_jaxpr(cut)(jax.ShapeDtypeStruct(shape, dtype), *[jax.ShapeDtypeStruct((), np.int64)] * len(shape))


class _Place(NamedTuple):
    """A value before the constants have been counted."""

    kind: str
    index_: int


class _Reader:
    """Turns a jaxpr and the calls inside it into one list of steps."""

    def __init__(self, calls: frozenset[str], *, hoists_indices: bool = False) -> None:
        self.hoists_indices = hoists_indices
        self.calls = calls
        self.constants: list[Value] = []
        self.steps: list[Step] = []
        self.keys: list[Hashable] = []
        self.results = 0

    def walk(self, jaxpr: Jaxpr, inputs: list) -> list:
        """Add a jaxpr's steps, and return where its outputs are."""
        body = jaxprs.opened(jaxpr)
        known = dict(zip(body.invars, inputs, strict=True))
        for variable, value in zip(body.constvars, jaxprs.constants_of(jaxpr), strict=True):
            known[variable] = self.constant(value, variable.aval)

        def read(atoms: Sequence[VarOrLiteral]) -> list:
            return [atom if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

        number = 0
        while number < len(body.eqns):
            call = library_call(body, number)
            number += 1 if call is None else call.length
            last = body.eqns[number - 1]
            results = self.apply(last, read(last.invars)) if call is None else self.call(call, read(call.operands))
            known.update(zip(last.outvars, results, strict=True))
        return read(body.outvars)

    def call(self, call: LibraryCall, operands: list) -> list:
        """A function of JAX's that is worth knowing by name is one step."""
        hoisted = tuple(map(self.hoisted, operands))
        types = tuple(call.reference.in_avals)
        step = Step(call.name, dict(call.options), call.run, hoisted, types, tuple(call.reference.out_avals))
        return self._added(step, key=(call.name, call.options, types))

    def _added(self, step: Step, key: Hashable) -> list:
        self.steps.append(step)
        self.keys.append(key)
        self.results += len(step.results)
        return [_Place("result", index) for index in range(self.results - len(step.results), self.results)]

    def apply(self, equation: Equation, operands: list) -> list:
        name = equation.primitive.name
        params = equation.params
        if name in _PLACEMENTS:
            return operands
        if name in self.calls:
            return self.walk(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], operands)
        is_cut = name == "slice" and set(params["strides"] or ()) <= {1}
        if is_cut and self.hoists_indices:
            return self._dynamic_slice(operands[0], equation)
        if name == "pow":  # an exponent stays a literal, so that its derivative, a logarithm, is never formed
            operands = [self.hoisted(operands[0]), operands[1]]
        else:
            any_type = self.hoists_indices or name == "convert_element_type"
            operands = [self.hoisted(each, any_type=any_type) for each in operands]
        types = tuple(atom.aval for atom in equation.invars)
        results = tuple(variable.aval for variable in equation.outvars)
        step = Step(name, params, functools.partial(jaxprs.run, equation), tuple(operands), types, results)
        return self._added(step, equation_key(equation))

    def _dynamic_slice(self, operand: Value, equation: Equation) -> list:
        """A slice, with its start for a constant."""
        source = equation.invars[0].aval
        starts = np.array(equation.params["start_indices"], np.int64)
        (result,) = equation.outvars
        call = _slicing(source.shape, source.dtype, result.aval.shape)
        return self.walk(call, [operand, *(self.constant(start, start) for start in starts)])

    def constant(self, value: Value, kind: Kind) -> _Place:
        self.constants.append(_as_constant(value, kind.dtype))
        return _Place("constant", len(self.constants) - 1)

    def hoisted(self, operand: Value, *, any_type: bool = False) -> Value:
        """A literal that is one of the user's numbers, as a constant. Other integers are structure, and stay."""
        if isinstance(operand, _Place) or not (any_type or jnp.issubdtype(operand.aval.dtype, jnp.floating)):
            return operand
        return self.constant(operand.val, operand.aval)


# Random numbers as the user's own call would draw them.
# Functions are traced in 64 bits, where `jax.random` defaults to float64 and int64, and so draws other numbers from
# the same key. For a user in 32 bits, a function that draws is traced in 32 bits as well, and each sampler of that
# trace takes the place of its twin. Everything around the samplers keeps its 64 bits.


_JAX_FOLDER = str(Path(jax.__file__).parent)
_MISMATCH = (
    "its random numbers cannot be drawn in 64 bits as they are in 32. Give each call of `jax.random` a `dtype`, "
    "or draw the numbers outside the function."
)


def with_users_draws(wide: Jaxpr, trace: Callable[[], Jaxpr]) -> Jaxpr:
    """A jaxpr that was traced in 64 bits, with the samplers of the user's mode. `trace` traces it again."""
    wide_draws = _draws(wide)
    if not wide_draws or outermost_float() == np.float64:
        return wide
    try:
        with jax.enable_x64(False), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about float64 types that this trace truncates
            narrow_draws = _draws(trace())
    except TypeError as error:
        raise ValueError(_MISMATCH) from error
    if list(map(_outline, wide_draws)) != list(map(_outline, narrow_draws)):
        raise ValueError(_MISMATCH)
    twins = iter(narrow_draws)
    return jaxprs.rewritten(wide, lambda equation: _swapped(equation, next(twins)) if _is_draw(equation) else None)


def _draws(jaxpr: Jaxpr) -> list[Equation]:
    return list(filter(_is_draw, jaxprs.equations(jaxpr, stop=_is_draw)))


def _is_draw(equation: Equation) -> bool:
    """Whether an equation makes a key from a seed, takes raw bits from a key, or is a sampler of JAX's own."""
    if equation.primitive.name != "jit":
        return equation.primitive.name in ("random_seed", "random_bits")
    takes_key = any(jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key) for atom in equation.invars)
    source = jaxprs.opened(equation.params["jaxpr"]).debug_info.func_filename or ""
    return takes_key and source.startswith(_JAX_FOLDER)


def _outline(equation: Equation) -> tuple:
    """What twins have in common."""
    shapes = [atom.aval.shape for atom in (*equation.invars, *equation.outvars)]
    return equation.primitive, equation.params.get("name"), equation.params.get("bit_width"), shapes


def _bit_widths(equation: Equation) -> list[int]:
    inner = jaxprs.equations(equation.params["jaxpr"])
    return [each.params["bit_width"] for each in inner if each.primitive.name == "random_bits"]


def _swapped(wide: Equation, narrow: Equation) -> Equation:
    """An equation with the types of `wide`, that draws as `narrow` does."""
    is_shuffle = wide.params.get("name") == "_shuffle" and _bit_widths(wide) == _bit_widths(narrow)
    if is_shuffle or wide.primitive.name == "random_bits":  # the same in both modes, and what is shuffled stays whole
        return wide

    def converted(values: Sequence[jax.Array], like: Sequence[VarOrLiteral]) -> list:
        pairs = zip(values, like, strict=True)
        return [value if value.dtype == atom.aval.dtype else value.astype(atom.aval.dtype) for value, atom in pairs]

    def draw(*operands: jax.Array) -> list:
        return converted(jaxprs.run(narrow, *converted(operands, narrow.invars)), wide.outvars)

    (call,) = jax.make_jaxpr(jax.jit(draw))(*(atom.aval for atom in wide.invars)).eqns
    return call.replace(invars=wide.invars, outvars=wide.outvars)
