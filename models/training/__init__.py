"""Fitting the network: batches, losses, the loop, calibration and checkpoints."""
