"""First come, first served in Quix Streams: exactly-once, with whoever waits in its state store.

Arguments: bootstrap, group, input, output, commit interval.
"""

import sys

from quixstreams import Application


def pair(request, state):
    waiting = state.get("waiting")
    if waiting is None:
        state.set("waiting", request)
        return []
    state.delete("waiting")
    return [
        {
            "type": "match",
            "pool": request.get("pool", "default"),
            "time": request["time"],
            "requests": [waiting["id"], request["id"]],
            "waits": [request["time"] - waiting["time"], 0.0],
        }
    ]


def main(bootstrap, group, source, target, interval):
    app = Application(
        broker_address=bootstrap,
        consumer_group=group,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=float(interval),
        loglevel="WARNING",
        # Without this, librdkafka pauses for a second whenever its prefetch queue has filled.
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
    )
    stream = app.dataframe(app.topic(source))
    stream.apply(pair, stateful=True, expand=True).to_topic(app.topic(target))
    app.run()


main(*sys.argv[1:])
