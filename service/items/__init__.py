"""Each worker's in-memory cache of item features and embeddings."""
