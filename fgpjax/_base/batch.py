"""`vmap` for the NumPy backend: an array that holds one value for each of many scenarios, and acts like one of them.

The scenarios lie along a hidden last axis, so NumPy's inner loops are long however small the model is. What is the
same in every scenario stays a plain array. A scenario that has finished a loop drops out of it, and any `Batch` that
the loop then reads is narrowed to those that are left.

It has only what the first attempt of a solve needs. Anything else is a TypeError, never a guess.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

T = TypeVar("T")
MaybeBatch: TypeAlias = Any  # a `Batch`, an array or a number

_NUMBER = float, int, np.generic

_playing: contextvars.ContextVar[np.ndarray] = contextvars.ContextVar("playing")  # the scenarios' numbers, in order


@contextlib.contextmanager
def batch_of(count: int) -> Iterator[None]:
    """A block in which each `Batch` has this many scenarios."""
    token = _playing.set(np.arange(count))
    try:
        yield
    finally:
        _playing.reset(token)


class Batch(np.lib.mixins.NDArrayOperatorsMixin):
    """`data` has the scenarios last. `shape`, and every axis that is given to a method, leave them out."""

    __slots__ = "_data", "_narrowed", "_scenarios"

    def __init__(self, data: np.ndarray) -> None:
        self._data = data
        self._scenarios = _playing.get()
        self._narrowed = self._scenarios, data

    @property
    def data(self) -> np.ndarray:
        playing = _playing.get()
        if self._narrowed[0] is not playing:
            is_whole = playing is self._scenarios
            self._narrowed = (
                playing,
                self._data if is_whole else self._data.take(self._scenarios.searchsorted(playing), -1),
            )
        return self._narrowed[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._data.shape[:-1]

    @property
    def ndim(self) -> int:
        return self._data.ndim - 1

    @property
    def size(self) -> int:
        return self._data.size // self._data.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self._data.dtype

    @property
    def T(self) -> "Batch":
        return Batch(self.data.transpose(*range(self.ndim)[::-1], self.ndim))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Batch"]:
        return map(Batch, self.data)

    def __bool__(self) -> bool:
        raise TypeError("Scenarios differ, so Python cannot branch on them.")

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError("A batch is no single array.")

    def __getitem__(self, index: MaybeBatch) -> "Batch":
        if isinstance(index, Batch):
            return take(self, index, 0)
        return Batch(self.data[(*index, slice(None)) if isinstance(index, tuple) else index])

    def astype(self, dtype: np.dtype) -> "Batch":
        return Batch(self.data.astype(dtype, copy=False))

    def view(self, dtype: np.dtype) -> "Batch":
        return Batch(self.data.view(dtype))

    def reshape(self, *shape: MaybeBatch) -> "Batch":
        data = self.data
        own = np.empty(self.shape, bool).reshape(*shape).shape
        return Batch(data.reshape(*own, data.shape[-1]))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: MaybeBatch, **options: MaybeBatch) -> "Batch":
        if ufunc is np.matmul:
            return _product(*operands)
        if method == "__call__" and not options:
            return Batch(ufunc(*map(_aligned, operands)))
        if method != "reduce":
            return NotImplemented
        axis = options.pop("axis")
        return Batch(ufunc.reduce(self.data, tuple(range(self.ndim)) if axis is None else axis % self.ndim, **options))

    def __array_function__(self, function: Callable, _: object, arguments: tuple, options: dict) -> MaybeBatch:
        return _FUNCTIONS[function](*arguments, **options) if function in _FUNCTIONS else NotImplemented


def _aligned(operand: MaybeBatch) -> MaybeBatch:
    """Ready to be broadcast against a batch's data."""
    if type(operand) is Batch:
        return operand.data
    return operand if isinstance(operand, _NUMBER) else np.asarray(operand)[..., None]


def spread(operand: MaybeBatch) -> np.ndarray:
    """With the scenarios' axis in full."""
    if isinstance(operand, Batch):
        return operand.data
    return np.broadcast_to(np.asarray(operand)[..., None], (*np.shape(operand), len(_playing.get())))


def _product(left: MaybeBatch, right: MaybeBatch) -> Batch:
    """Of vectors and matrices."""
    rows = "i" * (left.ndim - 1)
    columns = "k" * (right.ndim - 1)
    if not isinstance(left, Batch) and not columns:
        return Batch(left @ right.data)
    if not isinstance(right, Batch) and not rows:
        return Batch(right.T @ left.data)
    return Batch(np.einsum(f"{rows}js,j{columns}s->{rows}{columns}s", spread(left), spread(right)))


def take(array: MaybeBatch, indices: MaybeBatch, axis: int) -> Batch:
    """`np.take`, where the array or the indices differ between scenarios. Indices must be in range."""
    axis %= array.ndim
    if not isinstance(indices, Batch):
        return Batch(array.data.take(indices, axis, mode="clip"))
    places = indices.data
    if not isinstance(array, Batch):
        taken = np.moveaxis(array, axis, -1).take(places, -1, mode="clip")
    elif axis == array.ndim - 1:  # one flat index is several times faster than two
        data = array.data
        count = data.shape[-1]
        flat = data.reshape(*data.shape[:-2], data.shape[-2] * count)
        taken = flat.take(places * np.intp(count) + np.arange(count), -1, mode="clip")
    else:
        taken = np.moveaxis(array.data, axis, -2)[..., places, np.arange(places.shape[-1])]
    own = range(indices.ndim)
    return Batch(np.moveaxis(taken, [array.ndim - 1 + each for each in own], [axis + each for each in own]))


def _concatenate(parts: Sequence[MaybeBatch], axis: int = 0) -> Batch:
    return Batch(np.concatenate(list(map(spread, parts)), axis % np.ndim(parts[0])))


def _stack(parts: Sequence[MaybeBatch], axis: int = 0) -> Batch:
    return Batch(np.stack(list(map(spread, parts)), axis % (np.ndim(parts[0]) + 1)))


def _pad(batch: Batch, widths: tuple, constant_values: float = 0) -> Batch:
    pairs = np.broadcast_to(widths, (batch.ndim, 2)).tolist()
    data = batch.data
    shape = [before + length + after for length, (before, after) in zip(batch.shape, pairs, strict=True)]
    padded = np.full((*shape, data.shape[-1]), constant_values, data.dtype)
    padded[tuple(slice(before, before + length) for length, (before, _) in zip(batch.shape, pairs, strict=True))] = data
    return Batch(padded)


def _along(function: Callable[..., np.ndarray], batch: Batch, axis: int = -1) -> Batch:
    return Batch(function(batch.data, axis=axis % batch.ndim))


def _like(function: Callable[..., np.ndarray], batch: Batch, *filling: float) -> np.ndarray:
    return function(np.empty(batch.shape, batch.dtype), *filling)


_FUNCTIONS: dict[Callable, Callable] = {
    np.where: lambda *operands: Batch(np.where(*map(_aligned, operands))),
    np.concatenate: _concatenate,
    np.stack: _stack,
    np.append: lambda first, second: _concatenate([np.reshape(first, -1), np.reshape(second, -1)]),
    np.hstack: lambda parts: _concatenate(parts, -1),
    np.pad: _pad,
    np.reshape: Batch.reshape,
    np.atleast_1d: lambda batch: batch if batch.ndim else batch[None],
    np.broadcast_to: lambda batch, shape: Batch(np.broadcast_to(batch.data, (*shape, batch.data.shape[-1]))),
    np.nan_to_num: lambda batch: Batch(np.nan_to_num(batch.data)),
    np.ndim: lambda batch: batch.ndim,
    np.shape: lambda batch: batch.shape,
    **{function: functools.partial(_along, function) for function in (np.diff, np.cumsum)},
    **{function: functools.partial(_like, function) for function in (np.zeros_like, np.ones_like, np.full_like)},
}


def loop_in_batch(condition: Callable[[T], MaybeBatch], body: Callable[[T], T], state: T, goes_on: Batch) -> T:
    """A `while_loop` whose condition, now `goes_on`, differs between scenarios."""
    everyone = _playing.get()
    ends = []
    try:
        while (is_going := spread(goes_on)).any():
            if not is_going.all():
                ends.append(_end_for(~is_going, state))
                _playing.set(_playing.get()[is_going])
            state = body(state)
            goes_on = condition(state)
        if not ends:
            return state
        ends.append(_end_for(~is_going, state))
    finally:
        _playing.set(everyone)
    scenarios, states = zip(*ends, strict=True)
    order = np.argsort(np.concatenate(scenarios))
    return jax.tree.map(lambda *parts: Batch(np.concatenate(parts, -1).take(order, -1)), *states)


def _end_for(is_done: np.ndarray, state: T) -> tuple[np.ndarray, T]:
    """Some scenarios' numbers, and their share of a state."""
    done = np.flatnonzero(is_done)

    def own(leaf: MaybeBatch) -> np.ndarray:
        return leaf.data.take(done, -1) if isinstance(leaf, Batch) else spread(leaf)[..., : len(done)]

    return _playing.get()[done], jax.tree.map(own, state)
