"""The labels along an axis, and how two lists of them are paired off. pandas is only recognised, never imported."""

import collections
import dataclasses
import datetime
import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Numbers

UNMATCHED = -1


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """Labels as the user gave them. With several levels, each label is a tuple."""

    labels: Any  # a tuple, or a pandas index
    names: tuple[Hashable, ...] = (None,)  # one per level
    is_borrowed: bool = False  # the numbers came with no labels, beside a table that has these

    @staticmethod
    def of(labels: Iterable[object]) -> "Axis":
        if hasattr(labels, "nlevels"):
            return Axis(labels, tuple(labels.names))  # type: ignore[attr-defined]
        values = tuple(label if isinstance(label, Hashable) else str(label) for label in labels)
        lengths = {len(label) if isinstance(label, tuple) else 1 for label in values}
        levels = lengths.pop() if len(lengths) == 1 else 1
        return Axis(values, (None,) * levels if levels > 1 else (getattr(labels, "name", None) or None,))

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

    @property
    def is_positions(self) -> bool:
        """Whether these are the numbers that pandas gives to rows that have no labels."""
        return len(self) > 0 and self.values == tuple(range(len(self)))

    @property
    def borrowed(self) -> "Axis":
        return Axis(self.labels, self.names, is_borrowed=True)

    def level(self, number: int) -> "Axis":
        return Axis(tuple(label[number] for label in self.by_level), (self.names[number],))


Axes: TypeAlias = tuple[Axis | None, ...]  # None for an axis that has no labels


def with_positions(axes: Axes | None, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """The axes, with positions for those that have no labels."""
    pairs = zip(axes or (None,) * len(shape), shape, strict=True)
    return tuple(Axis(range(length)) if axis is None else axis for axis, length in pairs)


def label_rows(axes: Sequence[Axis]) -> tuple[tuple, ...]:
    """Every combination of the axes' labels, in flat order, with an item for each level."""
    return tuple(sum(parts, ()) for parts in itertools.product(*(axis.by_level for axis in axes)))


def is_list(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes)


@dataclasses.dataclass(frozen=True)
class Tagged:
    """Numbers, perhaps traced, that are to be read as a table with these axes, or as an array if there are none."""

    numbers: Numbers
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape


def labels_of(value: object) -> tuple[Axis, ...]:
    """The axes of a Series or a DataFrame, and none for anything else."""
    if isinstance(value, Tagged):
        return value.axes
    axes = getattr(value, "axes", None)
    return tuple(map(Axis.of, axes)) if isinstance(axes, list) and hasattr(value, "iloc") else ()


def label_text(label: object) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    is_day = isinstance(label, datetime.datetime) and str(label).endswith(" 00:00:00")
    return str(label).removesuffix(" 00:00:00") if is_day else str(label)


def is_blank(label: object) -> bool:
    """As an empty cell is read."""
    return not isinstance(label, str) and str(label) in ("nan", "None", "NaT", "<NA>")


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
        return self.is_whole and bool(np.any(np.diff(self.places) < 0))


def match(given: Axis, wanted: Axis) -> Match:
    """Pair labels off. Those of one level are repeated along the other levels of `wanted`."""
    if len(given.names) == 1 < len(wanted.names):
        return _on_one_level(given, wanted)
    values = given.values
    if given.names != wanted.names and None not in given.names and set(given.names) == set(wanted.names):
        values = tuple(tuple(label[given.names.index(name)] for name in wanted.names) for label in values)
    return pair_off(values, wanted.values)


def pair_off(given: Sequence, wanted: Sequence) -> Match:
    """Equal labels first, and then those that are spelt alike, where no other is."""
    if _are_in_step(given, wanted):
        return Match(np.arange(len(wanted)), [], [])
    places = np.full(len(wanted), UNMATCHED)
    for key in (lambda label: label, spelling):
        spare = _unique_places(map(key, given), ~np.isin(np.arange(len(given)), places))
        for label, place in _unique_places(map(key, wanted), places == UNMATCHED).items():
            places[place] = spare.get(label, UNMATCHED)
    missing = [wanted[place] for place in np.flatnonzero(places == UNMATCHED).tolist()]
    return Match(places, missing, [given[place] for place in np.setdiff1d(np.arange(len(given)), places)])


def _are_in_step(given: Sequence, wanted: Sequence) -> bool:
    """Lists that read alike from end to end are paired by position, even if a label is repeated."""
    if set(given) == set(wanted):
        return tuple(given) == tuple(wanted)
    return list(map(spelling, given)) == list(map(spelling, wanted))


def _unique_places(keys: Iterable[Hashable], is_free: np.ndarray) -> dict[Hashable, int]:
    """Where each key is that occurs just once among the free ones."""
    if not is_free.any():
        return {}
    free = [(key, place) for place, key in enumerate(keys) if is_free[place]]
    counts = collections.Counter(key for key, _ in free)
    return {key: place for key, place in free if counts[key] == 1}


def _on_one_level(given: Axis, wanted: Axis) -> Match:
    """Where two levels have the same labels, it is the one of the same name, or else the last."""
    candidates = []
    for number, name in enumerate(wanted.names):
        labels = wanted.level(number).values
        codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
        found = pair_off(given.values, list(codes))
        spread = found._replace(places=found.places[[codes[label] for label in labels]])
        candidates.append((found.share, name is not None and name == given.names[0], number, spread))
    share, *_, best = max(candidates, key=lambda candidate: candidate[:3])
    return best if share else pair_off(given.values, wanted.texts)
