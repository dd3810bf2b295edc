"""Starts and supervises the processes behind `mirec up` and `mirec serve`."""
