"""A shop's data. Periods and operations count from 1, and so do cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

Station = tuple[str, int]  # a machine type and a cell
Layout = Mapping[Station, int]


@dataclass(frozen=True)
class Machine:
    hours: float
    fixed_cost: float
    hourly_cost: float
    relocation_cost: float


@dataclass(frozen=True)
class Part:
    """Each operation maps the machine types that can do it to the hours a unit.

    Without a `leftover_cost` no stock may remain at the end, and likewise for backorders.
    """

    operations: Sequence[Mapping[str, float]]
    inter_cell_batch: float
    intra_cell_batch: float
    subcontract_cost: float
    holding_cost: float
    backorder_cost: float
    initial_stock: float = 0.0
    leftover_cost: float | None = None
    shortage_cost: float | None = None

    def per(self, unit: float) -> "Part":
        """The same part, counted in packs of `unit`."""
        return Part(
            [{kind: time * unit for kind, time in able.items()} for able in self.operations],
            self.inter_cell_batch / unit,
            self.intra_cell_batch / unit,
            self.subcontract_cost * unit,
            self.holding_cost * unit,
            self.backorder_cost * unit,
            self.initial_stock / unit,
            None if self.leftover_cost is None else self.leftover_cost * unit,
            None if self.shortage_cost is None else self.shortage_cost * unit,
        )


@dataclass(frozen=True)
class Outcome:
    """One state of a period's market. A demand is a number or a scipy.stats distribution."""

    name: str
    probability: float
    demand: Mapping[str, Any]

    @property
    def listed(self) -> bool:
        return not any(hasattr(demand, "ppf") for demand in self.demand.values())


@dataclass(frozen=True)
class Shop:
    machines: Mapping[str, Machine]
    parts: Mapping[str, Part]
    periods: Sequence[Sequence[Outcome]]
    cells: int
    min_cell_size: int
    max_cell_size: int
    inter_cell_cost: float
    intra_cell_cost: float
    lead_time: int
    layout: Layout = field(default_factory=dict)

    @property
    def cell_numbers(self) -> range:
        return range(1, self.cells + 1)

    @property
    def listed(self) -> bool:
        """Whether the scenarios can be listed, as no demand is a distribution."""
        return all(outcome.listed for outcomes in self.periods for outcome in outcomes)

    def most_demand(self, part: str) -> float:
        """The part's largest possible demand over the horizon. It may be infinite."""
        return math.fsum(
            max(_highest(outcome.demand[part]) for outcome in outcomes) for outcomes in self.periods
        )

    def machines_to_close(self) -> dict[str, int]:
        """Machines that the last period needs if it must end with no stock and no backorder.

        Its layout, opening stock and deliveries are settled before its demand is seen. So in each
        outcome the shop itself makes at least the excess of demand over the lowest outcome's.
        """
        outcomes = self.periods[-1]
        needed = dict.fromkeys(self.machines, 0)
        if self.lead_time == 0 or not all(outcome.listed for outcome in outcomes):
            return needed
        for outcome in outcomes:
            hours = dict.fromkeys(self.machines, 0.0)
            for name, part in self.parts.items():
                if part.leftover_cost is None and part.shortage_cost is None:
                    excess = outcome.demand[name] - min(other.demand[name] for other in outcomes)
                    for operation in part.operations:
                        if len(operation) == 1:
                            ((machine, time),) = operation.items()
                            hours[machine] += excess * time
            for machine, load in hours.items():
                count = math.ceil(load / self.machines[machine].hours - 1e-6)
                needed[machine] = max(needed[machine], count)
        return needed


def _highest(demand: Any) -> float:
    return float(demand.support()[1] if hasattr(demand, "ppf") else demand)
