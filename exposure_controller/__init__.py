"""The exposure controller: counts exposures, updates the channels' prices μ and publishes them."""
