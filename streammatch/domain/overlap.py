"""The lists that `overlap` names, such as maps. An empty set stands for any value."""

from typing import Final

Choices = tuple[frozenset[str], ...]  # one for each field

NO_CHOICES: Final[Choices] = ()


def clashing_field(these: Choices, those: Choices) -> int:
    """The first field in which the two share no value; -1 if there is none."""
    for field in range(min(len(these), len(those))):
        if these[field] and those[field] and these[field].isdisjoint(those[field]):
            return field
    return -1


def common_choices(these: Choices, those: Choices) -> Choices:
    """Of two that do not clash."""
    if not these or not those:
        return these or those
    return tuple([(a & b) if a and b else (a or b) for a, b in zip(these, those)])  # noqa: B905


def chosen(fields: tuple[str, ...], choices: Choices, turn: int) -> dict[str, str]:
    """One value of each field that anyone has listed. They take turns, so that all get played."""
    return {
        fields[number]: sorted(values)[turn % len(values)]
        for number, values in enumerate(choices)
        if values
    }
