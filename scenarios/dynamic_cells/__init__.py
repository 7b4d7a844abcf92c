"""Dynamic cell formation under uncertain demand (Int. J. Supply and Operations Mgmt 6(1))."""

import decomp

__all__ = ["problem", "study"]


def problem(
    data: str = "example",
    parts: int | None = None,
    size: str | None = None,
    instance: int = 0,
    close_empty: bool = False,
) -> decomp.Problem:
    """Machine cells, routes and lots over several periods of uncertain demand.

    `data` is example, plant, random or a folder of tables. `parts` keeps the first so many. A
    random shop has a `size`, parts/machines/cells/scenarios/periods, and an `instance` number.
    `close_empty` forbids stock and backorders at the end, whatever the tables allow.
    """
    from scenarios.dynamic_cells.problems import load_shop, problem_of

    return problem_of(load_shop(data, parts, size, instance, close_empty))
