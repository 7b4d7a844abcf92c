"""Branch and cut for two stages: one search of the first stage, with Benders cuts on demand.

With integer recourse, the state must be binary, and this is the integer L-shaped method. A
candidate's integer programs are solved only once it has survived the cuts of their relaxations.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp.methods.benders.cuts import FEASIBILITY, Cuts, Future, lifted
from decomp.methods.benders.node import NodeModel
from decomp.methods.benders.recourse import Recourse, Selection
from decomp.methods.ef import settled
from decomp.methods.evaluation import leaf_costs, root_lp
from decomp.methods.run import Policy, Run
from decomp.model.share import Share
from decomp.solvers import Rows
from decomp.solvers.lazy import LazySearch

_TICK = 1.0  # seconds between looks at the clock and the bound, when no candidate comes


@dataclass
class Verdict:
    """What is known of one state. `value` is a lower bound on the expected recourse cost."""

    value: float
    cuts: Cuts
    relaxed: Cuts  # the cuts of the relaxations
    unsent: np.ndarray  # which cuts the search does not have yet
    final: bool


class BranchAndCut:
    """The leading rank searches. The others wait for its word to evaluate a candidate."""

    def __init__(
        self, share: Share, run: Run, recourse: Recourse, everything: Selection, cuts: Cuts
    ) -> None:
        self.share, self.run, self.world = share, run, share.world
        self.recourse, self.everything = recourse, everything
        self.root, self.n = root_lp(share), len(share.root.template.shape.variables)
        self.integer_recourse = 1 in share.integer_stages
        self.future = Future(everything.weights, len(share.states[1]))
        self.future.add(cuts)
        self.master = NodeModel(
            share, 0, share.root, self.future, run.solver, lambda: "the master", True
        )
        self._kept = [cuts]
        self._verdicts: dict[bytes, Verdict] = {}
        self._suggested: dict[bytes, np.ndarray] = {}  # by the search's own heuristics
        self._standing: list[np.ndarray] = []
        self._excess = 0.0  # of the best policy's cost over its relaxation's
        self._ticked = time.monotonic()
        self._bound: Callable[[], float] = lambda: -math.inf

    def solve(self) -> None:
        run, world = self.run, self.world
        run.keepers["search"] = lambda: Cuts.joined(self._kept).arrays() if world.leads else {}
        if not world.leads:
            while (order := world.broadcast(None)) is not None:
                getattr(self, order[0])(*order[1:])
            return
        if run.policy is not None:
            self._suggested[b""] = run.policy.first_stage
        search = LazySearch(self.master.model.lp(), self)
        self._bound = search.bound
        began, outside = time.monotonic(), run.times()
        try:
            search.run(0.9 * run.options.gap, run.remaining)
        finally:
            now = run.times()
            run.master_seconds += time.monotonic() - began
            run.master_seconds -= sum(now[kind] - outside[kind] for kind in ("solve", "wait"))
            run.prove(self._proven())
        if search.bound() == math.inf and run.policy is None:
            raise run.infeasible(None)
        self._everyone("_step", run.bound)
        world.broadcast(None)

    def _everyone(self, *order: Any) -> Any:
        self.world.broadcast(order)
        return getattr(self, order[0])(*order[1:])

    # Collective.

    def _step(self, bound: float) -> None:
        self.run.prove(bound)
        self.run.step()

    def _relax(self, x: np.ndarray) -> tuple[float, Cuts]:
        value, cuts = self.recourse.cuts(self.recourse.state(x), self.everything)
        if not self.integer_recourse:
            self.run.offer(Policy(self._own_cost(x) + value, x))
        return value, cuts

    def _resolve(self, x: np.ndarray, allowance: float) -> np.ndarray:
        """Each cluster's mean cost with integers, or a bound that shows `x` to be no better."""
        costs = leaf_costs(self.recourse, x, True, allowance)
        weight, cluster, weights = (
            self.everything.weight,
            self.everything.cluster,
            self.everything.weights,
        )
        sums = np.bincount(cluster, weight * costs.lower, len(weights))
        sums = self.world.sum(np.r_[sums, weight @ costs.upper])
        self.run.offer(Policy(self._own_cost(x) + float(sums[-1]), x, costs.policy))
        return sums[:-1] / weights

    def _own_cost(self, x: np.ndarray) -> float:
        return float(self.root.cost @ x) + self.root.offset

    # The search's judge, on the leading rank.

    def _candidate(self, point: np.ndarray) -> tuple[np.ndarray, bytes]:
        x = np.where(self.root.integer, point[: self.n].round(), point[: self.n])
        x = np.clip(x, self.root.lower, self.root.upper) + 0.0
        return x, x.tobytes()

    def _verdict(self, x: np.ndarray, key: bytes) -> Verdict:
        if key not in self._verdicts:
            exact = settled(self.root, x, self.run)
            value, cuts = self._everyone("_relax", x if exact is None else exact)
            final = not self.integer_recourse or value == math.inf
            self._verdicts[key] = Verdict(value, cuts, cuts, np.ones(len(cuts), bool), final)
            self._judged(x, self._verdicts[key])
        return self._verdicts[key]

    def _conclude(self, x: np.ndarray, verdict: Verdict) -> None:
        state, before = self.recourse.state(x), self.run.objective
        relaxed = self._own_cost(x) + verdict.value
        means = self._everyone("_resolve", x, before - relaxed)
        if self.run.objective < before:
            self._excess = self.run.objective - relaxed
        if means.max() == math.inf:
            cuts = Cuts.at(state, np.array([FEASIBILITY]), np.ones(1), 2 * state[None] - 1)
        else:
            cuts = lifted(verdict.relaxed, state, means)
        verdict.cuts = Cuts.joined([verdict.cuts, cuts])
        verdict.unsent = np.r_[verdict.unsent, np.ones(len(cuts), bool)]
        verdict.value, verdict.final = float(means @ self.everything.weights), True
        self._judged(x, verdict)

    def _judged(self, x: np.ndarray, verdict: Verdict) -> None:
        total = self._own_cost(x) + verdict.value
        if verdict.final and total <= self.run.objective + 1e-9 * (1 + abs(total)) < math.inf:
            self._standing.append(self._point(x, verdict.cuts))
        self._tick()

    def _point(self, x: np.ndarray, cuts: Cuts) -> np.ndarray:
        """`x` with the least thetas that these cuts allow."""
        return np.r_[x, cuts.envelope(self.recourse.state(x), len(self.future.weights))[:-1]]

    def _proven(self) -> float:
        bound = min(self._bound(), self.run.objective)
        return -math.inf if bound == math.inf else bound

    def _tick(self) -> None:
        self._ticked = time.monotonic()
        self._everyone("_step", self._proven())

    def _violated(self, verdict: Verdict, point: np.ndarray) -> np.ndarray:
        cuts = verdict.cuts
        heights = cuts.heights(self.recourse.state(point[: self.n]))
        thetas = np.r_[point[self.n :], 0.0][cuts.target]
        return verdict.unsent & (heights > thetas + 1e-8 * (1 + np.abs(heights)))

    def _send(self, verdict: Verdict, which: np.ndarray) -> Rows | None:
        if not which.any():
            return None
        verdict.unsent = verdict.unsent & ~which
        self._kept.append(verdict.cuts[which])
        return self.master.rows(self._kept[-1])

    def objections(self, point: np.ndarray) -> Rows | None:
        x, key = self._candidate(point)
        verdict = self._verdict(x, key)
        if not verdict.final and not self._violated(verdict, point).any():
            self._conclude(x, verdict)
        return self._send(verdict, self._violated(verdict, point))

    def accepts(self, point: np.ndarray) -> bool:
        x, key = self._candidate(point)
        verdict = self._verdicts.get(key)
        if verdict is None or not verdict.final:
            self._suggested[key] = x
            return False
        return verdict.value < math.inf and not self._violated(verdict, point).any()

    def between_nodes(self) -> tuple[list[Rows], list[np.ndarray]]:
        rows, hopeful = [], []
        suggested, self._suggested = self._suggested, {}
        for x in suggested.values():
            self._kept = [Cuts.joined(self._kept)]
            known = self._point(x, self._kept[0])
            estimate = self._own_cost(x) + known[self.n :] @ self.future.weights + self._excess
            if estimate >= self.run.objective and self._verdicts:
                continue
            verdict = self._verdict(x, x.tobytes())
            rows.append(self._send(verdict, self._violated(verdict, known)))
            if not verdict.final:
                hopeful.append((self._own_cost(x) + verdict.value, x, verdict))
        if hopeful:
            relaxed, x, verdict = min(hopeful, key=lambda each: each[0])
            if relaxed + self._excess < self.run.objective:
                self._conclude(x, verdict)
        if time.monotonic() > self._ticked + _TICK:
            self._tick()
        standing, self._standing = self._standing, []
        return [each for each in rows if each is not None], standing
