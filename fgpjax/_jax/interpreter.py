"""Run a traced function in NumPy, with nothing to compile.

The HiGHS engine shares its formulation and its verdict with the default one, and they are JAX code. Around a solver
that runs on the host they are a few passes over the model, which take far less time to run than to compile.
The user's own code, a step that has no rule in NumPy, and a long loop are left to JAX.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend import core

from . import jaxprs
from .jaxprs import Atom, Equation, Jaxpr, Value
from .numpy_rules import Function, rule_for
from .precision import working_precision
from .tracing import eagerly

T = TypeVar("T")

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_IDENTITIES = frozenset(("stop_gradient", "optimization_barrier", "copy", "fgpjax_with_rule"))

_MOST_TURNS = 64  # of a scan
_MOST_UNROLLED = 4  # turns of a scan, which then do only once what they have in common
_MOST_KEPT = 20_000  # elements of a result that stays in memory: one worked out beforehand, or used again


class _Step(NamedTuple):
    """Its operands and results are slots in a list of values."""

    function: Function
    operands: tuple[int, ...]
    results: tuple[int, ...]
    has_many: bool  # the function returns a list
    spent: tuple[int, ...] = ()  # values that no later step reads


def interpreted(function: Callable[..., T], *examples: object) -> Callable[..., T]:
    """The function for arguments like these, from NumPy arrays to NumPy arrays."""
    with working_precision(), eagerly():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    if closed.effects:
        raise NotImplementedError("Only JAX can order a program's effects.")
    with np.errstate(all="ignore"):
        routine = _Routine(closed)
    structure = jax.tree.structure(shapes)
    types = [kind.dtype for kind in closed.in_avals]

    def run(*arguments: object) -> T:
        with np.errstate(all="ignore"):
            results = routine(*map(_on_host, jax.tree.leaves(arguments), types))
        return jax.tree.unflatten(structure, map(np.asarray, results))

    return run


def _on_host(value: Value, dtype: np.dtype) -> Value:
    """A random key stays JAX's, as NumPy has no such type."""
    return value if jax.dtypes.issubdtype(dtype, jax.dtypes.extended) else np.asarray(value, dtype)


class _Routine:
    """A jaxpr as a flat list of steps, less those that are constant, repeated or unused."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.count = len(jaxprs.opened(jaxpr).invars)
        self.values: list[np.ndarray | None] = [None] * self.count  # the known ones
        self.steps: list[_Step] = []
        self.literals: dict[Hashable, int] = {}  # their slots
        self.seen: dict[Hashable, int] = {}  # the slots of small results
        self.outputs = self._read(jaxpr, range(self.count))
        self._prune()

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values: list = [*arguments, *self.values[self.count :]]
        value_of = values.__getitem__
        for function, operands, results, has_many, spent in self.steps:
            result = function(*map(value_of, operands))
            if has_many:
                for slot, value in zip(results, result, strict=True):
                    values[slot] = value
            else:
                values[results[0]] = result
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self.outputs]

    def _slot(self, value: np.ndarray | None) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _literal(self, value: np.ndarray) -> int:
        key = value.dtype, value.shape, value.tobytes()
        if key not in self.literals:
            self.literals[key] = self._slot(value)
        return self.literals[key]

    def _read(self, jaxpr: Jaxpr, inputs: Sequence[int]) -> tuple[int, ...]:
        body = jaxprs.opened(jaxpr)
        slots = dict(zip(body.invars, inputs, strict=True))
        for variable, value in zip(body.constvars, jaxprs.constants_of(jaxpr), strict=True):
            slots[variable] = self._slot(_on_host(value, variable.aval.dtype))

        def slot_of(atom: Atom) -> int:
            return self._literal(jaxprs.literal_value(atom)) if isinstance(atom, core.Literal) else slots[atom]

        for equation in body.eqns:
            results = self._add(equation, tuple(map(slot_of, equation.invars)))
            slots.update(zip(equation.outvars, results, strict=True))
        return tuple(map(slot_of, body.outvars))

    def _add(self, equation: Equation, operands: tuple[int, ...]) -> tuple[int, ...]:
        name = equation.primitive.name
        if _is_identity(equation):
            return operands[: len(equation.outvars)]
        if jaxprs.is_users_code(equation):
            return self._append(_by_jax(equation), operands, len(equation.outvars))
        if name in _CALLS:
            return self._read(equation.params[_CALLS[name]], operands)
        kinds = [variable.aval for variable in equation.outvars]
        if not any(kind.size for kind in kinds):
            return tuple(self._slot(np.empty(kind.shape, kind.dtype)) for kind in kinds)
        if name == "scan" and 0 < equation.params["length"] <= _MOST_UNROLLED:
            return self._unroll(equation, operands)
        rule = rule_for(equation)
        count = len(kinds) if equation.primitive.multiple_results else None
        if rule is None:
            return self._append(_control(equation) or _by_jax(equation), operands, count)
        if count is not None or kinds[0].size > _MOST_KEPT:
            return self._append(rule, operands, count)
        key = name, operands, tuple(equation.params.items())
        if key not in self.seen:
            self.seen[key] = self._fold(rule, operands)
        return (self.seen[key],)

    def _unroll(self, scan: Equation, operands: tuple[int, ...]) -> tuple[int, ...]:
        first, last = jaxprs.carries_of_scan(scan)
        order = -1 if scan.params["reverse"] else 1
        carry = operands[first:last]
        items = []
        for turn in range(scan.params["length"])[::order]:
            given = [self._fold(operator.itemgetter(turn), (sequence,)) for sequence in operands[last:]]
            results = self._read(scan.params["jaxpr"], (*operands[:first], *carry, *given))
            carry = results[: len(carry)]
            items.append(results[len(carry) :])
        stacks = [self._append(lambda *parts: np.array(parts), slots)[0] for slots in zip(*items[::order], strict=True)]
        return (*carry, *stacks)

    def _fold(self, function: Function, operands: tuple[int, ...]) -> int:
        """A step with one result, which is worked out now if it can be."""
        known = [self.values[slot] for slot in operands]
        if any(value is None for value in known):
            return self._append(function, operands)[0]
        return self._slot(np.asarray(function(*known)))

    def _append(self, function: Function, operands: tuple[int, ...], count: int | None = None) -> tuple[int, ...]:
        """`count` is the length of the function's result, if that is a list."""
        results = tuple(self._slot(None) for _ in range(1 if count is None else count))
        self.steps.append(_Step(function, operands, results, has_many=count is not None))
        return results

    def _prune(self) -> None:
        needed = set(self.outputs)
        kept = []
        for step in reversed(self.steps):
            if needed.intersection(step.results):
                kept.append(step._replace(spent=tuple(set(step.operands) - needed)))
                needed.update(step.operands)
        self.steps = kept[::-1]
        self.values = [value if slot in needed else None for slot, value in enumerate(self.values)]


def _is_identity(equation: Equation) -> bool:
    """NumPy has no weak types, so a conversion may have nothing to do."""
    name = equation.primitive.name
    if name == "convert_element_type":
        return equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype
    return name in _IDENTITIES


def _by_jax(equation: Equation) -> Function:
    compiled = jax.jit(functools.partial(jaxprs.run, equation))

    def run(*operands: np.ndarray) -> np.ndarray | list[np.ndarray]:
        with working_precision(), eagerly():
            results = [_on_host(result, result.dtype) for result in compiled(*operands)]
        return results if equation.primitive.multiple_results else results[0]

    return run


def _control(equation: Equation) -> Function | None:
    """A loop, a branch or a callback."""
    name = equation.primitive.name
    params = equation.params
    if name == "pure_callback":
        return params["callback"]
    if name == "cond":
        branches = [_Routine(branch) for branch in params["branches"]]
        is_by_platform = params.get("branches_platforms") is not None
        return None if is_by_platform else lambda index, *operands: branches[int(index)](*operands)
    if name == "while":
        return _while(equation)
    if name != "scan" or not params["length"]:
        return None
    is_short = params["length"] <= _MOST_TURNS
    return _scan(equation) if is_short or "pure_callback" in jaxprs.primitives(params["jaxpr"]) else None


def _while(equation: Equation) -> Function:
    params = equation.params
    condition = _Routine(params["cond_jaxpr"])
    body = _Routine(params["body_jaxpr"])
    split = params["cond_nconsts"]
    first = split + params["body_nconsts"]

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        carry = list(operands[first:])
        while (is_going := condition(*operands[:split], *carry)[0]).any():
            new = body(*operands[split:first], *carry)
            carry = new if is_going.all() else list(map(functools.partial(_where_going, is_going), new, carry))
        return carry

    return run


def _where_going(is_going: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Under `vmap` a loop has a flag for each scenario."""
    return np.where(np.expand_dims(is_going, tuple(range(is_going.ndim, new.ndim))), new, old)


def _scan(equation: Equation) -> Function:
    params = equation.params
    body = _Routine(params["jaxpr"])
    first, last = jaxprs.carries_of_scan(equation)
    order = -1 if params["reverse"] else 1

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        carry = list(operands[first:last])
        items = []
        for turn in range(params["length"])[::order]:
            results = body(*operands[:first], *carry, *(sequence[turn] for sequence in operands[last:]))
            carry = results[: len(carry)]
            items.append(results[len(carry) :])
        return [*carry, *map(np.stack, zip(*items[::order], strict=True))]

    return run
