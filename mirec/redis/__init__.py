"""How mirec talks to Redis: connections, key names, streams, leases and value encoding."""
