"""Strategies for team pools. Each values the requests, and forms the groups that are worth it."""
