"""The options of the built-in strategies. Apart from them, because those may be compiled."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class Options(BaseModel):
    """A strategy's options; each becomes a keyword argument of its class."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class CountersOptions(Options):
    scale: float | None = Field(None, ge=1e-6, le=1e6, description="Multiplies the tree's edges")
    cell: float | None = Field(None, ge=1e-9, description="The finest grid cell, before weight")
    trees: int = Field(4, ge=1, le=64, description="Random trees to choose the best from")
    pair: Literal["newest", "oldest"] = Field("newest", description="Whom a newcomer takes")
