"""The feed's leader: sums the partitions' counts, and publishes prices and windows."""
