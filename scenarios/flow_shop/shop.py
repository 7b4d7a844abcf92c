"""The data of a distributed flow shop, and the JSON file that holds them."""

import difflib
import json
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import decomp

FORMAT = 1
LARGEST, SHORTEST = 1e12, 1e-8
AXES = {
    "demand": ("product", "period"),
    "unit_time": ("product", "machine", "factory"),
    "holding_cost": ("product", "machine"),
    "production_cost": ("product", "machine", "factory", "period"),
    "setup_cost": ("state", "product", "machine", "factory"),
    "setup_time": ("state", "product", "machine", "factory"),
    "capacity": ("machine", "factory", "period"),
    "factory_cost": ("factory",),
    "outsourcing_cost": ("product", "period"),
}
START = 0  # the state in which machines begin; one that is set up for product j is in state j + 1


class Size(NamedTuple):
    products: int
    machines: int
    factories: int
    periods: int

    def __str__(self) -> str:
        return ".".join(map(str, self))

    @property
    def changeovers(self) -> int:
        """How many the exact model chooses from."""
        return self.products**2 * self.machines * self.factories * self.periods


@dataclass(frozen=True, eq=False)
class Shop:
    """Arrays along `AXES`. Indices count from 0 here, and from 1 wherever people see them."""

    demand: np.ndarray
    unit_time: np.ndarray
    holding_cost: np.ndarray
    production_cost: np.ndarray
    setup_cost: np.ndarray
    setup_time: np.ndarray
    capacity: np.ndarray
    factory_cost: np.ndarray
    outsourcing_cost: np.ndarray

    @property
    def size(self) -> Size:
        return Size(*self.production_cost.shape)

    @cached_property
    def _offers(self) -> np.ndarray:
        """[j, s, t]: the cost of a unit that is bought in period s and kept until period t."""
        periods = np.arange(self.size.periods)
        wait = periods[None, :] - periods[:, None]
        cost = self.outsourcing_cost[:, :, None] + self.holding_cost[:, -1, None, None] * wait
        return np.where(wait >= 0, cost, np.inf)

    @cached_property
    def buying_price(self) -> np.ndarray:
        """[j, t]: the least cost of outsourcing a unit of period t's demand."""
        return self._offers.min(axis=1)

    @cached_property
    def buying_period(self) -> np.ndarray:
        """[j, t]: the last period that gives that price."""
        return self.size.periods - 1 - self._offers[:, ::-1].argmin(axis=1)


def read_shop(path: str) -> Shop:
    document = _document(path)
    sizes: dict[str, tuple[int, str]] = {}
    for key, axes in AXES.items():
        _check(document[key], key, axes, (), sizes, path)
    shop = Shop(**{key: np.array(document[key], float) for key in AXES})
    products = np.arange(shop.size.products)
    for key in ("setup_cost", "setup_time"):
        for j, m, f in np.argwhere(getattr(shop, key)[products + 1, products]):
            raise decomp.InputError(
                f"{path}: {_place(key, (j + 1, j, m, f))} must be 0, since staying on a product is "
                "free. The first index is 0 for the starting state and j + 1 for product j."
            )
    for j, m, f in np.argwhere((shop.unit_time > 0) & (shop.unit_time < SHORTEST)):
        raise decomp.InputError(
            f"{path}: {_place('unit_time', (j, m, f))} is below {SHORTEST:g}, which a solver takes "
            "for 0. Count quantities in larger units, or time in smaller ones."
        )
    return shop


def _document(path: str) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise decomp.InputError(f"{path}: the key {key!r:.60} occurs twice")
            found[key] = value
        return found

    text = decomp.read_text(path)
    try:
        document = json.loads(text, object_pairs_hook=without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        raise decomp.InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})"
        ) from None
    except RecursionError:
        raise decomp.InputError(f"{path}: the lists are nested too deeply") from None
    if not isinstance(document, dict):
        raise decomp.InputError(f"{path}: expected one JSON object with the keys {', '.join(AXES)}")
    if (version := document.pop("format", FORMAT)) != FORMAT:
        raise decomp.InputError(f"{path}: format is {_shown(version)}, but only {FORMAT} is known")
    unknown = [key for key in document if key not in AXES]
    for key in (key for key in AXES if key not in document):
        close = difflib.get_close_matches(key, unknown, n=1)
        hint = f" Is {close[0]!r:.60} meant to be it?" if close else ""
        raise decomp.InputError(f"{path}: the key {key!r} is missing.{hint}")
    for key in unknown:
        warnings.warn(f"{path}: the key {key!r:.60} is not used", decomp.InputWarning, stacklevel=2)
    return document


def _check(
    value: Any,
    key: str,
    axes: tuple[str, ...],
    index: tuple[int, ...],
    sizes: dict[str, tuple[int, str]],
    path: str,
) -> None:
    """`sizes` learns the length of each axis, and its source, from the first list along it."""
    if len(index) == len(axes):
        if type(value) is not float or not 0 <= value <= LARGEST:
            raise decomp.InputError(
                f"{path}: {_place(key, index)} must be a number from 0 to {LARGEST:g}, "
                f"not {_shown(value)}"
            )
        return
    axis, here = axes[len(index)], _place(key, index)
    each = "the starting state and each product" if axis == "state" else f"each {axis}"
    if not isinstance(value, list) or not value:
        raise decomp.InputError(
            f"{path}: {here} must be a list with an entry for {each}, not {_shown(value)}"
        )
    count, source = sizes.setdefault("product" if axis == "state" else axis, (len(value), here))
    count += axis == "state"
    if len(value) != count:
        raise decomp.InputError(
            f"{path}: {here} has length {len(value)}, but needs {count}: an entry for {each}, "
            f"going by {source}"
        )
    for i, item in enumerate(value):
        _check(item, key, axes, (*index, i), sizes, path)


def _place(key: str, index: tuple[int, ...]) -> str:
    """As in `demand[0][2] (product 1, period 3)`."""
    words = [
        f"{axis} {i + 1}" if axis != "state" else f"from product {i}" if i else "from the start"
        for axis, i in zip(AXES[key], index, strict=False)
    ]
    return key + "".join(f"[{i}]" for i in index) + (f" ({', '.join(words)})" if index else "")


def _shown(value: Any) -> str:
    if isinstance(value, list | dict) and value:
        return "a list" if isinstance(value, list) else "an object"
    return json.dumps(value).removesuffix(".0")[:60]
