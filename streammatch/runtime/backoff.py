import anyio

_FIRST, _LONGEST = 0.1, 5.0  # seconds


class Backoff:
    """The pauses between attempts, each twice the last."""

    def __init__(self) -> None:
        self._seconds = 0.0

    async def wait(self) -> None:
        self._seconds = min(_LONGEST, max(_FIRST, 2 * self._seconds))
        await anyio.sleep(self._seconds)
