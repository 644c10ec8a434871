"""A linear programme under construction, in the user's units."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .task import Bounds, Region, Task


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def times(self, vector: np.ndarray, height: int) -> np.ndarray:
        return np.bincount(self.rows, self.values * vector[self.columns], height)

    def transposed_times(self, vector: np.ndarray, width: int) -> np.ndarray:
        return np.bincount(self.columns, self.values * vector[self.rows], width)

    def sizes(self) -> "Entries":
        return self._replace(values=np.abs(self.values))

    def largest(self, height: int) -> np.ndarray:
        """The size of each row's largest entry."""
        largest = np.zeros(height)
        np.maximum.at(largest, self.rows, np.abs(self.values))
        return largest

    def where(self, is_kept: np.ndarray) -> "Entries":
        return self if is_kept.all() else Entries(*(each[is_kept] for each in self))

    def ranges(self, bounds: Bounds, height: int) -> Bounds:
        """The least and the most that each row can be."""
        entries = self.where(self.values != 0)
        ends = entries.values * bounds.lower[entries.columns], entries.values * bounds.upper[entries.columns]
        return Bounds(*(np.bincount(entries.rows, end(*ends), height) for end in (np.minimum, np.maximum)))


@dataclasses.dataclass
class Sheet:
    """Its first columns and rows are the programme's."""

    entries: Entries
    variables: Bounds
    rows: Bounds
    implied: Bounds
    origin: np.ndarray
    scale: np.ndarray
    is_whole: np.ndarray

    @staticmethod
    def of(task: Task, region: Region) -> "Sheet":
        layout = task.form.layout
        entries = Entries(layout.rows, layout.columns, task.entries).where(task.entries != 0)
        is_whole = np.zeros(layout.shape[1], bool)
        is_whole[task.form.integers] = True
        return Sheet(entries, region.variables, region.rows, task.implied, task.origin, task.scale, is_whole)

    @property
    def height(self) -> int:
        return len(self.rows.lower)

    @property
    def width(self) -> int:
        return len(self.scale)

    @property
    def reach(self) -> Bounds:
        """Where the columns can be."""
        return Bounds(*map(self.variables.clip, self.implied))

    @property
    def has_continuous_part(self) -> np.ndarray:
        """For each row."""
        return np.bincount(self.entries.rows, ~self.is_whole[self.entries.columns], self.height) > 0

    def add_columns(self, bounds: Bounds, *, origin: ArrayLike, scale: ArrayLike, is_whole: bool = False) -> np.ndarray:
        """Return their numbers."""
        count = len(bounds.lower)
        numbers = self.width + np.arange(count)
        if not count:
            return numbers
        self.variables = Bounds(*map(np.append, self.variables, bounds))
        self.implied = Bounds(*map(np.append, self.implied, bounds))
        self.origin = np.append(self.origin, np.broadcast_to(origin, count))
        self.scale = np.append(self.scale, np.broadcast_to(scale, count))
        self.is_whole = np.append(self.is_whole, np.full(count, is_whole))
        return numbers

    def add_binaries(self, bounds: Bounds) -> np.ndarray:
        return self.add_columns(bounds, origin=0.0, scale=1.0, is_whole=True)

    def add_rows(self, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        """Return their numbers."""
        first = self.height
        self.rows = Bounds(*map(np.append, self.rows, np.broadcast_arrays(lower, upper)))
        return np.arange(first, self.height)

    def fix_rows(self, rows: np.ndarray, values: ArrayLike) -> None:
        self.rows = Bounds(*(bound.copy() for bound in self.rows))
        for bound in self.rows:
            bound[rows] = values

    def add_definitions(self, columns: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """Rows that make each column its first value, plus whatever is then subtracted in its row."""
        rows = self.add_rows(firsts, firsts)
        self.add_entries(rows, columns, 1.0)
        return rows

    def add_entries(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        new = np.broadcast_arrays(rows, columns, values)
        if new[0].size:
            self.entries = Entries(*map(np.append, self.entries, new))
