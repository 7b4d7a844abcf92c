"""Single paths through a tree, and the trees that go on from them.

A path is a list of broods of one node each, from the root's on.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from decomp.model.growth import assemble_share
from decomp.model.laws import Brood, Law, Node, Sampled
from decomp.model.program import Group
from decomp.model.sampling import Sampler
from decomp.model.share import Share
from decomp.model.tree import ConditionalSample, Tree

Path = list[Brood]


def drawn_paths(tree: Tree, count: int, sampler: Sampler) -> Iterator[Path]:
    """Random paths from the root to a leaf, each with the tree's own law."""
    uniforms: dict[tuple[int, int], np.ndarray] = {}
    for i in range(count):
        path, node = [tree.top], tree.root
        while (law := tree.law(node)) is not None:
            key = (node.stage, law.dimensions)
            if key not in uniforms:
                uniforms[key] = sampler.uniforms(key, count, key[1], np.arange(count))
            path += law.draw(node, np.zeros(1, int), uniforms[key][i : i + 1])
            node = path[-1].node(0)
        yield path


def listed_paths(tree: Tree) -> Iterator[tuple[float, Path]]:
    """Every scenario of a finite tree, with its probability."""

    def below(node: Node, probability: float, path: Path) -> Iterator[tuple[float, Path]]:
        if not tree.count(node):
            yield probability, path
        for brood in tree.children(node):
            for i in range(len(brood)):
                child = brood.node(i)
                yield from below(child, probability * child.probability, [*path, _one(brood, i)])

    return below(tree.root, 1.0, [tree.top])


def _one(brood: Brood, i: int) -> Brood:
    row = slice(i, i + 1)
    single = Brood(brood.parent, brood.form, np.zeros(1, int), np.ones(1), brood.numbers[row])
    single.keys = None if brood.keys is None else brood.keys[row]
    single.originals = None if brood.originals is None else brood.originals[row]
    return single


class _Certain(Law):
    count = 1

    def __init__(self, brood: Brood) -> None:
        self._brood = brood

    def outcomes(self, parent: Node | None, indices: np.ndarray) -> list[Brood]:
        return [replace(self._brood, parent=parent)]

    def draw(self, parent: Node, indices: np.ndarray, uniforms: np.ndarray) -> list[Brood]:
        return [replace(self._brood, parent=parent, indices=i[None]) for i in indices]


class Continued(Tree):
    """A path, and then one more stage of `tree` for each of `sizes`.

    A node with more children than its stage's size gets a sample of that many.
    """

    def __init__(
        self, tree: Tree, path: Path, sizes: Sequence[int] = (), sampler: Sampler | None = None
    ) -> None:
        self._tree, self._path, self._sampler = tree, path, sampler or Sampler()
        self._sizes = [1] * (len(path) - 1) + list(sizes)
        self.top, self.stages = tree.top, len(self._sizes) + 1
        self._shared: dict[int, Law] = {}

    def law(self, node: Node) -> Law | None:
        stage = node.stage
        if stage + 1 < len(self._path):
            return _Certain(self._path[stage + 1])
        law = self._tree.law(node) if stage + 1 < self.stages else None
        if law is None or (law.count is not None and law.count <= self._sizes[stage]):
            return law
        sample = Sampled(law, self._sizes[stage], self._sampler)
        return self._shared.setdefault(stage, sample) if law.independent else sample

    def widths(self) -> list[int | None]:
        return list(self._sizes)

    def sampled(self, sizes: list[int], sampler: Sampler) -> Tree:
        return ConditionalSample(self, sizes, sampler)


def trimmed(share: Share) -> Share:
    """Without the stages that none of this serial share's scenarios reaches."""
    levels = [level for level in share.levels if len(level)]
    return share if len(levels) == share.stages else assemble_share(levels, 1, share.world)


def decided(share: Share, past: Sequence[np.ndarray], free: int = 0) -> Share:
    """The problem of going on from feasible decisions at the first stages, which do not branch.

    With `free`, so many of the first variables, and all rows, are left as they are.
    """

    def pin(stage: int, group: Group) -> Group:
        if stage >= len(past):
            return group
        template = group.template
        numbers, span = template.numbers(group.values[0]), template.shape.span
        numbers[span["lower"]][free:] = numbers[span["upper"]][free:] = past[stage][free:]
        if not free:
            numbers[span["row_lower"]], numbers[span["row_upper"]] = -np.inf, np.inf
        fixed = replace(template, base=numbers, slots=template.slots[:0])
        return Group(fixed, group.nodes, group.values[:, :0])

    return share.mapped(pin)
