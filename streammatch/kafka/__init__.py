"""The daemon on Kafka: consumer group, transactions, state topic and routing."""
