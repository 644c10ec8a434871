"""Change a model's targets, limits and bounds by name."""

import collections
import difflib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.trees import replace
from .._jax.tracing import is_traced
from .alignment import Aligner, listed
from .goals import Constraint, Goal
from .labelled import labels_of
from .naming import Names, flat_names, own_name
from .numbers import as_numbers, library_for
from .uncertain.distributions import Distribution
from .variables import check_fits

Owner = Any  # a `Variable`, or a `Goal` or `Constraint` that is in a model

_SAME_WORDS = "weight", "weight_under", "weight_over", "minimum"
_OTHER_SIDE = {"lower": "upper", "upper": "lower"}


class _Change(NamedTuple):
    field: str
    is_changed: np.ndarray  # in its owner's shape
    numbers: Numbers  # which broadcast to that


def with_parameters(owners: Sequence[Owner], blocks: Sequence[Names], given: Mapping[str, object]) -> list[Owner]:
    """The variables, goals and constraints, of which `blocks` are the names, with some of their numbers changed."""
    if not hasattr(given, "items"):
        raise ValueError(f"`replace` takes a dict such as {{'wood.upper': 12}}, but was given {given!r}.")
    finder = _Finder(owners, blocks)
    changes: dict[int, list[_Change]] = collections.defaultdict(list)
    for parameter, value in given.items():
        number, change = finder.change(str(parameter), value)
        changes[number].append(change)
    return [_changed(owner, changes[number]) for number, owner in enumerate(owners)]


def _fields(owner: Owner) -> dict[str, str]:
    """By the word for each in a parameter's name."""
    if not isinstance(owner, Goal):
        return {"lower": "lower", "upper": "upper"}
    limits = {"lower_limit": "lower", "upper_limit": "upper"}
    if owner.kind != "about":
        limits = {"limit": "upper" if owner.kind == "at_most" else "lower"}
    fields = {"target": "target", **limits} | {word: word for word in _SAME_WORDS}
    return {word: field for word, field in fields.items() if getattr(owner, field) is not None}


class _Finder:
    def __init__(self, owners: Sequence[Owner], blocks: Sequence[Names]) -> None:
        self.owners = owners
        self.blocks = blocks
        self.places: dict[int, dict[str, int]] = {}  # of the elements' names, for the blocks that have been searched

    def change(self, parameter: str, value: object) -> tuple[int, _Change]:
        """With the number of its owner."""
        name, _, word = parameter.rpartition(".")
        found = self._named(name, word) or self._named(own_name(self.blocks, name), word)
        if len(found) > 1:
            raise ValueError(f"{parameter!r} is both a variable's and a constraint's. Give them different names.")
        if not found:
            raise KeyError(f"The model has no parameter {parameter!r}. {self._advice(name or parameter)}")
        ((number, element),) = found
        owner, names = self.owners[number], self.blocks[number]
        field = _fields(owner)[word]
        if isinstance(getattr(owner, field), Distribution) or getattr(owner, "_logic", None):
            raise ValueError(f"{parameter!r} is uncertain, or belongs to a rule of logic. State that rule anew.")

        what = f"The new {parameter!r}"
        numbers = as_numbers(value, what)
        if element is not None:
            check_fits(numbers.shape, (), what, "one element")
            return number, _Change(field, (np.arange(len(names)) == element).reshape(names.shape), numbers)
        numbers = Aligner(names.shape, names.known_axes).align(numbers, labels_of(value), what)
        check_fits(numbers.shape, names.shape, what, repr(name))
        return number, _Change(field, np.ones(names.shape, bool), numbers)

    def _named(self, name: str, word: str) -> list[tuple[int, int | None]]:
        """Each owner with such a parameter, and the element if it is not the whole array's."""
        found: list[tuple[int, int | None]] = []
        for number, names in enumerate(self.blocks):
            if word not in _fields(self.owners[number]):
                continue
            if name == names.stem:
                found.append((number, None))
            elif names.whole or name.startswith(f"{names.stem}["):
                if number not in self.places:
                    self.places[number] = {each: place for place, each in enumerate(names)}
                found += [(number, self.places[number][name])] if name in self.places[number] else []
        return found

    def _advice(self, name: str) -> str:
        pairs = zip(self.owners, self.blocks, strict=True)
        if words := [word for owner, names in pairs if name in (names.stem, *names) for word in _fields(owner)]:
            return f"{name!r} has {listed(words)}."
        close = difflib.get_close_matches(name, flat_names(self.blocks))
        return f"Did you mean {listed(close)}?" if close else "A name is like 'wood.upper' or 'profit.target'."


def _changed(owner: Owner, changes: list[_Change]) -> Owner:
    """Changes apply in their order, so one to an element may follow one to its array."""
    if not changes:
        return owner
    changes = [each for change in changes for each in _of_the_other_side(owner, change)] + changes
    fields = {change.field: getattr(owner, change.field) for change in changes}
    for field, is_changed, numbers in changes:
        fields[field] = _where(is_changed, numbers, fields[field])
    return replace(owner, **fields)


def _of_the_other_side(owner: Owner, change: _Change) -> list[_Change]:
    """An equality stays one. A fixed variable, or an array of rows that are not all equalities, only must not cross."""
    if isinstance(owner, Goal) or isinstance(owner.lower, Distribution) or isinstance(owner.upper, Distribution):
        return []
    field, is_changed, numbers = change
    are_equal = is_changed & (owner.lower == owner.upper)
    would_cross = numbers > owner.upper if field == "lower" else numbers < owner.lower
    stays_equal = isinstance(owner, Constraint) and (are_equal == is_changed).all()
    follows = are_equal if not (is_traced(are_equal) or are_equal.any()) else are_equal & (stays_equal | would_cross)
    return [_Change(_OTHER_SIDE[field], follows, numbers)]


def _where(is_changed: Numbers, new: Numbers, old: Numbers) -> Numbers:
    """A bound that stays as it is stays known, so that an infinite one still frees its side."""
    if isinstance(is_changed, np.ndarray | np.bool_) and not is_changed.any():
        return old
    library = library_for(is_changed, new, old)
    return library.where(is_changed, library.asarray(new, float), library.asarray(old, float))
