"""A serial production line, read from a table or drawn at random, and a plan for it."""

import math
import random
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Literal

import decomp

PAPER = Path(__file__).with_name("paper.csv")
MAX_STAGES = 10_000

Variant = Literal["free", "limited", "whole"]
VARIANTS: tuple[Variant, ...] = ("free", "limited", "whole")


@dataclass(frozen=True)
class Stage:
    name: str
    holding_cost: float
    production_rate: float
    setup_cost: float
    transport_cost: float
    load_limit: float = math.inf
    lot_limit: float = math.inf


@dataclass(frozen=True)
class Line:
    """Stage 0 meets the demand, and each later stage feeds the one before it."""

    demand_rate: float
    stages: tuple[Stage, ...]
    whole_lots: bool = False

    def variant(self, variant: Variant) -> "Line":
        """The line with its limits, without them, or without them and shipping whole lots."""
        if variant == "limited":
            return self
        stages = (replace(s, load_limit=math.inf, lot_limit=math.inf) for s in self.stages)
        return Line(self.demand_rate, tuple(stages), variant == "whole")

    def next_rate(self, i: int) -> float:
        """The rate at which stage i's output is used while its customer runs."""
        return self.stages[i - 1].production_rate if i else self.demand_rate


@dataclass(frozen=True)
class Plan:
    """Stage i makes lots of `final_lot * multiples[i]` and ships each in `batches[i]` parts.

    Its customer starts `lags[i]` after it does. `cost` is per unit of time.
    """

    final_lot: float
    multiples: tuple[int, ...]
    batches: tuple[int, ...]
    lags: tuple[float, ...]
    cost: float


_REQUIRED = ("holding cost", "production rate", "setup cost", "transport cost")
_OPTIONAL = ("load limit", "lot limit", "demand rate")


def read_line(path: str | Path) -> Line:
    """A line from a table with one row a stage, in any order. Stage 1 is the last in the flow."""
    columns = {"stage": int, **dict.fromkeys(_REQUIRED, float)}
    rows = decomp.read_table(path, columns, {"name": str, **dict.fromkeys(_OPTIONAL, float)})
    if not 1 <= len(rows) <= MAX_STAGES:
        raise decomp.InputError(f"{path}: a line has 1 to {MAX_STAGES:,} stages, not {len(rows):,}")
    rows.sort(key=lambda row: row["stage"])
    for number, row in enumerate(rows, 1):
        if row["stage"] != number:
            raise row.error("stage", f"expected {number}: number the stages 1, 2, ..., each once")
        for heading in _REQUIRED + _OPTIONAL:
            value = row[heading]
            if value is None or (value == 0 and heading == "setup cost"):
                continue
            if not 1e-12 <= value <= 1e15:
                raise row.error(heading, "must be positive, between 1e-12 and 1e15")
    stated = [row for row in rows if row["demand rate"] is not None]
    if not stated:
        raise rows[0].error("demand rate", "give the demand rate in at least one row")
    demand = stated[0]["demand rate"]
    for row in rows:
        if row["demand rate"] not in (None, demand):
            raise row.error("demand rate", f"differs from {demand:g}; a line has one demand rate")
        if row["production rate"] <= demand:
            raise row.error("production rate", f"must exceed the demand rate of {demand:g}")
    for customer, row in pairwise(rows):
        if row["holding cost"] > customer["holding cost"]:
            raise row.error(
                "holding cost",
                f"exceeds that of stage {customer['stage']}; stage 1 makes the finished product, "
                "and holding must not get cheaper towards it",
            )
    stages = (
        Stage(
            name=row["name"] or str(row["stage"]),
            holding_cost=row["holding cost"],
            production_rate=row["production rate"],
            setup_cost=row["setup cost"],
            transport_cost=row["transport cost"],
            load_limit=row["load limit"] or math.inf,
            lot_limit=row["lot limit"] or math.inf,
        )
        for row in rows
    )
    return Line(demand, tuple(stages))


def random_line(rng: random.Random, stages: int = 12) -> Line:
    """A line from the ranges under Table 3. Holding costs are sorted, as the model requires."""
    holding = sorted((rng.uniform(0.1, 7.5) for _ in range(stages)), reverse=True)
    drawn = (
        Stage(
            name=str(number),
            holding_cost=cost,
            production_rate=rng.uniform(65_000, 950_000),
            setup_cost=rng.uniform(1, 50),
            transport_cost=rng.uniform(0.1, 10),
            load_limit=100 * rng.randint(1, 10),
            lot_limit=1500,
        )
        for number, cost in enumerate(holding, 1)
    )
    return Line(60_000, tuple(drawn))
