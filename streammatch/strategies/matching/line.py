"""The best matching on a line, in one sweep."""

from streammatch.timers import NEVER


def best_on_line(positions: list[float], values: list[float]) -> list[tuple[int, int]]:
    """The pairs that maximise the sum of both values less their distance. `positions` ascend.

    Two pairs that overlap are no better than the same four paired with their neighbours. So a sweep
    need only know the best total with everyone so far settled, and the best with one still open.
    """
    settled, pending, opener = 0.0, -NEVER, -1
    partners: list[int] = []  # for each, whom it closes in the best total up to it; or -1
    for number, position in enumerate(positions):
        value = values[number]
        if number:
            pending -= position - positions[number - 1]
        closing, opening = pending + value, settled + value
        partners.append(opener if closing > settled else -1)
        settled = max(settled, closing)
        if opening > pending:
            pending, opener = opening, number
    pairs: list[tuple[int, int]] = []
    number = len(positions) - 1
    while number > 0:
        if partners[number] >= 0:
            pairs.append((partners[number], number))
            number = partners[number]
        number -= 1
    return pairs
