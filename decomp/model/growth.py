"""Grow a rank's share of a tree stage by stage, and check what the compiler makes of it."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import accumulate
from operator import mul

import numpy as np

from decomp.errors import InputError
from decomp.model.laws import Brood, Node
from decomp.model.problem import Compiler
from decomp.model.program import INFINITE, Group, Link, Template
from decomp.model.share import Level, Share
from decomp.model.tree import Stagewise, Tree
from decomp.parallel import SERIAL, World

MOST_LEAVES = 20_000_000  # a rank
MOST_INNER_NODES = 1_000_000  # a rank
_LARGEST_COEFFICIENT = 1e15


def grow(tree: Tree, compiler: Compiler, world: World = SERIAL, split: int | None = None) -> Share:
    """This rank's share. Collective.

    The tree is split at stage `split`, or else at the first whose nodes deal out evenly.
    """
    require_listable(tree, world.size)
    levels: list[Level] = []
    broods, parents = [tree.top], np.zeros(1, int)
    dealt = None
    for stage in range(tree.stages):
        level = level_of(broods, parents, levels[-1] if levels else None, compiler)
        levels.append(level)
        if stage == tree.stages - 1:
            break
        nodes = [brood.node(i) for brood in broods for i in range(len(brood))]
        level.children = np.array([tree.count(node) for node in nodes], int)
        total = int(level.children.sum())
        even = math.ceil(total / world.size) * world.size <= 1.15 * total
        wanted = even if split is None else stage + 1 == split
        mine = None
        if dealt is None and (wanted or stage + 2 == tree.stages):
            dealt, mine = stage + 1, world.deal(total)
        broods, parents = _children(tree, nodes, level.children, mine)
    return assemble_share(levels, dealt or 1, world)


def require_listable(tree: Tree, ranks: int = 1) -> None:
    """Refuse, at once, a tree that cannot be listed or would not fit."""
    widths = tree.widths()
    if None in widths:
        raise InputError(
            f"stage {widths.index(None) + 1} has a continuous or unlisted distribution, so the "
            "tree cannot be solved whole. Solve a sample with --sample N, or get statistical "
            "bounds from `decomp saa`."
        )
    if tree.held:
        return
    counts = list(accumulate((width or 0 for width in widths), mul, initial=1))
    numbers = tree.laws[-1].width if isinstance(tree, Stagewise) else 0
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if (
        counts[-1] > MOST_LEAVES * ranks
        or sum(counts[:-1]) > MOST_INNER_NODES * ranks
        or counts[-1] * (numbers + 8) * 32 > memory * ranks
    ):
        size = f"{counts[-1]:,}" if counts[-1] < 1e12 else f"{Decimal(counts[-1]):.2g}"
        sddp = ", or use --method sddp" if len(widths) > 1 and isinstance(tree, Stagewise) else ""
        raise InputError(
            f"the tree has {size} scenarios, too many to hold on {ranks} rank(s). "
            f"Solve fewer with --sample N{sddp}."
        )


def _children(
    tree: Tree, nodes: Sequence[Node], counts: np.ndarray, mine: np.ndarray | None
) -> tuple[list[Brood], np.ndarray]:
    """The children of `nodes`, or those numbered `mine` among them all, and each brood's parent."""
    broods: list[Brood] = []
    parents: list[int] = []
    ends = np.cumsum(counts)
    for position, node in enumerate(nodes):
        indices = None
        if mine is not None:
            first = ends[position] - counts[position]
            indices = mine[slice(*np.searchsorted(mine, [first, ends[position]]))] - first
        found = tree.children(node, indices)
        broods += found
        parents += [position] * len(found)
    return broods, np.array(parents, int)


def level_of(
    broods: Sequence[Brood], parents: np.ndarray, above: Level | None, compiler: Compiler
) -> Level:
    parent = np.repeat(parents, np.array([len(brood) for brood in broods], int))
    index = np.concatenate([np.empty(0, int), *(brood.indices for brood in broods)])
    conditional = np.concatenate([np.empty(0), *(brood.probabilities for brood in broods)])
    names = None
    if above is None or any(brood.names is not None for brood in broods):
        names = [brood.node(i).name for brood in broods for i in range(len(brood))]
    probability = conditional if above is None else conditional * above.probability[parent]
    groups = compiler.compile(broods) if broods else []
    return Level(parent, index, conditional, probability, np.zeros_like(index), groups, names)


def assemble_share(levels: list[Level], split: int, world: World) -> Share:
    """Check the programs, and agree over ranks on the sense and the state. Collective."""
    share = Share(levels, [], split, 1, 0, world)
    senses: dict[int, str] = {}
    reads: set[tuple[int, Link]] = set()
    for stage, level in enumerate(levels):
        for g, group in enumerate(level.groups):
            level.groups[g] = checked(group, lambda node, t=stage: share.name(t, node))  # type: ignore[misc]
            senses.setdefault(group.template.sense, share.name(stage, group.nodes[0]))
            reads.update((stage, link) for link in group.template.shape.links)
    leaves = sum(int((lv.children == 0).sum()) for t, lv in enumerate(levels) if share.owns(t))
    for their_senses, their_reads, their_leaves in world.allgather((senses, reads, leaves)):
        senses = senses | their_senses
        reads = reads | their_reads
        share.scenarios += their_leaves
    share.sense = common_sense(senses)
    share.states = states_of(reads, len(levels))
    return share


def common_sense(senses: dict[int, str]) -> int:
    """The problem's sense, from a node's name for each sense that occurs."""
    if 1 in senses and -1 in senses:
        raise InputError(
            f"mixed senses: node {senses[1]!r} minimises, and node {senses[-1]!r} maximises. "
            "All nodes must share one sense."
        )
    return -1 if -1 in senses else 1


def states_of(reads: set[tuple[int, Link]], stages: int) -> list[list[Link]]:
    """The state into each stage, from which stage reads which link."""
    states: list[set[Link]] = [set() for _ in range(stages + 1)]
    for reader, link in reads:
        for stage in range(link[0] + 1, reader + 1):
            states[stage].add(link)
    return [sorted(state) for state in states]


def checked(group: Group, name: Callable[[int], str]) -> Group:
    """The group with huge bounds made infinite. Numbers that mean nothing are refused."""
    template = group.template
    fixed = np.setdiff1d(np.arange(len(template.base)), template.slots, assume_unique=True)
    base = template.base.copy()
    base[fixed] = _cleaned(base[None, fixed], fixed, group, name)[0]
    values = _cleaned(group.values, template.slots, group, name)
    if not np.array_equal(base, template.base):
        template = replace(template, base=base)
    return Group(template, group.nodes, values)


def _cleaned(
    table: np.ndarray, slots: np.ndarray, group: Group, name: Callable[[int], str]
) -> np.ndarray:
    if np.abs(table).max(initial=0.0) < _LARGEST_COEFFICIENT:
        return table
    below, above = _open_sides(group.template)
    table = np.where(np.abs(table) >= INFINITE, np.copysign(np.inf, table), table)
    bound = below[slots] | above[slots]
    fine = np.abs(table) < np.where(bound, np.inf, _LARGEST_COEFFICIENT)
    fine |= (below[slots] & (table == -np.inf)) | (above[slots] & (table == np.inf))
    if not fine.all():
        i, j = np.argwhere(~fine)[0]
        value = "NaN" if np.isnan(table[i, j]) else f"{table[i, j]:g}, too large to solve with"
        what = group.template.shape.describe(slots[j])
        raise InputError(f"node {name(group.nodes[i])!r}: {what} is {value}")
    return table


def _open_sides(template: Template) -> tuple[np.ndarray, np.ndarray]:
    """Which numbers may be minus infinity, and which plus infinity."""
    below, above = np.zeros((2, len(template.base)), bool)
    span = template.shape.span
    below[span["lower"]] = below[span["row_lower"]] = True
    above[span["upper"]] = above[span["row_upper"]] = True
    return below, above
