import json
from typing import Annotated, Literal

import typer


def schema(
    of: Annotated[
        Literal["event", "decision", "config", "avro"] | None,
        typer.Argument(help="Print just this one; avro is the decisions' Avro schema."),
    ] = None,
) -> None:
    """Print the JSON Schemas of events, decisions and the config."""
    from streammatch.config.schemas import schemas
    from streammatch.topics.decisions import avro_schema

    chosen = avro_schema() if of == "avro" else schemas()[of] if of else schemas()
    print(json.dumps(chosen, indent=2))
