"""A schema registry's REST routes, as Confluent defined them. Every call blocks."""

import asyncio
import base64
import ssl
from collections.abc import Callable
from concurrent.futures import Future
from http.client import HTTPException
from threading import Thread
from typing import TypeVar
from urllib import request as http
from urllib.error import HTTPError
from urllib.parse import quote as escape

import msgspec

from streammatch.config.credentials import read_secret, tls_context
from streammatch.config.topics import Registry
from streammatch.errors import ConfigError, StreammatchError, quote
from streammatch.webclient import cause_of, opener, show_failure

MAX_ANSWER_BYTES = 4 << 20
MAX_REFERENCES = 200
_MEDIA_TYPE = "application/vnd.schemaregistry.v1+json"
_NOT_FOUND = (40401, 40402, 40403)  # subject, version, schema; a proxy's 404 has none of them
_INCOMPATIBLE = (409, 422)
_Answer = TypeVar("_Answer")


class UnavailableError(StreammatchError):
    """A schema cannot be had for now. No record is to blame, so none may be rejected."""


class UnusableSchemaError(Exception):
    """The registry has the schema, and it cannot be read."""


class UnknownSchemaError(UnusableSchemaError):
    """The registry says that it has no such schema."""


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class Schema(msgspec.Struct):
    text: str = msgspec.field(name="schema")
    kind: str | None = msgspec.field(name="schemaType", default=None)  # None means Avro
    references: list[_Reference] | None = None


class _Registered(msgspec.Struct):
    id: int


class _Refusal(msgspec.Struct):
    error_code: int = 0
    message: str = ""


class RegistryClient:
    def __init__(self, settings: Registry) -> None:
        self.url = settings.url.rstrip("/")
        self._settings = settings
        self._name = f"the schema registry {self.url}"
        self._credentials()  # a wrong file name is an error in the config now, and an outage later

    def schema(self, id: int) -> tuple[Schema, dict[str, Schema]]:
        """The schema, and by name all that it refers to, each after those that it needs."""
        route = f"/schemas/ids/{id}"
        schema = self._call(route, Schema)
        query = "?format=serialized" if schema.kind == "PROTOBUF" else ""
        schema = self._call(route + query, Schema) if query else schema
        referenced: dict[str, Schema] = {}
        seen: set[str] = set()

        def follow(referrer: Schema) -> None:
            for reference in referrer.references or ():
                if reference.name in seen:
                    continue
                seen.add(reference.name)
                if len(seen) > MAX_REFERENCES:
                    raise UnusableSchemaError(f"it has over {MAX_REFERENCES} references")
                # Records outlive the deletion of a version that their schema refers to.
                options = f"{query}{'&' if query else '?'}deleted=true"
                version = f"{_subject(reference.subject)}/versions/{reference.version}{options}"
                try:
                    found = self._call(version, Schema)
                except UnknownSchemaError:
                    raise UnusableSchemaError(f"{quote(reference.name)} is missing") from None
                follow(found)
                referenced[reference.name] = found

        follow(schema)
        return schema, referenced

    def register(self, subject: str, avro: str) -> int:
        """The schema's id. It is looked up first, which needs no right to write."""
        body = msgspec.json.encode({"schema": avro})
        try:
            return self._call(_subject(subject), _Registered, body).id
        except (UnknownSchemaError, UnavailableError):  # not every registry has this route
            pass
        try:
            return self._call(f"{_subject(subject)}/versions", _Registered, body).id
        except UnknownSchemaError:
            raise UnavailableError(f"{self._name} answered 404 for subject {subject}") from None

    def greet(self) -> None:
        self._call("/schemas/types", list[str])

    def _call(self, route: str, answer: type[_Answer], body: bytes | None = None) -> _Answer:
        try:
            headers, trust = self._credentials()
            headers |= {"Accept": f"{_MEDIA_TYPE}, application/json", "Content-Type": _MEDIA_TYPE}
            request = http.Request(self.url + route, body, headers)
            with opener(self.url, trust).open(request, timeout=self._settings.timeout) as response:
                text = response.read(MAX_ANSWER_BYTES + 1)
        except HTTPError as error:
            raise self._refusal(error, body is not None) from None
        except ConfigError as error:
            raise UnavailableError(str(error)) from None
        except (OSError, HTTPException, ValueError) as error:
            raise self._unreachable(error) from None
        if len(text) > MAX_ANSWER_BYTES:
            raise UnavailableError(f"{self._name} answered with over {MAX_ANSWER_BYTES} bytes")
        try:
            return msgspec.json.decode(text, type=answer)
        except (ValueError, RecursionError):
            problem = f"{self._name} does not answer as a registry does"
            raise UnavailableError(f"{problem}; check kafka.registry.url") from None

    def _credentials(self) -> tuple[dict[str, str], ssl.SSLContext]:
        settings, headers = self._settings, {}
        if settings.token is not None:
            headers["Authorization"] = f"Bearer {settings.token.get_secret_value().strip()}"
        elif settings.username is not None:
            key = "kafka.registry.password"
            password = read_secret(key, settings.password, settings.password_file)
            pair = f"{settings.username}:{password}".encode()
            headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
        return headers, tls_context("kafka.registry", settings)

    def _unreachable(self, error: Exception) -> UnavailableError:
        if isinstance(cause := cause_of(error), ssl.SSLCertVerificationError):
            problem = f"the certificate of {self._name} is not trusted: {cause.verify_message}"
            return UnavailableError(f"{problem}; check kafka.registry.ca_file")
        return UnavailableError(f"cannot reach {self._name}: {show_failure(error)}")

    def _refusal(self, error: HTTPError, is_registering: bool) -> Exception:
        try:
            with error:
                refusal = msgspec.json.decode(error.read(MAX_ANSWER_BYTES), type=_Refusal)
        except (OSError, HTTPException, ValueError, RecursionError):
            refusal = _Refusal()
        if error.code == 404 and refusal.error_code in _NOT_FOUND:
            return UnknownSchemaError("the registry does not have it")
        if error.code in _INCOMPATIBLE and is_registering:
            return ConfigError(
                f"{self._name} refuses the schema of decisions: {quote(refusal.message, 300)}; "
                "give kafka.output a topic of its own"
            )
        advice = ""
        if error.code in (401, 403):
            advice = "; check the credentials in kafka.registry, and their rights"
        elif error.code == 404 or error.code < 400:
            advice = "; check kafka.registry.url"
        return UnavailableError(f"{self._name} answered {error.code}{advice}")


async def in_background(call: Callable[[], _Answer]) -> _Answer:
    """In a thread of its own. A pool's threads are awaited at exit, even if the registry hangs."""
    result: Future[_Answer] = Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(call())
            except Exception as error:
                result.set_exception(error)

    Thread(target=run, name="registry", daemon=True).start()
    return await asyncio.wrap_future(result)


def _subject(name: str) -> str:
    return f"/subjects/{escape(name, safe='')}"
