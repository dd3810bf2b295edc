"""The controller's part in an experiment: it tallies outcomes by arm, and publishes the report."""
