"""Where an expression's values lie by label, and how two arrangements are made to meet.

Axes meet by name, as in xarray. An axis with no name meets the one with its labels, and an array with no labels at all
goes by position. Labels are paired off as those of any table are, and none is ever dropped.
"""

import functools
import itertools
import math
import numbers
import re
import sys
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._base.messages import optional, warn
from ..alignment import listed, mismatch_text
from ..labels import UNMATCHED, Axes, Axis, Match, label_text, match

if TYPE_CHECKING:
    import xarray as xr

_RENAME = "Name each index after the axis that it is, as with `.rename_axis(name)`"


def xarray() -> ModuleType:
    return optional("xarray", "algebra")


def pandas() -> ModuleType:
    return optional("pandas", "algebra")


class Arrangement(NamedTuple):
    places: "xr.Variable"  # at each, the number of a value in a formula
    axes: dict[Hashable, Axis]  # by dimension, with a pandas index for its labels. It is empty if none has any.

    @staticmethod
    def of_axes(axes: Axes, shape: tuple[int, ...]) -> "Arrangement":
        """Those of a variable or a table."""
        dims = [_dimension(axis, number) for number, axis in enumerate(axes)] or list(map(_unnamed, range(len(shape))))
        if len(set(dims)) < len(dims):
            raise ValueError(f"Two axes have one name, among {listed(dims)}. Give the second another.")
        return Arrangement.in_order(
            dict(zip(dims, shape, strict=True)), dict(zip(dims, map(_indexed, axes), strict=False))
        )

    @staticmethod
    def in_order(sizes: dict[Hashable, int], axes: dict[Hashable, Axis]) -> "Arrangement":
        """With the values in flat order. Beside an axis that has labels, any other is numbered."""
        places = xarray().Variable(tuple(sizes), np.arange(math.prod(sizes.values())).reshape(tuple(sizes.values())))
        if not axes.keys() & sizes.keys():
            return Arrangement(places, {})
        return Arrangement(
            places, {dim: axes[dim] if dim in axes else _indexed(Axis(range(size))) for dim, size in sizes.items()}
        )

    @staticmethod
    def of_array(array: "xr.DataArray") -> "Arrangement":
        indexes = {dim: array.indexes[dim] for dim in array.dims if dim in array.indexes}
        axes = {dim: Axis.of(index.rename(None) if is_unnamed(dim) else index) for dim, index in indexes.items()}
        dims = {dim: _dimension(axes[dim], 0) if len(axes[dim].names) > 1 else dim for dim in axes}  # after its levels
        places = xarray().Variable([dims.get(dim, dim) for dim in array.dims], array.data)
        return Arrangement(places, {dims[dim]: axis for dim, axis in axes.items()})

    @property
    def array(self) -> "xr.DataArray":
        """For xarray to move the places."""
        xr = xarray()
        array = xr.DataArray(self.places)
        multi_indexes = self.multi_indexes
        for dim, axis in self.axes.items():
            if dim in multi_indexes:
                array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(axis.labels, dim))
            else:
                array = array.assign_coords({dim: axis.labels.rename(dim)})
        return array

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(self.places.sizes)

    @property
    def rows(self) -> np.ndarray:
        return self.places.values.reshape(-1)

    @property
    def renumbered(self) -> "Arrangement":
        return Arrangement.in_order(self.sizes, self.axes)

    @property
    def labels(self) -> tuple[Axis, ...]:
        """In the order of the dimensions, or none."""
        return tuple(self.axes[dim] for dim in self.places.dims if dim in self.axes)

    @property
    def multi_indexes(self) -> dict[Hashable, Axis]:
        return {dim: axis for dim, axis in self.axes.items() if len(axis.names) > 1}

    def label_at(self, row: int) -> str:
        place = np.unravel_index(row, self.places.shape)
        labels = [axis.labels[index] for axis, index in zip(self.labels, place, strict=False)]
        return label_text(tuple(labels or place))

    def dimension_of(self, name: Hashable) -> Hashable:
        """The dimension with this name, or with a level of it."""
        dims = [name] if name in self.places.dims else [dim for dim, axis in self.axes.items() if name in axis.names]
        if not dims:
            levels = [level for axis in self.multi_indexes.values() for level in axis.names]
            raise ValueError(
                f"The expression has no axis {name!r}. It has {listed([*self.places.dims, *levels]) or 'none'}."
            )
        return dims[0]

    def with_axis(self, dim: Hashable, rows: np.ndarray | slice, new: Hashable, axis: Axis) -> "Arrangement":
        """With some places along a dimension, under another name and other labels."""
        places = self.places.isel({dim: xarray().Variable(new, np.arange(self.places.sizes[dim])[rows])})
        return Arrangement(places, {each: own for each, own in self.axes.items() if each != dim} | {new: axis})


def _unnamed(number: int) -> str:
    return f"dim_{number}"


def is_unnamed(dim: Hashable) -> bool:
    return isinstance(dim, str) and bool(re.fullmatch(r"dim_\d+", dim))


def _dimension(axis: Axis, number: int) -> Hashable:
    if None in axis.names:
        return _unnamed(number)
    return axis.names[0] if len(axis.names) == 1 else "_".join(map(str, axis.names))


def _indexed(axis: Axis) -> Axis:
    """Levels that have no names cannot be told apart, and so make one axis of tuples."""
    if hasattr(axis.labels, "nlevels") and (len(axis.names) == 1 or None not in axis.names):
        return axis
    name = axis.names[0] if len(axis.names) == 1 else None
    labels = axis.labels if isinstance(axis.labels, range) else axis.values
    return Axis.of(pandas().Index(labels, name=name, tupleize_cols=False))


def projected(axis: Axis, names: Sequence[Hashable]) -> Any:  # noqa: ANN401 (a pandas index)
    """Some levels of an axis."""
    levels = [axis.labels.get_level_values(axis.names.index(name)) for name in names]
    return levels[0] if len(levels) == 1 else pandas().MultiIndex.from_arrays(levels)


def distinct(index: Any, *, sort: bool = False) -> tuple[np.ndarray, Axis]:  # noqa: ANN401 (a pandas index)
    """Each label's code, and the labels without repeats."""
    codes, labels = index.factorize(sort=sort)
    if np.any(codes < 0):
        raise ValueError(f"{listed(index.names)} has an empty label. Fill it in, or drop its row.")
    return codes, Axis.of(labels.set_names(index.names))


def in_natural_order(index: Any) -> tuple[np.ndarray, Axis]:  # noqa: ANN401 (a pandas index)
    """As `distinct`. Text stays as it comes, since "Feb" would sort before "Jan", and anything else is sorted."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return distinct(index, sort=not any(level.inferred_type.startswith(("string", "mixed")) for level in levels))


# Align two arrangements.


class Aligned(NamedTuple):
    """Each side is arranged with the labels of the result, but is not yet repeated along the other's axes."""

    first: Arrangement
    second: Arrangement

    @property
    def swapped(self) -> "Aligned":
        return Aligned(self.second, self.first)

    def broadcast(self) -> "Aligned":
        sizes = self.first.sizes | self.second.sizes
        axes = self.second.axes | self.first.axes
        return Aligned(*(Arrangement(side.places.set_dims(sizes), axes) for side in self))


def align(first: Arrangement, second: Arrangement, *, second_is_data: bool) -> Aligned:
    """The result has the first's order of axes and labels."""
    if second_is_data and _has_only_row_numbers(second, first):
        second = second._replace(axes={})
    if not (first.axes and second.axes):
        return _by_position(first, second)
    if second_is_data:
        second = _unstacked(second, first)
    second = _on_levels_of(first, second)
    first = _on_levels_of(second, first)
    second = _named_after(first, second)
    first = _named_after(second, first)
    for dim in first.axes.keys() & second.axes.keys():
        found = match(second.axes[dim], first.axes[dim])
        if not found.is_whole:
            raise ValueError(_differing(dim, found))
        second = second.with_axis(dim, found.places, dim, first.axes[dim])
    return Aligned(first, second)


def _has_only_row_numbers(data: Arrangement, other: Arrangement) -> bool:
    """Those that pandas gave are no labels, unless the other side has them too."""
    return all(
        axis.is_row_numbers and not any(match(axis, own).is_whole for own in other.axes.values())
        for axis in data.axes.values()
    )


def _differing(dim: Hashable, found: Match) -> str:
    return (
        f"The labels along {dim!r} do not match: one side {mismatch_text(found)}. Pick those that you mean with "
        "`.sel` or `.loc`, or add those that are absent with `.reindex` and a `fill_value`."
    )


def _by_position(first: Arrangement, second: Arrangement) -> Aligned:
    """As in NumPy, along the last axes. A side that has labels gains no axis."""
    is_first_host = bool(first.axes) or (not second.axes and first.places.ndim >= second.places.ndim)
    host, guest = (first, second) if is_first_host else (second, first)
    lengths = zip(guest.places.shape[::-1], host.places.shape[::-1], strict=False)
    if guest.places.ndim > host.places.ndim > 0 or any(own not in (1, other) for own, other in lengths):
        raise ValueError(
            f"An array of shape {guest.places.shape} has no labels, so it goes by position, and does not fit "
            f"the axes {host.sizes}. Give it labels, as a Series or a DataFrame has."
        )
    guest = Arrangement(host.places.copy(data=np.broadcast_to(guest.places.values, host.places.shape)), host.axes)
    return Aligned(host, guest) if is_first_host else Aligned(guest, host)


def _unstacked(data: Arrangement, other: Arrangement) -> Arrangement:
    """A long table as a wide one, unless it is sparse as arcs are, or meets a MultiIndex."""
    for dim, axis in data.multi_indexes.items():
        if any(set(axis.names) & set(own.names) for own in other.multi_indexes.values()):
            continue
        if not axis.labels.is_unique:
            raise ValueError(f"A table has {listed(axis.labels[axis.labels.duplicated()])} twice. Give each once.")
        cells = math.prod(len(projected(axis, [name]).unique()) for name in axis.names)
        if cells == len(axis):
            data = Arrangement.of_array(data.array.unstack([dim]))
        elif set(axis.names) <= set(other.axes):
            wanted = Axis.product([other.axes[name] for name in axis.names])
            raise ValueError(_differing(axis.names, match(axis, wanted)))
    return data


def _on_levels_of(host: Arrangement, guest: Arrangement) -> Arrangement:
    """Look a side up at each label of the other's MultiIndex, where it has some of its levels for axes."""
    for dim, whole in host.multi_indexes.items():
        for own, part in guest.axes.items():
            if set(part.names) == set(whole.names):
                guest = guest.with_axis(own, slice(None), dim, part)
            elif set(part.names) < set(whole.names):
                codes, wanted = distinct(projected(whole, part.names))
                found = match(part, wanted)
                if found.missing:
                    raise ValueError(_differing(own, found._replace(unknown=[])))
                guest = _looked_up(guest, own, found.places[codes], dim, whole)
    return guest


def _looked_up(side: Arrangement, own: Hashable, rows: np.ndarray, dim: Hashable, whole: Axis) -> Arrangement:
    """If the side has that dimension already, each of its places takes one of these."""
    if dim not in side.axes:
        return side.with_axis(own, rows, dim, whole)
    variable = functools.partial(xarray().Variable, dim)
    places = side.places.isel({own: variable(rows), dim: variable(np.arange(len(whole)))})
    return Arrangement(places, {each: axis for each, axis in side.axes.items() if each != own})


def _named_after(host: Arrangement, guest: Arrangement) -> Arrangement:
    """Give each axis that has no name that of the other side's axis with its labels.

    So `Series({"a": 1, "b": 2})` goes along "plant" if that has just "a" and "b". One that fits no axis is a new one,
    unless the other side has an axis left, which it was probably meant for.
    """
    names: dict[Hashable, Hashable] = {}
    free = [dim for dim in host.axes if is_unnamed(dim) or dim not in guest.axes]
    unnamed = list(filter(is_unnamed, guest.axes))
    for own in unnamed:
        fits = [dim for dim in free if match(guest.axes[own], host.axes[dim]).is_whole]
        fits = [own] if own in fits and list(guest.axes) == list(host.axes) else fits
        if len(fits) > 1 or any(dim in names.values() for dim in fits):
            raise ValueError(f"The labels {listed(guest.axes[own].values)} fit more than one axis. {_RENAME}.")
        names |= dict.fromkeys([own] * len(fits), fits[0] if fits else None)

    left_over = [dim for dim in free if dim not in names.values()]
    spare_names = (name for name in map(_unnamed, itertools.count()) if name not in host.axes)
    for own in unnamed:
        if own not in names and not all(_finds_its_labels(host.axes[dim], guest) for dim in left_over):
            closest = max((match(guest.axes[own], host.axes[dim]) for dim in left_over), key=lambda found: found.share)
            raise ValueError(f"An axis with no name {mismatch_text(closest)}. {_RENAME}, or mend its labels.")
        names.setdefault(own, next(spare_names))
    places = xarray().Variable([names.get(dim, dim) for dim in guest.places.dims], guest.places.data)
    axes = {names.get(dim, dim): axis for dim, axis in guest.axes.items()}
    return Arrangement(places, axes | {dim: _with_name(axes[dim], dim) for dim in names.values()})


def _finds_its_labels(axis: Axis, other: Arrangement) -> bool:
    return axis.names == (None,) and any(match(axis, own).is_whole for own in other.axes.values())


def _with_name(axis: Axis, dim: Hashable) -> Axis:
    return axis if is_unnamed(dim) else Axis.of(axis.labels.rename(dim))


def warn_of_outer_product(sides: Aligned) -> None:
    """Warn where two axes that differ in name look like one, and so would be taken in every pair."""
    first, second = sides
    for one, other in itertools.product(first.axes.keys() - second.axes, second.axes.keys() - first.axes):
        found = match(first.axes[one], second.axes[other])
        shared = [second.axes[other].values[place] for place in np.flatnonzero(found.places != UNMATCHED)[:1]]
        if found.is_whole or any(not isinstance(label, numbers.Number) for label in shared):
            warn(
                f"The axes {one!r} and {other!r} have labels in common, but not a name, so they are broadcast: every "
                "pair of their labels is taken. If they are one axis, `rename` one. If you mean every pair, say so "
                "with `.broadcast_like`."
            )


# xarray's own operators would take an expression for an array with no labels.

_OPERATORS = "__add__", "__sub__", "__mul__", "__truediv__", "__pow__", "__matmul__", "__le__", "__ge__", "__eq__"


def defer_xarray_to(kind: type) -> None:
    """Have a DataArray leave its arithmetic with one of our types to that type, if xarray is in use.

    It has no hook for that, as NumPy and pandas have. With any other operand its operators do what they did.
    """
    if "xarray" in sys.modules:
        _defer(kind)


@functools.cache
def _defer(kind: type) -> None:
    def deferring(method: Callable[[object, object], object]) -> Callable[[object, object], object]:
        return functools.wraps(method)(
            lambda own, other: NotImplemented if isinstance(other, kind) else method(own, other)
        )

    for name in _OPERATORS:
        setattr(xarray().DataArray, name, deferring(getattr(xarray().DataArray, name)))
