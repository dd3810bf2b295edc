"""Commands and the process supervisor; wiring only."""
