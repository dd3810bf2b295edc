"""Reads each partition's event stream and counts every exposure and click once."""
