"""Compares model quality as in the paper's Tables 1 and 2, on two public data sets and the simulator."""
