"""A transactional copy from topic to topic in aiokafka, on its fast path, and nothing else.

Arguments: bootstrap, group, input, output, commit interval.
"""

import asyncio
import sys
import time

import uvloop
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer


async def copy(bootstrap, group, source, target, interval):
    consumer = AIOKafkaConsumer(
        source,
        bootstrap_servers=bootstrap,
        group_id=group,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=bootstrap,
        transactional_id=group,
        max_batch_size=512 << 10,
        retry_backoff_ms=20,
    )
    async with consumer, producer:
        while True:
            commit_at = time.monotonic() + float(interval)
            offsets, sends = {}, []
            async with producer.transaction():
                while (left := commit_at - time.monotonic()) > 0:
                    for partition, records in (
                        await consumer.getmany(timeout_ms=1000 * left)
                    ).items():
                        for batch in batches_of(producer, records):
                            sent = producer.send_batch(batch, target, partition=partition.partition)
                            sends.append(await sent)
                        offsets[partition] = records[-1].offset + 1
                if offsets:
                    await asyncio.gather(
                        *sends, producer.send_offsets_to_transaction(offsets, group)
                    )


def batches_of(producer, records):
    batch = producer.create_batch()
    for record in records:
        while not batch.append(key=record.key, value=record.value, timestamp=record.timestamp):
            yield batch
            batch = producer.create_batch()
    yield batch


uvloop.run(copy(*sys.argv[1:]))
