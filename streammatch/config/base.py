"""What all config tables share."""

import os
import re
from pathlib import Path
from typing import Annotated, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    model_validator,
)

_MAX_PATH_BYTES, _MAX_NAME_BYTES = 4095, 255  # as on Linux


class Table(BaseModel):
    """A table of the config. An unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
        hide_input_in_errors=True,
    )

    def overridden_by(self, own: "Table") -> Self:
        """This table, with each key that `own` sets replaced."""
        return self.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    @model_validator(mode="before")
    @classmethod
    def _true_is_no_number(cls, table: object) -> object:
        for key, value in table.items() if isinstance(table, dict) else ():
            field = cls.model_fields.get(key)
            if isinstance(value, bool) and field is not None and _is_numeric(field.annotation):
                raise ValueError(f"{key} cannot be true or false")
        return table


def _is_numeric(annotation: object) -> bool:
    return annotation in (int, float) or any(map(_is_numeric, get_args(annotation)))


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    try:
        path = folder / path.expanduser()
    except (RuntimeError, ValueError):
        raise ValueError("the home directory that it starts with is unknown") from None
    longest_name = max((len(os.fsencode(part)) for part in path.parts), default=0)
    if longest_name > _MAX_NAME_BYTES or len(bytes(path)) > _MAX_PATH_BYTES:
        raise ValueError("too long for the name of a file")
    return path.absolute() if path == Path("-") else path  # never standard input


def _plain_address(url: str) -> str:
    if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[!-~]*)?", url, re.ASCII):
        raise ValueError("must be an https:// or http:// address, with no user or password")
    return url


def as_list(value: object) -> object:
    """A list may be written "a,b", as it must be in most environment variables."""
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


WebAddress = Annotated[str, AfterValidator(_plain_address)]
File = Annotated[Path, AfterValidator(_beside_config)]
Positive = Annotated[float, Field(ge=1e-9, le=1e15)]
NotNegative = Annotated[float, Field(ge=0, le=1e15)]
Names = BeforeValidator(as_list)


class Tls(Table):
    """Without `ca_file`, the system's certificates are trusted."""

    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None
    key_password: SecretStr | None = None
