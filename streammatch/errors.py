"""The one exception tree."""


class StreammatchError(Exception):
    """Something that a user can put right; the command line prints it without a traceback."""


class ConfigError(StreammatchError):
    """A wrong config or call. The message names the key."""


class InputError(StreammatchError):
    """A file that cannot be read. The message names the file and, where known, the line."""


class BrokerError(StreammatchError):
    """Kafka cannot be used, and trying again will not help."""


class StateError(StreammatchError):
    """Stored state that this release cannot open."""


class StrategyError(StreammatchError):
    """A strategy broke its side of the protocol."""


class EventError(StreammatchError):
    """An event that cannot be admitted. It becomes a `rejected` decision.

    `cause` is a short code from a fixed set, fit for counting; `request` is the event's id.
    """

    def __init__(self, cause: str, message: str, request: str | None = None) -> None:
        super().__init__(message)
        self.cause = cause
        self.message = message
        self.request = request


def quote(value: object, limit: int = 80) -> str:
    """Show a user's value in a message: on one line, controls escaped, cut to `limit`."""
    try:
        text = repr(value[: limit + 1] if isinstance(value, str | bytes) else value)
    except (ValueError, RecursionError):  # an integer or a nesting too large to print
        return f"a huge {type(value).__name__}"
    return text if len(text) <= limit else text[:limit] + "..."


def printable(text: str) -> str:
    """The text with line breaks, terminal controls and direction marks written as escapes."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def suggest(wrong: str, choices: list[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or else all of them."""
    import difflib

    nearest = difflib.get_close_matches(wrong[:100], choices, n=1)
    return f"did you mean {quote(nearest[0])}?" if nearest else f"choose from {', '.join(choices)}"
