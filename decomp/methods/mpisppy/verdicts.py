"""Decide whether a problem is infeasible or unbounded, which mpi-sppy's methods cannot.

Both questions are linear programs on the same tree, and go to Benders decomposition.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from decomp.methods.benders import solve_linear
from decomp.methods.benders.recourse import Recourse
from decomp.methods.run import Run
from decomp.model.share import Share
from decomp.model.transforms import recession, relaxed, without_costs
from decomp.parallel import Stop

Method = Callable[[Share, Run], None]


def _solved(method: Method, share: Share, outer: Run) -> Run:
    run = outer.inner(gap=0.1, spokes=False)
    run.until_stopped(lambda: method(share, run))
    if run.status in ("time_limit", "interrupted"):
        raise Stop(run.status)
    if run.status == "infeasible":
        raise outer.infeasible(run.culprit)
    return run


def rule_out_infeasible(share: Share, run: Run) -> np.ndarray | None:
    """Stop if the relaxation is infeasible, and else return a policy for it. Collective."""
    costless = without_costs(relaxed(share))
    policy = _solved(solve_linear, costless, run).policy
    if policy is None or policy.x is not None:
        return None if policy is None else policy.x
    return Recourse(costless, run).policy(policy.first_stage)


def rule_out_unbounded(share: Share, run: Run, method: Method) -> None:
    """Stop if costs can fall for ever. `method` looks for an integer policy. Collective."""
    largest = max(
        float(np.abs(group.template.table("cost", group.values)).max(initial=0.0))
        for _, group in share.groups()
    )
    noise = 1e-9 * max(share.world.allgather(largest))
    if _solved(solve_linear, recession(share), run).objective >= -noise:
        return
    search = method if share.integer_stages else solve_linear
    feasible = run.policy or _solved(search, without_costs(share), run).policy
    raise Stop("unbounded" if feasible else "stalled")
