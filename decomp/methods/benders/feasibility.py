"""How far a program is from feasible, which is what a feasibility cut is made of."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from decomp.model.program import Lp
from decomp.solvers import Solver, Status


def elastic(lp: Lp) -> Lp:
    """The least total violation of the rows of `lp`, whose columns come first."""
    n, m = len(lp.cost), len(lp.row_lower)
    ones, rows = np.ones(2 * m), np.arange(m)
    lp = replace(lp.relaxed(), cost=np.zeros(n), offset=0.0).with_columns(
        ones, 0 * ones, ones * np.inf
    )
    return replace(
        lp,
        row=np.r_[lp.row, rows, rows],
        column=np.r_[lp.column, n + np.arange(2 * m)],
        value=np.r_[lp.value, ones[:m], -ones[:m]],
    )


def negligible(violation: float, sizes: np.ndarray) -> bool:
    """Whether a parent's solver could overlook a cut that is violated by so little."""
    return violation <= 1e-6 + 1e-11 * np.abs(sizes[np.isfinite(sizes)]).max(initial=0.0)


def widened(model: Solver, violation: float) -> Solver:
    """A solved copy of `model` with rows just wide enough to be feasible.

    Its value is nowhere above the true one, so its cuts are valid.
    """
    lp = model.lp()
    for margin in (violation + 1e-8, 2 * violation + 1e-6):
        copy = model.fresh(
            replace(lp, row_lower=lp.row_lower - margin, row_upper=lp.row_upper + margin)
        )
        copy.where = model.where
        if copy.solve() is not Status.INFEASIBLE:
            return copy
    raise model.failure()
