"""Benders decomposition: two-stage and nested."""

from __future__ import annotations

from functools import cache

import numpy as np

from decomp.methods.benders.nested import NestedBenders
from decomp.methods.benders.recourse import MAYBE_UNBOUNDED
from decomp.methods.benders.two_stage import TwoStageBenders
from decomp.methods.run import Run
from decomp.model.share import Share
from decomp.model.transforms import recession, without_costs
from decomp.parallel import Stop


def solve_linear(
    share: Share, run: Run, method: TwoStageBenders | NestedBenders | None = None
) -> None:
    """Solve the linear relaxation. Its policies go to `run`, so it should be the problem itself."""

    @cache
    def rule_out_unbounded() -> None:
        if not _descends_for_ever(share, run):
            return
        if run.policy is None:
            feasibility = _solved(without_costs(share), run)
            if feasibility.status == "infeasible":
                raise run.infeasible(feasibility.culprit)
            if feasibility.policy is None:
                raise Stop("stalled")
        raise Stop("unbounded")

    chosen = method or _method(share, run)
    reason = share.world.until_stopped(lambda: chosen.solve(rule_out_unbounded))
    if reason == MAYBE_UNBOUNDED:
        rule_out_unbounded()
        reason = "stalled"
    if reason:
        raise Stop(reason)


def _method(share: Share, run: Run) -> TwoStageBenders | NestedBenders:
    return (TwoStageBenders if share.stages == 2 else NestedBenders)(share, run)


def _solved(share: Share, outer: Run) -> Run:
    """A finished run on a problem that is sure to be bounded."""
    run = outer.inner(gap=0.1)
    run.until_stopped(lambda: _method(share, run).solve(lambda: None))
    if run.status in ("time_limit", "interrupted"):
        raise Stop(run.status)
    return run


def _descends_for_ever(share: Share, run: Run) -> bool:
    largest = max(
        float(np.abs(group.template.table("cost", group.values)).max(initial=0.0))
        for _, group in share.groups()
    )
    noise = 1e-9 * max(share.world.allgather(largest))
    return _solved(recession(share), run).objective < -noise
