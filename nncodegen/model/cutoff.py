"""Stops a batch of solves, a large product or a replay in its middle.

Loops watch their budget and end in good order. That is not enough where one pass of a loop takes seconds, as with
hundreds of planned inputs or thousands of neurons. So such work goes in pieces, and ends once a cutoff has passed.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

PIECE_SECONDS = 0.05
WORK_OF_A_CALL, CALLS_OF_A_PRODUCT = 1000.0, 5
"""A product comes with so many small operations, each as long as that many multiplications."""
LONG_WORK, PARTS_OF_LONG = 5e7, 10
"""From this many multiplications on, a product looks at the cutoff. Each of its parts has up to so many times that."""


class CutOff(Exception):
    """The time is gone, and the step that was under way has no result."""


class _Cutoff(NamedTuple):
    moment: float
    alive: Callable[[], object]


_CURRENT: ContextVar[_Cutoff | None] = ContextVar("cutoff", default=None)


class EffortSpent(Exception):
    """The work that was allowed is done, and the attempt has no result."""


_EFFORT: ContextVar[list[float] | None] = ContextVar("effort", default=None)


@contextmanager
def counting(most: float) -> Iterator[None]:
    """Raises `EffortSpent` once the block has done this much work. A unit is one small product of arrays, and no clock
    has a part in the count."""
    token = _EFFORT.set([most])
    try:
        yield
    finally:
        _EFFORT.reset(token)


def spend(multiplications: float, calls: int = 0) -> None:
    """Counts this work against any limit of effort, and raises `EffortSpent` once that is used up."""
    if left := _EFFORT.get():
        left[0] -= calls + multiplications / WORK_OF_A_CALL
        if left[0] < 0:
            raise EffortSpent


@contextmanager
def cut_off_at(moment: float, alive: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Solvers in this block raise `CutOff` after this moment of `time.monotonic`, and call `alive` until then."""
    token = _CURRENT.set(_Cutoff(moment, alive) if math.isfinite(moment) else None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def cutoff_moment() -> float:
    """For a worker, which does not share this context."""
    return cutoff.moment if (cutoff := _CURRENT.get()) else math.inf


def stop_if_late() -> None:
    """For a long loop that has no budget of its own."""
    if (cutoff := _CURRENT.get()) and time.monotonic() > cutoff.moment:
        raise CutOff


def pieces(count: int, first: int = 8) -> Iterator[slice]:
    """Slices that cover `count` problems: one with no cutoff, and otherwise each as large as is quick."""
    cutoff, done, size = _CURRENT.get(), 0, first
    if cutoff is None:
        yield slice(0, count)
        return
    while done < count:
        if (started := time.monotonic()) > cutoff.moment:
            raise CutOff
        yield slice(done, min(done + size, count))
        done, seconds = done + size, time.monotonic() - started
        size = max(1, min(8 * size, int(size * PIECE_SECONDS / (seconds + 1e-6))))
        if seconds > PIECE_SECONDS / 2:
            cutoff.alive()


def by_rows(
    function: Callable[[NDArray[Any]], NDArray[Any]], rows: NDArray[Any], work_each: float
) -> NDArray[Any]:
    """`function` of the rows, in parts if that is long. No cutoff changes the parts, or the result."""
    stop_if_late()
    if len(rows) * work_each < LONG_WORK:
        return function(rows)
    size, parts = max(1, int(LONG_WORK * PARTS_OF_LONG / work_each)), []
    for first in range(0, len(rows), size):
        stop_if_late()
        parts.append(function(rows[first : first + size]))
    return np.concatenate(parts)


def product(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """left @ right, which a cutoff can stop."""
    spend(left.size * right.shape[-1] if right.ndim > 1 else left.size, CALLS_OF_A_PRODUCT)
    if (
        left.ndim < 2
        or right.ndim < 2
        or max(left.size * right.shape[-1], right.size * left.shape[-2]) < LONG_WORK
    ):
        return np.asarray(left @ right)
    if left.ndim == right.ndim == 2:
        return by_rows(lambda rows: rows @ right, left, right.size)
    if right.ndim == 2:
        return product(left.reshape(-1, left.shape[-1]), right).reshape(*left.shape[:-1], -1)
    shape = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    lefts, rights = (np.broadcast_to(each, shape + each.shape[-2:]) for each in (left, right))
    # A loop over these would be slow.
    if left.shape[-2] * left.shape[-1] * right.shape[-1] < LONG_WORK / PARTS_OF_LONG**2:
        stop_if_late()
        return np.asarray(left @ right)
    result = np.empty((*shape, left.shape[-2], right.shape[-1]), np.result_type(left, right))
    for index in np.ndindex(shape):
        stop_if_late()
        result[index] = product(lefts[index], rights[index])
    return result
