"""From a TOML file, or a mapping, and the environment to a checked `Config`."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from streammatch.config.models import Config
from streammatch.config.problems import config_error, key_name
from streammatch.errors import ConfigError, InputError, quote
from streammatch.tables.text import read_text

ENVIRONMENT_PREFIX = "STREAMMATCH_"
MAX_DEPTH = 100
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"
_MAX_INTEGER_DIGITS = 300
# Looked for before parsing, as tomllib takes quadratic time over a.b.c...
_ENDLESS_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}"""
)
_SURROGATE = re.compile("[\ud800-\udfff]")
_SHORTHANDS = {"strategy": "name", "delay": "kind", "metric": "kind"}

ConfigSource = Config | Mapping[str, Any] | str | os.PathLike[str] | None


def load_config(source: ConfigSource = None, environ: Mapping[str, str] | None = None) -> Config:
    """Check a config. The variables in `environ`, if it is given, override the source's keys."""
    if isinstance(source, Config):
        return source
    path = None if source is None or isinstance(source, Mapping) else Path(source)
    document = _read(path) if path else dict(source if isinstance(source, Mapping) else {})
    # Only names with "__" are keys: Kubernetes sets STREAMMATCH_PORT and the like by itself.
    variables = sorted(
        name for name in environ or () if name.startswith(ENVIRONMENT_PREFIX) and "__" in name
    )
    for name in variables:
        assert environ is not None
        keys = name.removeprefix(ENVIRONMENT_PREFIX).split("__")
        too_deep = ConfigError(f"{name[:100]}: {_TOO_DEEP}")
        if len(keys) > MAX_DEPTH or _ENDLESS_KEY.search(environ[name]):
            raise too_deep
        try:
            document = _override(document, keys, environ[name])
        except RecursionError:
            raise too_deep from None
    try:
        return _validate(document, path.parent if path else Path())
    except ConfigError as error:
        sources = " and ".join([str(path)] * bool(path) + variables)
        raise ConfigError(f"{sources}: {error}" if sources else str(error)) from None


def _validate(document: dict[str, Any], folder: Path) -> Config:
    _check_values(document, ())
    try:
        return Config.model_validate(document, context={"folder": folder})
    except ValidationError as error:
        raise config_error(error, Config) from None


def _check_values(value: object, key: tuple[str | int, ...]) -> None:
    """Refuse, under whichever key, what could not be written to a decision or to stored state."""
    if len(key) > MAX_DEPTH:
        raise ConfigError(f"{key_name(*key[:4])}: {_TOO_DEEP}")
    if isinstance(value, Mapping):
        for name, inner in value.items():
            if not isinstance(name, str):
                name = quote(name)
            _check_values(name, (*key, name))
            _check_values(inner, (*key, name))
    elif isinstance(value, list | tuple):
        for position, inner in enumerate(value):
            _check_values(inner, (*key, position))
    elif isinstance(value, int) and abs(value) >= 10**_MAX_INTEGER_DIGITS:
        raise ConfigError(f"{key_name(*key)}: has more than {_MAX_INTEGER_DIGITS} digits")
    elif isinstance(value, str) and _SURROGATE.search(value):
        raise ConfigError(f"{key_name(*key)}: is not valid UTF-8")


def _read(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path)
        if endless := _ENDLESS_KEY.search(text):
            line = text.count("\n", 0, endless.start()) + 1
            raise ConfigError(f"{path}, line {line}: {_TOO_DEEP}")
        return tomllib.loads(text)
    except InputError as error:
        raise ConfigError(str(error)) from None
    except RecursionError:
        raise ConfigError(f"{path}: {_TOO_DEEP}") from None
    except ValueError as error:
        hint = ""
        if "'\\'" in str(error) or "hex value" in str(error):
            hint = "; write a Windows path in 'single quotes', or with forward slashes"
        raise ConfigError(f"{path}: not valid TOML: {error}{hint}") from None


def _override(table: Mapping[str, Any], keys: list[str], text: str) -> dict[str, Any]:
    key = next((known for known in table if str(known).lower() == keys[0].lower()), keys[0].lower())
    if len(keys) == 1:
        return {**table, key: _value(key, text)}
    inner = table.get(key, {})
    if not isinstance(inner, Mapping):
        inner = {_SHORTHANDS[key]: inner} if key in _SHORTHANDS else {}
    return {**table, key: _override(inner, keys[1:], text)}


def _value(key: str, text: str) -> object:
    """A list or table is read as TOML or JSON. All else stays text, for the model to convert."""
    if not text.startswith(("[", "{")) or re.search("password|secret|^token$", key):
        return text
    import json

    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        try:
            return json.loads(text)
        except ValueError:
            return text
