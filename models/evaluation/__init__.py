"""Judging a bundle on logs, through the serving code and without torch."""
