"""The labels along an axis, and how two lists of them are paired off. pandas is only recognised, never imported."""

import collections
import dataclasses
import datetime
import functools
import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

UNMATCHED = -1


class Level(NamedTuple):
    """One level of an axis. A plain axis has one, and a MultiIndex has several."""

    name: Hashable
    labels: tuple  # distinct
    codes: np.ndarray  # for each place on the axis, which of them it has

    @staticmethod
    def of(name: Hashable, labels: Sequence) -> "Level":
        numbers: dict[Hashable, int] = {}
        codes = np.array([numbers.setdefault(_identity(label), len(numbers)) for label in labels], int)
        _, firsts = np.unique(codes, return_index=True)
        return Level(name, tuple(labels[first] for first in firsts.tolist()), codes)


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """Labels as the user gave them. With several levels, each label is a tuple."""

    labels: Any  # a tuple, or a pandas index
    names: tuple[Hashable, ...] = (None,)  # one per level
    is_borrowed: bool = False  # the numbers came with no labels, beside a table that has these
    is_incidental: bool = False  # they count only where they meet their like, as the names of Series in a list do
    source: "Axis | None" = None  # if they are a column of a table, that table's index

    @staticmethod
    def of(labels: "Iterable[object] | Axis") -> "Axis":
        if isinstance(labels, Axis):
            return labels
        if hasattr(labels, "nlevels"):
            return Axis(labels, tuple(labels.names))  # type: ignore[attr-defined]
        values = tuple(label if isinstance(label, Hashable) else str(label) for label in labels)
        lengths = {len(label) if isinstance(label, tuple) else 1 for label in values}
        levels = lengths.pop() if len(lengths) == 1 else 1
        names = (None,) * levels if levels > 1 else (getattr(labels, "name", None) or None,)
        return Axis(values, names, source=Axis.of(labels.index) if hasattr(labels, "iloc") else None)  # type: ignore[attr-defined]

    @staticmethod
    def product(axes: Sequence["Axis"]) -> "Axis":
        """The labels of an array's elements, in flat order."""
        if len(axes) == 1:
            return axes[0]
        return Axis(label_rows(axes), sum((axis.names for axis in axes), ()))

    def __len__(self) -> int:
        return len(self.labels)

    def __hash__(self) -> int:
        return hash((len(self), self.names))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Axis) and self._identity == other._identity)

    def __reduce__(self) -> tuple:
        return Axis, (self.labels, self.names)

    @property
    def _identity(self) -> tuple:
        return self.texts, self.names, type(self.labels), tuple(map(type, self.values[:1]))

    def is_same_index(self, other: "Axis") -> bool:
        """Whether pandas knows the two to be one, which it can without listing the labels."""
        return self.names == other.names and hasattr(self.labels, "equals") and self.labels.equals(other.labels)

    @property
    def has_blank(self) -> bool:
        is_index = hasattr(self.labels, "nlevels")
        return len(self.names) == 1 and (self.labels.hasnans if is_index else any(map(is_blank, self.values)))

    @property
    def has_repeats(self) -> bool:
        return not self.labels.is_unique if hasattr(self.labels, "nlevels") else len(set(self.values)) < len(self)

    @functools.cached_property
    def values(self) -> tuple:
        return tuple(self.labels)

    @functools.cached_property
    def by_level(self) -> tuple[tuple, ...]:
        """Each label as a tuple."""
        return self.values if len(self.names) > 1 else tuple((label,) for label in self.values)

    @functools.cached_property
    def texts(self) -> tuple[str, ...]:
        """All different: a label that comes again is numbered."""
        counts: collections.Counter[str] = collections.Counter()
        texts = []
        for text in map(label_text, self.values):
            counts[text] += 1
            texts.append(text if counts[text] == 1 else f"{text} ({counts[text]})")
        return tuple(texts)

    @functools.cached_property
    def levels(self) -> tuple[Level, ...]:
        """An index of tuples has those of the MultiIndex that it might have been."""
        lengths = {len(label) if isinstance(label, tuple) else 1 for label in self.values}
        if len(lengths) != 1 or lengths == {1}:
            return (Level.of(self.names[0], self.values),)
        names = self.names if len(self.names) > 1 else (None,) * lengths.pop()
        return tuple(map(Level.of, names, zip(*self.values, strict=True)))

    @property
    def is_positions(self) -> bool:
        """Whether these are 0, 1, 2 with no name, as pandas numbers the rows that have no labels."""
        return self.names == (None,) and len(self) > 0 and self.values == tuple(range(len(self)))

    @property
    def is_row_numbers(self) -> bool:
        """Whether pandas, and not the user, gave those positions."""
        return self.is_positions and hasattr(self.labels, "step")

    @property
    def borrowed(self) -> "Axis":
        return dataclasses.replace(self, is_borrowed=True)


class Texts(Sequence[str]):
    """An axis's `texts`, which for a long one are worked out only if they are read."""

    def __init__(self, axis: Axis) -> None:
        self.axis = axis

    def __len__(self) -> int:
        return len(self.axis)

    def __getitem__(self, index: Any) -> Any:  # noqa: ANN401 (as a tuple's)
        return self.axis.texts[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self.axis.texts)

    def __hash__(self) -> int:
        return hash(self.axis.texts)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Texts | tuple) and self.axis.texts == tuple(other))

    def __reduce__(self) -> tuple:
        return tuple, (self.axis.texts,)


Axes: TypeAlias = tuple[Axis, ...]  # one for each of an array's axes, or none if it has no labels


def numbered_axes(shape: tuple[int, ...]) -> Axes:
    """With positions for labels."""
    return tuple(Axis(range(length)) for length in shape)


def label_rows(axes: Sequence[Axis]) -> tuple[tuple, ...]:
    """Every combination of the axes' labels, in flat order, with an item for each level."""
    return tuple(sum(parts, ()) for parts in itertools.product(*(axis.by_level for axis in axes)))


def is_list(value: object) -> bool:
    is_index = hasattr(value, "nlevels")  # of which `iter` would make every label
    return is_index or (np.iterable(value) and not isinstance(value, str | bytes))


def label_text(label: object) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    is_day = isinstance(label, datetime.datetime) and str(label).endswith(" 00:00:00")
    return str(label).removesuffix(" 00:00:00") if is_day else str(label)


def is_blank(label: object) -> bool:
    """As an empty cell is read."""
    return not isinstance(label, str) and str(label) in ("nan", "None", "NaT", "<NA>")


def _identity(label: object) -> Hashable:
    """A time as its instant, since the hour that a night has twice compares wrongly as it stands."""
    if isinstance(label, tuple):
        return tuple(map(_identity, label))
    if isinstance(label, np.datetime64):
        return label.astype("datetime64[us]").item()
    if isinstance(label, datetime.datetime) and label.tzinfo is not None:
        return label.astimezone(datetime.UTC)
    return label


def spelling(label: object) -> Hashable:
    """What is left of a label without its type, its letter case and the blanks around it."""
    if isinstance(label, tuple):
        return tuple(map(spelling, label))
    is_whole = isinstance(label, float) and label.is_integer()
    return label_text(int(label) if is_whole else label).strip().casefold()  # type: ignore[call-overload]


class Match(NamedTuple):
    """How some given labels answer the wanted ones."""

    places: np.ndarray  # for each wanted label, that of the given one, or UNMATCHED
    missing: list  # wanted labels
    unknown: list  # given labels

    @property
    def is_whole(self) -> bool:
        return not (self.missing or self.unknown)

    @property
    def share(self) -> float:
        """Of the wanted labels, that are matched."""
        return float(np.mean(self.places != UNMATCHED)) if len(self.places) else 1.0

    @property
    def reorders(self) -> bool:
        return self.is_whole and self.moves_a_label

    @property
    def moves_a_label(self) -> bool:
        """Whether position would put a label that both sides have on another."""
        return bool(np.any((self.places != UNMATCHED) & (self.places != np.arange(len(self.places)))))


def match(given: Axis, wanted: Axis) -> Match:
    """Pair two axes off, place by place."""
    if given.is_same_index(wanted):
        return Match(np.arange(len(wanted)), [], [])
    values = given.values
    if given.names != wanted.names and None not in given.names and set(given.names) == set(wanted.names):
        values = tuple(tuple(label[given.names.index(name)] for name in wanted.names) for label in values)
    return pair_off(values, wanted.values)


def pair_off(given: Sequence, wanted: Sequence) -> Match:
    """Equal labels first, and then those that are spelt alike, where no other is."""
    if _are_in_step(given, wanted):
        return Match(np.arange(len(wanted)), [], [])
    places = np.full(len(wanted), UNMATCHED)
    for key in (_identity, spelling):
        spare = _unique_places(map(key, given), ~np.isin(np.arange(len(given)), places))
        for label, place in _unique_places(map(key, wanted), places == UNMATCHED).items():
            places[place] = spare.get(label, UNMATCHED)
    missing = [wanted[place] for place in np.flatnonzero(places == UNMATCHED).tolist()]
    return Match(places, missing, [given[place] for place in np.setdiff1d(np.arange(len(given)), places)])


def _are_in_step(given: Sequence, wanted: Sequence) -> bool:
    """Lists that read alike from end to end are paired by position, even if a label is repeated."""
    if len(given) != len(wanted):
        return False
    left = list(map(_identity, given))
    right = list(map(_identity, wanted))
    if set(left) == set(right):
        return left == right
    return list(map(spelling, given)) == list(map(spelling, wanted))


def _unique_places(keys: Iterable[Hashable], is_free: np.ndarray) -> dict[Hashable, int]:
    """Where each key is that occurs just once among the free ones."""
    if not is_free.any():
        return {}
    free = [(key, place) for place, key in enumerate(keys) if is_free[place]]
    counts = collections.Counter(key for key, _ in free)
    return {key: place for key, place in free if counts[key] == 1}
