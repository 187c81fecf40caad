"""How to make a missing topic, found by dry runs: the most that the cluster takes of our wishes."""

from dataclasses import dataclass, replace
from itertools import combinations

from aiokafka import errors

from streammatch.config.kafka import Kafka
from streammatch.kafka.fitness.access_rules import grant
from streammatch.kafka.fitness.findings import Finding, Role, Verdict
from streammatch.kafka.fitness.requests import CreateTopic
from streammatch.kafka.fitness.survey import Cluster, Creation, Surveyor, Topic, number
from streammatch.kafka.fitness.topic_rules import (
    SAFE_IN_SYNC,
    SAFE_REPLICATION,
    api_retention,
    retention_ms,
)

LETTER_OVERHEAD = 16 * 1024  # a batch's framing, and a dead letter's key and headers
_CLUSTERS_DEFAULT = -1
_IN_SYNC = "min.insync.replicas"
_REFUSED_SETTING = (
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.InvalidRequestError,
)


@dataclass(frozen=True)
class Replication:
    copies: int
    in_sync: int | None
    """None at two copies, where either value has its harm and the cluster's default stands."""


@dataclass(frozen=True)
class Plan:
    name: str
    role: Role
    partitions: int
    replication: int
    settings: dict[str, str]
    left_out: tuple[str, ...] = ()
    """The settings that we wanted, and the cluster refuses."""

    def describe(self) -> str:
        text = describe_size(self.partitions, self.replication)
        if self.left_out:
            text += f", without {', '.join(self.left_out)}, which the cluster refuses"
        return text


@dataclass(frozen=True)
class Outcome:
    """What the cluster made of a plan."""

    plan: Plan
    answer: Creation

    def topic(self) -> Topic:
        plan = self.plan
        settings = self.answer.settings or plan.settings
        return Topic(plan.name, plan.partitions, plan.replication, settings=settings)


def describe_size(partitions: int, replication: int) -> str:
    return f"{partitions} partition{'s' * (partitions > 1)}, replication {replication}"


async def choose_replication(
    surveyor: Surveyor, kafka: Kafka, cluster: Cluster, name: str
) -> Replication:
    """The cluster's default, raised to three as far as it has brokers, be they up or down.

    A default that cannot be met is not lowered: the topic is then refused.
    Raises `TopicAlreadyExistsError` if the topic has been made since the cluster was surveyed.
    """

    async def dry_run(copies: int) -> Creation:
        answer = await surveyor.create(CreateTopic(name, 1, copies, {}, dry_run=True))
        if answer.error is errors.TopicAlreadyExistsError:
            raise answer.error(name)
        return answer

    default = await dry_run(kafka.replication or _CLUSTERS_DEFAULT)
    copies = kafka.replication or max(default.replication or 1, min(SAFE_REPLICATION, cluster.size))
    if kafka.replication is None and default.error is errors.InvalidReplicationFactorError:
        if "larger than 0" not in default.message:  # as brokers say that know of no default
            return Replication(_CLUSTERS_DEFAULT, None)
    elif kafka.replication is None and default.error in (None, *_REFUSED_SETTING):
        # Metadata leaves out the brokers that are down, but the controller places replicas there.
        for more in range(SAFE_REPLICATION, copies, -1):
            if (await dry_run(more)).error in (None, default.error):
                copies = more
                break
    if copies < SAFE_REPLICATION:
        return Replication(copies, 1 if copies == 1 else None)
    usual = number(default.settings, _IN_SYNC) or SAFE_IN_SYNC
    return Replication(copies, max(SAFE_IN_SYNC, min(usual, copies - 1)))


def wish(
    kafka: Kafka, name: str, role: Role, replication: Replication, shards: int, largest_input: int
) -> Plan:
    """The topic as we would have it."""
    settings = {"cleanup.policy": "delete", "unclean.leader.election.enable": "false"}
    if replication.in_sync is not None:
        settings[_IN_SYNC] = str(replication.in_sync)
    partitions = kafka.partitions if role in (Role.INPUT, Role.OUTPUT) else shards
    if role is Role.STATE:
        settings["retention.ms"] = str(retention_ms(kafka.state_retention))
        # Trimming frees the disk a segment at a time.
        settings |= {"retention.bytes": "-1", "segment.bytes": str(64 << 20)}
    elif role is Role.RECORD:
        settings["retention.ms"] = str(retention_ms(kafka.record_retention))
    elif role is Role.API:
        settings["retention.ms"] = str(retention_ms(api_retention(kafka)))
        settings["segment.bytes"] = str(64 << 20)
    elif role is Role.DEAD_LETTER:
        partitions = 1
        settings["max.message.bytes"] = str(min(2**31 - 1, largest_input + 2 * LETTER_OVERHEAD))
    return Plan(name, role, partitions, replication.copies, settings)


async def negotiate(surveyor: Surveyor, plan: Plan, *, dry_run: bool) -> Outcome:
    """Ask for the topic, leaving out as few settings as the cluster demands.

    Clusters word their refusals as they like, so sets of settings are tried, the largest first:
    at most 32. The state's retention is never left out.
    """

    async def attempt(left_out: tuple[str, ...]) -> Outcome:
        settings = {key: value for key, value in plan.settings.items() if key not in left_out}
        request = CreateTopic(plan.name, plan.partitions, plan.replication, settings, dry_run)
        reduced = replace(plan, settings=settings, left_out=plan.left_out + left_out)
        return Outcome(reduced, await surveyor.create(request))

    optional = [key for key in plan.settings if (plan.role, key) != (Role.STATE, "retention.ms")]
    for count in range(len(optional) + 1):
        for left_out in combinations(optional, count):
            outcome = await attempt(left_out)
            if outcome.answer.error not in _REFUSED_SETTING:
                return outcome
    # The last answer names what could not be left out.
    return Outcome(plan, outcome.answer)


def obstacle(kafka: Kafka, outcome: Outcome) -> Finding | None:
    """Why the topic cannot be made, if it cannot."""
    plan, error = outcome.plan, outcome.answer.error
    if error in (None, errors.TopicAlreadyExistsError):
        return None
    problem = f"it is missing, and cannot be made: {outcome.answer.message.rstrip('.')}"
    settings = "".join(f" --config {key}={value}" for key, value in plan.settings.items())
    cure = f"kafka-topics.sh --create --topic {plan.name} --partitions {plan.partitions}"
    cure += f" --replication-factor {plan.replication}" * (plan.replication > 0) + settings
    if error in (errors.TopicAuthorizationFailedError, errors.ClusterAuthorizationFailedError):
        problem = "it is missing, and the ACLs deny Create"
        cure += f"; or {grant(kafka, f'--topic {plan.name}', 'Create')}"
    elif error is errors.InvalidReplicationFactorError:
        cure = "start the brokers that are down; or, to do with fewer, set kafka.replication"
    elif error in _REFUSED_SETTING:
        cure = "set kafka.replication, kafka.partitions and kafka.shards as the cluster demands"
        if plan.role is Role.STATE:
            cure = f"if the cluster limits retention, set kafka.state_retention; else {cure}"
    return Finding(Verdict.REFUSED, f"topic {plan.name}", problem, cure)
