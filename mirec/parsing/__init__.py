"""Reads numbers and times however they are spelled, for the importers and the HTTP API alike."""
