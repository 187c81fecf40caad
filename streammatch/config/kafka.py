"""The `[kafka]` table."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, model_validator

from streammatch.config.base import File, Names, Table, Tls, WebAddress, as_list
from streammatch.config.topics import Registry, TopicMapping
from streammatch.errors import ConfigError

_Topic = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,230}$")]
_Address = Annotated[str, Field(pattern=r"^(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:[1-6]?\d{1,4})?$")]
_Seconds = Annotated[float, Field(ge=0.1, le=900)]
_Function = Annotated[str, Field(pattern=r"^[\w.]+:[\w.]+$")]
_ExtensionName = Annotated[str, Field(pattern=r"^[A-Za-z]+$")]  # as RFC 7628 has them
_ExtensionValue = Annotated[str, Field(pattern=r"^[ -~]+$")]

_AN_UNMAPPED_INPUT = 'an input topic without a mapping; set kafka.input = "arrivals" as well'
_PASSWORD_KEYS = {"username", "password", "password_file"}
_PROVIDER_KEYS = {"token_provider", "token_arguments", "extensions"}
_OIDC_KEYS = {"token_url", "token_ca_file", "scope", "audience", "extensions"}
_OIDC_KEYS |= {"client_id", "client_secret", "client_secret_file", "client_auth"}


class Sasl(Table):
    """A username and password; or, for OAUTHBEARER, either a `token_url` or a `token_provider`."""

    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    username: str | None = None
    password: SecretStr | None = None
    password_file: File | None = None
    token_url: WebAddress | None = Field(None, description="An OAuth 2 or OIDC token endpoint")
    token_ca_file: File | None = None
    client_id: str | None = None
    client_secret: SecretStr | None = None
    client_secret_file: File | None = None
    client_auth: Literal["basic", "post"] = "basic"
    scope: str | None = None
    audience: str | None = None
    token_provider: _Function | None = Field(None, description='"module:function"')
    token_arguments: dict[str, Any] = Field({}, repr=False, description="The provider's keywords")
    extensions: dict[_ExtensionName, _ExtensionValue] = {}

    @model_validator(mode="after")
    def _one_way_to_sign_in(self) -> Self:
        if self.mechanism != "OAUTHBEARER":
            way, keys = f"mechanism {self.mechanism}", _PASSWORD_KEYS
        elif self.token_provider is not None:
            way, keys = "a token_provider", _PROVIDER_KEYS
        elif self.token_url is not None:
            way, keys = "a token_url", _OIDC_KEYS
        else:
            raise ValueError("OAUTHBEARER needs either token_url or token_provider")
        given = self.model_dump(exclude_defaults=True).keys()
        if stray := sorted(given - keys - {"mechanism"}):
            raise ValueError(f"{stray[0]} has no use with {way}")
        for name, secret in (("username", "password"), ("client_id", "client_secret")):
            if name in keys and name not in given:
                raise ValueError(f"{name} is missing")
            if name in keys and len(given & {secret, f"{secret}_file"}) != 1:
                raise ValueError(
                    f"give either {secret}_file or {secret} "
                    f"(best as the variable STREAMMATCH_KAFKA__SASL__{secret.upper()})"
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
    replication: int | None = Field(None, ge=1, description="Default: the cluster's, or up to 3")
    shards: int | None = Field(None, ge=1, le=10_000, description="Fixed at the first start")
    start: Literal["earliest", "latest"] = Field("earliest", description="Where a new group starts")
    on_lost_offset: Literal["fail", "earliest", "latest"] = "fail"
    on_lost_state: Literal["fail", "continue"] = "fail"
    commit_interval: float = Field(0.05, ge=0, le=60)
    commit_timeout: _Seconds = 30.0
    connect_timeout: _Seconds = 10.0
    wait_for_broker: bool = Field(False, description="At the start too, wait out an outage")
    session_timeout: _Seconds = 10.0
    record_retention: float = Field(7 * 86400, ge=0, le=1e11, description="0: record nothing")
    compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "none"
    state_retention: float | None = Field(None, ge=1, le=1e11, description="Default: no limit")
    tolerate: Annotated[list[Literal["compacted-input", "acls"]], Names] = []
    tls: Annotated[Tls | None, BeforeValidator(_switch)] = None
    sasl: Sasl | None = None
    topics: dict[_Topic, TopicMapping] = Field({}, description="Inputs that need a mapping")
    registry: Registry | None = None
    output_format: Literal["json", "avro"] = Field("json", description="avro needs a registry")
    _keep_outcomes: float = 0.0

    @model_validator(mode="before")
    @classmethod
    def _read_mapped_topics(cls, table: object) -> object:
        if not isinstance(table, dict) or not isinstance(mapped := table.get("topics"), dict):
            return table
        listed = as_list(table.get("input", []))
        if not mapped or not isinstance(listed, list | tuple):
            return table
        return table | {"input": [*listed, *(name for name in mapped if name not in listed)]}

    def serve_api(self, keep_outcomes: float) -> None:
        """The config has `[api]` too, which needs a topic and ACLs of its own."""
        if self.api_topic in (*self.input, self.output, self.dead_letter):
            raise ValueError(f"topic {self.api_topic!r} is given two jobs")
        if self.topics.keys() >= set(self.input):
            raise ValueError(f"the API needs {_AN_UNMAPPED_INPUT}")
        self._keep_outcomes = keep_outcomes

    @property
    def keep_outcomes(self) -> float:
        """0 without `[api]`."""
        return self._keep_outcomes

    @property
    def json_input(self) -> str:
        """The input to which streammatch itself sends events."""
        for topic in self.input:
            if topic not in self.topics:
                return topic
        raise ConfigError(f"sending events needs {_AN_UNMAPPED_INPUT}")

    @property
    def api_topic(self) -> str:
        return f"{self.group}-api"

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
        if self.output_format == "avro" and self.registry is None:
            raise ValueError('output_format = "avro" needs a [kafka.registry] table')
        return self
