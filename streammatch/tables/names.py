"""Names that look the same, and are not."""

import unicodedata
from collections.abc import Callable, Iterable

from streammatch.errors import quote

_MOST_WATCHED = 10_000
_LONGEST = 1024
_MOST_TOLD = 10


def clean_name(name: str) -> str:
    """One spelling for names that look the same: macOS stores accents as separate characters."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


def as_seen(name: str) -> str:
    """The name without what the eye cannot see: kinds and runs of spaces, and zero-width marks."""
    if not name.isascii():
        visible = (char for char in name if unicodedata.category(char) != "Cf")
        name = unicodedata.normalize("NFC", "".join(visible))
    return " ".join(name.split())


def roughly(name: str) -> str:
    """Also without letter case, the width of letters, and a full stop at the end."""
    return unicodedata.normalize("NFKC", as_seen(name)).casefold().removesuffix(".")


class LookAlikes:
    """Tells of names that are `roughly` the same. `what` is such as "pools"."""

    def __init__(self, what: str, tell: Callable[[str], None], known: Iterable[str] = ()) -> None:
        self._what = what
        self._tell = tell
        self._first = {roughly(name): name for name in known}
        self._seen = set(known)
        self._told = 0

    def see(self, name: str) -> None:
        if name in self._seen or len(self._seen) >= _MOST_WATCHED or len(name) > _LONGEST:
            return
        self._seen.add(name)
        first = self._first.setdefault(roughly(name), name)
        if first != name and self._told < _MOST_TOLD:
            self._told += 1
            self._tell(
                f"the {self._what} {quote(first)} and {quote(name)} differ only in spaces, "
                "letter case or the like; they are kept apart"
            )

    def see_all(self, names: Iterable[str]) -> None:
        for name in names:
            self.see(name)
