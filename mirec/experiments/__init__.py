"""A/B tests: who is in which arm, what is added up for each arm, and the statistics of the report. No I/O."""
