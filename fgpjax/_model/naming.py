"""Names of goals, constraints and variables, element by element."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

Name = str | Iterable[object] | None  # as the user gives it: one name, or one per element


@dataclasses.dataclass(frozen=True)
class Names:
    """The names of one array's elements. They are made on demand, since an array can be large."""

    stem: str
    shape: tuple[int, ...]
    labels: tuple[tuple[str, ...], ...] | None = None  # one tuple per axis
    whole: tuple[str, ...] | None = None  # one complete name per element

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __call__(self, index: int) -> str:
        if self.whole is not None:
            return self.whole[index]
        place = np.unravel_index(index, self.shape)
        if self.labels is None:
            return self._bracket(place)
        return self._bracket([axis[i] for axis, i in zip(self.labels, place, strict=True)])

    def __iter__(self) -> Iterator[str]:
        if self.whole is not None:
            return iter(self.whole)
        axes: Sequence[Iterable[object]] = self.labels or [range(length) for length in self.shape]
        return map(self._bracket, itertools.product(*axes))

    def _bracket(self, parts: Iterable[object]) -> str:
        return f"{self.stem}[{', '.join(map(str, parts))}]" if self.shape else self.stem


def as_name(name: object) -> str | tuple[str, ...] | None:
    """Freeze a name, or a list, array or index of names."""
    if name is None or isinstance(name, str):
        return name
    return tuple(map(str, np.ravel(list(name)))) if isinstance(name, Iterable) and np.iterable(name) else str(name)


def name_rows(name: str | tuple[str, ...] | None, default: str, shape: tuple[int, ...]) -> Names:
    """The names of a goal's or constraint's elements."""
    if not isinstance(name, tuple):
        return Names(name or default, shape)
    if len(name) != math.prod(shape):
        raise ValueError(f"it has {len(name)} names for {math.prod(shape)} values. Give one name, or one per value.")
    return Names(default, shape, whole=name)


def flat_names(blocks: Iterable[Names]) -> tuple[str, ...]:
    """Every element's name, block after block."""
    return tuple(itertools.chain.from_iterable(blocks))
