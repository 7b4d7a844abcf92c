"""A counter that ranks draw numbers from without waiting for each other."""

from __future__ import annotations

import atexit
from collections.abc import Iterator
from typing import Any

import numpy as np

from decomp.parallel import World, _mpi

_windows: dict[World, Any] = {}


class Tickets:
    """Hands each of range(count) to the first rank that is free. Making one is collective.

    Where MPI has no one-sided communication, the numbers are dealt in turn.
    """

    def __init__(self, world: World, count: int) -> None:
        self._world, self._count = world, count
        self._window = _window(world) if 1 < world.size < count else None
        if self._window is not None:
            self._start = world.broadcast(self._add(0) if world.leads else 0)

    def __iter__(self) -> Iterator[int]:
        number, size = self._world.rank, self._world.size
        while number < self._count:
            yield number
            number = size + (number if self._window is None else self._add(1) - self._start)

    def withdraw(self) -> None:
        """No rank gets a further number."""
        if self._window is not None:
            self._add(self._count)

    def _add(self, amount: int) -> int:
        window: Any = self._window
        before = np.zeros(1, np.int64)
        window.Lock(0, _mpi().LOCK_SHARED)
        window.Fetch_and_op(np.array([amount], np.int64), before, 0)
        window.Unlock(0)
        return int(before[0])


def _window(world: World) -> Any:
    if world not in _windows:
        _windows[world] = _allocated(world)
    return _windows[world]


@atexit.register
def release() -> None:
    """Collective. After a failure, which all ranks share, it is left to the end of the process."""
    while _windows:
        window = _windows.popitem()[1]
        if window is not None and not _mpi().Is_finalized():
            window.Free()


def _allocated(world: World) -> Any:
    mpi = _mpi()
    world.any(False)
    try:
        window = mpi.Win.Allocate(8 if world.leads else 0, 8, comm=world.comm)
    except (mpi.Exception, NotImplementedError):
        window = None
    if world.any(window is None):
        return None
    if world.leads:
        window.Lock(0)
        window.Put(np.zeros(1, np.int64), 0)
        window.Unlock(0)
    return window
