"""What the rules are about, and what they say."""

from dataclasses import dataclass
from enum import Enum, StrEnum

from streammatch.config.kafka import Kafka


class Role(StrEnum):
    """What a topic is for."""

    INPUT = "input"
    OUTPUT = "output"
    STATE = "state"
    FORWARD = "forward"
    RECORD = "record"
    API = "api"
    DEAD_LETTER = "dead-letter"


def roles(kafka: Kafka) -> dict[str, Role]:
    topics = dict.fromkeys(kafka.input, Role.INPUT) | {kafka.output: Role.OUTPUT}
    topics |= {kafka.state_topic: Role.STATE, kafka.forward_topic: Role.FORWARD}
    if kafka.record_retention:
        topics[kafka.record_topic] = Role.RECORD
    if kafka.keep_outcomes:
        topics[kafka.api_topic] = Role.API
    return topics | {kafka.dead_letter_topic: Role.DEAD_LETTER}


class Verdict(Enum):
    FIT = "fit"
    UNKNOWN = "unknown"
    """The cluster does not say, and need not."""
    WARNING = "warning"
    """The guarantee holds, within a limit that the operator should know."""
    UNFIT = "unfit"
    """A fault could break the guarantee, or the daemon cannot tell. It starts, and says so."""
    REFUSED = "refused"
    """The daemon could not work, or would lose requests with no fault at all. It does not start."""


@dataclass(frozen=True)
class Finding:
    verdict: Verdict
    subject: str
    statement: str
    cure: str = ""

    def __str__(self) -> str:
        return f"{self.subject}: {self.statement}" + (
            f". To mend: {self.cure}" if self.cure else ""
        )
