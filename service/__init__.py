"""The ranker: the HTTP service that scores candidates, fills pages and receives events."""
