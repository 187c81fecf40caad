"""The `[kafka.topics.NAME]` and `[kafka.registry]` tables."""

from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator

from streammatch.config.base import File, Tls, WebAddress
from streammatch.config.mapping import CellSettings, EventMapping
from streammatch.errors import quote

_PARTS_OF_A_RECORD = ("$key", "$value", "$timestamp")
_BESIDE_THE_VALUE = ("$key", "$headers.")
_PATHS_WITHIN = ("$key.", "$value.", "$headers.")


class TopicMapping(EventMapping, CellSettings):
    """Like `[[log.events]]`, with paths for columns: "rider.id", "$key" or "$headers.city"."""

    key_format: Literal["auto", "integer"] = Field(
        "auto", description="integer: big-endian, as Kafka's LongSerializer writes it"
    )
    tombstones: Literal["reject", "cancel", "skip"] = Field(
        "reject", description="What a record without a value stands for"
    )

    @model_validator(mode="after")
    def _check_paths(self) -> Self:
        if self.party is not None:
            raise ValueError("`party` joins the rows of a log; in a record, map `members`")
        for path in self.named_columns():
            if not isinstance(path, str) or not path:
                raise ValueError(f'{quote(path)} is not a path such as "rider.id"')
            is_known = path in _PARTS_OF_A_RECORD or path.startswith(_PATHS_WITHIN)
            if path.startswith("$") and not is_known:
                raise ValueError(
                    f"{quote(path)} is none of $key, $key.FIELD, $headers.NAME, $timestamp, "
                    "$value and $value.FIELD"
                )
        return self

    @model_validator(mode="after")
    def _check_tombstones(self) -> Self:
        paths = [str(self.id), *(() if self.pool is None else (str(self.pool),))]
        if self.tombstones == "cancel" and not all(p.startswith(_BESIDE_THE_VALUE) for p in paths):
            raise ValueError(
                'a tombstone has no value, so tombstones = "cancel" needs the id, and the pool '
                "unless it is in `set`, to come from $key or $headers"
            )
        return self


class Registry(Tls):
    """A schema registry with Confluent's REST routes."""

    url: WebAddress
    username: str | None = None
    password: SecretStr | None = None
    password_file: File | None = None
    token: SecretStr | None = Field(None, description="A bearer token, in place of a password")
    timeout: float = Field(10.0, ge=0.1, le=300)

    @model_validator(mode="after")
    def _one_way_to_sign_in(self) -> Self:
        passwords = (self.password is not None) + (self.password_file is not None)
        if passwords != (self.username is not None):
            raise ValueError(
                "a username goes with either password_file or password "
                "(best as the variable STREAMMATCH_KAFKA__REGISTRY__PASSWORD)"
            )
        if self.token is not None and self.username is not None:
            raise ValueError("give either a token, or a username and a password")
        return self
