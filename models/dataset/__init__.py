"""Logs into arrays to train on: two streaming passes, and no torch."""
