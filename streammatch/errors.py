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
    """A strategy failed, or broke its side of the protocol."""


class Overrun(BaseException):
    """Raised inside a strategy's call that does not return. `except Exception` lets it through."""


class EventError(StreammatchError):
    """An event that cannot be admitted. It becomes a `rejected` decision.

    `cause` is a short code from a fixed set, fit for counting; `request` is the event's id.
    """

    def __init__(self, cause: str, message: str, request: str | None = None) -> None:
        super().__init__(message)
        self.cause = cause
        self.message = message
        self.request = request

    @classmethod
    def of(cls, error: Exception) -> "EventError":
        """Whatever an event has raised, as the reason to reject it."""
        if isinstance(error, EventError):
            return error
        return cls("internal_error", f"the event could not be handled: {describe(error)}")


def missing_extra(need: str, extra: str) -> str:
    return f"{need} needs a library that is not installed: pip install 'streammatch[{extra}]'"


def describe(error: BaseException) -> str:
    """An unforeseen exception on one line, with the place that raised it."""
    try:
        text = f"{type(error).__name__}: {error}".removesuffix(": ")
    except Exception:  # even that is the raiser's own code
        text = type(error).__name__
    trace, place = error.__traceback__, ""
    while trace is not None:
        file = trace.tb_frame.f_code.co_filename.replace("\\", "/").rpartition("/")[2]
        place = f" ({file}, line {trace.tb_lineno})"
        trace = trace.tb_next
    return printable(text[:300] + place)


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
