"""Reads tables and values from files as people save them, whatever the encoding or locale."""
