"""Records into aiokafka's batches."""

import time
from collections.abc import Sequence
from typing import Any

Headers = Sequence[tuple[str, bytes | None]]


def add_records(
    producer: Any,
    batches: list[Any],
    values: Sequence[bytes | None],
    key: bytes | None = None,
    headers: Headers = (),
) -> None:
    """Append records to the last batch, starting new ones as each fills.

    This goes straight to a batch's C builder: its Python wrapper costs more than the work.
    """
    timestamp: object = int(1000 * time.time())
    listed = list(headers)
    if values and not batches:
        batches.append(producer.create_batch())
    done = 0
    while done < len(values):
        batch = batches[-1]
        append = batch._builder.append
        count: int = batch.record_count()
        # An empty batch takes a record of any size.
        while (
            done < len(values) and append(count, timestamp, key, values[done], listed) is not None
        ):
            count += 1
            done += 1
        batch._relative_offset = count
        if done < len(values):
            batches.append(producer.create_batch())
