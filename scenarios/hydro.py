"""Hydro-thermal scheduling: use stored water now, or keep it for a month that may be dry."""

import math
from statistics import NormalDist
from typing import Any

import pyomo.environ as pyo

import decomp

# Two reservoirs on one river. Water is measured by the energy that it gives in one turbine.
CAPACITY = {"upper": 300.0, "lower": 120.0}
TURBINE = {"upper": 70.0, "lower": 90.0}
MEAN_INFLOW = {"upper": 40.0, "lower": 15.0}
THERMAL = {"coal": (50.0, 20.0), "gas": (40.0, 60.0), "oil": (30.0, 150.0)}  # capacity, unit cost
SHORTAGE_COST = 1000.0


def build(m: Any, node: Any) -> None:
    dams = list(CAPACITY)
    m.volume = pyo.Var(dams, bounds=lambda m, dam: (0, CAPACITY[dam]))
    m.release = pyo.Var(dams, bounds=lambda m, dam: (0, TURBINE[dam]))
    m.spill = pyo.Var(dams, within=pyo.NonNegativeReals)
    m.thermal = pyo.Var(list(THERMAL), bounds=lambda m, plant: (0, THERMAL[plant][0]))
    m.shortage = pyo.Var(within=pyo.NonNegativeReals)

    @m.Constraint(dams)
    def water(m: Any, dam: str) -> Any:
        before = node.parent.volume[dam] if node.stage else CAPACITY[dam] / 3
        upstream = m.release["upper"] + m.spill["upper"] if dam == "lower" else 0
        gained = node.data["inflow"][dam] + upstream
        return m.volume[dam] == before + gained - m.release[dam] - m.spill[dam]

    supply = sum(m.release.values()) + sum(m.thermal.values()) + m.shortage
    m.power = pyo.Constraint(expr=supply == node.data["demand"])
    fuel = sum(price * m.thermal[plant] for plant, (_, price) in THERMAL.items())
    m.cost = pyo.Objective(expr=fuel + SHORTAGE_COST * m.shortage)


def problem(stages: int = 4, outcomes: int = 3) -> decomp.Problem:
    """Two reservoirs and three thermal plants, month by month, under lognormal inflows."""
    if stages < 1 or outcomes < 1:
        raise decomp.InputError("--set stages and --set outcomes must be at least 1")

    def month(t: int, wetness: float) -> dict[str, Any]:
        season = math.cos(2 * math.pi * t / 12)
        inflow = {dam: mean * (1 + 0.5 * season) * wetness for dam, mean in MEAN_INFLOW.items()}
        return {"inflow": inflow, "demand": 190 - 20 * season}

    quantiles = [NormalDist(0, 0.5).inv_cdf((i + 0.5) / outcomes) for i in range(outcomes)]
    later = [[(1 / outcomes, month(t, math.exp(q))) for q in quantiles] for t in range(1, stages)]
    return decomp.Problem(build, decomp.Tree.stagewise(month(0, 1.0), *later))
