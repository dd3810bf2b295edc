"""Counts outcomes by window, for the feed and for each arm, and estimates the views still to come."""
