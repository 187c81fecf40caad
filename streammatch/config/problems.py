"""Pydantic's findings as sentences that name the key. Values are shown only where not secret."""

from collections.abc import Iterator, Sequence
from itertools import islice
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel, JsonValue, ValidationError
from pydantic_core import ErrorDetails

from streammatch.errors import ConfigError, quote, suggest

_A_TABLE = "must be a table"
_WORDING = {
    **dict.fromkeys(("model_type", "dict_type", "model_attributes_type"), _A_TABLE),
    **dict.fromkeys(("list_type", "tuple_type", "set_type"), "must be a list"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "must be a whole number"),
    **dict.fromkeys(("float_type", "float_parsing"), "must be a number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "must be true or false"),
    "string_type": "must be a text in quotes",
    "path_type": "must be a file's name in quotes",
    "callable_type": 'must name a function, as "module:function"',
    "invalid-json-value": "must be a text, a number, true, false, a list or a table",
    "missing": "is missing",
    "union_tag_not_found": "must be a table with a `kind`, or a kind's name",
    "too_short": "has too few entries; the least is {min_length}",
    "too_long": "has too many entries; the most is {max_length}",
    "string_too_short": "has too few characters; the least is {min_length}",
    "string_too_long": "has too many characters; the most is {max_length}",
    "string_pattern_mismatch": "must match the pattern {pattern}",
}


def config_error(error: ValidationError, model: type[BaseModel], *prefix: str) -> ConfigError:
    by_key: dict[str, list[str]] = {}  # a union has a finding for each of its types
    shown: dict[str, str] = {}
    for problem in error.errors()[:20]:
        path, table = _walk(model, problem["loc"])
        kind, value, seen = problem["type"], problem["input"], ""
        message = _reworded(problem)
        if kind == "extra_forbidden":
            message = "unknown key; " + _instead_of(str(path[-1]), table, model)
        elif kind == "union_tag_invalid":
            tags = problem["ctx"]["expected_tags"].replace("'", "").split(", ")
            tag = problem["ctx"]["tag"]
            path, message = [*path, "kind"], f"unknown kind {quote(tag)}; {suggest(tag, tags)}"
        elif isinstance(value, str | int | float) and kind != "missing":
            seen = "" if _may_be_secret(path) or message == _A_TABLE else f" (it is {quote(value)})"
        key = key_name(*prefix, *path)
        by_key.setdefault(key, []).append(message)
        shown[key] = seen
    lines = (f"{key}: {_either(messages)}{shown[key]}" for key, messages in by_key.items())
    return ConfigError("\n".join(islice(lines, 10)))


def _reworded(problem: ErrorDetails) -> str:
    kind, context = problem["type"], problem.get("ctx", {})
    if kind in _WORDING:
        return _WORDING[kind].format_map(context)
    return problem["msg"].removeprefix("Value error, ").replace("Input should be", "must be")


def _either(messages: list[str]) -> str:
    first, *others = dict.fromkeys(messages)
    return " or ".join([first, *(other.removeprefix("must be ") for other in others)])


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
    expected: Any = table
    for part in location:
        choices = _alternatives(expected)
        if part == "[key]" or choices == [JsonValue]:
            break
        if len(choices) > 1:  # `part` is the tag of one of them
            expected = next((each for each in _models(expected) if part in _kinds(each)), Any)
            continue
        path.append(part)
        expected = choices[0]
        if isinstance(expected, type) and issubclass(expected, BaseModel):
            table, field = expected, expected.model_fields.get(str(part))
            expected = Any if field is None else field.annotation
        elif within := [each for each in get_args(expected) if each is not ...]:
            expected = within[min(part, len(within) - 1) if isinstance(part, int) else -1]
    return path, table


def _alternatives(annotation: Any) -> list[Any]:
    """The types of a union but for None, and without their annotations."""
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) not in (Union, UnionType):
        return [annotation]
    members = (member for member in get_args(annotation) if member is not NoneType)
    return [each for member in members for each in _alternatives(member)]


def _kinds(model: type[BaseModel]) -> tuple[Any, ...]:
    kind = model.model_fields.get("kind")
    return () if kind is None else get_args(kind.annotation)


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)
