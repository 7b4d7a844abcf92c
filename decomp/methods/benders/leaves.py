"""Solve many leaves of one template on one live model.

The links are moved to the right-hand side, and random bounds of variables become rows. Leaves
then differ in row bounds, and perhaps in costs and in the coefficients of their own variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from decomp.methods.benders.bunching import Buncher
from decomp.methods.benders.feasibility import elastic, negligible, widened
from decomp.methods.ef import settled
from decomp.methods.run import Run
from decomp.model.program import Group, Lp
from decomp.solvers import Solver, Status
from decomp.solvers.highs import Highs

_CHUNK, _CHUNK_ROWS = 2_000_000, 65_536  # the most numbers, and rows, in a working table
_BASIS_MEMORY = 200_000_000  # bytes of stored bases


@dataclass
class Outcomes:
    """For each leaf: the value of its linear relaxation, and that value's slope in the links.

    Where a leaf is not `feasible` they describe its least violation instead. An unbounded leaf
    has the value -inf.
    """

    value: np.ndarray
    slope: np.ndarray
    feasible: np.ndarray
    x: np.ndarray | None = None


@dataclass
class Batch:
    """Some leaves' changes to the live model, with a row for each leaf."""

    lower: np.ndarray  # of the moving rows
    upper: np.ndarray
    costs: np.ndarray
    entries: np.ndarray
    technology: np.ndarray  # the coefficients of the links
    link_costs: np.ndarray
    constant: np.ndarray  # what the links and the offset add to the objective


class Leaves:
    def __init__(self, group: Group, run: Run, name: Callable[[int], str]) -> None:
        self.group, self._run = group, run
        template, shape = group.template, group.template.shape
        n, m = len(shape.variables), len(shape.rows)
        moving = {part: indices for part, (indices, _) in template.moving.items()}
        linked = shape.column >= n
        self._technology = np.flatnonzero(linked)
        self._costs = moving["cost"][moving["cost"] < n].astype(np.int32)
        self._entries = moving["value"][~linked[moving["value"]]]
        self._at = (shape.row[self._entries], shape.column[self._entries])
        self._bounded = np.union1d(moving["lower"], moving["upper"])
        random_rows = np.union1d(moving["row_lower"], moving["row_upper"])
        self._own_rows = np.union1d(shape.row[linked], random_rows)
        extra = m + np.arange(len(self._bounded))
        self._rows = np.r_[self._own_rows, extra].astype(np.int32)
        self._row_of = np.searchsorted(self._own_rows, shape.row[linked])
        self._link_of = shape.column[linked] - n
        self._to_rows = _Summer(self._row_of, len(self._own_rows))
        self._to_links = _Summer(self._link_of, len(shape.links))

        full = shape.lp(template.numbers(group.values[0]))
        lower, upper = full.lower[:n], full.upper[:n]
        lower[self._bounded], upper[self._bounded] = -np.inf, np.inf
        self.lp = Lp(
            *(full.cost[:n], lower, upper, shape.integer),
            np.r_[full.row_lower, np.zeros(len(extra))],
            np.r_[full.row_upper, np.zeros(len(extra))],
            np.r_[shape.row[~linked], extra],
            np.r_[shape.column[~linked], self._bounded],
            np.r_[full.value[~linked], np.ones(len(extra))],
        )
        self._current = 0
        self._where = lambda: f"node {name(group.nodes[self._current])!r}"
        self._bases: dict[int, Any] = {}
        self._keeps_bases = m >= 50 and len(group.nodes) * (n + m + 500) < _BASIS_MEMORY
        self.solves = 0

    def _live(self, lp: Lp) -> Solver:
        model = self._run.solver(lp)
        model.where = self._where
        return model

    @cached_property
    def _model(self) -> Solver:
        model = self._live(self.lp.relaxed())
        if isinstance(model, Highs):  # steepest-edge weights cost more to set up than they save
            model.configure(simplex_dual_edge_weight_strategy=1)
        return model

    @cached_property
    def _elastic(self) -> Solver:
        return self._live(elastic(self.lp))

    @cached_property
    def _integer_model(self) -> Solver:
        return self._live(self.lp)

    @cached_property
    def _buncher(self) -> Buncher | None:
        fixed_recourse = not len(self._costs) and not len(self._entries)
        if fixed_recourse and isinstance(self._model, Highs) and len(self.lp.value):
            return Buncher(self._model, self.lp, self._rows)
        return None

    def chunks(self, count: int) -> Iterator[slice]:
        """Parts of range(count) that are small enough for one call of `solve`."""
        width = max(len(self._technology), len(self.lp.row_lower), len(self.lp.cost) // 4, 1)
        size = min(max(16, _CHUNK // width), _CHUNK_ROWS)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def _batch(self, rows: np.ndarray, links: np.ndarray) -> Batch:
        table, values = self.group.template.table, self.group.values[rows]
        n = len(self.lp.cost)
        technology = _compact(table("value", values, self._technology))
        link_costs = _compact(table("cost", values, n + np.arange(links.shape[1])))
        shift = self._to_rows(technology * links[:, self._link_of])
        sides = []
        for side in ("lower", "upper"):
            bounds = table(f"row_{side}", values, self._own_rows) - shift
            if len(self._bounded):
                bounds = np.hstack([bounds, table(side, values, self._bounded)])
            sides.append(np.ascontiguousarray(bounds))
        return Batch(
            sides[0],
            sides[1],
            table("cost", values, self._costs),
            table("value", values, self._entries),
            technology,
            link_costs,
            (link_costs * links).sum(axis=1) + table("offset", values)[:, 0],
        )

    def _load(self, model: Solver, batch: Batch, i: int, costs: bool = True) -> None:
        model.set_row_bounds(self._rows, batch.lower[i], batch.upper[i])
        if costs and len(self._costs):
            model.set_costs(self._costs, batch.costs[i])
        if len(self._entries):
            model.set_entries(*self._at, batch.entries[i])

    def solve(self, rows: np.ndarray, links: np.ndarray, primal: bool = False) -> Outcomes:
        """Solve the relaxations of the group's `rows`. `links` has one row for all, or one each."""
        batch = self._batch(rows, links)
        count, model, bases = len(rows), self._model, self._bases
        value, feasible = np.empty(count), np.ones(count, bool)
        duals = np.empty((count, len(self._rows)))
        x = np.zeros((count, len(self.lp.cost))) if primal else None
        buncher = self._buncher
        for i in buncher.unsolved(batch.lower, batch.upper) if buncher else range(count):
            self._run.check()
            row = self._current = int(rows[i])
            self._load(model, batch, i)
            if row in bases:
                model.set_basis(bases[row])
            status = model.solve()
            self.solves += 1
            solved: Solver | None = model
            if status is Status.INFEASIBLE:
                solved, feasible[i] = self._measure(batch, i)
            if solved is None:  # its own bounds conflict, whatever the links are
                value[i], duals[i] = 1.0, 0.0
            elif solved.objective == math.inf:
                value[i], duals[i] = -math.inf, 0.0
            else:
                value[i], duals[i] = solved.objective, solved.duals()[self._rows]
                if x is not None and feasible[i]:
                    x[i] = solved.values()
            if status is Status.OPTIMAL:
                bunched = buncher is not None and buncher.spread(i, value, duals, x)
                if self._keeps_bases and not bunched:
                    bases[row] = model.basis()
        slope = -self._to_links(duals[:, self._row_of] * batch.technology)
        slope += feasible[:, None] * batch.link_costs
        return Outcomes(value + feasible * batch.constant, slope, feasible, x)

    def _measure(self, batch: Batch, i: int) -> tuple[Solver | None, bool]:
        """For a leaf that the solver calls infeasible: the solve to cut from, and the verdict."""
        self._load(self._elastic, batch, i, costs=False)
        if self._elastic.solve() is not Status.OPTIMAL:
            return None, False
        if negligible(self._elastic.objective, np.r_[batch.lower[i], batch.upper[i]]):
            return widened(self._model, self._elastic.objective), True
        return self._elastic, False

    def solve_integer(
        self,
        row: int,
        links: np.ndarray,
        gap: float,
        enough: float = math.inf,
        nodes: int | None = None,
    ) -> tuple[float, float, np.ndarray | None]:
        """One leaf with its integers: a bound, the cost of the best point found, and that point.

        The solve ends early once its bound is above `enough`, or after so many `nodes`.
        """
        batch = self._batch(np.array([row]), links[None])
        model, self._current, constant = self._integer_model, row, float(batch.constant[0])
        self._load(model, batch, 0)
        status = model.solve(
            self._run.limits(
                gap, until=lambda _, bound: bound + constant > enough, nodes=nodes, light=True
            )
        )
        self._run.check()
        if status is Status.INFEASIBLE:
            return math.inf, math.inf, None
        if status is Status.UNBOUNDED:
            return -math.inf, -math.inf, None
        lp = model.lp()
        x = settled(lp, model.values(), self._run) if model.objective < math.inf else None
        return model.bound + constant, math.inf if x is None else float(lp.cost @ x) + constant, x


def _compact(table: np.ndarray) -> np.ndarray:
    """One row in place of a table whose rows are all the same view."""
    return table[:1] if table.strides[0] == 0 else table


class _Summer:
    """Adds up the columns of a table that have the same target."""

    def __init__(self, targets: np.ndarray, size: int) -> None:
        self._size = size
        self._order = np.argsort(targets, kind="stable")
        self._targets, self._starts = np.unique(targets[self._order], return_index=True)
        self._matrix = None
        if len(targets) * size <= 4096:  # a product beats reduceat on narrow tables
            self._matrix = (targets[:, None] == np.arange(size)).astype(float)

    def __call__(self, table: np.ndarray) -> np.ndarray:
        if self._matrix is not None:
            return table @ self._matrix
        sums = np.zeros((len(table), self._size))
        sums[:, self._targets] = np.add.reduceat(table[:, self._order], self._starts, axis=1)
        return sums
