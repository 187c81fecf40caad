"""The counter algorithms as the paper words them: slow, in exact fractions, sharing no code.

The whole counter tree is built ahead. At every step, every counter's rate is worked out afresh.
"""

import math
from fractions import Fraction

INSTANT = Fraction(1, 10**6)


class Counter:
    def __init__(self, capacity, slope, height):
        self.capacity, self.slope, self.height = capacity, slope, height
        self.parent = None
        self.levels = {1: Fraction(0), -1: Fraction(0)}
        self.requests = []

    def way_up(self):
        return [self, *(self.parent.way_up() if self.parent else ())]


def build(slopes, lengths, edges):
    """Every counter, and each leaf's first."""
    capacities = [Fraction(a) * Fraction(b) for a, b in zip(slopes, lengths, strict=False)]
    capacities.append(math.inf)
    totals = [sum(capacities[: k + 1]) for k in range(len(slopes))]
    above = {child: (parent, Fraction(weight)) for parent, child, weight in edges}
    counters, entries = {}, {}
    for leaf in [node for node in above if node not in {e[0] for e in edges}] or [None]:
        path, node, k = [], leaf, 0
        while True:
            parent, weight = above.get(node, (None, None))
            while k < len(slopes) and (weight is None or totals[k] < weight):
                path.append(((node, k), capacities[k], slopes[k], (k, math.inf)))
                k += 1
            if weight is None:
                break
            path.append(((node, "edge"), weight, slopes[k], (k, math.frexp(weight)[1])))
            node = parent
        chain = [counters.setdefault(key, Counter(c, Fraction(s), h)) for key, c, s, h in path]
        for lower, upper in zip(chain, chain[1:], strict=False):  # noqa: RUF007
            lower.parent = upper
        entries[leaf] = chain[0]
    return list(counters.values()), entries


class Simulator:
    def __init__(self, slopes, lengths, edges=(), sides=(), ttl=None):
        self.counters, self.entries = build(slopes, lengths, edges)
        self.sides, self.ttl = sides, ttl
        self.ways_up = {}
        for parent, child, weight in edges:  # a parent's edge comes before its children's
            self.ways_up[child] = [*self.ways_up.get(parent, ()), (child, weight)]
        self.now = None
        self.ends = []  # (type, ids, time)

    def run(self, events):
        self.now = Fraction(events[0]["time"])
        for number, event in enumerate(events):
            self.advance(Fraction(event["time"]))
            if event.get("type") == "cancel":
                self.remove("cancelled", lambda request, id=event["id"]: request["id"] == id)
                continue
            sign = -1 if self.sides and event["side"] == self.sides[1] else 1
            expiry = self.now + Fraction(self.ttl) if self.ttl else math.inf
            request = {"id": event["id"], "number": number, "sign": sign, "expiry": expiry}
            request["location"] = event.get("location")
            self.land(request, self.entries[event.get("location")])
        self.advance(math.inf)
        return self.ends

    def rate(self, counter):
        below = [r for c in self.counters if counter in c.way_up() for r in c.requests]
        if not counter.requests:
            return 0
        if not self.sides:
            return counter.slope * (len(below) % 2)
        surplus = sum(request["sign"] for request in below) * counter.requests[0]["sign"]
        return counter.slope * max(surplus, 0)

    def advance(self, until):
        while True:
            rates = {counter: rate for counter in self.counters if (rate := self.rate(counter))}
            full = {
                c: self.now + (c.capacity - c.levels[c.requests[0]["sign"]]) / rate
                for c, rate in rates.items()
            }
            expiry = min((r["expiry"] for c in self.counters for r in c.requests), default=math.inf)
            waiting = sorted(
                (r for c in self.counters for r in c.requests), key=lambda r: r["number"]
            )
            uncalled = [r for r in waiting if "called" not in r]
            call = min((r["expiry"] - INSTANT for r in uncalled), default=math.inf)
            step = min(until, expiry, call, *full.values())
            if step == math.inf:
                return
            for counter, rate in rates.items():
                counter.levels[counter.requests[0]["sign"]] += rate * (step - self.now)
            self.now = step
            due = [counter for counter in full if full[counter] == step]
            if expiry == step:
                self.remove("expired", lambda request: request["expiry"] == self.now)
            elif due:
                counter = min(due, key=lambda c: (c.height, c.requests[0]["number"]))
                counter.levels = {1: Fraction(0), -1: Fraction(0)}
                self.land(counter.requests.pop(0), counter.parent)
            elif call == step:
                self.last_call(uncalled[0], waiting)
            else:
                return

    def last_call(self, request, waiting):
        """Not the paper's. It is taken that any distance is cheaper than expiring."""
        request["called"] = True
        partners = [r for r in waiting if r is not request]
        partners = [r for r in partners if not self.sides or r["sign"] != request["sign"]]
        if partners:
            pair = [request, min(partners, key=lambda r: self.distance(r, request))]
            self.ends.append(("match", sorted(r["id"] for r in pair), self.now))
            for counter in self.counters:
                counter.requests = [r for r in counter.requests if r not in pair]

    def distance(self, a, b):
        edges = [set(self.ways_up.get(r["location"], ())) for r in (a, b)]
        return sum(weight for _, weight in edges[0] ^ edges[1])

    def land(self, request, counter):
        others = counter.requests
        if others and (not self.sides or others[-1]["sign"] != request["sign"]):
            self.ends.append(("match", sorted([others.pop()["id"], request["id"]]), self.now))
        else:
            others.append(request)
            others.sort(key=lambda other: other["number"])

    def remove(self, how, chosen):
        for counter in self.counters:
            self.ends += [(how, [r["id"]], self.now) for r in counter.requests if chosen(r)]
            counter.requests = [request for request in counter.requests if not chosen(request)]
