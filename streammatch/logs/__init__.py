"""Recorded logs, read as people save them, and synthetic ones."""
