"""Put the numbers of a Series or a DataFrame in the order of the labels that they meet.

Where either side has no labels, position holds. Labels that do not match are named: in an error if the lengths differ
too, and otherwise in a warning, after which position holds.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._jax.tracing import is_traced
from .labels import Axes, Axis, Match, label_text, match, spelling, with_positions
from .warnings import warn

_MOST_LISTED = 8
_TOTALS = "total", "totals", "grand total", "sum", "all"


class Sighting(NamedTuple):
    """Labels that went by position, and what had them."""

    axis: Axis
    what: str


class Aligner:
    """For the numbers of one array of variables, goals or constraints.

    Attributes:
        seen: for an axis that has no labels, those that may give its order. Others must not contradict them.
        from_table: the labels are a table's rows, so 0, 1, 2 are only what pandas gives to rows that have none.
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
        self.axes = axes or (None,) * len(shape)
        self.seen = [list(each) for each in seen] or [[] for _ in shape]

    def align(self, numbers: Numbers, given: tuple[Axis, ...], what: str, owner: str = "") -> Numbers:
        """The numbers, ready to be broadcast. A message begins with `what`, and a warning with its `owner` too."""
        if not given or len(given) > len(self.shape):
            return numbers
        if len(given) == 1 < min(len(given[0].names), len(self.shape)) and (flat := self.flat_axis) is not None:
            is_long = len(flat.names) == len(given[0].names)
            if is_long:
                return Aligner((len(flat),), (flat,)).align(numbers, given, what, owner).reshape(self.shape)
        options = list(itertools.permutations(range(len(self.shape)), len(given)))
        slots = options[0] if len(options) == 1 else max(options, key=lambda each: self.fit(given, each))
        for number, (axis, slot) in enumerate(zip(given, slots, strict=True)):
            numbers = numbers.take(self._places(axis, slot, what, owner), axis=number)
        lengths = dict(zip(slots, numbers.shape, strict=True))
        in_order = numbers.transpose(np.argsort(slots).tolist())
        return in_order.reshape([lengths.get(slot, 1) for slot in range(min(slots), len(self.shape))])

    @property
    def flat_axis(self) -> Axis | None:
        """With positions for an axis that has no labels, if another has some."""
        has_labels = any(axis is not None for axis in self.axes)
        return Axis.product(with_positions(self.axes, self.shape)) if has_labels else None

    def share(self, given: Axis, slot: int) -> float:
        """How much of an axis some labels match. Mere positions say nothing of where they belong."""
        wanted = self.axes[slot]
        return 0.0 if wanted is None or given.is_positions else match(given, wanted).share

    def fit(self, given: tuple[Axis, ...], slots: tuple[int, ...]) -> tuple:
        """How well the given axes suit some of the array's. With nothing to go by, they are its last."""
        pairs = list(zip(given, slots, strict=True))
        shares = sum(self.share(axis, slot) for axis, slot in pairs)
        names = sum(
            axis.names != (None,) and axis.names == getattr(self.axes[slot], "names", ()) for axis, slot in pairs
        )
        is_trailing = slots == tuple(range(len(self.shape) - len(given), len(self.shape)))
        return shares, names if shares else 0, is_trailing

    def _places(self, given: Axis, slot: int, what: str, owner: str) -> np.ndarray:
        wanted = self.axes[slot]
        positions = np.arange(len(given))
        if wanted is None:
            self._compare_orders(Sighting(given, what), slot, owner)
            return positions
        found = match(given, wanted)
        if given.is_borrowed and found.reorders:
            warn(
                f"{owner}{what} has an array with no labels, which is read in the order of the table beside it "
                f"({listed(given.values)}). Give it labels too."
            )
        if found.is_whole:
            return found.places
        if given.is_positions or (self.from_table and wanted.is_positions):
            return positions
        if len(given) != len(wanted):
            raise ValueError(f"{what} {_mismatch(found)}. Give one number for each label, as with `.reindex(labels)`.")
        warn(
            f"{owner}{what} {_mismatch(found)}, so all of it is read by position. "
            "Mend the labels, or drop them with `.to_numpy()`."
        )
        return positions

    def _compare_orders(self, new: Sighting, slot: int, owner: str) -> None:
        if new.axis.is_positions:
            return
        matches = [(match(new.axis, old.axis), old) for old in self.seen[slot] if len(old.axis) == len(new.axis)]
        wholes = [(found, old) for found, old in matches if found.is_whole]
        if not wholes:
            self.seen[slot].append(new)
        elif all(found.reorders for found, _ in wholes):
            warn(
                f"{owner}{new.what} has the labels of {wholes[0][1].what} in another order, but is read by position, "
                "since it meets no labels. Give `labels=` to the variable, goal or constraint that it belongs to."
            )


def notice_totals(numbers: Numbers, given: tuple[Axis, ...], variables: Axes | None, what: str) -> None:
    """Warn if a spreadsheet's line of totals has become a variable."""
    ends = [axis.values[-1] for axis in variables or () if axis is not None and len(axis) > 2]
    totals = [label for label in ends if spelling(label) in _TOTALS]
    for number, axis in enumerate(given if totals and not is_traced(numbers) else ()):
        *others, last = np.moveaxis(np.asarray(numbers), number, 0)
        if axis.values[-1] in totals and np.any(last) and np.allclose(sum(others), last):
            warn(f"{what} ends with {axis.texts[-1]!r}, the sum of the others, which is taken for a variable. Drop it.")


def _mismatch(found: Match) -> str:
    faults = []
    if found.unknown:
        faults.append(f"has labels that are unknown or repeated ({listed(found.unknown)})")
    if found.missing:
        faults.append(f"has no entry for {listed(found.missing)}")
    return " and ".join(faults)


def listed(labels: Sequence) -> str:
    more = f" and {len(labels) - _MOST_LISTED:,} more" if len(labels) > _MOST_LISTED else ""
    return ", ".join(repr(label_text(label)) for label in labels[:_MOST_LISTED]) + more
