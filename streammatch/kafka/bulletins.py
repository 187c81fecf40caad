"""What a shard tells the API of every daemon; see `gateway`."""

from streammatch.config.kafka import Kafka
from streammatch.events import encode_lines
from streammatch.kafka.formats import Bulletin
from streammatch.matcher.engine import Engine

FROM_API = ("streammatch-api", b"1")  # a header: this request is dropped if its id is known
_SHORTEST_INTERVAL = 30.0


def roll_call_interval(kafka: Kafka) -> float:
    """0 without the API."""
    return kafka.keep_outcomes and max(_SHORTEST_INTERVAL, kafka.keep_outcomes / 2)


def roll_call(engine: Engine) -> Bulletin:
    tickets, notices = [], []
    for pool in engine.pools.values():
        tickets += [pool.account.ticket(request) for request in pool.everyone()]
        for each in pool.sidelines.checks.open if pool.sidelines else ():
            notices.append(pool.account.proposal_notice(each.id, each.lineup, pool.now, each.due))
    return Bulletin(tickets, encode_lines(notices), is_roll_call=True)
