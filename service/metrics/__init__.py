"""Prometheus metrics. Keep this file free of imports: the supervising process loads the package."""
