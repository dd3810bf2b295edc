"""Reads and writes the records that mirec keeps in Redis, with one module for each kind of record."""
