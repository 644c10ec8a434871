"""Put the numbers of a table in the order of the labels that they meet. The rule is in `docs/tables.md`.

A label that both sides have is never put elsewhere. So position serves only where a side has no labels or, with a
warning, where it moves no such label.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.messages import warn
from .._jax.tracing import is_traced
from .labels import UNMATCHED, Axes, Axis, Level, Match, label_text, match, pair_off, spelling

_MOST_LISTED = 8
_TOTALS = "total", "totals", "grand total", "sum", "all"


class Home(NamedTuple):
    """A level of the array, as a place for one level of a table."""

    slot: int  # the number of the axis, among the array's
    number: int  # among that axis's levels
    codes: np.ndarray  # for each place on that axis, the code of its label in the table's level, or UNMATCHED
    share: float  # of its distinct labels, that the table has
    is_exact: bool  # the two have the same labels
    fits: bool  # or the table has more, where the array's axis is a MultiIndex
    is_namesake: bool


class Sighting(NamedTuple):
    """Labels that went by position, and what had them."""

    axis: Axis
    what: str


class Aligner:
    """For the numbers of one array of variables, goals or constraints.

    Attributes:
        axes: the labels of every axis, or none at all.
        seen: for each axis of an array with no labels, those that may give its order. Others must not contradict them.
        from_table: the labels are another table's index, so their row numbers may stand for the same rows.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        axes: Axes | None,
        seen: Sequence[Sequence[Sighting]] = (),
        *,
        from_table: bool = False,
    ) -> None:
        self.from_table = from_table
        self.shape = shape
        self.axes = axes or ()
        self.seen = [list(each) for each in seen] or [[] for _ in shape]

    def align(self, numbers: Numbers, given: tuple[Axis, ...], what: str, owner: str = "") -> Numbers:
        """The numbers, ready to be broadcast. A message begins with `what`, and a warning with its `owner` too."""
        if not given or (len(given) == len(self.axes) and all(map(Axis.is_same_index, given, self.axes))):
            return numbers
        places = _Lookup(self, given, what, owner).places()
        if places is None:
            return numbers  # whose shape the caller refuses
        aligned = numbers[tuple(places)]
        first = next((slot for slot, length in enumerate(aligned.shape) if length != 1), aligned.ndim - 1)
        return aligned.reshape(aligned.shape[first:])

    @property
    def flat(self) -> "Aligner":
        """For the same elements in flat order."""
        if len(self.shape) == 1:
            return self
        return Aligner((math.prod(self.shape),), (Axis.product(self.axes),) if self.axes else None)

    def share(self, given: Axis) -> float:
        """The largest fraction of any level's labels, or any axis's, that is found in `given`."""
        by_level = [home.share for level in given.levels for home in possible_homes(level, self.axes)]
        return max(by_level, default=0.0) or max((_by_text(given, axis).share for axis in self.axes), default=0.0)

    def has_name_of(self, given: Axis) -> bool:
        return any(name is not None and name in axis.names for name in given.names for axis in self.axes)

    def has_room_for(self, given: tuple[Axis, ...]) -> bool:
        """Whether every level of a table finds one of its own here."""
        if any(axis.is_positions for axis in given):
            return False
        homes, _ = place(given, self.axes)
        return all(None not in each for each in homes)


class _Lookup:
    """Works out which row and column of one table each element of an array takes."""

    def __init__(self, aligner: Aligner, given: tuple[Axis, ...], what: str, owner: str) -> None:
        self.aligner = aligner
        self.shape = aligner.shape
        self.axes = aligner.axes
        self.given = given
        self.what = what
        self.owner = owner

    def warn(self, message: str) -> None:
        warn(f"{self.owner}{self.what} {message}")

    def places(self) -> list[np.ndarray] | None:
        """For each of the table's axes, indices that broadcast to the array. None if the table has too many axes."""
        places: dict[int, np.ndarray] = {}
        labelled = [axis if self._has_labels(number) else None for number, axis in enumerate(self.given)]
        homes, doubt = place(labelled, self.axes)
        if doubt:
            self.warn(f"{doubt}. Name its index after the one that you mean, as with `.rename_axis(name)`.")
        taken = {(home.slot, home.number) for each in homes for home in each if home is not None}
        has_free_level = len(taken) < sum(len(axis.levels) for axis in self.axes)
        free = list(range(len(self.shape)))
        for number, (axis, own) in enumerate(zip(self.given, homes, strict=True)):
            is_numbered = axis.is_positions or self._meets_row_numbers
            if any(own) and (not is_numbered or all(home and home.fits for home in own)):
                places[number] = self._by_label(axis, own, is_incomplete=has_free_level and None in own)
                free = [slot for slot in free if all(home is None or home.slot != slot for home in own)]

        others = [number for number in range(len(self.given)) if number not in places]
        if len(others) > len(free):
            return None
        for number, slot in zip(others, self._slots_for(others, free), strict=True):
            places[number] = self._by_position(self.given[number], slot)
        return [places[number] for number in range(len(self.given))]

    @property
    def _meets_row_numbers(self) -> bool:
        return self.aligner.from_table and all(axis.is_positions for axis in self.axes)

    def _has_labels(self, number: int) -> bool:
        """Row numbers are none, unless position cannot serve, or they are those of another table's rows."""
        axis = self.given[number]
        if any(axis == wanted.source for wanted in self.axes):
            return False
        if not axis.is_row_numbers or self.aligner.from_table:
            return True
        return len(axis) not in (self.shape[-1:] if len(self.given) == 1 else self.shape)

    def _slots_for(self, others: list[int], free: list[int]) -> list[int]:
        """The last axes, as in broadcasting. A column of the table that gave an axis its labels goes along that."""
        if len(others) == 1 and self.axes:
            own = [slot for slot in free if self.axes[slot].source == self.given[others[0]]]
            free = own or free
        return free[len(free) - len(others) :]

    def _along(self, places: np.ndarray, slot: int) -> np.ndarray:
        return places.reshape([len(places) if each == slot else 1 for each in range(len(self.shape))])

    def _by_label(self, given: Axis, homes: list[Home | None], *, is_incomplete: bool) -> np.ndarray:
        """`is_incomplete`: one of its levels found no home, though the array has a level left."""
        found = [(level, home) for level, home in zip(given.levels, homes, strict=True) if home is not None]
        slots = sorted({home.slot for _, home in found})
        if is_incomplete and len(self.given) == 1 and len(given) == math.prod(self.shape):
            slots = list(range(len(self.shape)))
        shape = tuple(length if slot in slots else 1 for slot, length in enumerate(self.shape))
        have = [level.codes for level, _ in found]
        want = [np.broadcast_to(self._along(home.codes, home.slot), shape).ravel() for _, home in found]

        positions = np.arange(len(given))
        is_as_long = len(given) == math.prod(shape)
        if is_as_long and not is_incomplete and np.array_equal(have, want):  # even if a label is repeated
            return positions.reshape(shape)

        places = np.full(math.prod(shape), UNMATCHED) if is_incomplete else look_up(have, want)
        spare = np.setdiff1d(positions, places)
        may_have_spare = any(len(self.axes[slot].levels) > 1 for slot in slots)
        if UNMATCHED not in places and (may_have_spare or not len(spare)):
            self._notice_doubtful_order(given, places)
            return places.reshape(shape)

        wanted = Axis.product([self.axes[slot] for slot in slots]).values
        missing = [wanted[each] for each in np.flatnonzero(places == UNMATCHED)]
        moves_a_label = is_as_long and np.any((np.stack(want) != np.stack(have)) & (np.stack(want) != UNMATCHED))
        mismatch = Match(places, missing, [given.values[each] for each in spare])
        self._report(given, mismatch, position_may_serve=is_as_long and not moves_a_label)
        return positions.reshape(shape)

    def _notice_doubtful_order(self, given: Axis, places: np.ndarray) -> None:
        if np.all(np.diff(places) >= 0):
            return
        if given.is_borrowed:
            self.warn(
                "has an array with no labels, which is read in the order of the table beside it "
                f"({listed(given.values)}). Give it labels too."
            )
        elif given.is_row_numbers and self.aligner.from_table:
            self.warn(
                "has the row numbers of the table beside it in another order, and is matched to them. "
                "Give both the same index, or drop it with `.to_numpy()` to go by position."
            )

    def _by_position(self, given: Axis, slot: int) -> np.ndarray:
        """For an axis that has no label in common with any one level."""
        positions = self._along(np.arange(len(given)), slot)
        if not self.axes:
            self._compare_orders(given, slot)
            return positions
        wanted = self.axes[slot]
        if given.is_incidental or given == wanted.source or self._meets_row_numbers:
            return positions
        if given.is_positions:
            self._notice_numbered_axes(given, slot)
            return positions
        if len(self.given) == 1 < len(self.shape) and len(given) == math.prod(self.shape) != len(wanted):
            flat = _Lookup(self.aligner.flat, self.given, self.what, self.owner)
            return flat._by_position(given, 0).reshape(self.shape)

        found = _by_text(given, wanted)
        if not found.share and wanted.source is not None and (rows := match(given, wanted.source)).is_whole:
            found = rows
        if found.is_whole:
            return self._along(found.places, slot)
        self._report(given, found, position_may_serve=len(given) == len(wanted) and not found.moves_a_label)
        return positions

    def _notice_numbered_axes(self, given: Axis, slot: int) -> None:
        """Warn if row numbers would go elsewhere, were they labels. Any but pandas's own may well be."""
        source = self.axes[slot].source
        if source is not None and match(given, source).reorders:
            self.warn(
                "is read by position, but the labels that it meets are a column of a table whose rows are in another "
                "order. Take both from one table, or drop its row numbers with `.to_numpy()`."
            )
            return
        homes = possible_homes(given.levels[0], self.axes)
        homes = [home for home in homes if (home.is_exact if given.is_row_numbers else home.share)]
        is_in_place = any(home.slot == slot and np.array_equal(home.codes, given.values) for home in homes)
        rivals = [home for home in homes if home.slot == slot or len(self.given) == 1]
        if rivals and not is_in_place:
            self.warn(
                "has the row numbers 0, 1, 2, ..., and is read by position, though it meets the same numbers as "
                "labels. If they are labels, name its index, as with `.rename_axis(name)`. If not, use `.to_numpy()`."
            )

    def _report(self, given: Axis, found: Match, *, position_may_serve: bool) -> None:
        """Raise, unless the numbers may go by position."""
        if not position_may_serve:
            raise ValueError(
                f"{self.what} {mismatch_text(found)}. Give one number for each label, as with `.reindex(labels)`, "
                "or drop the labels with `.to_numpy()`."
            )
        if not given.is_incidental:
            self.warn(
                f"{mismatch_text(found)}, so all of it is read by position. "
                "Mend the labels, or drop them with `.to_numpy()`."
            )

    def _compare_orders(self, given: Axis, slot: int) -> None:
        if given.is_positions:
            return
        seen = self.aligner.seen[slot]
        if other := in_another_order(given, seen):
            self.warn(
                f"has the labels of {other.what} in another order, but is read by position, since it meets no labels. "
                "Put it in that order with `.loc[labels]`, or give `labels=` in the order that the values come in."
            )
        elif all(old.axis != given for old in seen):
            seen.append(Sighting(given, self.what))


def leading_rows(indexes: Iterable[Axis | None]) -> Axis | None:
    """The index to which tables side by side are matched: the first, unless it only numbers what others label."""
    known = [axis for axis in indexes if axis is not None]
    if not known or not (known[0].is_positions or known[0].is_incidental):
        return next(iter(known), None)
    return next((axis for axis in known if not match(axis, known[0]).is_whole), known[0])


def in_another_order(axis: Axis, seen: Sequence[Sighting]) -> Sighting | None:
    """One that has the same labels in another order, if none has them in this one."""
    matches = [(match(axis, old.axis), old) for old in seen if len(old.axis) == len(axis)]
    wholes = [(found, old) for found, old in matches if found.is_whole]
    return wholes[0][1] if wholes and all(found.reorders for found, _ in wholes) else None


def _by_text(given: Axis, wanted: Axis) -> Match:
    """As results show them, so that the text "north, May" finds those two labels."""
    return pair_off(given.texts, wanted.texts)


def notice_totals(numbers: Numbers, given: tuple[Axis, ...], variables: Axes | None, what: str) -> None:
    """Warn if a spreadsheet's line of totals has become a variable."""
    ends = [axis.labels[-1] for axis in variables or () if len(axis) > 2]
    totals = [label for label in ends if spelling(label) in _TOTALS]
    for number, axis in enumerate(given if totals and not is_traced(numbers) else ()):
        *others, last = np.moveaxis(np.asarray(numbers), number, 0)
        if axis.values[-1] in totals and np.any(last) and np.allclose(sum(others), last):
            warn(f"{what} ends with {axis.texts[-1]!r}, the sum of the others, which is taken for a variable. Drop it.")


def mismatch_text(found: Match) -> str:
    faults = []
    if found.unknown:
        faults.append(f"has labels that are unknown or repeated ({listed(found.unknown)})")
    if found.missing:
        faults.append(f"has no entry for {listed(found.missing)}")
    return " and ".join(faults)


def listed(labels: Sequence) -> str:
    more = f" and {len(labels) - _MOST_LISTED:,} more" if len(labels) > _MOST_LISTED else ""
    return ", ".join(repr(label_text(label)) for label in labels[:_MOST_LISTED]) + more


# Find where a table belongs in a labelled array: each level of its axes on one level of the array's.
# A plain axis has one level, and a MultiIndex has several. Names decide first, and then labels.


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


def place(given: Sequence[Axis | None], axes: Sequence[Axis]) -> tuple[list[list[Home | None]], str | None]:
    """A home for each level of each axis, and any reason why the user may have meant another.

    A level that has no label in common gets None. An axis that is None is left to go by position.
    """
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
    return [[] if axis is None else [next(chosen) for _ in axis.levels] for axis in given], doubt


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
