"""Pair two requests when that is cheaper than what they can expect to pay by waiting."""
