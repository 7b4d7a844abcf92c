"""Nested Benders with integer variables.

Every pass down the tree gives a policy. Cuts get stronger, and dearer, only when the cheaper kind
has nothing to add. With binary states this ends at the optimum, and otherwise with an honest gap.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from decomp.methods.benders.cuts import Future
from decomp.methods.benders.integer_node import Effort, IntegerNode
from decomp.methods.benders.nested import NestedBenders
from decomp.methods.benders.node import Answer
from decomp.methods.benders.stage import Stage
from decomp.methods.run import Run
from decomp.model.domains import Domain, state_domains
from decomp.model.program import Group
from decomp.model.share import Share


class IntegerStage(Stage):
    domain: Domain
    effort = Effort.BENDERS

    def _batched(self, nodes: np.ndarray) -> np.ndarray:
        return super()._batched(nodes) & (self.t not in self.share.integer_stages) & (self.t > 0)

    def _model(self, group: Group, future: Future) -> Any:
        return IntegerNode(self.share, self.t, group, future, self.run, self._where, self.domain)

    def _answer(self, model: Any, reach: float) -> Answer:
        return model.solve(reach, self.effort)


class IntegerNestedBenders(NestedBenders):
    def __init__(self, share: Share, run: Run) -> None:
        self._domains = state_domains(share)
        self._integer_stages: list[IntegerStage] = []
        self._effort = Effort.BENDERS
        super().__init__(share, run)

    def _stage(self, t: int, below: Stage | None) -> Stage:
        stage = IntegerStage(self.share, t, below, self.run)
        stage.domain = self._domains[t]
        self._integer_stages.append(stage)
        return stage

    def _goes_on(self, improved: bool) -> bool:
        binary = any(domain.binary for domain in self._domains[1:])
        if not improved and self._effort == (Effort.LIFTED if binary else Effort.LAGRANGIAN):
            return False
        self._effort = Effort.BENDERS if improved else Effort(self._effort + 1)
        for stage in self._integer_stages:
            stage.effort = self._effort
            stage.stale |= not improved and stage.t > 0
        return True
