"""The second stage of a two-stage tree as one function of the first, evaluated over ranks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from decomp.methods.benders.cuts import FEASIBILITY, Cuts, clusters_of
from decomp.methods.benders.leaves import Leaves, Outcomes
from decomp.methods.run import Run
from decomp.model.share import Share, scramble
from decomp.parallel import Stop

MAYBE_UNBOUNDED = "maybe unbounded"
_MOST_FEASIBILITY_CUTS = 16  # from one rank in one round


@dataclass
class Selection:
    """Some scenarios in clusters, with weights that sum to 1. The arrays are by own leaf."""

    weight: np.ndarray  # zero for a leaf that is left out
    cluster: np.ndarray
    weights: np.ndarray  # of the clusters, over all ranks
    count: int


class Recourse:
    def __init__(self, share: Share, run: Run) -> None:
        self.share, self.run, self.level = share, run, share.levels[1]
        self.wiring = share.wiring(0, share.root.template.shape)
        self.leaves = [Leaves(group, run, partial(share.name, 1)) for group in self.level.groups]
        self.integer = any(leaves.lp.integer.any() for leaves in self.leaves)  # on this rank

    def state(self, first_stage: np.ndarray) -> np.ndarray:
        return self.wiring.outgoing(first_stage, np.empty(0))

    def select(self, clusters: int, about: int | None = None) -> Selection:
        """All scenarios, or a pseudo-random choice of about so many, the same on any ranks."""
        share, weight = self.share, self.level.probability
        if about is not None:
            chance = np.minimum(1.0, about * weight)
            draw = scramble(share.identities[1]) / 2.0**64
            weight = np.where(draw < chance, weight / chance, 0.0)
        cluster = clusters_of(self.level.index, share.scenarios, clusters)
        sums = np.bincount(cluster, weight, min(clusters, share.scenarios))
        sums = share.world.sum(np.r_[sums, np.count_nonzero(weight)])
        weights, total = sums[:-1], 1.0 if about is None else max(sums[:-1].sum(), 1e-300)
        used = weights > 0
        return Selection(
            weight / total, (np.cumsum(used) - 1)[cluster], weights[used] / total, int(sums[-1])
        )

    def solved(
        self, state: np.ndarray, chosen: np.ndarray | None = None, primal: bool = False
    ) -> Iterator[tuple[Leaves, np.ndarray, np.ndarray, Outcomes]]:
        """Chunk by chunk: the solver, its rows, where its links lie in the state, the outcomes."""
        for leaves in self.leaves:
            nodes = leaves.group.nodes
            rows = np.arange(len(nodes)) if chosen is None else np.flatnonzero(chosen[nodes])
            links = self.share.wiring(1, leaves.group.template.shape).links
            for chunk in leaves.chunks(len(rows)):
                yield (
                    leaves,
                    rows[chunk],
                    links,
                    leaves.solve(rows[chunk], state[None, links], primal),
                )

    def cuts(self, state: np.ndarray, selection: Selection) -> tuple[float, Cuts]:
        """The relaxation's expected value (inf if a leaf is infeasible), and cuts. Collective."""
        sums = np.zeros((len(selection.weights), 2 + len(state)))  # infeasible, value, slope
        worst: list[tuple[float, int, np.ndarray]] = []
        for leaves, rows, links, found in self.solved(state, selection.weight > 0):
            if found.value.min() == -math.inf:
                raise Stop(MAYBE_UNBOUNDED)
            nodes = leaves.group.nodes[rows]
            weight, cluster = selection.weight[nodes], selection.cluster[nodes]
            table = np.column_stack([~found.feasible, found.value, found.slope]) * weight[:, None]
            starts = np.flatnonzero(np.diff(cluster, prepend=-1))
            np.add.at(
                sums,
                np.ix_(cluster[starts], np.r_[0, 1, 2 + links]),
                np.add.reduceat(table, starts),
            )
            bad = np.flatnonzero(~found.feasible)
            for i in strongest(found.value[bad], found.slope[bad]):
                slope = np.zeros(len(state))
                slope[links] = found.slope[bad[i]]
                worst.append((float(found.value[bad[i]]), nodes[bad[i]], slope))
        sums = self.share.world.sum(sums)
        complete = np.flatnonzero(sums[:, 0] == 0)
        means = sums[complete] / selection.weights[complete, None]
        cuts = Cuts.at(state, complete, means[:, 1], means[:, 2:])
        if len(complete) == len(sums):
            return float(sums[:, 1].sum()), cuts
        return math.inf, Cuts.joined(
            [cuts, *self.share.world.allgather(self._barring(state, worst))]
        )

    def _barring(self, state: np.ndarray, worst: list[tuple[float, int, np.ndarray]]) -> Cuts:
        if not worst:
            return Cuts.none(len(state))
        values, nodes, slopes = (np.array(column) for column in zip(*worst, strict=True))
        pick = strongest(values, slopes)
        names = [self.share.name(1, node) for node in nodes[pick]]
        return Cuts.at(state, np.full(len(pick), FEASIBILITY), values[pick], slopes[pick], names)

    def policy(self, first_stage: np.ndarray) -> np.ndarray:
        """This rank's part of the policy in which every leaf is optimal for `first_stage`."""
        policy = np.empty(self.share.size)
        self.share.view(policy, 0, self.share.root)[0] = first_stage
        for leaves, rows, _, found in self.solved(self.state(first_stage), primal=True):
            self.share.view(policy, 1, leaves.group)[rows] = found.x
        return policy


def strongest(violations: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The most violated cuts, of which no two are parallel."""
    order = np.argsort(-violations, kind="stable")
    first: dict[bytes, int] = {}
    for i in order[: 50 * _MOST_FEASIBILITY_CUTS]:
        first.setdefault((slopes[i].round(9) + 0.0).tobytes(), i)
    return np.array(list(first.values())[:_MOST_FEASIBILITY_CUTS], int)
