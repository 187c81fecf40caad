"""Changes to aiokafka 0.14's fetcher that it has no settings for."""

from typing import Any

from aiokafka.consumer import fetcher


def raw(value: bytes | None) -> bytes | None:
    """As a consumer's `value_deserializer`: hand out records as they are decoded, unwrapped.

    They have `offset`, `timestamp`, `key`, `value` and `headers`. Wrapping costs more than parsing.
    """
    return value


class _PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self._value_deserializer is raw:
            self._consumer_record = _unwrapped

    def __iter__(self) -> Any:
        return self._records_iterator


def _unwrapped(partition: Any, record: Any) -> Any:
    return record


fetcher.PartitionRecords = _PartitionRecords


def raise_if_dead(consumer: Any) -> None:
    """A consumer whose fetcher has failed would just return nothing."""
    if consumer._fetcher.error_future.done():
        consumer._fetcher.error_future.result()


def fetch_partitions_together(consumer: Any) -> None:
    """For a started consumer that takes everything that it fetches.

    If one partition's records lie unread for 0.1 s, aiokafka polls the idle partitions without it,
    and the busy one then waits half a second for that poll to end.
    """
    consumer._fetcher._prefetch_backoff = 60.0
