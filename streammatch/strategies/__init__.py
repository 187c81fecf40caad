"""Strategies: whom to pair, and when."""
