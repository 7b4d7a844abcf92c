"""What a verb returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from decomp.errors import nearest
from decomp.formats.results import Decision, plain


class Record(dict[str, Any]):
    """A JSON object whose keys are attributes too: `result.lower.limit`."""

    def __init__(self, document: Mapping[str, Any] | None = None) -> None:
        items = (document or {}).items()
        super().__init__({k: Record(v) if isinstance(v, dict) else v for k, v in items})

    def __getattr__(self, key: str) -> Any:
        if key not in self:
            raise AttributeError(f"this result has no {key!r}. {nearest(key, self)}")
        return self[key]


class Result(Record):
    """The verb's JSON document. `decisions` lists the policy's nodes, if they were asked for."""

    decisions: list[Decision] | None = None

    def __init__(self, document: Mapping[str, Any] | None = None) -> None:
        super().__init__(plain(document or {}))
