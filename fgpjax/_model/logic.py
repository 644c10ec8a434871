"""The goals and constraints that a model is given, with names from their dict, and relations and logic as constraints.

Logic needs no big M, since it is written with kinks. "`a <= 0` or `b <= 0`" is `minimum(a, b) <= 0`.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._base.trees import replace
from .algebra.expression import Relation
from .algebra.formula import Formula, applied
from .goals import Constraint, Goal, Logic
from .naming import Names, as_name
from .numbers import spread
from .variables import Listing, Variable

LogicRule = Constraint | Relation


def as_parts(given: Any) -> Iterator:  # noqa: ANN401 (whatever is no goal or constraint is refused later, by its number)
    """From one, a list or a dict. A generator's are taken one by one, while its loop variable is still theirs."""
    if isinstance(given, Mapping):
        return (_named(_as_part(part), name) for name, part in given.items())
    return map(_as_part, given if isinstance(given, Iterable) else [given])


def _as_part(part: object) -> object:
    if not isinstance(part, Relation):
        return part
    constraint = Constraint(part._rows.expression, *part._rows.bounds)
    return replace(constraint, _logic=Logic.CONDITION if part._is_conditional else None)


def _named(part: object, name: object) -> object:
    if not isinstance(part, Goal | Constraint):
        raise ValueError(
            f"{name!r} is of the type {type(part).__name__}. Give a goal, or a rule made with `<=`, `>=` or `==`."
        )
    named = replace(part, name=as_name(name))
    vars(named).update(vars(part) | vars(named))  # with what `pitfalls` remembers of it
    return named


def with_semi_continuity(constraints: Iterable, listing: Listing) -> Iterator:
    """With a rule for each array that has such variables, in place of those of the model that they came from."""
    yield from (each for each in constraints if getattr(each, "_logic", None) is not Logic.SEMI_CONTINUITY)
    for variable, names in zip(listing.variables, listing.names, strict=True):
        if variable._may_be_off.any():
            yield _off_or_in_range(variable, names)


def _off_or_in_range(variable: Variable, names: Names) -> Constraint:
    places = np.flatnonzero(variable._may_be_off)
    values = Formula.of_source(variable).picked(places)
    shortfalls = Formula.of_numbers(spread(variable.lower, variable.shape)).picked(places) - values
    row_names = [f"{names(place)} is 0 or in range" for place in places.tolist()]
    constraint = Constraint(applied("minimum", values, shortfalls), upper=0, name=row_names)
    return replace(constraint, _logic=Logic.SEMI_CONTINUITY)
