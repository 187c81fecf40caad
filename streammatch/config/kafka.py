"""The `[kafka]` table."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, model_validator

from streammatch.config.base import File, Names, Table

_Topic = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,230}$")]
_Address = Annotated[str, Field(pattern=r"^(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:[1-6]?\d{1,4})?$")]
_Seconds = Annotated[float, Field(ge=0.1, le=900)]


class Tls(Table):
    """Without `ca_file`, the system's certificates are trusted."""

    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None
    key_password: SecretStr | None = None


class Sasl(Table):
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    username: str
    password: SecretStr | None = None
    password_file: File | None = None

    @model_validator(mode="after")
    def _one_password(self) -> Self:
        if (self.password is None) == (self.password_file is None):
            raise ValueError(
                "give either password_file or password "
                "(best as the variable STREAMMATCH_KAFKA__SASL__PASSWORD)"
            )
        return self


def _switch(value: object) -> object:
    if isinstance(value, bool) or value in ("true", "false"):
        return {} if value in (True, "true") else None
    return value


class Kafka(Table):
    bootstrap: Annotated[list[_Address], Names] = Field(["127.0.0.1:9092"], min_length=1)
    group: _Topic = "streammatch"
    input: Annotated[list[_Topic], Names] = Field(["arrivals"], min_length=1)
    output: _Topic = "matches"
    dead_letter: _Topic | None = Field(None, description="Default: GROUP-dead-letter")
    partitions: int = Field(4, ge=1, le=10_000, description="Of topics that have to be made")
    replication: int | None = Field(None, ge=1, description="Default: up to 3")
    shards: int | None = Field(None, ge=1, le=10_000, description="Fixed at the first start")
    start: Literal["earliest", "latest"] = Field("earliest", description="Where a new group starts")
    on_lost_offset: Literal["fail", "earliest", "latest"] = "fail"
    commit_interval: float = Field(0.05, ge=0, le=60)
    commit_timeout: _Seconds = 30.0
    connect_timeout: _Seconds = 10.0
    session_timeout: _Seconds = 10.0
    record_retention: float = Field(7 * 86400, ge=0, le=1e11, description="0: record nothing")
    compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "none"
    tls: Annotated[Tls | None, BeforeValidator(_switch)] = None
    sasl: Sasl | None = None

    @property
    def state_topic(self) -> str:
        return f"{self.group}-state"

    @property
    def forward_topic(self) -> str:
        return f"{self.group}-forward"

    @property
    def record_topic(self) -> str:
        return f"{self.group}-record"

    @property
    def dead_letter_topic(self) -> str:
        return self.dead_letter or f"{self.group}-dead-letter"

    @model_validator(mode="after")
    def _distinct_topics(self) -> Self:
        own = [self.state_topic, self.forward_topic, self.record_topic, self.dead_letter_topic]
        topics = [*self.input, self.output, *own]
        for topic in topics:
            if topics.count(topic) > 1:
                raise ValueError(f"topic {topic!r} is given two jobs")
        return self
