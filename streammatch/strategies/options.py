"""The options of the built-in strategies. Apart from them, because those may be compiled."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

DEFAULT_FACTOR = 0.6


class Options(BaseModel):
    """A strategy's options; each becomes a keyword argument of its class."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class AdaptiveOptions(Options):
    # Excluded from the pool's fingerprint, so that what was learned outlives a change.
    hedge: bool = Field(True, exclude=True, description="Bound the cost by that of the counters")


class CountersOptions(Options):
    scale: float | None = Field(None, ge=1e-6, le=1e6, description="Multiplies the tree's edges")
    cell: float | None = Field(None, ge=1e-9, description="The finest grid cell, before weight")
    trees: int = Field(4, ge=1, le=64, description="Random trees to choose the best from")
    pair: Literal["newest", "oldest"] = Field("newest", description="Whom a newcomer takes")


class _WideningOptions(Options):
    max_wait: float | None = Field(
        None, ge=0, le=1e15, description="Seconds after which any distance will do"
    )


class BatchOptions(_WideningOptions):
    interval: float | None = Field(None, ge=1e-3, le=1e9, description="Seconds between waves")
    radius: float | None = Field(None, ge=0, le=1e15, description="A weighted distance")
    widen: float = Field(DEFAULT_FACTOR, ge=0, le=1e9, description="Reach per unit of delay cost")


class ThresholdOptions(_WideningOptions):
    base: float | None = Field(None, ge=0, le=1e15, description="A weighted distance")
    factor: float = Field(DEFAULT_FACTOR, ge=0, le=1e9, description="Reach per unit of delay cost")
