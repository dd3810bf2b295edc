"""Evaluates a bundle on logs, using the serving code. Does not need torch."""
