"""Turns outside logs into mirec's log format, and loads catalogues into the feature store."""
