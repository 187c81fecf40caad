"""The ACLs that a daemon needs, and what follows from the lack of each."""

from collections.abc import Iterator

from streammatch.config.kafka import Kafka
from streammatch.kafka.fitness.findings import Finding, Role, Verdict
from streammatch.kafka.fitness.survey import Topic

TOPIC_OPERATIONS = {
    Role.INPUT: ("Read", "DescribeConfigs"),
    Role.OUTPUT: ("Write", "DescribeConfigs"),
    Role.STATE: ("Read", "Write", "Delete", "DescribeConfigs"),
    Role.FORWARD: ("Read", "Write", "DescribeConfigs"),
    Role.RECORD: ("Write", "DescribeConfigs"),
    Role.API: ("Read", "Write", "DescribeConfigs"),
    Role.DEAD_LETTER: ("Write", "DescribeConfigs"),
}
# A daemon works without these, though not well.
_HARM_WITHOUT = {
    "Delete": "so old state is never trimmed, and restores take ever longer",
    "DescribeConfigs": "so its settings go unchecked, and a record limit of 1 MiB is assumed",
}


def judge_topic_access(kafka: Kafka, role: Role, topic: Topic) -> Iterator[Finding]:
    subject, needed = f"ACL on topic {topic.name}", TOPIC_OPERATIONS[role]
    if kafka.keep_outcomes and topic.name == kafka.json_input:
        needed += ("Write",)
    resource = f"--topic {topic.name}"
    if topic.hidden:
        cure = grant(kafka, resource, *needed)
        yield Finding(Verdict.REFUSED, subject, f"denied: {', '.join(needed)}", cure)
        return
    denied = [op for op in needed if topic.allowed is not None and op not in topic.allowed]
    if topic.partitions:  # then it has been tried
        denied = [operation for operation in denied if operation != "DescribeConfigs"]
        denied += ["DescribeConfigs"] * (topic.settings is None)
    for operation in denied:
        harm, cure = _HARM_WITHOUT.get(operation), grant(kafka, resource, operation)
        if harm:
            yield Finding(Verdict.UNFIT, subject, f"denied: {operation}, {harm}", cure)
        else:
            yield Finding(_without_access(kafka), subject, f"denied: {operation}", cure)
    if not denied and topic.allowed is None:
        yield Finding(Verdict.UNKNOWN, subject, f"the cluster does not say: {', '.join(needed)}")
    elif not denied:
        yield Finding(Verdict.FIT, subject, ", ".join(needed))


def judge_group_access(kafka: Kafka, allowed: bool | None) -> Finding:
    return _judge(kafka, allowed, f"group {kafka.group}", "Read", f"--group {kafka.group}")


def judge_transaction_access(kafka: Kafka, allowed: bool | None) -> Finding:
    resource = f"--transactional-id {kafka.group}- --resource-pattern-type prefixed"
    return _judge(kafka, allowed, f"transactional ids {kafka.group}-*", "Write", resource)


def grant(kafka: Kafka, resource: str, *operations: str) -> str:
    user = (kafka.sasl and kafka.sasl.username) or "NAME"
    flags = " ".join(f"--operation {operation}" for operation in operations)
    return f"kafka-acls.sh --add --allow-principal User:{user} {flags} {resource}"


def _judge(kafka: Kafka, allowed: bool | None, name: str, operation: str, resource: str) -> Finding:
    subject = f"ACL on {name}"
    if allowed is None:
        return Finding(Verdict.UNKNOWN, subject, f"the cluster does not say: {operation}")
    if allowed:
        return Finding(Verdict.FIT, subject, operation)
    cure = grant(kafka, resource, operation)
    return Finding(_without_access(kafka), subject, f"denied: {operation}", cure)


def _without_access(kafka: Kafka) -> Verdict:
    return Verdict.WARNING if "acls" in kafka.tolerate else Verdict.REFUSED
