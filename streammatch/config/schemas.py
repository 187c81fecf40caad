"""JSON Schemas of what users write and read, with the shorthands that the parsers accept."""

from typing import Any

import msgspec

from streammatch.config.models import Config
from streammatch.domain.terms import MAX_LISTED, MAX_PLAYERS, MAX_REGIONS
from streammatch.events import EVENT_TYPES, MAX_AVOIDED, MAX_NAME_LENGTH, Decision

Schema = dict[str, Any]
_DIALECT = "https://json-schema.org/draft/2020-12/schema"


def schemas() -> dict[str, Schema]:
    parts = {"event": event_schema(), "decision": decision_schema(), "config": _config()}
    return {name: {"$schema": _DIALECT, **schema} for name, schema in parts.items()}


def event_schema() -> Schema:
    name = {"type": ["string", "integer", "null"], "minLength": 1, "maxLength": MAX_NAME_LENGTH}
    time = {"type": ["number", "string", "null"], "description": "Seconds, epoch ms or a date"}
    lat = {"type": "number", "minimum": -90, "maximum": 90}
    lon = {"type": "number", "minimum": -180, "maximum": 180}
    position = {
        "type": "object",
        "properties": {"lat": lat, "lon": lon},
        "required": ["lat", "lon"],
    }
    names = {"anyOf": [name, {"type": "array", "items": name, "maxItems": MAX_LISTED}]}
    vector = {"type": "array", "items": {"type": "number"}}
    player = {
        "location": {"anyOf": [{"type": ["number", "string", "null"]}, vector, position]},
        "lat": lat,
        "lon": lon,
        "owner": name,
        "avoid": {"type": ["array", "null"], "items": name, "maxItems": MAX_AVOIDED},
        "max_distance": {"type": ["number", "null"], "minimum": 0},
        "min_location": {"type": ["number", "null"], "description": "In a pool with ranges"},
        "max_location": {"type": ["number", "null"], "description": "In a pool with ranges"},
        "roles": {**names, "description": "In a pool with roles; none means any"},
        "latencies": {
            "type": ["object", "null"],
            "additionalProperties": {"type": "number", "minimum": 0},
            "maxProperties": MAX_REGIONS,
            "description": "By region, in a pool with regions; none means any",
        },
    }
    players = {
        "type": "array",
        "items": {"type": "object", "properties": player},
        "maxItems": MAX_PLAYERS,
    }
    return {
        "title": "Event",
        "type": "object",
        "properties": {
            "type": {"enum": list(EVENT_TYPES), "default": "request"},
            "id": name,
            "time": time,
            "pool": {**name, "default": "default"},
            "side": name,
            "since": time,
            "ttl": {"type": ["number", "null"], "exclusiveMinimum": 0},
            "data": {"description": "Any JSON, handed back untouched"},
            **player,
            "members": {
                **players,
                "type": ["array", "null"],
                "minItems": 1,
                "description": "A party, in a team pool",
            },
            "teams": {
                "type": ["array", "null"],
                "items": players,
                "description": "Of a backfill: who is in the game",
            },
            "all": {"type": ["boolean", "null"], "description": "Of a cancel: empty the pool"},
            "proposal": {
                "type": ["string", "null"],
                "description": "Of an answer: which it is for",
            },
            "overlap": {
                "type": ["object", "null"],
                "additionalProperties": names,
                "description": "The lists that `overlap` names; each may also be its own field",
            },
        },
        "anyOf": [
            {"required": ["id"]},
            {"required": ["type", "owner"], "properties": {"type": {"const": "cancel"}}},
            {
                "required": ["type", "all"],
                "properties": {"type": {"const": "cancel"}, "all": {"const": True}},
            },
        ],
    }


def decision_schema() -> Schema:
    schema: Schema = msgspec.json.schema(Decision)["$defs"]["Decision"]
    return schema


def _config() -> Schema:
    schema = Config.model_json_schema()
    tables = schema["$defs"]
    for table, key, shorthand in (
        ("PoolSettings", "strategy", "string"),
        ("PoolSettings", "delay", "string"),
        ("PoolSettings", "metric", "string"),
        ("PoolSettings", "overlap", "string"),
        ("Kafka", "bootstrap", "string"),
        ("Kafka", "input", "string"),
        ("Kafka", "tls", "boolean"),
    ):
        properties = tables[table]["properties"]
        properties[key] = {"anyOf": [properties[key], {"type": shorthand}]}
    return schema
