"""Estimates of what is not counted yet: exposures in flight, and traffic still to come."""
