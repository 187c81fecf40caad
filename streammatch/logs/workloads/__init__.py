"""Seeded synthetic traffic that fits a config.

>>> events = generate(config, WORKLOADS["bursts"].but(count=500, seed=7))
"""

from streammatch.logs.workloads.stream import generate
from streammatch.logs.workloads.workload import WORKLOADS, Workload

__all__ = ["WORKLOADS", "Workload", "generate"]
