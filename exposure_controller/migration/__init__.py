"""Opens what the first two releases left in Redis, where a page had several records and an arm was a feed."""
