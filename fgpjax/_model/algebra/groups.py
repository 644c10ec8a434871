"""Which of an expression's values are taken together, by a sum along an axis, a `groupby` or a `rolling` window."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.trees import replace
from ..alignment import listed
from ..labelled import labels_of
from ..labels import Axis, is_list
from .arrangement import Arrangement, align, distinct, in_natural_order, pandas, projected, xarray
from .formula import NOWHERE, Formula, applied


class Grouping(NamedTuple):
    """Pairs of a value and a group that it is in."""

    members: np.ndarray
    groups: np.ndarray
    arrangement: Arrangement  # of the groups
    least: int = 0  # a group with fewer members has no value

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.groups, minlength=self.arrangement.places.size)

    def sum(self, formula: Formula) -> Formula:
        total = formula.picked(self.members).summed(self.groups, self.arrangement.places.size)
        return replace(total, is_missing=total.is_missing | (self.counts < self.least))

    def mean(self, formula: Formula) -> Formula:
        mean = self.sum(formula).scaled(1 / np.maximum(self.counts, 1))
        return replace(mean, is_missing=mean.is_missing | (self.counts == 0))

    def variance(self, formula: Formula, ddof: int) -> Formula:
        deviations = formula.picked(self.members) - self.mean(formula).picked(self.groups)
        pairs = self._replace(members=np.arange(len(self.members)), least=max(self.least, ddof + 1))
        return pairs.sum(applied("square", deviations)).scaled(1 / np.maximum(self.counts - ddof, 1))

    def extreme(self, formula: Formula, name: str) -> Formula:
        """The groups of each size are one function, so that none is padded to the size of the largest."""
        counts = self.counts
        members = self.members[np.argsort(self.groups, kind="stable")]
        firsts = np.cumsum(counts) - counts
        total = replace(Formula.of_numbers(np.zeros(len(counts))), is_missing=counts < max(self.least, 1))
        for count in np.unique(counts[~total.is_missing]):
            own = np.flatnonzero(counts == count)
            runs = formula.picked(members[firsts[own, None] + np.arange(count)].reshape(-1))
            total = total + (runs if count == 1 else applied(name, runs, size=len(own))).summed(own, len(counts))
        return total

    def without(self, is_missing: np.ndarray) -> "Grouping":
        is_kept = ~is_missing[self.members]
        return self._replace(members=self.members[is_kept], groups=self.groups[is_kept])

    def then(self, outer: "Grouping") -> "Grouping":
        """Where each value is in just one group, and each of those groups in one of another grouping."""
        return Grouping(self.members, outer.groups[self.groups], outer.arrangement)


def _names(given: Any) -> list[Hashable]:  # noqa: ANN401 (one name, or any list of them)
    return list(given) if is_list(given) else [given]


def along(arrangement: Arrangement, dims: object) -> Grouping:
    """The values that differ only on some axes, or levels of a MultiIndex. With None or `...`, that is all of them."""
    names = _names(arrangement.places.dims if dims is None or dims is ... else dims)
    first = Grouping(arrangement.rows, arrangement.rows, arrangement)
    return functools.reduce(lambda inner, name: inner.then(_along_one(inner.arrangement, name)), names, first)


def _along_one(arrangement: Arrangement, name: Hashable) -> Grouping:
    dim = arrangement.dimension_of(name)
    if dim != name:
        others = [level for level in arrangement.axes[dim].names if level != name]
        return _by_labels(arrangement, dim, *in_natural_order(projected(arrangement.axes[dim], others)))
    groups = Arrangement.in_order(
        {each: size for each, size in arrangement.sizes.items() if each != dim}, arrangement.axes
    )
    return Grouping(arrangement.rows, groups.places.set_dims(arrangement.sizes).values.reshape(-1), groups)


def by(arrangement: Arrangement, group: Any) -> Grouping:  # noqa: ANN401 (whatever `groupby` takes)
    """By some levels of a MultiIndex, or by a table or dict that gives each label's group."""
    group = pandas().Series(group) if isinstance(group, Mapping) else group
    if not (axes := labels_of(group)):
        if hasattr(group, "shape"):
            raise ValueError("The groups have no labels. Give them as a Series, as in `pd.Series(days.month, days)`.")
        return _by_levels(arrangement, _names(group))
    key = align(arrangement, Arrangement.of_axes(axes, np.shape(group)), second_is_data=True).second
    dims = arrangement.places.dims
    if key.places.ndim != 1 or key.places.dims[0] not in dims:
        raise ValueError(f"The groups must be given along one of the expression's axes: {listed(dims)}.")
    labels = pandas().Index(getattr(group, "array", np.ravel(group)), name=group.name or "group")[key.rows]
    return _by_labels(arrangement, key.places.dims[0], *distinct(labels, sort=True))


def _by_levels(arrangement: Arrangement, names: Sequence[Hashable]) -> Grouping:
    """The values that share their labels on some levels of one axis."""
    dim = arrangement.dimension_of(names[0])
    axis = arrangement.axes.get(dim)
    if axis is None or not set(names) <= set(axis.names):
        raise ValueError(
            f"{list(names)} are not the levels of one axis. Group by those of a MultiIndex, or by a Series."
        )
    return _by_labels(arrangement, dim, *distinct(projected(axis, names), sort=True))


def _by_labels(arrangement: Arrangement, dim: Hashable, codes: np.ndarray, axis: Axis) -> Grouping:
    """Each place along a dimension has the code of its group, on a new axis that takes that one's place."""
    own = Arrangement.of_axes((axis,), (len(axis),))
    (new,) = own.places.dims
    if new != dim and new in arrangement.places.dims:
        raise ValueError(f"The groups' name {new!r} is that of another axis. Give them one of their own.")
    sizes = dict((new, len(axis)) if each == dim else (each, size) for each, size in arrangement.sizes.items())
    groups = Arrangement.in_order(sizes, arrangement.axes | own.axes)
    return Grouping(arrangement.rows, groups.places.isel({new: codes}).values.reshape(-1), groups)


def windows(arrangement: Arrangement, lengths: dict[Hashable, int], least: int, *, center: bool) -> Grouping:
    names = {dim: f"window of {dim}" for dim in map(arrangement.dimension_of, lengths)}
    rolling = xarray().DataArray(arrangement.places).rolling(lengths, center=center)
    members = rolling.construct(names, fill_value=NOWHERE).values.reshape(arrangement.places.size, -1)
    groups, slots = np.nonzero(members != NOWHERE)
    return Grouping(members[groups, slots], groups, arrangement, least)
