"""The controller's part in an experiment: it gives events to their arms, and publishes the report."""
