"""Moves served pages and their events from Redis into the log format."""
