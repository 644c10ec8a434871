"""Names of goals, constraints and variables, element by element."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .labels import Axes, Axis, Texts, numbered_axes

Name = str | Iterable[object] | None  # as the user gives it: one name, or one per element


@dataclasses.dataclass(frozen=True)
class Names:
    """The names of one array's elements. They are made on demand, since an array can be large."""

    stem: str
    shape: tuple[int, ...]
    labels: tuple[Sequence[str], ...] | None = None  # one tuple per axis
    whole: tuple[str, ...] | None = None  # one complete name per element
    axes: Axes | None = None  # the labels as they were given

    @property
    def known_axes(self) -> Axes:
        """A stored model may have the labels' texts alone."""
        return self.axes or tuple(map(Axis, self.labels or ()))

    @property
    def every_axis(self) -> Axes:
        """With positions where there are no labels."""
        return self.known_axes or numbered_axes(self.shape)

    @property
    def bare_texts(self) -> Iterable[str]:
        """Each element's labels without the stem, or its name if it has none."""
        return map(", ".join, itertools.product(*self.labels)) if self.labels else self

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __call__(self, index: int) -> str:
        if self.whole is not None:
            return self.whole[index]
        place = np.unravel_index(index, self.shape)
        if self.labels is None:
            return self._bracket(place)
        return self._bracket([axis[int(i)] for axis, i in zip(self.labels, place, strict=True)])

    def __iter__(self) -> Iterator[str]:
        if self.whole is not None:
            return iter(self.whole)
        axes: Sequence[Iterable[object]] = self.labels or [range(length) for length in self.shape]
        return map(self._bracket, itertools.product(*axes))

    def _bracket(self, parts: Iterable[object]) -> str:
        return f"{self.stem}[{', '.join(map(str, parts))}]" if self.shape else self.stem


VariableNames = tuple[Names, ...]  # a model's arrays of variables, in flat order


def as_name(name: object) -> str | tuple[str, ...] | None:
    """Freeze a name, or a list, array or index of names."""
    if name is None or isinstance(name, str):
        return name
    return tuple(map(str, np.ravel(list(name)))) if isinstance(name, Iterable) and np.iterable(name) else str(name)


def name_rows(name: str | tuple[str, ...] | None, default: str, shape: tuple[int, ...], axes: Axes | None) -> Names:
    """The names of a goal's or constraint's elements."""
    if not isinstance(name, tuple):
        texts = None if axes is None else tuple(map(Texts, axes))
        return Names(name or default, shape, texts, axes=axes)
    if len(name) != math.prod(shape):
        raise ValueError(f"it has {len(name)} names for {math.prod(shape)} values. Give one name, or one per value.")
    return Names(default, shape, whole=name)


def named_by_labels(blocks: tuple[Names, ...], is_unnamed: list[bool]) -> tuple[Names, ...]:
    """A list of goals or constraints that has no name goes by its labels alone, if no other has taken any of them."""
    taken = {name for names in blocks for name in names.whole or (names.stem,)}
    renamed = []
    for names, has_none in zip(blocks, is_unnamed, strict=True):
        if has_none and names.labels and len(names.shape) == 1:
            (texts,) = names.labels
            are_row_numbers = set(texts) == set(map(str, range(len(texts))))
            if not (are_row_numbers or taken.intersection(texts) or any("[" in text for text in texts)):
                names = dataclasses.replace(names, whole=tuple(texts))
                taken.update(texts)
        renamed.append(names)
    return tuple(renamed)


def own_name(blocks: Iterable[Names], name: str) -> str:
    """The name of the one labelled element that `name` gives by its position or its labels, or else `name`."""
    found = set()
    for names in blocks:
        if names.labels:
            spellings = Names(names.stem, names.shape), dataclasses.replace(names, whole=None), names.bare_texts
            found |= {own for each in spellings for own, other in zip(names, each, strict=True) if other == name}
    return name if name in found or len(found) != 1 else found.pop()


def flat_names(blocks: Iterable[Names]) -> tuple[str, ...]:
    """Every element's name, block after block."""
    return tuple(itertools.chain.from_iterable(blocks))
