"""A synthetic feed with known click probabilities, and offline experiments on it.

The experiments run the production page loop, allocator and pricing code on a simulated clock. They do not run
the ranker service, the controller process or Redis.
"""
