"""The newsvendor: order before demand is known, and sell what demand and stock allow."""

from typing import Any

import pyomo.environ as pyo
from scipy import stats

import decomp


def problem(
    mean: float = 100.0, deviation: float = 20.0, cost: float = 2.0, price: float = 5.0
) -> decomp.Problem:
    """Order once, against a normal demand that is cut off at zero."""
    if deviation <= 0:
        raise decomp.InputError(f"--set deviation={deviation}: it must be positive")

    def build(m: Any, node: Any) -> None:
        if node.stage == 0:
            m.order = pyo.Var(within=pyo.NonNegativeReals)
            m.cost = pyo.Objective(expr=cost * m.order)
        else:
            demand = node.data["demand"]
            m.sell = pyo.Var(within=pyo.NonNegativeReals)
            m.stock = pyo.Constraint(expr=m.sell <= node.parent.order)
            m.market = pyo.Constraint(expr=m.sell <= (demand + abs(demand)) / 2)
            m.cost = pyo.Objective(expr=-price * m.sell)

    tree = decomp.Tree.stagewise({}, {"demand": stats.norm(mean, deviation)})
    return decomp.Problem(build, tree)
