"""Rearrangements that xarray would do otherwise: by a level of a MultiIndex, or by dropping labels in silence."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..alignment import listed
from ..labelled import labels_of
from ..labels import UNMATCHED, Axis, is_list, match
from .arrangement import Arrangement, in_natural_order, pandas, projected, xarray
from .formula import NOWHERE


def along_axes(arrangement: Arrangement, by_axis: Mapping | None, more: Mapping) -> dict[Any, Any]:
    """A step's arguments, which must each be for a whole axis."""
    given = {**(by_axis or {}), **more}
    for name in given:
        if arrangement.dimension_of(name) != name:
            raise ValueError(
                f"{name!r} is a level of a MultiIndex. Make it an axis first, with `.unstack(fill_value=0)`."
            )
    return given


def plain_indexer(name: Hashable, indexer: Any) -> Any:  # noqa: ANN401 (whatever xarray takes)
    if labels_of(indexer) and np.asarray(indexer).dtype == bool:
        raise ValueError(f"The mask for {name!r} would be read by position. Give its labels: `mask.index[mask]`.")
    return indexer.to_numpy() if hasattr(indexer, "iloc") else indexer


def selected(arrangement: Arrangement, name: Hashable, labels: Any) -> Arrangement:  # noqa: ANN401 (as above)
    dim = arrangement.dimension_of(name)
    labels = plain_indexer(name, labels)
    if dim == name or not is_list(labels):
        return Arrangement.of_array(arrangement.array.sel({name: labels}))
    level = projected(arrangement.axes[dim], [name])
    if unknown := pandas().Index(labels).difference(level).tolist():
        raise ValueError(f"The level {name!r} has no {listed(unknown)}.")
    return Arrangement.of_array(arrangement.array.isel({dim: level.isin(labels)}))


def reindexed(arrangement: Arrangement, dim: Hashable, labels: Any) -> Arrangement:  # noqa: ANN401 (as above)
    if dim not in arrangement.axes:
        raise ValueError(f"The expression has no labels along {dim!r}.")
    own = arrangement.axes[dim]
    index = labels if hasattr(labels, "nlevels") else pandas().Index(labels, tupleize_cols=False)
    wanted = Axis.of(index if len(own.names) > 1 else index.rename(own.names[0]))
    found = match(own, wanted)
    if found.unknown:
        raise ValueError(f"`reindex` would drop {listed(found.unknown)}. Add them, or leave them out with `sel`.")
    return _padded(arrangement, dim).with_axis(
        dim, np.where(found.places == UNMATCHED, len(own), found.places), dim, wanted
    )


def unstacked(arrangement: Arrangement) -> Arrangement:
    """With an axis for each level of a MultiIndex, and NOWHERE for the combinations that it lacks."""
    for dim, axis in arrangement.multi_indexes.items():
        codes, levels = zip(*(in_natural_order(projected(axis, [name])) for name in axis.names), strict=True)
        rows = np.full(tuple(map(len, levels)), len(axis))
        rows[codes] = np.arange(len(axis))
        places = _padded(arrangement, dim).places.isel({dim: xarray().Variable(axis.names, rows)})
        others = {each: own for each, own in arrangement.axes.items() if each != dim}
        arrangement = Arrangement(places, others | dict(zip(axis.names, levels, strict=True)))
    return arrangement


def only_where(arrangement: Arrangement, is_kept: np.ndarray) -> Arrangement:
    """Some places, along one axis that has all the levels. `is_kept` is flat."""
    positions = np.unravel_index(np.flatnonzero(is_kept), arrangement.places.shape)
    axes = arrangement.labels or [Axis.of(pandas().RangeIndex(size)) for size in arrangement.places.shape]
    pairs = zip(axes, positions, strict=True)
    levels = [axis.labels.get_level_values(level)[own] for axis, own in pairs for level in range(len(axis.names))]
    index = levels[0] if len(levels) == 1 else pandas().MultiIndex.from_arrays(levels)
    kept = Arrangement.of_axes((Axis.of(index),), (len(index),))
    return kept._replace(places=kept.places.copy(data=arrangement.rows[is_kept]))


def _padded(arrangement: Arrangement, dim: Hashable) -> Arrangement:
    """With one more place along a dimension, which is NOWHERE."""
    return arrangement._replace(places=arrangement.places.pad({dim: (0, 1)}, constant_values=NOWHERE))
