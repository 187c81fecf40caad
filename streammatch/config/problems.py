"""Pydantic's findings as sentences that name the key. Values are shown only where not secret."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from streammatch.errors import ConfigError, quote, suggest


def config_error(error: ValidationError, model: type[BaseModel], *prefix: str) -> ConfigError:
    lines = []
    for problem in error.errors()[:10]:
        path, table = _walk(model, problem["loc"])
        kind, value = problem["type"], problem["input"]
        message = problem["msg"].removeprefix("Value error, ")
        if kind == "extra_forbidden":
            message = "unknown key; " + _instead_of(str(path[-1]), table, model)
        elif kind == "union_tag_invalid":
            tags = problem["ctx"]["expected_tags"].replace("'", "").split(", ")
            tag = problem["ctx"]["tag"]
            path, message = [*path, "kind"], f"unknown kind {quote(tag)}; {suggest(tag, tags)}"
        elif kind in ("model_type", "dict_type", "model_attributes_type"):
            message = "must be a table"
        elif kind == "missing":
            message = "is missing"
        elif isinstance(value, str | int | float) and not _may_be_secret(path):
            message += f" (it is {quote(value)})"
        lines.append(f"{key_name(*prefix, *path)}: {message}")
    return ConfigError("\n".join(lines))


def key_name(*path: str | int) -> str:
    """A key as it would be written in TOML."""
    name = ""
    for part in path:
        if isinstance(part, int):
            name += f"[{part}]"
        else:
            name += "." + (part if _is_bare(part) else quote(part))
    return name.removeprefix(".") or "the config"


def _is_bare(key: str) -> bool:
    return len(key) <= 80 and key.replace("-", "_").isidentifier()


def _may_be_secret(path: Sequence[str | int]) -> bool:
    return bool({"sasl", "tls", "bootstrap", "token", "registry"} & set(path))


def _instead_of(key: str, table: type[BaseModel], root: type[BaseModel]) -> str:
    for name, field in root.model_fields.items():
        if any(key in model.model_fields for model in _models(field.annotation)):
            return f"it belongs under [{name}]"
    return suggest(key, list(table.model_fields)) if table.model_fields else "there are none here"


def _walk(
    table: type[BaseModel], location: Sequence[str | int]
) -> tuple[list[str | int], type[BaseModel]]:
    """The path without the tags that pydantic puts in for unions, and the table that it ends in."""
    path: list[str | int] = []
    choices = [table]
    for part in location:
        if len(choices) > 1:
            tagged = [m for m in choices if part in get_args(m.model_fields["kind"].annotation)]
            choices = tagged or choices[:1]
            if tagged:
                continue
        path.append(part)
        if choices:
            table = choices[0]
            if part in table.model_fields:
                choices = list(_models(table.model_fields[str(part)].annotation))
    return path, table


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)
