"""Synthetic producers against a running daemon, or against the embedded runtime."""
