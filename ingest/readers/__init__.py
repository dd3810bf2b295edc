"""Reads tables and values from users' files, inferring the format, encoding and locale."""
