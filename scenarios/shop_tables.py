"""Tables of a machine shop, as the cell-formation studies read them from a folder."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import decomp

Row = Any  # of decomp.read_table

PARAMETERS = ("mean", "sd", "low", "mode", "high")
_DISTRIBUTIONS = {
    "normal": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "gamma": ("mean", "sd"),
    "poisson": ("mean",),
    "uniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
}
_LARGEST = 1e12  # solvers take numbers not far above this for infinity, or refuse them


def floats(columns: Iterable[str]) -> dict[str, type]:
    return dict.fromkeys(columns, float)


def _path(folder: Path, name: str) -> Path:
    text, workbook = folder / f"{name}.csv", folder / f"{name}.xlsx"
    if text.exists() and workbook.exists():
        raise decomp.InputError(f"{folder} holds both {text.name} and {workbook.name}; keep one")
    return workbook if workbook.exists() else text


def read_rows(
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


def keyed(rows: Sequence[Row], *columns: str) -> dict[tuple[Any, ...], Row]:
    found: dict[tuple[Any, ...], Row] = {}
    for row in rows:
        if found.setdefault(tuple(row[column] for column in columns), row) is not row:
            key = ", ".join(f"{c} {row[c]!r}" for c in columns if row[c] is not None)
            raise row.error(columns[-1], f"{key} is listed twice")
    return found


def known(row: Row, column: str, names: Collection[str]) -> str:
    if row[column] not in names:
        raise row.error(column, f"{row[column]!r} is not in the table of {column}s")
    return row[column]


def uncertain(row: Row, value: str, censored: bool = False) -> Any:
    """The number in the column `value`, or the distribution that the row describes.

    A normal one is truncated at zero, unless it is `censored`: then the model cuts it off.
    """
    if (row[value] is None) == (row["distribution"] is None):
        raise row.error(value, f"give either a {value!r} or a 'distribution'")
    kind = (row["distribution"] or "").lower()
    if kind and kind not in _DISTRIBUTIONS:
        raise row.error("distribution", f"{kind!r} is none of {', '.join(_DISTRIBUTIONS)}")
    needed = _DISTRIBUTIONS.get(kind, ())
    for column in PARAMETERS:
        if (row[column] is None) == (column in needed):
            rule = "needs a number here" if column in needed else "takes no number here"
            raise row.error(column, f"a {kind or 'fixed'} {value} {rule}")
    return _distribution(kind, row, censored) if kind else row[value]


def _distribution(kind: str, row: Row, censored: bool) -> Any:
    from scipy import stats

    mean, sd, low, mode, high = (row[column] for column in PARAMETERS)
    if mean == 0:
        raise row.error("mean", "must be positive")
    if high is not None and high <= low:
        raise row.error("high", "must exceed 'low'")
    if mode is not None and not low <= mode <= high:
        raise row.error("mode", "must lie between 'low' and 'high'")
    match kind:
        case "normal" if censored:
            return stats.norm(mean, sd)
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
