"""Turns logs into training arrays in two streaming passes. Does not need torch."""
