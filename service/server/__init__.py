"""The listening port and the worker processes. Keep this file free of imports: the supervisor loads it."""
