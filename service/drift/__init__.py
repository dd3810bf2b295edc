"""Detects drift in a ranker: samples served pages within a budget of CPU time, and judges their features."""
