"""Hand any problem to mpi-sppy's own algorithms."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pyomo.environ as pyo

from decomp.api.loading import Source, load_problem
from decomp.errors import InputError, nearest
from decomp.model.growth import grow
from decomp.model.problem import Problem
from decomp.model.program import Lp, Shape
from decomp.model.share import Share
from decomp.solvers import sppy


def scenario_creator(problem: Problem | Source) -> ScenarioCreator:
    """A scenario creator for mpi-sppy, with its `scenario_names` and `node_names` as attributes.

    The tree must be finite: for any other, pass `problem.with_tree(problem.tree.sample(n))`.
    """
    if isinstance(problem, str | os.PathLike):
        problem = load_problem(problem, {})
    if not isinstance(problem, Problem):
        raise InputError(f"expected a decomp.Problem or its name, not {problem!r:.80}")
    if problem.tree.stages < 2:
        raise InputError("mpi-sppy needs at least two stages, and this problem has one")
    return ScenarioCreator(grow(problem.tree, problem.compiler()))


class ScenarioCreator:
    """In a scenario's model, `stage[t].x[name]` is the variable `name` of its node at stage t.

    mpi-sppy wants all scenarios equally deep, and equally wide at each stage. So a short branch
    goes on through empty nodes, and a narrow node has spare variables that are held at zero.
    """

    def __init__(self, share: Share) -> None:
        self._share = share
        self._widths = [
            max(len(group.template.shape.variables) for group in level.groups)
            for level in share.levels
        ]
        # A scenario is its node at each stage, and a route is that node's number among siblings.
        scenarios: list[tuple[list[int], list[int]]] = []
        for stage, level in enumerate(share.levels):
            leaves = np.flatnonzero(level.children == 0)
            nodes = np.array([share.ancestors(stage, leaves, t) for t in range(stage + 1)])
            routes = np.zeros((share.stages, len(leaves)), int)
            routes[: stage + 1] = [share.levels[t].index[row] for t, row in enumerate(nodes)]
            scenarios += zip(routes[1:].T.tolist(), nodes.T.tolist(), strict=True)
        self._scenarios = {f"scen{i}": each for i, each in enumerate(sorted(scenarios))}
        self.scenario_names = list(self._scenarios)
        routes_above = (route[:t] for route, _ in sorted(scenarios) for t in range(share.stages))
        names = list(dict.fromkeys(map(_node_name, routes_above)))
        self.node_names = names if share.stages > 2 else None

    def __call__(self, name: str, **unused: object) -> Any:
        with sppy.importing():
            from mpisppy.scenario_tree import ScenarioNode

        if name not in self._scenarios:
            raise InputError(f"there is no scenario {name!r}. {nearest(name, self._scenarios)}")
        share, (route, nodes) = self._share, self._scenarios[name]
        model = pyo.ConcreteModel(name)
        model.stage = pyo.Block(range(share.stages))
        model._mpisppy_node_list = []
        for t, block in model.stage.items():
            level, conditional, variables = share.levels[t], 1.0, []
            block.cost = pyo.Expression(expr=0)
            if t < len(nodes):
                kind, row = level.place[nodes[t]]
                template, values = level.groups[kind].template, level.groups[kind].values[row]
                lp = template.shape.lp(template.numbers(values))
                variables = _write_node(block, template.shape, lp, share.sense)
                conditional = float(level.conditional[nodes[t]])
                model._mpisppy_probability = float(level.probability[nodes[t]])
            if t < share.stages - 1:
                spare = range(max(self._widths[t], 1) - len(variables))
                block.spare = pyo.Var(spare, bounds=(0, 0), initialize=0)
                shared = [*variables, *block.spare.values()]
                parent = _node_name(route[: t - 1]) if t else None
                place = (_node_name(route[:t]), conditional, t + 1)
                node = ScenarioNode(*place, block.cost, shared, model, parent_name=parent)
                model._mpisppy_node_list.append(node)
        total = sum(block.cost for block in model.stage.values())
        model.cost = pyo.Objective(expr=total, sense=share.sense)
        return model


def _node_name(route: list[int]) -> str:
    return "_".join(map(str, ["ROOT", *route]))


def _write_node(block: Any, shape: Shape, lp: Lp, sense: int) -> list[Any]:
    block.x = pyo.Var(shape.variables, dense=True)
    own = [block.x[name] for name in shape.variables]
    for j, variable in enumerate(own):
        low, high = float(lp.lower[j]), float(lp.upper[j])
        if lp.integer[j]:
            variable.domain = pyo.Binary if low >= 0 and high <= 1 else pyo.Integers
        variable.bounds = (low, high)
        # mpi-sppy needs a value also for a variable that no solver sees.
        variable.set_value(min(max(0.0, low), high), skip_validation=True)
    columns = [*own, *(block.model().stage[t].x[name] for t, name in shape.links)]
    terms = zip(lp.cost.tolist(), columns, strict=True)
    block.cost.expr = sense * (pyo.quicksum(c * x for c, x in terms if c) + lp.offset)
    block.zero = pyo.Param(initialize=0, mutable=True)  # keeps an empty row a constraint
    bodies: list[list[Any]] = [[] for _ in shape.rows]
    for i, j, value in zip(lp.row.tolist(), lp.column.tolist(), lp.value.tolist(), strict=True):
        bodies[i].append(value * columns[j])
    block.rows = pyo.Constraint(pyo.Any)
    sides = zip(shape.rows, lp.row_lower.tolist(), bodies, lp.row_upper.tolist(), strict=True)
    for name, low, body, high in sides:
        total = pyo.quicksum(body) if body else block.zero
        if low == high:
            block.rows[name] = total == low
        elif low > -np.inf or high < np.inf:
            block.rows[name] = (low, total, high)
    return own
