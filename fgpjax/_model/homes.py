"""Find where a table belongs in a labelled array: each level of its axes on one level of the array's.

A plain axis has one level, and a MultiIndex has several. Names decide first, and then labels.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .labels import UNMATCHED, Axis, Level, pair_off


class Home(NamedTuple):
    """A level of the array, as a place for one level of a table."""

    slot: int  # the number of the axis, among the array's
    number: int  # among that axis's levels
    codes: np.ndarray  # for each place on that axis, the code of its label in the table's level, or UNMATCHED
    share: float  # of its distinct labels, that the table has
    is_exact: bool  # the two have the same labels
    fits: bool  # or the table has more, where the array's axis is a MultiIndex
    is_namesake: bool


class Placement(NamedTuple):
    homes: list[list[Home | None]]  # per axis of the table, then per level. None for one that has no label in common.
    doubt: str | None  # why the user may have meant another


def possible_homes(level: Level, axes: Sequence[Axis]) -> list[Home]:
    """Every level of the array, however little it has in common with the table's."""
    homes = []
    for slot, axis in enumerate(axes):
        for number, own in enumerate(axis.levels):
            found = pair_off(level.labels, own.labels)
            fits = found.is_whole or (len(axis.levels) > 1 and not found.missing)
            is_namesake = level.name is not None and level.name == own.name
            homes.append(Home(slot, number, found.places[own.codes], found.share, found.is_whole, fits, is_namesake))
    return homes


def place(given: Sequence[Axis | None], axes: Sequence[Axis]) -> Placement:
    """Give each level a home of its own. An axis that is None is left to go by position."""
    levels = [level for axis in given if axis is not None for level in axis.levels]
    possible = [possible_homes(level, axes) for level in levels]
    options = [homes for homes in itertools.product(*map(_candidates, possible)) if _are_distinct(homes)]
    best = max(options, key=lambda homes: (_fit(homes), _preference(homes)))

    doubt = None
    is_whole_array = len(levels) == sum(len(axis.levels) for axis in axes)  # then the order of its levels decides
    if not is_whole_array and sum(_fit(homes) == _fit(best) for homes in options) > 1 and _fit(best)[0]:
        doubt = "has labels that fit more than one axis or level, and goes on the last that fits best"
    for level, homes, home in zip(levels, possible, best, strict=True):
        if home is not None and not home.is_namesake and any(each.is_namesake for each in homes):
            doubt = f"has an index named {level.name!r} with the labels of another axis, and goes by its labels"

    chosen = iter(best)
    return Placement([[] if axis is None else [next(chosen) for _ in axis.levels] for axis in given], doubt)


def _candidates(homes: list[Home]) -> list[Home | None]:
    """Its namesake, unless that has none of its labels and another level has them all."""
    namesakes = [home for home in homes if home.is_namesake]
    if any(home.share for home in namesakes) or (namesakes and not any(home.fits for home in homes)):
        return [*namesakes, None]
    return [*(home for home in homes if home.share), None]


def _are_distinct(homes: Sequence[Home | None]) -> bool:
    places = [(home.slot, home.number) for home in homes if home is not None]
    return len(set(places)) == len(places)


def _fit(homes: Sequence[Home | None]) -> tuple[int, int, int]:
    found = [home for home in homes if home is not None]
    return sum(home.fits for home in found), sum(home.is_namesake for home in found), len(found)


def _preference(homes: Sequence[Home | None]) -> tuple:
    """Among placements that fit alike: the table's own order, then the closest labels, then the last axes."""
    found = [home for home in homes if home is not None]
    places = [(home.slot, home.number) for home in found]
    return places == sorted(places), sum(home.is_exact for home in found), sum(home.share for home in found), places


def look_up(given: Sequence[np.ndarray], wanted: Sequence[np.ndarray]) -> np.ndarray:
    """For each wanted combination of codes, the one row that has it, or UNMATCHED. Both have an array per level."""
    sizes = [codes.max(initial=0) + 2 for codes in given]  # with room for UNMATCHED
    keys = np.ravel_multi_index([codes + 1 for codes in given], sizes)
    sought = np.ravel_multi_index([codes + 1 for codes in wanted], sizes)
    order = np.argsort(keys)
    first = np.searchsorted(keys, sought, side="left", sorter=order)
    end = np.searchsorted(keys, sought, side="right", sorter=order)
    return np.where(end - first == 1, np.append(order, UNMATCHED)[first], UNMATCHED)
