"""Load from outside: locust users, the latency gate and log replay."""
