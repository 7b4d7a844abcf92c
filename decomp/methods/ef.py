"""The extensive form, solved in one piece on the leading rank."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from decomp import signals
from decomp.methods.run import Policy, Run
from decomp.model.extensive import extensive_form, owners
from decomp.model.gathering import packed, unpacked, whole
from decomp.model.program import Lp
from decomp.model.share import Share
from decomp.parallel import Stop
from decomp.solvers import Status


def solve(share: Share, run: Run) -> None:
    run.check()
    world = share.world
    tree = whole(share)
    start = run.policy.x if run.policy else None
    parts = [] if start is None else world.gather(packed(share, start))
    answer = None
    if tree is not None:
        answer = _solve_whole(tree, run, unpacked(tree, parts) if parts else None)
    answer = world.broadcast(answer)
    assert answer is not None
    status, cost, bound, found = answer
    if status is Status.INFEASIBLE:
        raise run.infeasible(tree and culprit(tree, run))
    if status is Status.UNBOUNDED:
        raise Stop("unbounded")
    run.prove(bound)
    if found is not None:
        run.offer(policy_of(share, unpacked(share, [found]), cost))
    run.step()
    if status is Status.STOPPED:
        raise Stop("interrupted" if world.any(bool(signals.received)) else "time_limit")


def policy_of(share: Share, x: np.ndarray, cost: float) -> Policy:
    return Policy(cost, share.view(x, 0, share.root)[0].copy(), x)


def _solve_whole(
    tree: Share, run: Run, start: np.ndarray | None
) -> tuple[Status, float, float, dict[str, np.ndarray] | None]:
    lp = extensive_form(tree)
    scale = cost_scale(lp, tree.scenarios)
    model = run.solver(replace(lp, cost=lp.cost * scale, offset=lp.offset * scale))
    model.where = lambda: "the extensive form"
    shown = time.monotonic()

    def watch(objective: float, bound: float) -> bool:
        nonlocal shown
        if time.monotonic() > shown + 2:
            shown = time.monotonic()
            run.report(objective / scale, bound / scale)
        enough = objective / scale - run.bound <= run.options.gap * abs(objective / scale)
        return bool(signals.received) or (enough and objective < math.inf)

    # A little under the gap asked for, since rounding the integers can move the cost.
    status = model.solve(run.limits(0.99 * run.options.gap, start=start, watch=watch))
    x = settled(lp, model.values(), run) if model.objective < math.inf else None
    if x is None:
        return status, math.inf, model.bound / scale, None
    return status, float(lp.cost @ x) + lp.offset, model.bound / scale, packed(tree, x)


def cost_scale(lp: Lp, scenarios: int) -> float:
    """A power of two that keeps costs weighted by small probabilities above the tolerances."""
    largest = np.abs(lp.cost).max(initial=0.0)
    if largest == 0:
        return 1.0
    wanted = min(max(scenarios, 1 / largest), 1e6 / largest)
    return 2.0 ** max(0, math.floor(math.log2(wanted)))


def settled(lp: Lp, x: np.ndarray, run: Run) -> np.ndarray | None:
    """A solver's point with whole integers and exact bounds, or None if that breaks it."""
    x = np.clip(np.where(lp.integer, np.round(x), x), lp.lower, lp.upper)
    if lp.violation(x) > 1e-7 and lp.integer.any():
        every_row = np.ones(len(lp.row_lower), bool)
        model = run.solver(lp.restricted(~lp.integer, x, every_row))
        if model.solve() is Status.OPTIMAL:
            x[~lp.integer] = model.values()
            x = np.clip(x, lp.lower, lp.upper)
    return x if lp.violation(x) <= 1e-5 else None


def culprit(tree: Share, run: Run) -> str | None:
    """The first node, stage by stage, that cannot be satisfied together with those before it."""
    lp = extensive_form(tree)
    lp = replace(lp, cost=np.zeros_like(lp.cost))
    columns, rows = owners(tree), owners(tree, of_rows=True)
    sizes = np.cumsum([len(level) for level in tree.levels])
    feasible, infeasible = 0, int(sizes[-1])  # counts of nodes
    while infeasible - feasible > 1:
        count = min(2 * feasible + 1, (feasible + infeasible) // 2)
        status = run.solver(lp.restricted(columns < count, lp.cost, rows < count)).solve(
            run.limits()
        )
        if status is Status.STOPPED:
            return None
        feasible, infeasible = (
            (feasible, count) if status is Status.INFEASIBLE else (count, infeasible)
        )
    stage = int(np.searchsorted(sizes, infeasible))
    return tree.name(stage, infeasible - 1 - (sizes[stage - 1] if stage else 0))
