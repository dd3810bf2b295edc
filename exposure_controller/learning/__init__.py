"""Runs live learning: queues what outcomes teach, and stores the evidence."""
