"""Filling a page: the greedy loop, page rules, prices and caps. No clock and no I/O."""
