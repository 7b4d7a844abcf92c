"""Two-stage Benders decomposition in a trust region, after Linderoth and Wright."""

from __future__ import annotations

from collections.abc import Callable

from decomp.methods.benders.recourse import Recourse
from decomp.methods.run import Run
from decomp.model.share import Share


class TwoStageBenders:
    def __init__(self, share: Share, run: Run) -> None:
        self.share, self.run = share, run
        self.recourse = Recourse(share, run)

    def solve(self, rule_out_unbounded: Callable[[], None]) -> None:
        from decomp.methods.benders.nested import NestedBenders

        NestedBenders(self.share, self.run).solve(rule_out_unbounded)
