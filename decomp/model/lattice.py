"""A stagewise-independent tree in small: each stage's outcomes once, below one node."""

from __future__ import annotations

import numpy as np

from decomp.errors import InputError
from decomp.model.fingerprint import fingerprint
from decomp.model.growth import assemble_share, level_of
from decomp.model.laws import Node
from decomp.model.problem import Compiler
from decomp.model.share import Level, Share
from decomp.model.tree import Stagewise, Tree
from decomp.parallel import SERIAL

MOST_OUTCOMES = 100_000
_HISTORIES = 8  # below which each stage is compiled again, to see that it stays the same
_INSTEAD = "Use --method benders, with --sample if the tree is large."


def lattice(tree: Tree, compiler: Compiler) -> Share:
    """A serial share in which only the first node of each stage has children."""
    if not isinstance(tree, Stagewise) or not all(law.independent for law in tree.laws):
        raise InputError(
            "sddp needs a stagewise-independent tree: Tree.stagewise without functions, or SMPS "
            f"with INDEP or BLOCKS. {_INSTEAD}"
        )
    for stage, width in enumerate(tree.widths(), 1):
        if width is None or width > MOST_OUTCOMES:
            raise InputError(
                f"sddp solves every outcome of a stage, and stage {stage} has too many to list. "
                "Draw some with --sample N."
            )
    share = _along(tree, compiler, 0)
    for stage, group in share.groups():
        if group.template.historic:
            raise _remembers(stage)
    # A builder that runs on plain numbers can pass data down unseen, so compare other histories.
    if getattr(compiler, "needs_numbers", None):
        for turn in range(1, _HISTORIES):
            if fingerprint(_along(tree, compiler, turn)) != fingerprint(share):
                raise _remembers(None)
    return share


def _remembers(stage: int | None) -> InputError:
    where = "a node's program" if stage is None else f"the program of stage {stage}"
    return InputError(
        f"sddp needs independent stages, but {where} depends on an ancestor's data. Pass such "
        f"data on through a variable. {_INSTEAD}"
    )


def _along(tree: Tree, compiler: Compiler, turn: int) -> Share:
    """The stages as compiled below one path, which differs from turn to turn."""
    levels: list[Level] = []
    broods = [tree.top]
    for stage in range(tree.stages):
        parents = np.zeros(len(broods), int)
        levels.append(level_of(broods, parents, levels[-1] if levels else None, compiler))
        nodes: list[Node] = [brood.node(i) for brood in broods for i in range(len(brood))]
        broods = tree.children(nodes[-turn * (1 + len(nodes) // _HISTORIES) % len(nodes)])
        levels[stage].children[0] = sum(map(len, broods))
    return assemble_share(levels, 1, SERIAL)
