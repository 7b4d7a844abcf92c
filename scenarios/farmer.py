"""The farmer of Birge and Louveaux: plant before the yields are known, then buy and sell."""

from dataclasses import dataclass
from typing import Any, Literal

import pyomo.core as pyo  # pyomo.environ works too, but loads every solver's plug-in

import decomp

LAND = 500  # acres
YIELD = {"wheat": 2.5, "corn": 3.0, "beets": 20.0}  # tons an acre, on average
PLANTING = {"wheat": 150, "corn": 230, "beets": 260}  # an acre
FEED = {"wheat": 200, "corn": 240, "beets": 0}  # tons
BUYING = {"wheat": 238, "corn": 210}  # a ton
SELLING = {"wheat": 170, "corn": 150, "beets": 36}
BEET_QUOTA, PRICE_OVER_QUOTA = 6000, 10


def build(m: Any, node: Any) -> None:
    crops = list(YIELD)
    if node.stage == 0:
        m.acres = pyo.Var(crops, within=pyo.NonNegativeReals)
        m.land = pyo.Constraint(expr=sum(m.acres.values()) <= LAND)
        m.cost = pyo.Objective(expr=sum(PLANTING[crop] * m.acres[crop] for crop in crops))
        return
    m.buy = pyo.Var(list(BUYING), within=pyo.NonNegativeReals)
    m.sell = pyo.Var(crops, within=pyo.NonNegativeReals)
    m.sell["beets"].setub(BEET_QUOTA)
    m.over_quota = pyo.Var(within=pyo.NonNegativeReals)

    @m.Constraint(crops)
    def feed(m: Any, crop: str) -> Any:
        harvest = node.data["yield"][crop] * node.parent.acres[crop]
        other = m.buy[crop] if crop in BUYING else -m.over_quota
        return harvest + other - m.sell[crop] >= FEED[crop]

    spent = sum(BUYING[crop] * m.buy[crop] for crop in BUYING)
    earned = sum(SELLING[crop] * m.sell[crop] for crop in crops) + PRICE_OVER_QUOTA * m.over_quota
    m.cost = pyo.Objective(expr=spent - earned)


@dataclass
class Uniform:
    """Anything with a quantile function is a distribution. This one spares importing SciPy."""

    low: float
    high: float

    def ppf(self, share: Any) -> Any:
        return self.low + share * (self.high - self.low)

    def mean(self) -> float:
        return self.ppf(0.5)


def problem(
    yields: Literal["textbook", "uniform"] = "textbook", scenarios: int | None = None, seed: int = 0
) -> decomp.Problem:
    """Three crops under the textbook's three harvests, or under yields that vary by 20%.

    With `yields=uniform` the crops vary independently, and the tree has to be sampled.
    `scenarios=N` is such a sample.
    """
    if yields == "textbook" and scenarios is None:
        harvests = [{crop: k * mean for crop, mean in YIELD.items()} for k in (1.2, 1.0, 0.8)]
        tree = decomp.Tree.stagewise({}, [(1 / 3, {"yield": harvest}) for harvest in harvests])
    else:
        laws = {crop: Uniform(0.8 * mean, 1.2 * mean) for crop, mean in YIELD.items()}
        tree = decomp.Tree.stagewise({}, {"yield": laws})
    return decomp.Problem(build, tree if scenarios is None else tree.sample(scenarios, seed))
