"""What a topic's settings must be. A topic that has yet to be made is held to the same rules."""

from collections.abc import Iterator

from streammatch.config.kafka import Kafka
from streammatch.kafka.fitness.findings import Finding, Role, Verdict
from streammatch.kafka.fitness.survey import Topic

SAFE_REPLICATION = 3
SAFE_IN_SYNC = 2
USUAL_RECORD_LIMIT = 1 << 20
_DAY_MS, _WEEK_MS = 86_400_000, 7 * 86_400_000
_AMPLE_BYTES = 1 << 30

_COMPACTION = {
    Role.INPUT: (Verdict.REFUSED, "deletes all but the last request of each key, read or not"),
    Role.OUTPUT: (Verdict.UNFIT, "deletes all but the last decision of each pool, read or not"),
    Role.STATE: (Verdict.REFUSED, "would lose requests"),
    Role.FORWARD: (Verdict.REFUSED, "refuses the daemon's records, which have no key"),
    Role.RECORD: (Verdict.REFUSED, "refuses the daemon's records, which have no key"),
    Role.API: (Verdict.REFUSED, "refuses the daemon's records, which have no key"),
    Role.DEAD_LETTER: (Verdict.WARNING, "keeps only the last rejected record of each key"),
}
_EXPIRY = {
    Role.INPUT: "requests that the daemons have not read by then are lost",
    Role.FORWARD: "requests that the daemons have not read by then are lost",
    Role.OUTPUT: "decisions that your consumers have not read by then are lost",
    Role.DEAD_LETTER: "rejected records are soon gone",
}


def judge_topic(
    kafka: Kafka, role: Role, topic: Topic, *, shards: int, brokers: int, largest_input: int
) -> Iterator[Finding]:
    """Everything that is amiss with it."""
    yield from _partitions(kafka, role, topic, shards)
    yield from _replicas(topic, brokers)
    yield from _compaction(kafka, role, topic)
    if role is Role.STATE:
        yield from _state_retention(kafka, topic)
    elif role is Role.RECORD:
        yield from _record_retention(kafka, topic)
    elif role is Role.API:
        yield from _api_retention(kafka, topic)
    else:
        yield from _short_retention(role, topic)
    if role is Role.OUTPUT and (topic.number("max.message.bytes") or largest_input) < largest_input:
        harm = "is below the input's, so a decision may be too large for it"
        yield _setting(Verdict.WARNING, topic, "max.message.bytes", harm, largest_input)


def record_limit(topic: Topic) -> int:
    return topic.number("max.message.bytes") or USUAL_RECORD_LIMIT


def api_retention(kafka: Kafka) -> float:
    return max(3600.0, 2 * kafka.keep_outcomes)


def retention_ms(seconds: float | None) -> int:
    return -1 if seconds is None else round(1000 * seconds)


def _setting(verdict: Verdict, topic: Topic, key: str, harm: str, right: object) -> Finding:
    found = (topic.settings or {})[key]
    cure = f"kafka-configs.sh --alter --topic {topic.name} --add-config {key}={right}"
    return Finding(verdict, f"topic {topic.name}", f"{key}={found} {harm}", cure)


def _partitions(kafka: Kafka, role: Role, topic: Topic, shards: int) -> Iterator[Finding]:
    if role in (Role.STATE, Role.FORWARD, Role.RECORD, Role.API) and topic.partitions < shards:
        yield Finding(
            Verdict.REFUSED,
            f"topic {topic.name}",
            f"it has {topic.partitions} partitions, but there are {shards} shards",
            f"if partitions were added to {kafka.state_topic}, set kafka.shards to the old number; "
            f"else kafka-topics.sh --alter --topic {topic.name} --partitions {shards}",
        )


def _replicas(topic: Topic, brokers: int) -> Iterator[Finding]:
    subject, copies = f"topic {topic.name}", topic.replication
    if brokers > 1 and copies < SAFE_REPLICATION:
        harm = "stops it, or leaves it one disk from loss"
        cure = f"give it {SAFE_REPLICATION} replicas, with kafka-reassign-partitions.sh"
        yield Finding(Verdict.WARNING, subject, f"at replication {copies}, one outage {harm}", cure)

    key = "min.insync.replicas"
    needed = topic.number(key)
    if needed is not None and copies >= SAFE_REPLICATION and needed < SAFE_IN_SYNC:
        harm = "lets a commit rest on one broker, and be lost with it"
        yield _setting(Verdict.UNFIT, topic, key, harm, SAFE_IN_SYNC)
    elif needed is not None and needed > copies:
        harm = f"is above its replication of {copies}, so some brokers refuse every write"
        yield _setting(Verdict.WARNING, topic, key, harm, max(1, copies - 1))
    elif needed == copies >= SAFE_REPLICATION:
        harm = "stops every commit while one broker is down"
        yield _setting(Verdict.WARNING, topic, key, harm, copies - 1)
    if topic.fewest_in_sync is not None and topic.fewest_in_sync < min(needed or 1, copies):
        problem = "a partition has too few replicas in sync to take a write now"
        yield Finding(Verdict.UNFIT, subject, problem, "bring its brokers back")

    key = "unclean.leader.election.enable"
    if (topic.settings or {}).get(key, "").lower() == "true":
        harm = (
            "lets a replica that lacks commits become the leader, which loses or doubles requests"
        )
        yield _setting(Verdict.UNFIT, topic, key, harm, "false")


def _compaction(kafka: Kafka, role: Role, topic: Topic) -> Iterator[Finding]:
    if "compact" in (topic.settings or {}).get("cleanup.policy", ""):
        verdict, harm = _COMPACTION[role]
        if role is Role.INPUT and "compacted-input" in kafka.tolerate:
            verdict = Verdict.WARNING
        elif role is Role.INPUT and (topic.number("min.compaction.lag.ms") or 0) >= _DAY_MS:
            verdict, harm = Verdict.WARNING, f"{harm}, after min.compaction.lag.ms"
        yield _setting(verdict, topic, "cleanup.policy", harm, "delete")


def _state_retention(kafka: Kafka, topic: Topic) -> Iterator[Finding]:
    wanted, found = retention_ms(kafka.state_retention), topic.number("retention.ms")
    if found is not None and found >= 0:
        if wanted < 0 or found < wanted:
            yield _setting(Verdict.REFUSED, topic, "retention.ms", "would lose requests", wanted)
        else:
            harm = "forgets who is waiting if the daemons stop for three quarters of that time"
            yield Finding(Verdict.WARNING, f"topic {topic.name}", f"retention.ms={found} {harm}")
    if (size := topic.number("retention.bytes")) is not None and size >= 0:
        yield _setting(Verdict.REFUSED, topic, "retention.bytes", "would lose requests", -1)


def _record_retention(kafka: Kafka, topic: Topic) -> Iterator[Finding]:
    wanted = retention_ms(kafka.record_retention)
    if topic.number("retention.ms") not in (None, wanted):
        harm = "is not kafka.record_retention; a daemon that may alter the topic does so"
        yield _setting(Verdict.WARNING, topic, "retention.ms", harm, wanted)


def _api_retention(kafka: Kafka, topic: Topic) -> Iterator[Finding]:
    if 0 <= (topic.number("retention.ms") or -1) < retention_ms(max(60.0, kafka.keep_outcomes)):
        harm = "is below api.keep_outcomes, so a daemon that starts may not know every request"
        yield _setting(
            Verdict.WARNING, topic, "retention.ms", harm, retention_ms(api_retention(kafka))
        )


def _short_retention(role: Role, topic: Topic) -> Iterator[Finding]:
    for key, ample, right in (
        ("retention.ms", _DAY_MS, _WEEK_MS),
        ("retention.bytes", _AMPLE_BYTES, -1),
    ):
        if (found := topic.number(key)) is not None and 0 <= found < ample:
            yield _setting(Verdict.WARNING, topic, key, f"is low: {_EXPIRY[role]}", right)
