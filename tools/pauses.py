"""Steady traffic through a deployment, and the pauses in what comes out of it."""

import json
import random
import threading
import time
from bisect import bisect_left
from itertools import count, pairwise

import confluent_kafka

from streammatch.kafka.routing import home_of

PULSE = "pulse"


class Beats:
    """The moments at which each partition showed life."""

    def __init__(self, partitions):
        self.times = [[] for _ in range(partitions)]

    def note(self, partition):
        self.times[partition].append(time.monotonic())

    def all_since(self, moment):
        return all(times and times[-1] > moment for times in self.times)

    def longest_pause(self, since, partitions=None):
        """The longest gap that has ended since then."""
        chosen = self.times if partitions is None else [self.times[n] for n in partitions]
        recent = (times[max(0, bisect_left(times, since) - 1) :] for times in chosen)
        return max((b - a for times in recent for a, b in pairwise(times)), default=0.0)


def pulse_pools(shards):
    """For each shard, the name of a pool that lives on it."""
    return [
        next(name for n in count() if home_of(name := f"{PULSE}{n}", shards) == shard)
        for shard in range(shards)
    ]


class Traffic:
    """Use it in a `with` statement. It stops by itself after `seconds`.

    Every `tick` seconds it sends each shard two requests that match at once, and writes to each
    partition of another topic with a plain producer. `decided` has the moments at which a
    read_committed consumer saw those matches, and `acknowledged` those of the plain writes.
    Beside them go `rate` other requests a second and some cancels, most of which need forwarding.
    """

    def __init__(self, cluster, shards, seed, tick, rate, seconds):
        self.ids = []
        self.decided, self.acknowledged = Beats(shards), Beats(shards)
        self._cluster = cluster
        self._pools = pulse_pools(shards)
        self._random = random.Random(seed)
        self._tick = tick
        self._rate = rate
        self._until = time.monotonic() + seconds
        self._done = threading.Event()
        jobs = (self._send, self._write_plainly, self._watch)
        self._threads = [threading.Thread(target=job, daemon=True) for job in jobs]

    def __enter__(self):
        self._cluster.make_topic(f"{self._cluster.name}-plain", len(self._pools))
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        for thread in self._threads:
            thread.join()

    def _goes_on(self, pause=0.0):
        return not self._done.wait(pause) and time.monotonic() < self._until

    def _new_id(self):
        self.ids.append(f"r{len(self.ids)}")
        return self.ids[-1]

    def _send(self):
        producer, topic, draw = self._cluster.producer(), self._cluster.input, self._random
        while self._goes_on(self._tick):
            for shard, pool in [*enumerate(self._pools)] * 2:
                request = {"id": self._new_id(), "pool": pool, "location": 0}
                producer.produce(topic, json.dumps(request), partition=shard)
            for _ in range(round(self._rate * self._tick)):
                id, pool = self._new_id(), f"p{draw.randrange(8)}"
                request = {"id": id, "pool": pool, "side": draw.choice(["rider", "driver"])}
                request |= {"location": round(draw.gauss(1500, 300)), "owner": draw.randrange(50)}
                request["maps"] = draw.sample(["dunes", "port", "keep"], 2)
                if draw.random() < 0.3:  # a party, in the pool that has teams
                    request["members"] = [{"roles": [role]} for role in ("tank", "healer")]
                cancels = [{"type": "cancel", "id": id, "pool": pool}] * (draw.random() < 0.05)
                for event in [request, *cancels]:
                    producer.produce(topic, json.dumps(event), key=id)
            producer.poll(0)
        producer.flush(120)

    def _write_plainly(self):
        def note(error, message):
            if error is None:
                self.acknowledged.note(message.partition())

        producer, topic = self._cluster.producer(), f"{self._cluster.name}-plain"
        while self._goes_on():
            for partition in range(len(self._pools)):
                producer.produce(topic, b"", partition=partition, on_delivery=note)
            next_write = time.monotonic() + self._tick
            while (left := next_write - time.monotonic()) > 0:
                producer.poll(left)
        producer.flush(120)

    def _watch(self):
        consumer, output = self._cluster.consumer(), self._cluster.output
        numbers, end = range(len(self._pools)), confluent_kafka.OFFSET_BEGINNING
        consumer.assign([confluent_kafka.TopicPartition(output, n, end) for n in numbers])
        while self._goes_on():
            for message in consumer.consume(10_000, 0.02):
                if not message.error() and (message.key() or b"").startswith(PULSE.encode()):
                    self.decided.note(message.partition())
        consumer.close()
