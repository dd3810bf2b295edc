"""`mirec retrain`: trains each feed on its own logs, on a schedule. Only its child loads torch."""
