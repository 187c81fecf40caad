"""The least that a log could have cost, had all of it been known in advance."""

from streammatch.analysis.optimum.offline import DEFAULT_SECONDS, Optimum, offline_optimum

__all__ = ["DEFAULT_SECONDS", "Optimum", "offline_optimum"]
