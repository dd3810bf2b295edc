"""Benchmarks the ranker's speed against a straightforward build, a model server and the CPU's limit."""
