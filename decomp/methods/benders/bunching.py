"""One optimal basis for many leaves.

When leaves differ only in row bounds, an optimal basis of one is dual feasible for all. It is
optimal for each whose basic values stay within their bounds, and those values are one matrix
product away.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from decomp.model.program import Lp
from decomp.solvers.highs import Highs

_TOLERANCE = 1e-8


class Buncher:
    """Tries each basis on the leaves still to come, for as long as that saves solves.

    Costs are counted by a fixed model and not by the clock, so that runs repeat exactly.
    """

    def __init__(self, model: Highs, lp: Lp, rows: np.ndarray) -> None:
        self._model, self._rows = model, rows
        self._n, m = len(lp.cost), len(lp.row_lower)
        self._lower, self._upper = np.r_[lp.lower, lp.row_lower], np.r_[lp.upper, lp.row_upper]
        self._lower[self._n + rows], self._upper[self._n + rows] = -np.inf, np.inf
        self._solve_cost = 40 + 0.4 * (m + self._n)  # microseconds, as are the other costs
        self._window = 256
        self._credit = 0.0
        self._pause = self._rest = 0

    def unsolved(self, lower: np.ndarray, upper: np.ndarray) -> Iterator[int]:
        """The leaves of a batch that `spread` has not served by the time their turn comes."""
        self._sides = np.ascontiguousarray(np.hstack([lower, upper]).T)
        self._varies = (self._sides != self._sides[:, :1]).any(axis=1)
        self._queue = np.arange(len(lower))
        self._consistent = not (lower > upper).any()
        self._next = 0
        while self._next < len(self._queue):
            self._next += 1
            yield int(self._queue[self._next - 1])

    def spread(self, i: int, value: np.ndarray, duals: np.ndarray, x: np.ndarray | None) -> bool:
        """Fill in the leaves for which the basis just found for leaf `i` is optimal too."""
        if self._rest or not self._consistent or len(self._queue) - self._next < 4:
            self._rest = max(0, self._rest - 1)
            return False
        model, n, r = self._model, self._n, len(self._rows)
        basic = model.basic_variables()
        if basic is None:
            return False
        variables = np.where(basic >= 0, basic, n - 1 - basic)
        position = np.full(len(self._lower), -1)
        position[variables] = np.arange(len(basic))
        position = position[n + self._rows]  # of each moving row in the basis
        point = np.concatenate([model.values(), model.activities()])
        own, dual = self._sides[:, i], duals[i]

        # A nonbasic row follows the bound that its dual's sign asks for.
        activity = point[n + self._rows]
        nearer_upper = np.abs(own[r:] - activity) < np.abs(own[:r] - activity)
        side = np.arange(r) + r * np.where(np.abs(dual) > 1e-9, dual < 0, nearer_upper)
        driving = np.flatnonzero((position < 0) & self._varies[side])
        if not np.isfinite(own[side[position < 0]]).all():
            return False
        response = model.basis_inverse(self._rows[driving]).reshape(len(driving), len(basic)).T
        response[basic < 0] *= -1
        limited = np.flatnonzero(position >= 0)
        limited = limited[self._varies[limited] | self._varies[r + limited]]
        low, high = self._lower[variables], self._upper[variables]
        held = position >= 0
        low[position[held]], high[position[held]] = own[:r][held], own[r:][held]
        low[position[limited]], high[position[limited]] = -np.inf, np.inf
        tested = np.count_nonzero(response, axis=1) > 0
        tested[position[limited]] = True
        start = point[variables]
        # The solver accepted this leaf within its own tolerance, so allow others as much.
        low, high = np.minimum(low, start) - _TOLERANCE, np.maximum(high, start) + _TOLERANCE

        end = min(self._next + self._window, len(self._queue))
        others = self._queue[self._next : end]
        change = self._sides[side[driving]].take(others, axis=1) - own[side[driving], None]
        with np.errstate(invalid="ignore"):  # an infinite bound gives NaN, which fails the test
            values = response[tested] @ change + start[tested, None]
            fits = ((values >= low[tested, None]) & (values <= high[tested, None])).all(axis=0)
            if len(limited):
                rows = values[(np.cumsum(tested) - 1)[position[limited]]]
                fits &= (rows >= self._sides[limited].take(others, axis=1) - _TOLERANCE).all(axis=0)
                fits &= (rows <= self._sides[r + limited].take(others, axis=1) + _TOLERANCE).all(
                    axis=0
                )
        served, change = others[fits], change[:, fits]
        value[served] = value[i] + dual[driving] @ change
        duals[served] = dual
        if x is not None:
            x[served] = x[i]
            x[np.ix_(served, basic[basic >= 0])] += (response[basic >= 0] @ change).T
        self._queue[self._next + len(served) : end] = others[~fits]
        self._next += len(served)
        self._account(fits, len(driving), len(values))
        return len(served) > 0

    def _account(self, fits: np.ndarray, driving: int, tested: int) -> None:
        """Widen the window while its far half pays for itself, and pause while nothing does."""
        each = 0.002 * (tested + driving) + 0.00005 * tested * driving
        cost = 90 + driving * (3 + 0.01 * len(self._lower)) + each * len(fits)
        far = np.count_nonzero(fits[len(fits) // 2 :]) * self._solve_cost
        if far > 4 * each * len(fits):
            self._window = min(2 * self._window, 1 << 17)
        elif far < each * len(fits) and len(fits) == self._window:
            self._window = max(self._window * 7 // 8, 32)
        self._credit = min(self._credit + fits.sum() * self._solve_cost - cost, 30 * cost)
        if self._credit >= 0:
            self._pause = 0
        elif self._credit < -4 * cost:
            self._rest = self._pause = min(2 * self._pause + 16, 2048)
            self._credit = -2 * cost
