"""Counts exposures, updates the prices μ and publishes them."""
