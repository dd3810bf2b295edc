"""Joins events to the receipts of their pages, and gives each outcome once. No I/O and no clock."""
