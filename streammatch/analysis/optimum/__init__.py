"""The least that a log could have cost, had all of it been known in advance."""

from streammatch.analysis.optimum.offline import Optimum, offline_optimum

__all__ = ["Optimum", "offline_optimum"]
