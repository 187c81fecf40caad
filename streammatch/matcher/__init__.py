"""The matcher. It does no I/O and reads no clock: time is an argument."""
