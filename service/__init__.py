"""The ranker: HTTP, features, prices and caps, scoring, filling the page, logging."""
