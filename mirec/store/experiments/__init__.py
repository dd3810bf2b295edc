"""Experiments in Redis: live controls, enrolled pages, the arms' tallies, and reports."""
