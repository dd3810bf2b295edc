"""Moves served pages and their events from Redis into Parquet logs."""
