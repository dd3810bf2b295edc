"""Trains the network: batches, losses, the training loop, calibration and checkpoints."""
