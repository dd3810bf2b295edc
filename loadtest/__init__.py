"""Load on a running server: a locust test with a pass or fail verdict, and replay of logged pages."""
