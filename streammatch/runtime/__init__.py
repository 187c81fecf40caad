"""The matcher on a clock: the loop, standard streams, metrics and health."""
