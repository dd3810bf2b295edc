"""Runs one partition: reads its stream, joins it, and commits what the subscribers make of the outcomes."""
