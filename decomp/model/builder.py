"""Compile the user's builder: once a stage on symbols where it allows, else node by node."""

from __future__ import annotations

import logging
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from decomp.errors import DecompError, InputError, blame_user, nearest
from decomp.model.data import Form
from decomp.model.extract import Extract, extract
from decomp.model.laws import Brood, Node
from decomp.model.program import Group, Link, Shape, Template, merge
from decomp.model.symbols import Symbol, Watch


class _MissingKeyError(KeyError):
    pass


class _NodeData(dict[Any, Any]):
    """A copy of nested dicts that knows which keys there are when one is missing."""

    def __missing__(self, key: Any) -> Any:
        raise _MissingKeyError(key, self)


def _watched(data: Any) -> _NodeData:
    return _NodeData({k: _watched(v) if type(v) is dict else v for k, v in data.items()})


@dataclass(frozen=True)
class NodeView:
    """All that a builder may know of its node."""

    stage: int
    data: _NodeData
    past: tuple[Any, ...]

    @property
    def parent(self) -> Any:
        return self.past[-1] if self.past else None


@dataclass(eq=False)
class _Built:
    """A block with its ancestors' blocks, and the symbolic children built below it."""

    extract: Extract
    blocks: tuple[Any, ...]
    variables: ChainMap[int, Link]
    parent: _Built | None
    children: dict[Form, _Built] = field(default_factory=dict)
    state: list[Any] | None = None  # the block as its own builder left it


class BuilderCompiler:
    def __init__(self, build: Callable[[Any, Any], object]) -> None:
        self._build = build
        self._watch = Watch()
        self._plain: dict[int, tuple[Node, _Built]] = {}  # the latest plain build of each stage
        self._shapes: dict[object, Shape] = {}
        self.needs_numbers: set[int] = set()  # the stages that are built node by node

    def compile(self, broods: Sequence[Brood]) -> list[Group]:
        groups: list[Group] = []
        alike: dict[_Built, list[tuple[Brood, np.ndarray]]] = {}
        bases: dict[Shape, Template] = {}
        start = 0
        for brood in broods:
            nodes = np.arange(start, start + len(brood))
            start += len(brood)
            if built := self._symbolic(brood.node(0)):
                alike.setdefault(built, []).append((brood, nodes))
                continue
            for i in range(len(brood)):
                template = self._numeric(brood.node(i)).extract.template
                # Keep only what differs from the first node of this shape.
                base = bases.setdefault(template.shape, template).base
                slots = np.flatnonzero(template.base != base)
                slim = replace(template, base=base, slots=slots)
                groups.append(Group(slim, nodes[i : i + 1], template.base[None, slots]))
        for built, members in alike.items():
            values = _values(built.extract, [brood for brood, _ in members])
            nodes = np.concatenate([nodes for _, nodes in members])
            groups.append(Group(built.extract.template, nodes, values))
        return merge(groups)

    def _symbolic(self, node: Node) -> _Built | None:
        """The build that `node` shares with all of its form below such a parent, if any."""
        if node.parent is None or node.stage in self.needs_numbers:
            return None
        parent = self._symbolic(node.parent) or self._numeric(node.parent)
        if node.form not in parent.children:
            built = self._try_symbols(node, parent)
            if built is None or not _agrees(built.extract, self._numeric(node).extract, node):
                self.needs_numbers.add(node.stage)
                return None
            parent.children[node.form] = built
        return parent.children[node.form]

    def _try_symbols(self, node: Node, parent: _Built) -> _Built | None:
        self._watch.tripped = False
        symbols = [Symbol(node.stage, j, self._watch) for j in range(len(node.numbers))]
        try:
            with _quiet_pyomo(logging.NOTSET):
                built = self._run(node, node.form.fill(symbols), parent, symbolic=True)
        except Exception:  # a real fault shows again on plain numbers, with a better message
            return None
        return None if self._watch.tripped else built

    def _numeric(self, node: Node) -> _Built:
        known, built = self._plain.get(node.stage, (None, None))
        if built is None or known is None or not _same(known, node):
            parent = self._numeric(node.parent) if node.parent else None
            with _quiet_pyomo(logging.ERROR):
                built = self._run(node, node.data, parent, symbolic=False)
            self._plain[node.stage] = (node, built)
        return built

    def _run(self, node: Node, data: Any, parent: _Built | None, symbolic: bool) -> _Built:
        place = f"node {node.name!r}"
        block = pyo.ConcreteModel()
        past = parent.blocks if parent else ()
        ancestors = list(_ancestors(parent))
        for ancestor in ancestors:
            ancestor.state = ancestor.state or _state(ancestor)
        try:
            returned = self._build(block, NodeView(node.stage, _watched(data), past))
        except _MissingKeyError as error:
            key, keys = error.args
            raise InputError(
                f"{place}: its data has no key {key!r}. {nearest(key, keys)}"
            ) from None
        except DecompError as error:
            raise type(error)(f"{place}: {error}") from None
        except Exception as error:
            raise blame_user(error, f"{place}: the builder") from error
        if isinstance(returned, pyo.Block) and returned.model() is not block:
            raise InputError(
                f"{place}: the builder returned a model of its own. Add the components to the "
                "block that it is given."
            )
        if any(_state(ancestor) != ancestor.state for ancestor in ancestors):
            raise InputError(
                f"{place}: the builder changed an ancestor's block. A node may read its "
                "ancestors' variables; to limit one, add a constraint to the node's own block."
            )
        inherited = parent.variables if parent else ChainMap()
        found = extract(block, node.stage, inherited, place, symbolic)
        shape = self._shapes.setdefault(found.template.shape.key, found.template.shape)
        found.template = replace(found.template, shape=shape)
        own = {}
        for variable, name in zip(found.variables, shape.variables, strict=True):
            own[id(variable)] = (node.stage, name)
            if not variable.fixed:
                variable.clear()  # a descendant must not take a starting value for the decision
        return _Built(found, (*past, block), inherited.new_child(own), parent)


def _same(a: Node | None, b: Node | None) -> bool:
    """Whether two nodes, perhaps of different samples, are sure to build the same block."""
    while a is not b:
        if a is None or b is None or a.form is not b.form:
            return False
        if not np.array_equal(a.numbers, b.numbers):
            return False
        a, b = a.parent, b.parent
    return True


def _ancestors(built: _Built | None) -> Iterator[_Built]:
    while built is not None:
        yield built
        built = built.parent


def _state(built: _Built) -> list[Any]:
    """Enough of a block to notice that a descendant fixed, bounded or added to it."""
    sizes = [
        (c.active, len(c), c.ctype is pyo.Objective and [id(o.expr) for o in c.values()])
        for c in built.blocks[-1].component_objects((pyo.Var, pyo.Constraint, pyo.Objective))
    ]
    return [sizes, [(v.fixed, id(v._lb), id(v._ub), id(v.domain)) for v in built.extract.variables]]


def _values(found: Extract, broods: Sequence[Brood]) -> np.ndarray:
    """The slots' values, with a row for each node of the broods."""
    sizes = [len(brood) for brood in broods]
    lineages = [brood.parent.lineage() if brood.parent else [] for brood in broods]
    numbers = [
        np.repeat([lineage[t].numbers for lineage in lineages], sizes, axis=0)
        if t in found.stages
        else np.empty(0)
        for t in range(len(lineages[0]))
    ]
    numbers.append(np.concatenate([brood.numbers for brood in broods]))
    values = np.empty((sum(sizes), len(found.formulas)))
    with np.errstate(all="ignore"):  # NaN is reported later, with its node and place
        for j, formula in enumerate(found.formulas):
            values[:, j] = formula(numbers)
    return values


def _agrees(symbolic: Extract, numeric: Extract, node: Node) -> bool:
    """Whether the symbolic program, at this node, is the one that plain numbers give."""
    brood = Brood(node.parent, node.form, np.zeros(1, int), np.ones(1), node.numbers[None])
    ours = _by_name(symbolic.template, _values(symbolic, [brood])[0])
    theirs = _by_name(numeric.template, np.empty(0))
    keys = list(ours.keys() | theirs.keys())
    a, b = ([entries.get(key, 0.0) for key in keys] for entries in (ours, theirs))
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-12))


def _by_name(template: Template, values: np.ndarray) -> dict[object, float]:
    shape = template.shape
    lp = shape.lp(template.numbers(values))
    columns = [*shape.variables, *shape.links]
    cells = [(shape.rows[i], columns[j]) for i, j in zip(lp.row, lp.column, strict=True)]
    entries: dict[object, float] = {"offset": lp.offset, "sense": template.sense}
    labels: dict[str, Sequence[object]] = {"value": cells}
    labels |= dict.fromkeys(("cost", "lower", "upper", "integer"), columns)
    labels |= dict.fromkeys(("row_lower", "row_upper"), shape.rows)
    for part, names in labels.items():
        entries.update(zip(((part, name) for name in names), getattr(lp, part), strict=True))
    return entries


@contextmanager
def _quiet_pyomo(level: int) -> Iterator[None]:
    """Drop Pyomo's messages from `level` up: it logs each error that it also raises."""

    def below(record: logging.LogRecord) -> bool:
        return record.levelno < level

    loggers = [logging.getLogger(name) for name in ("pyomo.core", "pyomo.common.numeric_types")]
    for logger in loggers:
        logger.addFilter(below)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(below)
