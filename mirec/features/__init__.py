"""Features into numbers, by the same code in training and in serving."""
