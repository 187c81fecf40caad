from streammatch.cli import common


def record(config: common.ConfigOption = None) -> None:
    """Export what the daemons admitted, as a log that `replay` turns into the same decisions."""
    from streammatch.kafka.recording import export
    from streammatch.runtime.process import configure_logging, run_async

    settings = common.read_config(config)
    kafka = common.kafka_of(settings, "record")
    configure_logging(settings.logging)
    count = run_async(lambda: export(kafka, common.write_lines))
    common.tell(f"exported {count:,} events from topic {kafka.record_topic}")
