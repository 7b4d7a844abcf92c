"""A linear program written an array at a time.

The heuristic solves hundreds, each in about the time that Pyomo takes to write a few rows.
"""

from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

import decomp

Term = tuple[ArrayLike, np.ndarray]  # coefficients and column numbers


class Program:
    """Minimise over columns that are at least 0."""

    def __init__(self) -> None:
        self._columns: list[list[np.ndarray]] = []
        self._limits: list[list[np.ndarray]] = []
        self._entries: list[list[np.ndarray]] = []
        self._width = self._height = 0

    def columns(
        self, cost: ArrayLike, upper: ArrayLike = np.inf, whole: bool = False
    ) -> np.ndarray:
        """The numbers of new columns, in the shape of `cost`."""
        self._columns.append(_flat(cost, upper, whole))
        self._width += np.size(cost)
        return np.arange(self._width - np.size(cost), self._width).reshape(np.shape(cost))

    def rows(self, lower: ArrayLike, upper: ArrayLike, *terms: Term) -> np.ndarray:
        """The numbers of new rows, in the shape to which the limits and the terms broadcast."""
        shape = np.broadcast(lower, upper, *(columns for _, columns in terms)).shape
        rows = self._height + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._height += rows.size
        self._limits.append(_flat(lower, upper, rows)[:2])
        for term in terms:
            self.add(rows, term)
        return rows

    def add(self, rows: np.ndarray, term: Term) -> None:
        """Add a term to some rows. Where a row is broadcast, it gets the sum."""
        self._entries.append(_flat(term[0], rows, term[1]))

    def solve(self, seconds: float = np.inf) -> tuple[float, np.ndarray] | None:
        """The optimum and its point, or None if there is no feasible one."""
        highs = self._run(seconds)
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kInfeasible:
            return None
        if status != highspy.HighsModelStatus.kOptimal:
            raise decomp.DecompError(
                f"HiGHS ended with {highs.modelStatusToString(status)!r} on a lot-sizing program. "
                "Use units in which costs, times and quantities are closer to 1."
            )
        return highs.getObjectiveValue(), np.maximum(highs.getSolution().col_value, 0.0)

    def bound(self, seconds: float) -> float:
        """What can be proven of an integer program's optimum in that time."""
        highs = self._run(seconds)
        ends = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit
        info = highs.getInfo()
        searched = highs.getModelStatus() in ends and info.mip_node_count >= 0
        return info.mip_dual_bound if searched and info.mip_dual_bound < np.inf else -np.inf

    def _run(self, seconds: float) -> Any:
        cost, upper, whole = map(np.concatenate, zip(*self._columns, strict=True))
        limits = map(np.concatenate, zip(*self._limits, strict=True))
        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_array((values, (rows, columns)), (self._height, self._width))
        highs: Any = highspy.Highs()
        for option in ("output_flag", False), ("threads", 1), ("time_limit", float(seconds)):
            highs.setOptionValue(*option)
        columnwise = minimise = 1
        highs.passModel(
            *(self._width, self._height, matrix.nnz, columnwise, minimise, 0.0),
            *(cost, np.zeros(self._width), upper, *limits),
            *(matrix.indptr, matrix.indices, matrix.data, whole.astype(np.int32)),
        )
        highs.run()
        return highs


def _flat(*arrays: ArrayLike) -> list[np.ndarray]:
    return [array.ravel() for array in np.broadcast_arrays(*arrays)]
