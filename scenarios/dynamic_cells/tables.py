"""Read a shop from a folder of tables."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import decomp
from scenarios.dynamic_cells.shop import Layout, Machine, Outcome, Part, Shop

Row = Any  # of decomp.read_table

_SETTINGS = {
    "cells": int,
    "min_cell_size": int,
    "max_cell_size": int,
    "inter_cell_cost": float,
    "intra_cell_cost": float,
    "lead_time": int,
}
_MACHINE = ("hours", "fixed_cost", "hourly_cost", "relocation_cost")
_BATCHES = ("inter_cell_batch", "intra_cell_batch")
_PART = (*_BATCHES, "subcontract_cost", "holding_cost", "backorder_cost")
_PART_OPTIONS = ("initial_stock", "leftover_cost", "shortage_cost")
_PARAMETERS = ("mean", "sd", "low", "mode", "high")
_DISTRIBUTIONS = {
    "normal": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "gamma": ("mean", "sd"),
    "poisson": ("mean",),
    "uniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
}
_LARGEST = 1e12  # solvers take numbers not far above this for infinity, or refuse them


def read_shop(folder: Path) -> Shop:
    if not folder.is_dir():
        raise decomp.InputError(
            f"data={folder}: no such folder. Give example, plant, random or a folder of tables."
        )
    settings = _settings(folder)
    rows = _table(folder, "machines", {"machine": str} | _floats(_MACHINE), positive=["hours"])
    machines = {
        name: Machine(*(row[column] for column in _MACHINE))
        for (name,), row in _keyed(rows, "machine").items()
    }
    rows = _table(folder, "parts", {"part": str} | _floats(_PART), _floats(_PART_OPTIONS), _BATCHES)
    part_rows = {name: row for (name,), row in _keyed(rows, "part").items()}
    operations = _operations(folder, part_rows, machines)
    parts = {
        name: Part(
            operations[name], **{c: row[c] for c in _PART + _PART_OPTIONS if row[c] is not None}
        )
        for name, row in part_rows.items()
    }
    layout = _layout(folder, machines, settings["cells"])
    return Shop(machines, parts, _periods(folder, parts), layout=layout, **settings)


def _floats(columns: Iterable[str]) -> dict[str, type]:
    return dict.fromkeys(columns, float)


def _path(folder: Path, name: str) -> Path:
    text, workbook = folder / f"{name}.csv", folder / f"{name}.xlsx"
    if text.exists() and workbook.exists():
        raise decomp.InputError(f"{folder} holds both {text.name} and {workbook.name}; keep one")
    return workbook if workbook.exists() else text


def _table(
    folder: Path,
    name: str,
    columns: Mapping[str, type],
    optional: Mapping[str, type] | None = None,
    positive: Collection[str] = (),
    may_be_empty: bool = False,
) -> list[Row]:
    """No number in any table may be negative."""
    path = _path(folder, name)
    if may_be_empty and not path.exists():
        return []
    rows = decomp.read_table(path, columns, optional or {})
    if not rows and not may_be_empty:
        raise decomp.InputError(f"{path}: the table has no rows")
    for row in rows:
        for column, value in row.items():
            if not isinstance(value, int | float):
                continue
            if value < 0 or (value == 0 and column in positive):
                rule = "be positive" if column in positive else "not be negative"
                raise row.error(column, f"must {rule}, but is {value:g}")
            if value > _LARGEST:
                raise row.error(column, f"{value:g} is past the limit of {_LARGEST:g}")
    return rows


def _keyed(rows: Sequence[Row], *columns: str) -> dict[tuple[Any, ...], Row]:
    found: dict[tuple[Any, ...], Row] = {}
    for row in rows:
        if found.setdefault(tuple(row[column] for column in columns), row) is not row:
            key = ", ".join(f"{c} {row[c]!r}" for c in columns if row[c] is not None)
            raise row.error(columns[-1], f"{key} is listed twice")
    return found


def _known(row: Row, column: str, names: Collection[str]) -> str:
    if row[column] not in names:
        raise row.error(column, f"{row[column]!r} is not in the table of {column}s")
    return row[column]


def _settings(folder: Path) -> Row:
    row, *others = _table(folder, "shop", _SETTINGS, positive=["cells", "max_cell_size"])
    if others:
        raise others[0].error("cells", "this table takes one row only")
    if row["min_cell_size"] > row["max_cell_size"]:
        raise row.error("min_cell_size", "must not exceed max_cell_size")
    return row


def _operations(
    folder: Path, parts: Mapping[str, Row], machines: Collection[str]
) -> dict[str, list[dict[str, float]]]:
    units = {"hours": 1, "minutes": 60}
    columns = {"part": str, "operation": int, "machine": str}
    rows = _table(folder, "routes", columns, _floats(units), positive=units)
    found: dict[str, dict[int, dict[str, float]]] = {name: {} for name in parts}
    for row in _keyed(rows, *columns).values():
        times = [row[unit] / size for unit, size in units.items() if row[unit] is not None]
        if len(times) != 1:
            raise row.error("hours", "give the time a unit in either 'hours' or 'minutes'")
        operation = found[_known(row, "part", parts)].setdefault(row["operation"], {})
        operation[_known(row, "machine", machines)] = times[0]
    for name, row in parts.items():
        if not found[name]:
            raise row.error("part", f"{name!r} has no operation in the table of routes")
    return {name: [steps[j] for j in sorted(steps)] for name, steps in found.items()}


def _layout(folder: Path, machines: Collection[str], cells: int) -> Layout:
    columns = {"cell": int, "machine": str, "count": int}
    rows = _table(folder, "layout", columns, may_be_empty=True)
    layout = {}
    for row in _keyed(rows, "cell", "machine").values():
        if not 1 <= row["cell"] <= cells:
            raise row.error("cell", f"must be from 1 to {cells}, the shop's number of cells")
        layout[_known(row, "machine", machines), row["cell"]] = row["count"]
    return layout


def _periods(folder: Path, parts: Collection[str]) -> list[list[Outcome]]:
    optional = {"outcome": str, "demand": float, "distribution": str} | _floats(_PARAMETERS)
    rows = _table(folder, "demand", {"period": int, "part": str}, optional, ["period", "sd"])
    found: dict[int, dict[str | None, dict[str, Any]]] = {}
    for row in _keyed(rows, "period", "outcome", "part").values():
        outcomes = found.setdefault(row["period"], {})
        outcomes.setdefault(row["outcome"], {})[_known(row, "part", parts)] = _demand(row)
    for row in rows:
        period, outcomes = row["period"], found[row["period"]]
        if period > 1 and period - 1 not in found:
            raise row.error("period", f"period {period - 1} has no rows; count from 1, with no gap")
        if len(outcomes) > 1 and row["outcome"] is None:
            raise row.error("outcome", f"the cell is empty, but period {period} names outcomes")
        if len(outcomes) > 1 and row["distribution"] is not None:
            raise row.error("distribution", "a period has several outcomes or distributions")
        if missing := [name for name in parts if name not in outcomes[row["outcome"]]]:
            which = f", outcome {row['outcome']!r}" if row["outcome"] else ""
            raise row.error(
                "part", f"period {period}{which} has no row for {missing[0]!r}; write 0 for none"
            )
    chances = _probabilities(folder, found)
    return [
        [
            Outcome(name or "", chance, {part: demand[part] for part in parts})
            for name, demand in found[period].items()
            if (chance := chances.get((period, name), 1 / len(found[period])))
        ]
        for period in sorted(found)
    ]


def _probabilities(
    folder: Path, outcomes: Mapping[int, Collection[str | None]]
) -> dict[tuple[Any, ...], float]:
    columns = {"period": int, "outcome": str, "probability": float}
    rows = _keyed(_table(folder, "outcomes", columns, may_be_empty=True), "period", "outcome")
    for (period, name), row in rows.items():
        if name not in outcomes.get(period, ()):
            raise row.error("outcome", f"period {period} has no demand for outcome {name!r}")
    chances = {}
    for (period, name), row in rows.items():
        if missing := [other for other in outcomes[period] if (period, other) not in rows]:
            raise row.error("outcome", f"period {period} has no row for outcome {missing[0]!r}")
        total = math.fsum(rows[period, other]["probability"] for other in outcomes[period])
        if abs(total - 1) > 1.001e-3:  # 0.333 three times will do
            raise row.error("probability", f"those of period {period} sum to {total:g}, not to 1")
        chances[period, name] = row["probability"] / total
    return chances


def _demand(row: Row) -> Any:
    if (row["demand"] is None) == (row["distribution"] is None):
        raise row.error("demand", "give either a 'demand' or a 'distribution'")
    kind = (row["distribution"] or "").lower()
    if kind and kind not in _DISTRIBUTIONS:
        raise row.error("distribution", f"{kind!r} is none of {', '.join(_DISTRIBUTIONS)}")
    needed = _DISTRIBUTIONS.get(kind, ())
    for column in _PARAMETERS:
        if (row[column] is None) == (column in needed):
            rule = "needs a number here" if column in needed else "takes no number here"
            raise row.error(column, f"a {kind or 'fixed'} demand {rule}")
    return _distribution(kind, row) if kind else row["demand"]


def _distribution(kind: str, row: Row) -> Any:
    from scipy import stats

    mean, sd, low, mode, high = (row[column] for column in _PARAMETERS)
    if mean == 0:
        raise row.error("mean", "must be positive")
    if high is not None and high <= low:
        raise row.error("high", "must exceed 'low'")
    if mode is not None and not low <= mode <= high:
        raise row.error("mode", "must lie between 'low' and 'high'")
    match kind:
        case "normal":
            return stats.truncnorm(-mean / sd, math.inf, mean, sd)
        case "lognormal":
            ratio = 1 + (sd / mean) ** 2
            return stats.lognorm(math.sqrt(math.log(ratio)), scale=mean / math.sqrt(ratio))
        case "gamma":
            return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
        case "poisson":
            return stats.poisson(mean)
        case "uniform":
            return stats.uniform(low, high - low)
    return stats.triang((mode - low) / (high - low), low, high - low)
