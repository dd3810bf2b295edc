"""Compares the clicks that the model predicted with those that came."""
