"""How a reader tells what it has inferred, and what stops it."""

from typing import Protocol

from streammatch.errors import InputError


class Remarks(Protocol):
    """A file, or a topic."""

    def note(self, message: str) -> None:
        """Say it once, however often it comes."""

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error that names the place."""
