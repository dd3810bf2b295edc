"""A synthetic feed with known truth, and offline runs of the real ranker and controller."""
