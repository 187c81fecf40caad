"""Watches decisions: how late each became readable, and whether each request ended once."""

from collections import Counter
from collections.abc import Iterable

from streammatch.events import Decision
from streammatch.loadtest.producer import PROBE_MARK
from streammatch.matcher.engine import RACES
from streammatch.matcher.tally import Histogram


class Observer:
    """Ids are a producer's prefix, which ends in "-", and a number. Others' ids are ignored.

    `publish` runs from a decision's falling due to its being read; `intake` from an event's due
    time to its entering the matcher. `latency` is their sum, and `wait` what the strategy chose.
    """

    def __init__(self, prefixes: Iterable[str]) -> None:
        self.publish = Histogram()
        self.intake = Histogram()
        self.latency = Histogram()
        self.wait = Histogram()
        self.ends: Counter[str] = Counter()  # requests, by the type of their decision
        self.probes = 0
        self.last_probe = 0.0  # when it was read
        self.lag = 0.0  # the latest intake
        self.measuring = True
        self.unanswered: list[Decision] = []  # proposals, for the caller to take
        self.open_proposals: set[str] = set()
        self.out_of_turn = 0  # matches and withdrawals that follow no open proposal
        self.games: dict[str, tuple[float, float]] | None = None  # waits' starts and ends
        self._times_ended = {prefix[:-1]: bytearray() for prefix in prefixes}
        self._intake_of_lane: dict[int, float] = {}

    def see(self, lane: int, decisions: Iterable[Decision], now: float) -> None:
        """Decisions of one lane (an output partition) come in the order in which they were made."""
        intake = self._intake_of_lane.get(lane, 0.0)
        for decision in decisions:
            if decision.request is not None:
                prefix, mark, due = decision.request.partition(PROBE_MARK)
                if mark and prefix[:-1] in self._times_ended:
                    intake = self.lag = max(0.0, decision.time - float(due))
                    self.intake.add(intake)
                    self.probes, self.last_probe = self.probes + 1, now
                elif decision.cause not in RACES and self._count(decision.request):
                    self.ends["rejected"] += 1
                continue
            if decision.proposed is not None or decision.proposal is not None:
                self._follow_proposal(decision)
            if self.games is not None and decision.type == "match":
                for id, wait in zip(decision.requests, decision.waits or (), strict=True):
                    self.games[id] = (decision.time - wait, decision.time)
            ours = sum(map(self._count, decision.requests))
            if ours:
                self.ends[decision.type] += ours
            if ours and self.measuring:
                late = max(0.0, now - decision.time)
                self.publish.add(late)
                self.latency.add(late + intake)
                for wait in decision.waits or ():
                    self.wait.add(max(0.0, wait - intake))
        self._intake_of_lane[lane] = intake

    def has_ended(self, id: str) -> bool:
        prefix, _, number = id.rpartition("-")
        counts = self._times_ended[prefix]
        return int(number) < len(counts) and counts[int(number)] > 0

    def lost(self, prefix: str, sent: int) -> int:
        counts = self._times_ended[prefix[:-1]]
        return counts.count(0, 0, sent) + max(0, sent - len(counts))

    def repeated(self) -> int:
        return sum(len(c) - c.count(0) - c.count(1) for c in self._times_ended.values())

    def _follow_proposal(self, decision: Decision) -> None:
        ids = decision.proposed or decision.requests
        if not any(id.rpartition("-")[0] in self._times_ended for id in ids):
            return
        if decision.type == "proposed":
            self.open_proposals.add(decision.id)
            self.unanswered.append(decision)
        elif decision.type in ("match", "withdrawn"):
            self.out_of_turn += decision.proposal not in self.open_proposals
            self.open_proposals.discard(decision.proposal or "")

    def _count(self, id: str) -> bool:
        prefix, _, digits = id.rpartition("-")
        counts = self._times_ended.get(prefix)
        if counts is None:
            return False
        number = int(digits)
        if number >= len(counts):
            counts.extend(bytes(number + 4096 - len(counts)))
        counts[number] = min(2, counts[number] + 1)
        return True
