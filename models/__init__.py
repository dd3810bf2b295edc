"""PCR and CAR, the logs they learn from, training and evaluation."""
