"""Runs live learning: joins events to their pages' records, and stores what they teach."""
