"""The fuzzy data of a firm, read from one table with a row for each value."""

import difflib
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import decomp

PAPER = Path(__file__).with_name("paper.csv")
MAX_ROUTE_CHOICES = 1_000_000

Key = tuple[Any, ...]


class Trapezoid(NamedTuple):
    """A fuzzy number: possible from `low` to `high`, fully so between the two middle values."""

    low: float
    likely_low: float
    likely_high: float
    high: float

    def expected(self, weight: float) -> float:
        """The point of the expected interval that puts `weight` on its upper end."""
        left, right = (self.low + self.likely_low) / 2, (self.likely_high + self.high) / 2
        return left + weight * (right - left)


_KEYS = {"product": str, "operation": int, "machine": str, "period": int}
_VALUES = [f"value {k}" for k in range(1, 5)]
_GROUPS = {
    (): "profit goal, profit limit, idle goal, idle limit, cells, cell size, lead time, "
    "subcontract share, minimum demand, inter-cell cost, intra-cell cost",
    ("period",): "advertising budget",
    ("product",): "inter-cell batch, intra-cell batch, subcontract cost, holding cost, "
    "backorder cost, initial stock",
    ("machine",): "machine cost, hourly cost, relocation cost, capacity",
    ("product", "period"): "base demand, price effect, advertising effect",
    ("product", "operation", "machine"): "processing time",
}
_INDEXED_BY = {name: keys for keys, names in _GROUPS.items() for name in names.split(", ")}
_GOALS = {"profit goal", "profit limit", "idle goal", "idle limit"}
_WHOLE = {"cells", "initial stock"}
_CRISP = {"subcontract share", "base demand", "price effect", "advertising effect"}
_CRISP |= _GOALS | _WHOLE
_POSITIVE = {"cells", "cell size", "inter-cell batch", "intra-cell batch", "capacity"}
_POSITIVE |= {"base demand", "price effect", "processing time"}


@dataclass(frozen=True)
class FuzzyData:
    """`values[parameter][key]`, with keys in the order product, operation, machine, period."""

    products: list[str]
    machines: list[str]
    periods: list[int]
    values: dict[str, dict[Key, Trapezoid]]


def read_data(path: str | Path) -> FuzzyData:
    """A complete and consistent data set, or an InputError that names the place."""
    rows = decomp.read_table(
        path, {"parameter": str, _VALUES[0]: float}, _KEYS | dict.fromkeys(_VALUES[1:], float)
    )
    values: dict[str, dict[Key, Trapezoid]] = {name: {} for name in _INDEXED_BY}
    places = {}
    for row in rows:
        name = _parameter(row)
        key = _key(row, name)
        if key in values[name]:
            raise row.error("parameter", f"{_describe(name, key)} is given twice")
        values[name][key], places[name, key] = _value(row, name), row
    members: dict[str, list[Any]] = {
        "product": list(dict.fromkeys(key[0] for key in values["processing time"])),
        "machine": [key[0] for key in values["capacity"]],
        "period": list(range(1, len(values["advertising budget"]) + 1)),
    }
    sources = {"product": "processing time", "machine": "capacity", "period": "advertising budget"}
    for index, source in sources.items():
        if not members[index]:
            raise decomp.InputError(f"{path}: no row gives any {source}")
    for name, indices in sorted(_INDEXED_BY.items(), key=lambda item: item[1] != ("period",)):
        for key in values[name]:
            for index, member in zip(indices, key, strict=True):
                if name != sources.get(index, name) and member not in members[index]:
                    raise places[name, key].error(index, f"{member!r} has no {sources[index]}")
        if "operation" not in indices:
            for key in product(*(members[index] for index in indices)):
                if key not in values[name]:
                    raise decomp.InputError(f"{path}: no row gives {_describe(name, key)}")
    _check_whole_set(values, places, len(members["period"]))
    return FuzzyData(members["product"], members["machine"], members["period"], values)


def _parameter(row: Any) -> str:
    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text.casefold()))

    known = {letters(name): name for name in _INDEXED_BY}
    given = letters(row["parameter"])
    if given not in known:
        nearest = known[difflib.get_close_matches(given, known, 1, 0)[0]]
        raise row.error("parameter", f"{row['parameter']!r} is unknown; the nearest is {nearest!r}")
    return known[given]


def _key(row: Any, name: str) -> Key:
    for index in _KEYS:
        if (row[index] is None) == (index in _INDEXED_BY[name]):
            verb = "filled in" if row[index] is None else "empty"
            raise row.error(index, f"must be {verb} for {name}")
        if isinstance(row[index], int) and row[index] < 1:
            raise row.error(index, "numbering starts at 1")
    return tuple(row[index] for index in _INDEXED_BY[name])


def _value(row: Any, name: str) -> Trapezoid:
    given = [row[heading] for heading in _VALUES if row[heading] is not None]
    if len(given) == 2 or any(row[heading] is None for heading in _VALUES[: len(given)]):
        raise row.error("value 2", "give one value, three (a triangle) or four, from the left")
    if given != sorted(given):
        raise row.error("value 1", "the values must not decrease from left to right")
    if name in _CRISP and given[0] != given[-1]:
        raise row.error("value 2", f"{name} cannot be fuzzy; give one value")
    if name in _POSITIVE and given[0] <= 0:
        raise row.error("value 1", f"{name} must be positive")
    if name not in _GOALS and given[0] < 0:
        raise row.error("value 1", f"{name} must not be negative")
    if name in _WHOLE and not given[0].is_integer():
        raise row.error("value 1", f"{name} must be a whole number")
    if max(map(abs, given)) > 1e12:
        raise row.error("value 1", "values past 1e12 are too large to solve with; change the unit")
    return Trapezoid(given[0], given[(len(given) - 1) // 2], given[len(given) // 2], given[-1])


def _check_whole_set(
    values: dict[str, dict[Key, Trapezoid]], places: dict[tuple[str, Key], Any], periods: int
) -> None:
    operations = {key[:2] for key in values["processing time"]}
    for key in values["processing time"]:
        if key[1] > 1 and (key[0], key[1] - 1) not in operations:
            message = f"{key[0]!r} has no operation {key[1] - 1}"
            raise places["processing time", key].error("operation", message)
    for larger, smaller in ("profit goal", "profit limit"), ("idle limit", "idle goal"):
        if values[larger][()] <= values[smaller][()]:
            raise places[larger, ()].error("value 1", f"the {larger} must exceed the {smaller}")
    if values["subcontract share"][()].low > 1:
        raise places["subcontract share", ()].error("value 1", "a share is at most 1, or 100%")
    if len(values["processing time"]) * periods * values["cells"][()].low ** 2 > MAX_ROUTE_CHOICES:
        message = f"processing times × periods × cells² is past the limit of {MAX_ROUTE_CHOICES:,}"
        raise places["cells", ()].error("value 1", message)


def _describe(name: str, key: Key) -> str:
    indices = ", ".join(f"{i} {member!r}" for i, member in zip(_INDEXED_BY[name], key, strict=True))
    return f"the {name} of {indices}" if key else f"the {name}"
