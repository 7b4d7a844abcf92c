"""The ways to group machine types into cells that can be optimal."""

from collections.abc import Iterator, Sequence
from itertools import combinations

Layout = dict[str, int]  # the cell of each machine type that has a place


def layouts(machines: Sequence[str], cells: int, size: int) -> Iterator[Layout]:
    """Every layout in which no further type has room and no two cells can merge, once each.

    Neither step makes a design dearer, since a type with a place need not be bought and a move
    within a cell costs no more than one between cells.
    """
    placed = min(len(machines), cells * size)
    for sizes in _sizes(placed, cells, size, size, 1):
        for chosen in combinations(machines, placed):
            for groups in _groups(chosen, sizes):
                yield {name: cell for cell, group in enumerate(groups, 1) for name in group}


def _sizes(total: int, cells: int, size: int, most: int, least: int) -> Iterator[tuple[int, ...]]:
    """Descending cell sizes with this total, of which any two exceed `size` together."""
    if not total:
        yield ()
    elif total <= cells * most:
        for first in range(min(most, total), least - 1, -1):
            for rest in _sizes(total - first, cells - 1, size, first, size - first + 1):
                yield (first, *rest)


def _groups(names: Sequence[str], sizes: Sequence[int]) -> Iterator[tuple[tuple[str, ...], ...]]:
    """Groups of these sizes, in the order of their first members."""
    if not names:
        yield ()
    for size in sorted(set(sizes)):
        remaining = list(sizes)
        remaining.remove(size)
        for mates in combinations(names[1:], size - 1):
            for rest in _groups([name for name in names[1:] if name not in mates], remaining):
                yield ((names[0], *mates), *rest)
