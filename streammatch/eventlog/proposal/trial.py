"""What would go wrong if a log were replayed under a config, judged by its first events."""

import tomllib
from collections import Counter
from itertools import islice

from streammatch.config import build_engine, load_config
from streammatch.errors import StreammatchError
from streammatch.eventlog.reader import choose_content
from streammatch.events import Decision
from streammatch.matcher.engine import RACES
from streammatch.tables.text import TextFile

_TOLERATED_SHARE = 0.05  # real logs have a few bad rows


def trial(file: TextFile, proposal: str) -> list[str]:
    """Warnings; none if it replays."""
    try:
        tried, rejections = _first_events(file, proposal)
    except StreammatchError as error:
        return [f"replay will stop: {error}"]
    if len(rejections) <= _TOLERATED_SHARE * tried:
        return []
    [(cause, _)] = Counter(rejection.cause for rejection in rejections).most_common(1)
    example = next(rejection.reason for rejection in rejections if rejection.cause == cause)
    return [f"{len(rejections):,} of the first {tried:,} events are rejected, as on {example}"]


def _first_events(file: TextFile, proposal: str) -> tuple[int, list[Decision]]:
    config = load_config(tomllib.loads(proposal)).with_strategy("immediate")
    content = choose_content(file, config, config.log)
    if content is None or getattr(content, "recorded", False):
        return 0, []
    next(content.survey(), None)
    engine, tried = build_engine(config), 0
    for events, lines in islice(content.batches(), 1):
        engine.feed(events, lines)
        tried += len(events)
    rejections = (decision for decision in engine.take() if decision.type == "rejected")
    return tried, [rejection for rejection in rejections if rejection.cause not in RACES]
