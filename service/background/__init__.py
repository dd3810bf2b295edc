"""Jobs that run beside requests: syncing prices, reloading models and sending logs."""
