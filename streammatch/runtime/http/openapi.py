"""The API's description, in OpenAPI 3.1."""

from functools import cache
from typing import Any

from streammatch import __version__
from streammatch.config.schemas import Schema, decision_schema, event_schema
from streammatch.events import MAX_EVENT_BYTES, MAX_NAME_LENGTH
from streammatch.events.updates import UPDATABLE
from streammatch.runtime.http.pools import LARGEST_PAGE, PAGE
from streammatch.runtime.http.requests import LONGEST_WAIT
from streammatch.runtime.http.stream import CURSOR, MOST_RECENT

_NAME: Schema = {"type": "string", "minLength": 1, "maxLength": MAX_NAME_LENGTH}
_TEXT: Schema = {"type": "string"}
_COUNT: Schema = {"type": "integer", "minimum": 0}
_SECONDS: Schema = {"type": ["number", "null"], "minimum": 0}
_REFUSALS = {
    400: "A field is malformed, or does not fit the pool",
    401: "The bearer token is missing or wrong",
    403: "The call comes from a page of another site",
    404: "No such request is known",
    409: "The request has ended, is in no proposal, or waits in several pools",
    410: "Some decisions since that event are no longer kept",
    413: f"The body has over {MAX_EVENT_BYTES} bytes, or a field of it is over its limit",
    415: "The body is not sent as JSON",
    429: "A limit has been reached; try again later",
    503: "The daemon is starting or stopping, or Kafka is away; try again",
}
_OF_ANY_CALL = (400, 401, 403, 404, 413, 503)


@cache
def description(has_token: bool) -> Schema:
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "streammatch",
            "version": __version__,
            "description": "Post a request, and read what came of it.",
        },
        "security": [{"token": []}] if has_token else [],
        "paths": {**_request_paths(), **_other_paths()},
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": _schemas(),
        },
    }


def _request_paths() -> Schema:
    pool = _parameter("pool", _NAME, "Needed only if the id waits in several pools")
    named = [_parameter("id", _NAME, "The request's id", "path"), pool]
    answer = [*named, _parameter("proposal", _NAME, "Count it only for the proposal of this id")]
    wait = [
        _parameter(
            "wait",
            {"type": "number", "minimum": 0},
            f"Answer when the status changes, or after so many seconds: at most {LONGEST_WAIT:g}",
        ),
        _parameter("status", _NAME, "The status that you last saw; any other ends the wait"),
    ]
    create = _action("create", "Send an event; a retry with its id adds nothing", [pool], "Event")
    create["responses"]["202"]["links"] = {
        name: {
            "operationId": name,
            "parameters": {"id": "$response.body#/id", "pool": "$response.body#/pool"},
        }
        for name in ("get", "update", "cancel", "accept", "decline")
    }
    get = _operation("get", "Where a request stands", [*named, *wait], (409, 429))
    get["responses"]["200"] = _json("Its standing", _ref("Standing"))
    return {
        "/v1/requests": {"post": create},
        "/v1/requests/{id}": {
            "get": get,
            "patch": _action("update", "Replace some fields, and keep the wait", named, "Update"),
            "delete": _action("cancel", "Cancel a request", named),
        },
        "/v1/requests/{id}/accept": {"post": _action("accept", "Accept a proposal", answer)},
        "/v1/requests/{id}/decline": {"post": _action("decline", "Decline a proposal", answer)},
    }


def _other_paths() -> Schema:
    size: Schema = {"type": "integer", "minimum": 1, "default": PAGE}
    limit = _parameter("limit", size, f"The size of a page: at most {LARGEST_PAGE}")
    after = "The `next` of the page before"
    pools = _operation("pools", "Pools, by name", [limit, _parameter("after", _NAME, after)])
    page = _object(time={"type": "number"}, pools=_list("Pool"), next={"type": ["string", "null"]})
    pools["responses"]["200"] = _json("A page of pools", page)
    named = [
        _parameter("pool", _NAME, "Its name", "path"),
        limit,
        _parameter("after", _COUNT, after),
    ]
    waiting = _operation("waiting", "Who waits in a pool, in order of arrival", named)
    page = _object(requests=_list("Standing"), next={"type": ["integer", "null"]})
    waiting["responses"]["200"] = _json("A page of requests", page)
    cursor: Schema = {"type": "string", "pattern": CURSOR}
    options = [
        _parameter("pool", _NAME, "Only this pool's"),
        _parameter("recent", _COUNT, f"Begin with so many past ones: at most {MOST_RECENT}"),
        _parameter("after", cursor, "Go on after the event of this id"),
        _parameter("Last-Event-ID", cursor, "The same, as browsers send it", "header"),
    ]
    decisions = _operation("decisions", "Decisions as they are made", options, (410, 429))
    decisions["responses"]["200"] = {
        "description": "Server-sent events without end. The `data` of each is a Decision",
        "content": {"text/event-stream": {}},
    }
    return {
        "/v1/pools": {"get": pools},
        "/v1/pools/{pool}/requests": {"get": waiting},
        "/v1/decisions": {"get": decisions},
    }


def _schemas() -> Schema:
    fields, decision = event_schema()["properties"], decision_schema()
    statuses = [
        "waiting",
        *(kind for kind in decision["properties"]["type"]["enum"] if kind != "withdrawn"),
    ]
    standing = _object(id=_TEXT, pool=_TEXT, status={"enum": statuses})
    standing["properties"] |= {
        "decision": {
            "anyOf": [_ref("Decision"), {"type": "null"}],
            "description": "Its proposal, or its end",
        },
        "type": {"enum": ["request", "backfill"]},
        "side": {"type": ["string", "null"]},
        "players": _COUNT,
        "waited": _SECONDS,
        "expected_wait": _SECONDS | {"description": "From now on; null if there is no telling"},
    }
    return {
        "Event": {
            "type": "object",
            "properties": fields,
            "examples": [{"id": "ann", "location": 1500}],
        },
        "Update": {
            "type": "object",
            "properties": {name: fields[name] for name in (*UPDATABLE, "lat", "lon")},
        },
        "Decision": decision,
        "Standing": standing,
        "Pool": _object(
            pool=_TEXT,
            waiting=_COUNT,
            proposed=_COUNT,
            players=_COUNT,
            sides={"type": "object", "additionalProperties": _COUNT},
            oldest_wait=_SECONDS,
            expected_wait=_SECONDS,
        ),
        "Accepted": _object(id={"type": ["string", "null"]}, pool=_TEXT),
        "Refusal": _object(cause=_TEXT, reason=_TEXT),
    }


def _action(name: str, summary: str, parameters: list[Schema], body: str | None = None) -> Schema:
    operation = _operation(name, summary, parameters, (409, 429, 415) if body else (409, 429))
    operation["responses"]["202"] = _json("Taken; on Kafka, by the broker", _ref("Accepted"))
    if body is not None:
        operation["requestBody"] = {"required": True, **_json("One JSON object", _ref(body))}
    return operation


def _operation(
    name: str, summary: str, parameters: list[Schema], refusals: tuple[int, ...] = ()
) -> Schema:
    statuses = sorted({*_OF_ANY_CALL, *refusals})
    responses = {str(status): _json(_REFUSALS[status], _ref("Refusal")) for status in statuses}
    return {
        "operationId": name,
        "summary": summary,
        "parameters": parameters,
        "responses": responses,
    }


def _parameter(name: str, schema: Schema, meaning: str, place: str = "query") -> Schema:
    return {
        "name": name,
        "in": place,
        "required": place == "path",
        "schema": schema,
        "description": meaning,
    }


def _json(meaning: str, schema: Schema) -> Schema:
    return {"description": meaning, "content": {"application/json": {"schema": schema}}}


def _object(**properties: Any) -> Schema:
    return {"type": "object", "properties": properties, "required": list(properties)}


def _list(name: str) -> Schema:
    return {"type": "array", "items": _ref(name)}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}
