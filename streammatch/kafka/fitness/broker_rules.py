"""What the brokers' software and settings must be."""

from collections.abc import Iterator

from streammatch.config.kafka import Kafka
from streammatch.kafka.fitness.findings import Finding, Verdict
from streammatch.kafka.fitness.survey import Cluster, Software, number
from streammatch.kafka.fitness.topic_rules import SAFE_IN_SYNC, SAFE_REPLICATION

_TRANSACTION_LOG = "__transaction_state"
INTERNAL_TOPICS = {
    _TRANSACTION_LOG: "transaction.state.log.replication.factor",
    "__consumer_offsets": "offsets.topic.replication.factor",
}
_TRANSACTION_APIS = {22, 24, 25, 26, 28}
_DELETE_RECORDS_API = 21
# The highest metadata.version of each release. It does not tell a patch release from its x.y.0.
_LEVEL_OF_4_3, _LEVEL_OF_4_4 = 30, 33
_ADVISED_REQUEST_TIMEOUT = 10_000


def judge_software(subject: str, software: Software | None) -> Iterator[Finding]:
    if software is None:
        cure = "see that it is up, and that its advertised address can be reached from here"
        yield Finding(Verdict.WARNING, subject, "it does not answer", cure)
        return
    if not software.apis >= _TRANSACTION_APIS:
        cure = "use a cluster, or a tier of the service, that has them"
        yield Finding(Verdict.REFUSED, subject, "it has no transactions", cure)
    if _DELETE_RECORDS_API not in software.apis:
        problem = "it cannot delete records, so only retention trims the state topic"
        yield Finding(Verdict.WARNING, subject, problem, "set kafka.state_retention")
    level = software.metadata_level
    if level is None:
        problem = "it does not give its release; avoid Apache Kafka 4.3.0 to 4.4.0 (KAFKA-20734)"
        yield Finding(Verdict.UNKNOWN, subject, problem)
    elif level < _LEVEL_OF_4_3:
        yield Finding(Verdict.FIT, subject, "older than Kafka 4.3, so free of KAFKA-20734")
    else:
        release = {_LEVEL_OF_4_3: "4.3", _LEVEL_OF_4_4: "4.4"}.get(level, "4.4 or later")
        yield Finding(
            Verdict.WARNING,
            subject,
            f"it runs Kafka {release}; 4.3.0 to 4.4.0 can cut a transaction in half when a "
            "partition has no leader (KAFKA-20734)",
            "run 4.2, or a release that has the fix; until then, never stop all of a partition's "
            "replicas while a daemon runs",
        )


def judge_settings(
    kafka: Kafka, cluster: Cluster, settings: dict[str, str] | None
) -> Iterator[Finding]:
    if settings is None:
        hint = "the daemon does not need them; DescribeConfigs on the cluster shows them"
        yield Finding(Verdict.UNKNOWN, "broker settings", f"they cannot be read: {hint}")
        return
    yield from _timeouts(kafka, settings)
    yield from _internal_topics(cluster, settings)
    if cluster.size > 1:
        yield from _marker_timeout(settings)


def _timeouts(kafka: Kafka, settings: dict[str, str]) -> Iterator[Finding]:
    for key, own_key, seconds in (
        ("transaction.max.timeout.ms", "commit_timeout", kafka.commit_timeout),
        ("group.min.session.timeout.ms", "session_timeout", kafka.session_timeout),
        ("group.max.session.timeout.ms", "session_timeout", kafka.session_timeout),
    ):
        if (limit := number(settings, key)) is None:
            continue
        subject, own = f"broker setting {key}", f"kafka.{own_key} = {seconds:g}"
        asked = round(1000 * seconds)
        if asked >= limit if ".min." in key else asked <= limit:
            yield Finding(Verdict.FIT, subject, f"{limit} allows {own}")
        else:
            cure = f"set kafka.{own_key} = {limit / 1000:g}"
            yield Finding(Verdict.REFUSED, subject, f"{limit} does not allow {own}", cure)


def _marker_timeout(settings: dict[str, str]) -> Iterator[Finding]:
    """A coordinator waits this long on a frozen broker before it sends a commit's marker anew."""
    if (timeout := number(settings, "request.timeout.ms")) is None:
        return
    finding = f"{timeout}: a broker that freezes can pause a shard for {timeout / 1000 + 10:g} s"
    if timeout > _ADVISED_REQUEST_TIMEOUT:
        finding += f"; {_ADVISED_REQUEST_TIMEOUT} would shorten that"
    yield Finding(Verdict.FIT, "broker setting request.timeout.ms", finding)


def _internal_topics(cluster: Cluster, settings: dict[str, str]) -> Iterator[Finding]:
    """A commit is only as safe as Kafka's own record of it."""
    for name, key in INTERNAL_TOPICS.items():
        topic, subject = cluster.topics[name], f"broker setting {key}"
        if not (copies := topic.replication or number(settings, key)):
            continue
        if topic.missing and copies > len(cluster.brokers):
            problem = f"{copies} is more than the brokers that are up, so {name} cannot be made"
            yield Finding(Verdict.UNFIT, subject, problem, "start the others, or lower it")
        elif cluster.size > 1 and copies < SAFE_REPLICATION:
            problem = f"{name} has replication {copies}, so one outage can stop every commit"
            cure = f"set it to {SAFE_REPLICATION}, and reassign the partitions of {name}"
            yield Finding(Verdict.WARNING, subject, problem, cure)
        else:
            yield Finding(Verdict.FIT, subject, f"{name} has replication {copies}")

    key, log = "transaction.state.log.min.isr", cluster.topics[_TRANSACTION_LOG]
    copies = log.replication or number(settings, INTERNAL_TOPICS[_TRANSACTION_LOG]) or 0
    if needed := log.number("min.insync.replicas") or number(settings, key):
        subject = f"broker setting {key}"
        if copies >= SAFE_REPLICATION and needed < SAFE_IN_SYNC:
            problem = f"{needed} lets a transaction's outcome rest on one broker"
            cure = f"set it, and min.insync.replicas of {_TRANSACTION_LOG}, to {SAFE_IN_SYNC}"
            yield Finding(Verdict.UNFIT, subject, problem, cure)
        else:
            yield Finding(Verdict.FIT, subject, str(needed))
