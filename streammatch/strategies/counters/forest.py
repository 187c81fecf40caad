"""The part of the counter tree that is in use. The whole may be endless in height and width."""

from typing import Final

from streammatch.costs.trees import Node
from streammatch.strategies.counters.counter import Counter
from streammatch.strategies.counters.layout import Key, Layout

MAX_IDLE_LEVELS: Final = 50_000


class Forest:
    """Counters, made on first use.

    Invariant: a counter is linked to its parent exactly if that parent's rank is at most
    `_ceiling`, the highest that any request has climbed. So paths are as short as they can be.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._counters: dict[Key, Counter] = {}
        self._ceiling = -1
        self.entries: dict[Node, Counter] = {}  # by leaf

    def entry(self, leaf: Node) -> Counter:
        """The counter on which a request starts."""
        counter = self.entries[leaf] = self.get(self._layout.entry(leaf))
        return counter

    def get(self, key: Key) -> Counter:
        counter = self._counters.get(key)
        if counter is None:
            counter = self._counters[key] = Counter(key, self._layout)
            self._link(counter)
        return counter

    def above(self, counter: Counter) -> Counter:
        """The counter that this one feeds."""
        if counter.parent is None:
            self.raise_ceiling(self._layout.rank(self._layout.above(counter.key)))
        assert counter.parent is not None
        return counter.parent

    def raise_ceiling(self, rank: int) -> None:
        if rank <= self._ceiling:
            return
        self._ceiling = rank
        for top in [counter for counter in self._counters.values() if counter.parent is None]:
            self._link(top)
            ancestor = top.parent
            while ancestor is not None:
                ancestor.surplus += top.surplus
                ancestor = ancestor.parent

    def in_use(self) -> list[Counter]:
        """The counters that differ from new ones in more than their surplus."""
        return [c for c in self._counters.values() if c.occupants or c.level_0 or c.level_1]

    def prune(self) -> None:
        """Drop what can be made again, and the levels of the lowest idle counters past a limit."""
        kept = self.in_use()
        idle = [counter for counter in kept if not counter.occupants]
        if len(idle) > MAX_IDLE_LEVELS:
            idle.sort(key=lambda counter: (counter.rank, counter.key))
            for forgotten in idle[:-MAX_IDLE_LEVELS]:
                forgotten.reset(0.0)
            kept = self.in_use()
        self._counters, self.entries = {}, {}
        for start in kept:
            counter: Counter | None = start
            while counter is not None and counter.key not in self._counters:
                self._counters[counter.key] = counter
                counter = counter.parent

    def _link(self, counter: Counter) -> None:
        if counter.rank < self._ceiling and counter.capacity != float("inf"):
            key = self._layout.above(counter.key)
            parent = self._counters.get(key)
            if parent is None and self._layout.rank(key) <= self._ceiling:
                parent = self.get(key)
            if parent is not None and parent.rank <= self._ceiling:
                counter.parent = parent
