"""The log format: served pages with what became of them."""
