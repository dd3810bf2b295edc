"""How a worker uses Redis without letting it delay a page: a deadline for calls, and queues for writes."""
