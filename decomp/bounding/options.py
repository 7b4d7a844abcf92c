"""The options of `saa` and `bounds`."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from decomp.options import Count, Finite, Options, Positive


class _Bounding(Options):
    @model_validator(mode="after")
    def _method_solves_trees(self) -> Self:
        if self.method == "sddp":
            raise ValueError(
                "--method sddp gives no exact cost, which these bounds are made of. "
                "Use --method benders, or `decomp solve --method sddp`."
            )
        return self


class SaaOptions(_Bounding):
    replications: Annotated[int, Field(le=100_000)] | None = None
    evaluate: Annotated[int, Field(ge=2, le=10**9)] | None = None
    confidence: Annotated[float, Field(gt=0, lt=1), Finite] = 0.95
    estimator: Literal["classic", "mrp", "srp", "a2rp"] = "classic"
    target_gap: Annotated[Positive, Finite] | None = None

    @model_validator(mode="after")
    def _estimable(self) -> Self:
        least = 1 if self.within_sample else 2
        if self.replications is not None and self.replications < least:
            raise ValueError(
                f"--replications {self.replications}: a standard error needs at least 2"
            )
        if self.reduce is not None:
            raise ValueError("--reduce does not go with saa: a reduced sample bounds nothing")
        return self

    @property
    def within_sample(self) -> bool:
        """Whether the gap's variance comes from scenarios, and not from replications."""
        return self.estimator in ("srp", "a2rp")

    @property
    def solves(self) -> int:
        return {"srp": 1, "a2rp": 2}.get(self.estimator, self.replications or 10)


class BoundsOptions(_Bounding):
    reference: int | str | None = None
    group_size: Count = 1

    @model_validator(mode="after")
    def _risk_neutral(self) -> Self:
        if self.cvar is not None:
            raise ValueError(
                "--cvar does not go with bounds, which are defined for an expected cost. "
                "`decomp solve` and `decomp saa` take it."
            )
        return self
