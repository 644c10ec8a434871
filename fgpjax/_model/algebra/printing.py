"""Write out the rows of a formula."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Numbers
from ..._jax.tracing import is_traced
from ..naming import Names
from ..numbers import numbers_text
from .formula import Applied, Formula, Symbol

_MOST_ROWS = 20
_MOST_TERMS = 8
_INFIX = {"multiply": "*", "divide": "/", "power": "**"}

Namer = Callable[[Symbol, int], str]  # the name of one element of a variable


def letters() -> Namer:
    """Variables have no names until they are in a model, so each gets a letter as it comes up."""
    letters = itertools.chain("xyzuvw", (f"x{number}" for number in itertools.count(7)))

    @functools.cache
    def names(variable: Any) -> Names:  # noqa: ANN401 (a `Variable`, which imports this)
        return Names(next(letters), variable.shape, variable._texts)

    return lambda source, column: names(source)(column)


def rows_text(formula: Formula, label: Callable[[int], str], name: Namer, bounds: Sequence[Numbers] = ()) -> str:
    """A line for each row, but for the middle of a long list. `bounds` are the lower and the upper, flat."""
    half = _MOST_ROWS // 2
    count = formula.size
    rows = range(count) if count <= _MOST_ROWS else [*range(half), *range(count - half, count)]
    labels = [text and f"{text}: " for text in map(label, rows)]
    width = max(map(len, labels), default=0)
    texts = (_bounded(_row_text(formula, row, name), *(_number(each, row) for each in bounds)) for row in rows)
    lines = [label.ljust(width) + text for label, text in zip(labels, texts, strict=True)]
    if count > _MOST_ROWS:
        lines.insert(half, f"... {count - _MOST_ROWS:,} more rows")
    return "\n".join(lines) or "no rows"


def _bounded(text: str, lower: str = "-inf", upper: str = "inf") -> str:
    if upper == "inf":
        return text if lower == "-inf" else f"{text} >= {lower}"
    if lower == upper != "?":
        return f"{text} == {upper}"
    return f"{text} <= {upper}" if lower == "-inf" else f"{lower} <= {text} <= {upper}"


def _number(numbers: Numbers, place: int) -> str:
    return "?" if is_traced(numbers) else numbers_text(numbers[place])


def _row_text(formula: Formula, row: int, name: Namer) -> str:
    if formula.is_missing[row]:
        return "missing"
    terms: list[tuple[str, Symbol, int]] = []
    for source, entries in formula.terms:
        own = entries.where(entries.rows == row)
        values, pattern = own._replace(rows=0 * own.rows).merged((1, int(np.prod(source.shape))))
        terms += [(_number(values, place), source, column) for place, column in enumerate(pattern.columns.tolist())]
    terms = [term for term in terms if term[0] != "0"]
    factors = {"1": "", "-1": "-"}
    parts = [factors.get(number, f"{number} ") + _element_text(*own, name) for number, *own in terms[:_MOST_TERMS]]  # type: ignore[call-arg, arg-type]
    parts += [f"... {len(terms) - _MOST_TERMS:,} more"] * (len(terms) > _MOST_TERMS)
    constant = _number(formula.constant, row)
    first, *others = [*parts, constant] if constant != "0" or not parts else parts
    return " ".join([first, *(f"- {part[1:]}" if part[0] == "-" else f"+ {part}" for part in others)])


def _element_text(source: Symbol, column: int, name: Namer) -> str:
    if not isinstance(source, Applied):
        return name(source, column)
    arguments = [(each, row) for each in source.picked(np.array([column])).arguments for row in range(each.size)]
    texts = [_row_text(each, row, name) for each, row in arguments[:_MOST_TERMS]]
    if source.name in _INFIX:
        return f" {_INFIX[source.name]} ".join(f"({text})" for text in texts)
    return f"{source.name}({', '.join(texts + ['...'] * (len(arguments) > _MOST_TERMS))})"
