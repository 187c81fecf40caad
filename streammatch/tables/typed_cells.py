"""Values that have types, as the text that a CSV file would hold."""

import datetime

import msgspec

to_json = msgspec.json.Encoder(decimal_format="number", enc_hook=str).encode


def number_text(number: float) -> str:
    """Whole numbers go without ".0": ids and zones often come as floats. NaN is a blank."""
    if number != number:
        return ""
    return str(int(number)) if number.is_integer() and abs(number) < 1e18 else repr(number)


def cell_text(value: object) -> str:
    """A list or an object becomes JSON, which may raise RecursionError."""
    if isinstance(value, str):
        return value.strip()
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return number_text(value)
    if isinstance(value, datetime.timedelta):
        return number_text(value.total_seconds())
    if isinstance(value, bytes):
        return value.decode("utf-8", "surrogateescape").strip()
    return to_json(value).decode() if isinstance(value, dict | list | tuple) else str(value)
