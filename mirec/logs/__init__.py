"""The log format: served pages and their outcomes (exposures and actions), stored as Parquet."""
