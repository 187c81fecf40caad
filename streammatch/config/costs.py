"""The `delay` and `metric` keys. Each kind knows how to build itself."""

import pkgutil
import zlib
from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from streammatch.config.base import File, NotNegative, Positive, Table
from streammatch.costs import delays, metrics


class DelayTable(Table):
    def build(self) -> delays.Delay:
        raise NotImplementedError

    def identity(self, built: delays.Delay) -> object:
        """What must stay the same for a strategy's stored state to keep its meaning."""
        return self.model_dump(exclude_defaults=True) | {"kind": type(built).__name__}


class Log(DelayTable):
    """scale * ln(1 + t / scale)"""

    kind: Literal["log"] = "log"
    scale: Positive = 1.0

    def build(self) -> delays.Delay:
        return delays.LogDelay(self.scale)


class Power(DelayTable):
    """scale * (t / scale) ** exponent"""

    kind: Literal["power"]
    exponent: float = Field(0.5, gt=0, le=1)
    scale: Positive = 1.0
    resolution: Positive = delays.DEFAULT_RESOLUTION

    def build(self) -> delays.Delay:
        if self.exponent == 1:
            return delays.PiecewiseDelay([1.0], [])
        return delays.PowerDelay(self.exponent, self.scale, self.resolution)


class Linear(DelayTable):
    """slope * t"""

    kind: Literal["linear"]
    slope: NotNegative = 1.0

    def build(self) -> delays.Delay:
        return delays.PiecewiseDelay([self.slope], [])


class Piecewise(DelayTable):
    """Straight pieces; one length fewer than slopes."""

    kind: Literal["piecewise"]
    slopes: list[NotNegative] = Field([1.0], min_length=1, max_length=1000)
    lengths: list[Positive] = []

    def build(self) -> delays.Delay:
        return delays.PiecewiseDelay(list(self.slopes), list(self.lengths))


def _import(name: object) -> object:
    try:
        return pkgutil.resolve_name(name) if isinstance(name, str) else name
    except Exception as error:
        raise ValueError(f"cannot import it as 'module:function': {error!r}") from None


class Function(DelayTable):
    """Any concave function of the wait, named as "module:function"."""

    kind: Literal["python"]
    function: Annotated[
        Callable[[float], float], BeforeValidator(_import), WithJsonSchema({"type": "string"})
    ]
    resolution: Positive = delays.DEFAULT_RESOLUTION

    def build(self) -> delays.Delay:
        return delays.FunctionDelay(self.function, self.resolution)

    def identity(self, built: delays.Delay) -> object:
        return [self.resolution, *(built.cost(2.0**power) for power in range(-10, 27))]


class MetricTable(Table):
    weight: Positive = Field(1.0, description="The cost of one unit of distance")

    def build(self) -> metrics.Metric:
        raise NotImplementedError

    def identity(self) -> object:
        """What must stay the same for a strategy's stored state to keep its meaning."""
        return self.model_dump(exclude_defaults=True) | {"kind": type(self).__name__}


class Point(MetricTable):
    """Everyone is in one place."""

    kind: Literal["point"] = "point"

    def build(self) -> metrics.Metric:
        return metrics.PointMetric(self.weight)


class Line(MetricTable):
    """A location is a number."""

    kind: Literal["line"]

    def build(self) -> metrics.Metric:
        return metrics.LineMetric(self.weight)


class Euclidean(MetricTable):
    """A location is a list of numbers."""

    kind: Literal["euclidean"]
    dimensions: int | None = Field(None, ge=1, le=metrics.MAX_DIMENSIONS)

    def build(self) -> metrics.Metric:
        return metrics.EuclideanMetric(self.weight, self.dimensions or 0)


class Geo(MetricTable):
    """A location is {"lat": ..., "lon": ...}; distances are in km."""

    kind: Literal["geo"]

    def build(self) -> metrics.Metric:
        return metrics.GeoMetric(self.weight)


class _FromFile(MetricTable):
    file: File
    encoding: str | None = None
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    sheet: int | str | None = None

    def identity(self) -> object:
        settings = self.model_dump(exclude_defaults=True, exclude={"file"})
        return settings | {"file": zlib.crc32(self.file.read_bytes())}

    def _reading_options(self) -> dict[str, Any]:
        return self.model_dump(include={"encoding", "delimiter", "decimal", "sheet"})


class Matrix(_FromFile):
    """A location is a name in a table of distances."""

    kind: Literal["matrix"]
    symmetrize: Literal["mean", "min", "max"] | None = None

    def build(self) -> metrics.Metric:
        from streammatch.costs.finite import MatrixMetric
        from streammatch.tables.matrix import read_matrix

        names, table = read_matrix(self.file, symmetrize=self.symmetrize, **self._reading_options())
        return MatrixMetric(self.weight, names, table)


class Graph(_FromFile):
    """A location is a node of a graph of a,b,weight rows."""

    kind: Literal["graph"]

    def build(self) -> metrics.Metric:
        from streammatch.costs.finite import GraphMetric
        from streammatch.tables.edges import read_edges

        return GraphMetric(self.weight, read_edges(self.file, **self._reading_options()))


_NodeName = Annotated[str, Field(coerce_numbers_to_str=True)]


class Tree(MetricTable):
    """A location is a leaf of a tree of [parent, child, weight] edges."""

    kind: Literal["tree"]
    edges: tuple[tuple[_NodeName, _NodeName, NotNegative], ...] = Field(
        min_length=1, max_length=50_000
    )

    def build(self) -> metrics.Metric:
        from streammatch.costs.finite import TreeMetric

        return TreeMetric(self.weight, self.edges)


def _with_kind(default: str) -> BeforeValidator:
    def spell_out(value: object) -> object:
        if isinstance(value, str):
            return {"kind": value}
        if callable(value):
            return {"kind": "python", "function": value}
        return {"kind": default, **value} if isinstance(value, dict) else value

    return BeforeValidator(spell_out)


AnyDelay = Annotated[
    Log | Power | Linear | Piecewise | Function, Field(discriminator="kind"), _with_kind("log")
]
AnyMetric = Annotated[
    Point | Line | Euclidean | Geo | Matrix | Graph | Tree,
    Field(discriminator="kind"),
    _with_kind("point"),
]
