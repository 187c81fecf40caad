import json
from typing import Annotated, Literal

import typer


def schema(
    of: Annotated[
        Literal["event", "decision", "config"] | None,
        typer.Argument(help="Print just this one; else an object with all three."),
    ] = None,
) -> None:
    """Print the JSON Schemas of events, decisions and the config."""
    from streammatch.config.schemas import schemas

    print(json.dumps(schemas()[of] if of else schemas(), indent=2))
